"""An exported campaign once it has been played: its recordings are searched, and their points observed."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hil.bench.player.errors import PlayerError, against_drift, allowed_drift_us
from hil.bench.player.file import FILE_NAME, load_player
from hil.bench.player.playlist import Playlist
from hil.bench.player.recordings import recorded_blocks
from hil.bench.player.search import CUT_SHORT, Playing
from hil.errors import InputError
from hil.parsing.options import ReadOptions
from hil.procedures.compliance.campaign import Ambient, Campaign, applicable, refusals
from hil.procedures.compliance.evidence import Evidence, Replay
from hil.procedures.compliance.intake import RecordingIntake
from hil.procedures.compliance.observation import Observation, observe_timed
from hil.procedures.compliance.plan import Point
from hil.procedures.compliance.played_files import (
    AuditedFile,
    audit_files,
    with_remedies,
    with_time_errors,
)
from hil.procedures.compliance.recorded import Recorded, RecordingAccount, with_shared_flags
from hil.procedures.compliance.store import Store
from hil.procedures.compliance.stream import Audited
from hil.procedures.compliance.suite import TESTS, make_plan
from pmu_emulator.timing import NS_PER_S

_NO_ARRIVALS = "not run: the recording has no arrival times, which only a capture holds"


class PlayedCampaign:
    """An exported campaign, on the bench that its player.toml describes."""

    def __init__(self, store: Store, exported: Campaign, ideal_player: bool) -> None:
        assert exported.playlist is not None
        self._playlist: Playlist = exported.playlist
        self._file = load_player(store.folder / FILE_NAME)
        self._store, self._recorded, self._ideal = store, Recorded(store.folder, exported), ideal_player
        self._exported = exported
        self._setup = self._file.setup(exported.setup, exported.mode.nominal_hz, ideal_player)
        self._campaign, self._judged = self._as_played()
        self._notes: list[str] = []

    def _as_played(self) -> tuple[Campaign, set[Point]]:
        """What player.toml says now decides which points apply, and which of those were played."""
        exported, setup, planned = self._exported, self._setup, list(self._exported.points)
        of_export = {test: why for test, why in exported.not_run.items() if test != "harmonics"}
        if "harmonics" in {*exported.not_run, *exported.not_applicable}:
            every = make_plan(
                exported.mode, setup, ["harmonics"], exported.quick, exported.edition, exported.harmonic_phase
            )
            planned += [point for point in every if point not in exported.points]
        points, not_applicable = applicable(planned, setup)
        in_files, rate_hz = set(exported.points), self._playlist.sample_rate_hz
        reasons = [
            TESTS[point.test].why_not_on(setup, ())
            or self._file.cannot_play(point.signal, rate_hz, self._ideal)
            if point in in_files
            else f"{point.signal.highest_hz:g} Hz is beyond files of {rate_hz} samples a second"
            for point in points
        ]
        campaign = replace(
            exported,
            setup=setup,
            points=tuple(point for point in points if point in in_files),
            not_run={**refusals(points, reasons), **of_export},
            not_applicable=not_applicable,
            ambient=Ambient(self._file.ambient.temperature_c, self._file.ambient.humidity_percent),
        )
        return campaign, {point for point, reason in zip(points, reasons, strict=True) if not reason}

    def add(self, recordings: Sequence[str | Path], options: ReadOptions | None) -> None:
        """Keep what the recordings hold. Raises InputError for another device or configuration."""
        mode, points = self._exported.mode, 0
        intake = RecordingIntake(self._playlist, self._exported.signals, mode, self._setup)
        with self._store.locked():
            known = {provenance.recording: provenance for _, provenance in self._recorded.playings()}
            blocks = recorded_blocks(recordings, options, mode, self._setup.station, self._notes)
            for found, provenance in intake.read(blocks):
                for earlier in known.values():
                    if contradiction := provenance.contradiction(earlier):
                        raise InputError(
                            f"{provenance.recording}: is not of the device with which the campaign began: "
                            f"{contradiction}; export to another folder for it"
                        )
                known.setdefault(provenance.recording, provenance)
                if isinstance(found, Playing):
                    self._recorded.save(found, provenance)
                    points += 1
                else:
                    self._recorded.save_file(found, provenance)
            self._recorded.add_troubles(intake.troubles)
            self._recorded.add_accounts(intake.accounts())
        if not points:
            self._notes.append(
                f"No whole point was found in {', '.join(Path(each).name for each in recordings)}. "
                "Were this folder's files played, and was this PMU wired to the player?"
            )

    def evidence(self) -> Evidence:
        campaign, exported = self._campaign, self._exported
        files = audit_files(self._recorded.file_playings(), exported)
        if not self._ideal:
            files = with_time_errors(files, self._file, exported)
        if unknown := self._file.bench_faults.keys() - {each.place for each in files}:
            self._notes.append(f"{FILE_NAME} has a bench fault for {min(unknown)!r}, which is no playing.")
        set_aside: set[int] = set()
        playings: dict[int, list[Observation]] = {}
        unaudited: list[tuple[int, Observation]] = []
        points, old_frames = Counter[tuple[str, str]](), Counter[str]()
        for playing, provenance in with_shared_flags(self._recorded.playings()):
            if (point := exported.points[playing.point]) not in self._judged:
                continue
            file = _file_that_held(playing, files)
            end_ns = playing.origin_ns + point.signal.duration_s * NS_PER_S
            if file and end_ns > file.time_error.unjudged_from_ns:
                set_aside.add(playing.point)
                continue
            reports = provenance.reports(playing.samples, self._setup.channels)
            seen = observe_timed(point, reports, playing.origin_ns, campaign.mode, self._setup)
            playings.setdefault(playing.point, []).append(replace(seen, player=self._error(playing, file)))
            points[provenance.recording, provenance.sha256] += 1
            if file is None:
                unaudited.append((playing.point, seen))
                if not provenance.sha256:
                    old_frames[provenance.recording] += len(playing.samples)
        observations = [seen for each in playings.values() for seen in each]
        timed = [np.isfinite(seen.latency_s).any() for seen in observations if seen.point.test == "latency"]
        if timed and not any(timed):
            campaign = replace(campaign, not_run={**campaign.not_run, "latency": _NO_ARRIVALS})
        audits = list(with_remedies(files, self._file.bench_faults))
        replays = list(self._replays(playings, set_aside, list(zip(files, audits, strict=True))))
        for index, seen in unaudited:
            audits.append(Audited.of_point(seen, any(not each.audit.flaws for each in playings[index])))
        accounts = self._recorded.accounts()
        accounts += [RecordingAccount(name, "", frames, frames) for name, frames in old_frames.items()]
        return Evidence(
            campaign,
            observations,
            notes=[
                *self._limitations(playings, replays),
                *self._on_the_player(observations),
                *dict.fromkeys(self._notes),
            ],
            replays=replays,
            ideal_player=self._ideal,
            played_files=audits,
            recordings=[replace(each, points=points[each.name, each.sha256]) for each in accounts],
        )

    def _error(self, playing: Playing, file: AuditedFile | None) -> PlayerError:
        if self._ideal:
            return PlayerError()
        signals, played = self._exported.signals, self._playlist.file_of(playing.point)
        end_s = self._playlist.starts_s(played, signals)[played.points.index(playing.point)]
        end_s += signals[playing.point].duration_s
        drift_ppm = self._file.uncertainty.drift_ppm
        time_us = drift_ppm * end_s
        if file and (drift := file.time_error.drift):
            drift_ppm = max(drift_ppm, abs(drift.ppm))
            time_us = max(time_us, drift.gathered_us(file.start_ns, file.start_ns + end_s * NS_PER_S))
        resampled = self._file.resampling_error(signals[playing.point], self._playlist.sample_rate_hz)
        return replace(resampled, drift_ppm=drift_ppm, time_us=time_us)

    def _replays(
        self,
        playings: dict[int, list[Observation]],
        set_aside: set[int],
        files: Sequence[tuple[AuditedFile, Audited]],
    ) -> Iterator[Replay]:
        troubles, listed = self._recorded.troubles(), set()
        troubles |= dict.fromkeys(set_aside, "ambiguous: its time error may be the player's")
        for index, point in enumerate(self._exported.points):
            # Playing again cannot mend time tags that are off the grid.
            done = any(seen.is_whole or seen.off_grid for seen in playings.get(index, ()))
            if point in self._judged and not done:
                spoiled = "frames were missing, repeated or flagged"
                listed.add(file := self._playlist.file_of(index))
                reason = spoiled if index in playings else troubles.get(index, "missing")
                yield Replay(f"{file.name}.cfg", point.test, point.label, reason)
        for played, audited in files:
            lasting = (played.may_be_the_pmus and not audited.bench_fault) or played.audit.has_wrong_tags
            flaws = f"frames: {played.audit.flaws}" if played.audit.flaws else audited.time_doubt
            if flaws and not (audited.mended or lasting or played.file in listed):
                listed.add(played.file)
                yield Replay(f"{played.file.name}.cfg", "", "the whole file", flaws)

    def _on_the_player(self, observations: Sequence[Observation]) -> Iterator[str]:
        drift = max(
            (seen.player for seen in observations), key=lambda each: each.time_us, default=PlayerError()
        )
        if drift.time_us > allowed_drift_us(nominal_hz := self._exported.mode.nominal_hz):
            yield (
                f"A time error grows through each file, by {drift.drift_ppm:.2g} µs a second to "
                f"{drift.time_us:.3g} µs. It widens the uncertainty, as the player's sample clock can cause "
                f"that. {against_drift(drift.drift_ppm, nominal_hz)}"
            )
        if any(seen.player.spurs for seen in observations):
            yield (
                f"The player resamples the files, whose spurs widen the uncertainty. Export again with "
                f"--sample-rate {self._file.player.sample_rate_hz}."
            )

    def _limitations(
        self, playings: dict[int, list[Observation]], replays: Sequence[Replay]
    ) -> Iterator[str]:
        if self._ideal:
            yield "The player was taken as ideal (--ideal-player), so its errors count as the PMU's."
        elif unproven := self._setup.unproven:
            yield f"Nothing can pass, since {unproven}. Fill it in, or give --ideal-player for a simulation."
        if replays:
            yield f"Play again: {', '.join(sorted({each.file for each in replays}))}."
        troubles = self._recorded.troubles()
        if odd := [troubles[point] for point in playings if troubles.get(point, CUT_SHORT) != CUT_SHORT]:
            yield f"{len(odd)} points also had a playing that was not judged, such as one that was {odd[0]}."
        if repeated := sum(len(each) > 1 for each in playings.values()):
            yield f"{repeated} points were recorded more than once. A failure in any playing counts."
        yield (
            "Playback cannot show a time error of whole seconds, since each file's start is read from the "
            "PMU's own tags; nor holdover or a leap second. A table shows no latency, and may lack the flags."
        )


def _file_that_held(playing: Playing, files: Sequence[AuditedFile]) -> AuditedFile | None:
    held = (
        each
        for each in files
        if playing.point in each.points
        and 0 < playing.origin_ns - each.start_ns < each.file.duration_s * NS_PER_S
    )
    return max(held, key=lambda each: each.start_ns, default=None)
