"""The audit of a campaign's every frame, as checks, notes and an account. The same on every bench."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

from hil.bench.audit import Audit
from hil.procedures.compliance.observation import Observation
from hil.results.check import Check, Verdict
from hil.results.sections import Table

NAME = "stream"
_WRONG_SECOND_S = 0.5
_FLAWS = {
    "lost": "Lost",
    "corrupt": "Corrupt",
    "repeated": "Repeated",
    "flagged": "Flagged, or without a value",
    "off_grid": "Tagged off the reporting instants",
}


@dataclass(frozen=True)
class Audited:
    """The frames of one point on a bench, or of one playing of a file."""

    place: str
    audit: Audit
    mended: bool = False  # its flaws may be the bench's, and another playing had none
    remedy: str = ""
    recording: str = ""  # its checksum
    time_doubt: str = ""  # a time error that may be the player's or the PMU's
    bench_fault: str = ""  # that the lab has owned to, or that ended the playing

    @staticmethod
    def of_point(seen: Observation, mended: bool = False) -> "Audited":
        return Audited(f"{seen.point.test} at {seen.point.label}", seen.audit, mended)


def stream_checks(audits: Sequence[Audited]) -> Iterator[Check]:
    """A check appears only where something is wrong."""
    if wrong := [each for each in audits if each.audit.off_grid]:
        count = sum(each.audit.off_grid for each in wrong)
        detail = f"its time tags are not the reporting instants, first in {wrong[0].place}"
        yield Check(f"{NAME}: time tags off the grid", count, 0, "frames", Verdict.FAIL, detail, "time_tags")
    if wrong := [each for each in audits if each.audit.jump_s]:
        jump_s = wrong[0].audit.jump_s
        detail = (
            f"its time tags jump by {jump_s:+.3g} s against the frames' arrival, in {wrong[0].place}; "
            "no signal or network can cause that"
        )
        yield Check(f"{NAME}: time tags jump", abs(jump_s), 0, "s", Verdict.FAIL, detail, "time_tags")
    elif wrong := [each for each in audits if each.audit.reused_tags]:
        count = sum(each.audit.reused_tags for each in wrong)
        detail = f"it gave different measurements the same time tag, first in {wrong[0].place}"
        yield Check(f"{NAME}: time tags used twice", count, 0, "frames", Verdict.FAIL, detail, "time_tags")
    yield from _step_between_files(audits)
    if doubted := [each for each in audits if each.time_doubt and not each.mended]:
        detail = _first_of(doubted, f"in {doubted[0].place}, {doubted[0].time_doubt}")
        yield Check(f"{NAME}: time error", None, None, "", Verdict.INCONCLUSIVE, detail, "drift")
    if flawed := [each for each in audits if each.audit.flaws and not each.mended]:
        flawed.sort(key=lambda each: not each.audit.sent_flawed)
        first = flawed[0]
        detail = _first_of(flawed, f"of {first.audit.frames:,} frames in {first.place}: {first.audit.flaws}")
        yield Check(f"{NAME}: completeness", None, None, "", Verdict.INCONCLUSIVE, detail, "completeness")


def _first_of(audits: Sequence[Audited], finding: str) -> str:
    more = f"likewise in {len(audits) - 1} more" if audits[1:] else ""
    return "; ".join(filter(None, (finding, more, audits[0].remedy)))


def _step_between_files(audits: Sequence[Audited]) -> Iterator[Check]:
    """A file's start is read from the tags, so nothing else shows a jump of whole seconds in a pause."""
    timed = [each for each in audits if each.recording and each.audit.timed and not each.audit.jump_s]
    for earlier, later in combinations(timed, 2):
        step_s = abs(later.audit.least_latency_s - earlier.audit.least_latency_s)
        if earlier.recording == later.recording and step_s > _WRONG_SECOND_S:
            detail = (
                f"its time tags moved against the frames' arrival between {earlier.place} and {later.place}: "
                "the PMU's clock or the recorder's was set"
            )
            yield Check(
                f"{NAME}: time between files",
                step_s,
                _WRONG_SECOND_S,
                "s",
                Verdict.INCONCLUSIVE,
                detail,
                "time_tags",
            )
            return


def stream_notes(audits: Sequence[Audited]) -> Iterator[str]:
    if flaws := [f"{count:,} {name.replace('_', ' ')}" for name in _FLAWS if (count := _sum(audits, name))]:
        mended = sum(bool(each.mended and each.audit.flaws) for each in audits)
        yield f"Of {_sum(audits, 'frames'):,} frames audited: {', '.join(flaws)}." + (
            f" A flawless playing makes up for {mended} that had flaws." if mended else ""
        )
    for each in audits:
        if each.bench_fault:
            yield f"A fault of the bench, in {each.place}: {each.bench_fault.rstrip('.')}."
    if overtaken := _sum(audits, "overtaken"):
        yield f"{overtaken:,} frames came after a later one. A concentrator may discard such frames."
    if leap_flagged := _sum(audits, "leap_flagged"):
        yield f"{leap_flagged:,} frames flag a leap second, though the test made none."
    if excused := _sum(audits, "excused"):
        yield (
            f"{excused:,} frames were flagged invalid or had no value while the signal jumped, or was below "
            "the range of the class. That is allowed."
        )
    if loose := _sum(audits, "loose_time"):
        yield (
            f"In {loose:,} frames STAT claims sync, yet gives a time quality that is worse than 10 µs or "
            "unknown, or a time since it lost its lock. A concentrator may discard such frames."
        )


def frame_account(audits: Sequence[Audited], received: int, audited: int, compared: int) -> dict[str, int]:
    return {
        "received": received,
        "compared": compared,
        "audited_only": audited - compared,
        "not_judged": received - audited,
        **{name: _sum(audits, name) for name in _FLAWS},
    }


def frames_table(account: dict[str, int], by_playback: bool) -> Table:
    outside = "No file was playing, or its marks were not found" if by_playback else ""
    rows = [
        ("Received", account["received"], ""),
        ("Compared with the signal", account["compared"], "And audited"),
        ("Audited only", account["audited_only"], "Between the points, or while the PMU settled"),
        ("Not judged", account["not_judged"], outside),
        *((label, account[name], "") for name, label in _FLAWS.items()),
    ]
    caption = "The audit needs no true signal. It covers time tags, latency, checksums, flags and loss."
    return Table("Frames", ("Frames", "Count", "Remark"), rows, caption, on_console=False)


def _sum(audits: Sequence[Audited], count: str) -> int:
    return sum(getattr(each.audit, count) for each in audits)
