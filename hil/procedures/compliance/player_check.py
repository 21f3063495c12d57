"""`campaign check-player`: what a PMU's reports of the check file say about the player."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hil.bench.interface import Mode, Setup
from hil.bench.player.check_file import BEAT_HZ, CHECK_FILE, JUDGED_S, PlayerCheck
from hil.bench.player.errors import Drift, against_drift, allowed_drift_us
from hil.bench.player.file import FILE_NAME, PlayerFile, load_player
from hil.bench.player.recordings import recorded_blocks
from hil.bench.player.search import Playing
from hil.bench.signal import Floats, Phasors
from hil.errors import InputError
from hil.parsing.options import ReadOptions
from hil.procedures.compliance.intake import RecordingIntake
from hil.procedures.compliance.observation import Observation, observe_timed
from hil.procedures.compliance.plan import Point
from hil.procedures.compliance.store import Store
from hil.results.check import Check, Verdict
from hil.results.result import Result
from hil.results.sections import Table

_SPUR_LIMIT_PERCENT = 0.015  # half of the least that a probe is planned to leave
_SIGMAS = 4


def check_player(
    folder: str | Path,
    recordings: str | Path | Sequence[str | Path],
    *,
    reference_us: float | None = None,
    station: str | None = None,
    options: ReadOptions | None = None,
) -> Result:
    """Measure a player's start error, drift and resampling from a recording of an export's check file.

    Args:
        folder: Where `export_campaign` wrote. Its player.toml is read, and nothing is stored.
        recordings: What a PMU, set as for the campaign, reported while first/CHECK.cfg was played.
        reference_us: How good that PMU's angle is, as a time, if it is a reference. Without it a start
            error may be the PMU's, and cannot fail the player.
        station: The PMU, if the recording holds several. By default, that of player.toml.
        options: How to read what a recording does not say about itself.

    Returns:
        A result that passes if nothing was seen that would spoil the campaign. Its data holds
        `start_error_us` (positive is late), `drift_ppm` (positive is fast) and `probes`.

    Raises:
        InputError: The folder has no check file, or a recording cannot be read or is of another rate.
    """
    campaign = Store(folder).campaign()
    if campaign.player_check is None or campaign.playlist is None:
        raise InputError(f"{folder}: has no check file; export to a new folder with `qualify --export`")
    if reference_us is not None and not 0 <= reference_us < math.inf:
        raise InputError(f"the reference's uncertainty is in µs and not negative, unlike {reference_us:g}")
    check, mode, player = campaign.player_check, campaign.mode, load_player(Path(folder) / FILE_NAME)
    setup = player.setup(campaign.setup, mode.nominal_hz, ideal=False)
    if station not in (None, setup.station):  # the file's channel names are another PMU's
        setup = replace(setup, station=station, channels={})
    given, notes = [recordings] if isinstance(recordings, str | Path) else list(recordings), list[str]()
    intake, seen, drift = RecordingIntake(check.playlist, check.signals, mode, setup), {}, None
    for found, provenance in intake.read(recorded_blocks(given, options, mode, setup.station, notes)):
        if isinstance(found, Playing):
            point = Point(
                "", "", 0, check.signals[found.point], JUDGED_S[0] * mode.rate, JUDGED_S[1] * mode.rate - 1
            )
            reports = provenance.reports(found.samples, setup.channels)
            seen[found.point] = observe_timed(point, reports, found.origin_ns, mode, setup)
        else:
            drift = Drift.of(found.marks, mode.nominal_hz) or drift
    title = f"Check of the player: {mode}"
    if drift is None or not all(at in seen and seen[at].is_whole for at in range(len(check.signals))):
        cause = (
            next(iter(intake.troubles.values()), "missing") if len(seen) < len(check.signals) else "flawed"
        )
        detail = f"{CHECK_FILE} was not recorded whole and locked ({cause}); play it again"
        return Result(
            title,
            [Check("completeness", None, None, "", Verdict.INCONCLUSIVE, detail, "completeness")],
            notes=notes,
        )
    late_us = _late_us(seen, check, drift, mode)
    longest_s = max(file.duration_s for file in campaign.playlist.files)
    spurs = [_spur_percent(seen[at]) for at in range(1, len(check.signals))]
    probes = [
        {"tone_hz": probe.tone_hz, "spur_percent": size, "rates_hz": probe.rates_hz}
        for probe, (size, _) in zip(check.probes, spurs, strict=True)
    ]
    notes.append(
        "A PMU filters high tones out, so it cannot show an amplifier's roll-off. Take highest_hz from the "
        "certificate, or measure this file's tones at the terminals: each is 25 % of the fundamental."
    )
    checks = [
        _start_check(late_us, setup, mode, reference_us),
        _drift_check(drift, longest_s, mode),
        *([_resampling_check(spurs, check, player)] if spurs else []),
    ]
    rows = [
        (each.tone_hz, size, " or ".join(map(str, each.rates_hz)))
        for each, (size, _) in zip(check.probes, spurs, strict=True)
    ]
    table = Table("Tones", ("Tone (Hz)", "Spur (%)", "Most sensitive to a sample rate of"), rows)
    return Result(
        title, checks, {"start_error_us": late_us, "drift_ppm": drift.ppm, "probes": probes}, notes, [table],
        {"Campaign": campaign.id},
    )  # fmt: skip


def _ratio(seen: Observation) -> tuple[Floats, Phasors]:
    judged = seen.time_s < JUDGED_S[1] - 1e-6
    return seen.time_s[judged], seen.ratios.get("V1", next(iter(seen.ratios.values())))[judged]


def _late_us(seen: dict[int, Observation], check: PlayerCheck, drift: Drift, mode: Mode) -> float:
    """An angle shows time only within a cycle. Its change from the nominal frequency counts the cycles."""
    starts_s = check.playlist.starts_s(check.playlist.files[0], check.signals)

    def at_start_rad(at: int) -> float:
        time_s, ratio = _ratio(seen[at])
        gained_rad = 2e-6 * np.pi * check.signals[at].frequency_hz * drift.ppm * (starts_s[at] + time_s)
        return float(np.angle(np.sum(ratio * np.exp(-1j * gained_rad))))

    vernier_hz, cycles = check.signals[0].frequency_hz, 0
    late_s = -at_start_rad(0) / (math.tau * vernier_hz)
    if len(seen) > 1:
        rough_s = -math.remainder(at_start_rad(0) - at_start_rad(1), math.tau) / (
            math.tau * (vernier_hz - mode.nominal_hz)
        )
        cycles = round((rough_s - late_s) * vernier_hz)
    return 1e6 * (late_s + cycles / vernier_hz)


def _start_check(late_us: float, setup: Setup, mode: Mode, reference_us: float | None) -> Check:
    one_percent_us = 1e4 / (math.tau * mode.nominal_hz)
    said = f"the signal is {abs(late_us):.3g} µs {'late' if late_us > 0 else 'early'} after the calibration"
    advice = f"; check the trigger, and delay_us in {FILE_NAME}"
    if reference_us is not None:
        limit_us = setup.uncertainty.tve_percent * one_percent_us or allowed_drift_us(mode.nominal_hz)
        check = Check.at_most(
            "start error", abs(late_us), limit_us, "µs", guard=reference_us, detail=said, kind="offset"
        )
        return check if check.verdict == Verdict.PASS else replace(check, detail=said + advice)
    said += ", the PMU's own error included; only a reference PMU tells the two apart"
    verdict = Verdict.PASS if abs(late_us) <= one_percent_us else Verdict.INCONCLUSIVE
    return Check("start error", abs(late_us), one_percent_us, "µs", verdict, said, "offset")


def _drift_check(drift: Drift, longest_s: int, mode: Mode) -> Check:
    side = "fast" if drift.ppm > 0 else "slow"
    said = f"its sample clock runs {abs(drift.ppm):.2g} ppm {side} against the PMU's, for {longest_s} s"
    gathered_us, limit_us = abs(drift.ppm) * longest_s, allowed_drift_us(mode.nominal_hz)
    if gathered_us > limit_us:
        said += f". {against_drift(drift.ppm, mode.nominal_hz)}"
    return Check.at_most(
        "drift through the longest file", gathered_us, limit_us, "µs", detail=said, kind="drift"
    )


def _spur_percent(seen: Observation) -> tuple[float, float]:
    """The size of the beat in the reports, and what their noise could make of it."""
    time_s, ratio = _ratio(seen)
    model = np.column_stack(
        [np.exp(2j * np.pi * BEAT_HZ * time_s), *np.tile(np.eye(len(time_s) // 2), 2), time_s]
    )
    fit = np.linalg.lstsq(model, ratio)[0]
    # A sawtooth repeats each second, so it is neither in the beat nor in the difference of two seconds.
    rest = (ratio - model @ fit).reshape(2, -1)
    noise = float(np.std(rest[0] - rest[1])) / math.sqrt(2 * len(time_s))
    return 100 * float(abs(fit[0])), 100 * _SIGMAS * noise


def _resampling_check(spurs: Sequence[tuple[float, float]], check: PlayerCheck, player: PlayerFile) -> Check:
    (size, noise), probe = max(
        zip(spurs, check.probes, strict=True), key=lambda each: each[0][0] - each[0][1]
    )
    said = "no tone comes back beside the fundamental"
    if size + noise > _SPUR_LIMIT_PERCENT:
        said = "the PMU's reports are too noisy to tell"
    if size - noise > _SPUR_LIMIT_PERCENT:
        own_hz = player.player.sample_rate_hz
        advice = (
            f"--sample-rate {own_hz}" if isinstance(own_hz, int) else "the player's own rate as --sample-rate"
        )
        if own_hz == check.playlist.sample_rate_hz:
            advice = "the player's own rate, if that is not the one in " + FILE_NAME
        said = (
            f"a tone of {probe.tone_hz:g} Hz comes back beside the fundamental, so the player "
            f"resamples the file, or the PMU lacks an anti-alias filter; export with {advice}"
        )
    return Check.at_most("spur from resampling", size, _SPUR_LIMIT_PERCENT, "%", guard=noise, detail=said)
