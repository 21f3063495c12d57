"""Each playing of an exported file: its audit, whether another makes up for its flaws, and its time error."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from hil.bench.audit import Audit, Mask, audit_frames
from hil.bench.player.file import FILE_NAME, PlayerFile
from hil.bench.player.marks import LOW_LEVELS, Mark
from hil.bench.player.playlist import PlayedFile
from hil.bench.player.recordings import Provenance
from hil.bench.player.tracking import FilePlaying
from hil.bench.signal import Floats
from hil.procedures.compliance.campaign import Campaign
from hil.procedures.compliance.plan import settling_s
from hil.procedures.compliance.stream import Audited
from hil.procedures.compliance.time_errors import PlayingTime, TimeError, TimeErrors
from pmu_emulator.timing import NS_PER_S

_SLIP_REPORTS = 2  # each mark's row is known to one


@dataclass(frozen=True)
class AuditedFile:
    file: PlayedFile
    provenance: Provenance
    start_ns: int
    points: tuple[int, ...]  # those between its first mark found and its last
    audit: Audit
    marks: tuple[Mark, ...]
    time_error: TimeError = field(default_factory=TimeError)

    @property
    def place(self) -> str:
        return f"{self.file.name}.cfg of {self.provenance.recording}"

    @property
    def may_be_the_pmus(self) -> bool:
        """Then playing again does not mend it, unless the lab owns to a fault of the bench."""
        return self.audit.sent_flawed or bool(self.time_error.doubt)


def audit_files(playings: Iterable[tuple[FilePlaying, Provenance]], campaign: Campaign) -> list[AuditedFile]:
    """In the order in which they were played. One is held in memory at a time."""
    playlist = campaign.playlist
    assert playlist is not None
    starts_s, files = playlist.mark_starts_s(campaign.signals), []
    for playing, provenance in playings:
        first, last = playing.marks[0], playing.marks[-1]
        file, rows = playlist.file_with_mark(first.number), np.arange(len(playing.log))
        audit = audit_frames(
            playing.log,
            campaign.mode.rate,
            due=(rows >= first.first_row) & (rows < last.end_row),
            settled=_settled(playing, starts_s, campaign),
            paced_s=_paced_s(playing, starts_s, campaign.mode.rate),
        )
        files.append(
            AuditedFile(
                file=file,
                provenance=provenance,
                start_ns=first.start_ns - starts_s[first.number] * NS_PER_S,
                points=file.points[first.number - file.first_mark : last.number - file.first_mark],
                audit=audit,
                marks=playing.marks,
            )
        )
    return sorted(files, key=lambda each: each.start_ns)


def _settled(playing: FilePlaying, starts_s: dict[int, int], campaign: Campaign) -> Mask:
    """Where the signal is one that the class must follow: clear of the jumps at the marks' ends."""
    playlist = campaign.playlist
    assert playlist is not None
    time_ns, marks = playing.log.time_ns, playing.marks
    latest = np.maximum(
        np.searchsorted([mark.first_row for mark in marks], np.arange(len(time_ns)), "right") - 1, 0
    )
    origins_ns = np.array([mark.start_ns - starts_s[mark.number] * NS_PER_S for mark in marks])
    time_s, reach_s = (time_ns - origins_ns[latest]) / NS_PER_S, settling_s(campaign.mode)
    too_deep = playlist.mark_level < LOW_LEVELS[campaign.mode.pmu_class]  # as earlier releases wrote them
    settled = np.ones(len(time_s), bool)
    for number in range(marks[0].number, marks[-1].number + 1):
        since_s = time_s - starts_s[number]
        near = (since_s > -reach_s) & (since_s < playlist.mark_s + reach_s + campaign.setup.settle_s)
        inside = (since_s > reach_s + campaign.setup.settle_s) & (since_s < playlist.mark_s - reach_s)
        settled &= ~near | (inside & (not too_deep))
    return settled


def _paced_s(playing: FilePlaying, starts_s: dict[int, int], rate: int) -> Floats | None:
    """With no arrival times, the player keeps time between two marks that have the right number of frames."""
    if np.isfinite(playing.log.latency_s).all():
        return None
    steps_s = np.diff(playing.log.time_ns, prepend=playing.log.time_ns[:1]) / NS_PER_S
    for earlier, later in pairwise(playing.marks):
        planned = (starts_s[later.number] - starts_s[earlier.number]) * rate
        tagged = (later.start_ns - earlier.start_ns) / NS_PER_S * rate
        if abs(later.first_row - earlier.first_row - planned) <= _SLIP_REPORTS < abs(tagged - planned) / 2:
            steps_s[earlier.first_row + 1 : later.first_row + 1] = 1 / rate
    return np.cumsum(steps_s)


def with_remedies(files: Sequence[AuditedFile], bench_faults: Mapping[str, str]) -> Iterator[Audited]:
    """A flaw of the bench or network is mended by a playing without any. Flawed playings do not add up."""
    # A copy that was saved without the flags is no new playing.
    flagged = [each for each in files if each.audit.flagged]
    flawless = {
        point
        for each in files
        if not (each.audit.flaws or each.time_error.doubt)
        and not any(_same_playing(each, other) for other in flagged)
        for point in each.points
    }
    for each in files:
        owned = bench_faults.get(each.place, "")
        stands = each.may_be_the_pmus and not owned
        remedy = "play the file again"
        if stands:
            remedy = (
                "that may be the PMU's doing, so playing again does not mend it. If it was the bench's, "
                f"say so under [bench_faults] in {FILE_NAME}"
            )
        yield Audited(
            each.place,
            each.audit,
            mended=not stands and flawless >= set(each.points or each.file.points),
            remedy=remedy,
            recording=each.provenance.sha256,
            time_doubt=each.time_error.doubt,
            bench_fault=owned and f"the lab states: {owned}",
        )


def _same_playing(one: AuditedFile, other: AuditedFile) -> bool:
    return one.file == other.file and abs(one.start_ns - other.start_ns) < NS_PER_S


def with_time_errors(
    files: Sequence[AuditedFile], player: PlayerFile, campaign: Campaign
) -> list[AuditedFile]:
    assert campaign.playlist is not None
    playings = [PlayingTime(each.start_ns, each.marks) for each in files]
    errors = TimeErrors(playings, player, campaign.playlist.sample_rate_hz, campaign.mode.nominal_hz)
    return [replace(each, time_error=errors.of(at)) for at, each in enumerate(files)]
