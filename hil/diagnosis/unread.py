"""Input that is in no window: where it shows in the stretches, and when it bars a pass."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from hil.diagnosis.reading import NotJudged
from hil.diagnosis.stretches import NO_FRAMES, Stretch
from hil.errors import listed
from hil.results.check import Check, Verdict


class UnreadInput:
    """`stretches` are those of each of `stations`, as the frames in the windows show them.

    Attributes:
        stretches: The same, with the reason of each gap that such input explains.
    """

    def __init__(
        self,
        not_judged: Sequence[NotJudged],
        stations: Sequence[str],
        stretches: Sequence[Sequence[Stretch]],
        is_live: bool,
    ) -> None:
        by_station = defaultdict[str | None, list[NotJudged]](list)
        for each in not_judged:
            by_station[each.station].append(each)
        files = [each for each in by_station[None] if each.frames is None]  # other frames are a stranger's
        self._reasons = [each.reason for each in not_judged if each.bars_pass]
        self.stretches: list[list[Stretch]] = []
        for station, own in zip(stations, stretches, strict=True):
            self.stretches.append(_explained(own, [*files, *by_station[station]]))
            self._reasons += [
                f"{each.reason} ({station})"
                for each in by_station[station]
                if not each.bars_pass and _is_a_second_of_its_own(each, own, is_live)
            ]

    def checks(self) -> Iterator[Check]:
        """What was not looked at cannot pass: if there is any, an inconclusive check says what."""
        if self._reasons:
            detail = f"not judged: {listed(dict.fromkeys(self._reasons))}"
            yield Check("all input was read", None, None, "", Verdict.INCONCLUSIVE, detail, "completeness")


def _is_a_second_of_its_own(left_out: NotJudged, stretches: Sequence[Stretch], is_live: bool) -> bool:
    """A straggler from a second with other frames is as if lost. A live source may open with old frames."""
    start_s, end_s = left_out.start_s or 0, left_out.end_s or 0
    is_within = bool(stretches) and stretches[0].start_s <= start_s and end_s <= stretches[-1].end_s
    return any(_gaps_of(left_out, stretches)) or not (is_within or is_live)


def _gaps_of(unread: NotJudged, stretches: Sequence[Stretch]) -> Iterator[Stretch]:
    """Those in which it lies; with no time, all in which it may."""
    start_s, end_s = unread.start_s or -math.inf, unread.end_s or math.inf
    return (it for it in stretches if it.reason == NO_FRAMES and start_s < it.end_s and it.start_s < end_s)


def _explained(stretches: Sequence[Stretch], unread: Sequence[NotJudged]) -> list[Stretch]:
    reasons: dict[Stretch, str] = {}
    before: list[Stretch] = []
    after: list[Stretch] = []
    for each in sorted(unread if stretches else (), key=lambda each: each.start_s is not None):
        if each.start_s is None:
            reasons |= dict.fromkeys(_gaps_of(each, stretches), f"{NO_FRAMES} (perhaps {each.reason})")
            continue
        for gap in _gaps_of(each if each.end_s else replace(each, end_s=each.start_s + 2), stretches):
            reasons[gap] = each.reason
        # Undecoded frames lengthen the recording: by at most a second each, since their stamps may be wild.
        if each.bars_pass and each.frames and each.end_s:
            first_s, last_s = stretches[0].start_s, stretches[-1].end_s
            if each.start_s < first_s:
                before = [Stretch(max(each.start_s, first_s - each.frames), first_s, "unjudged", each.reason)]
            if each.end_s > last_s:
                after = [Stretch(last_s, min(each.end_s, last_s + each.frames), "unjudged", each.reason)]
    return [*before, *(replace(it, reason=reasons[it]) if it in reasons else it for it in stretches), *after]
