"""Why a fault of a clock might have gone unseen. A PMU with no such doubt is *well observed*."""

from collections.abc import Iterator

import numpy as np

from estimator.field import FieldEstimate
from estimator.field.outcome import Seen
from estimator.field.thresholds import LEAST_SECONDS, budget_us
from hil.diagnosis.history import History
from hil.diagnosis.limits import JUDGED_SHARE, LONGEST_HIDDEN_S, LONGEST_SILENCE_S
from hil.diagnosis.offsets import offset_doubt
from hil.diagnosis.wording import figure, when


def long_enough(history: History, pmu: int) -> bool:
    return bool(history.observed.heard_s[pmu] >= LEAST_SECONDS)


def doubts_about(history: History, pmu: int, pattern_us: float, at_fault: bool) -> Iterator[str]:
    assert history.last is not None
    last = history.last
    if not at_fault:
        if doubt := _of_the_witnesses(history, last, pmu) or _of_the_seconds(history, last, pmu):
            yield doubt
        yield from filter(None, [offset_doubt(history, pmu)])
        if pattern_us:
            cause = "a reset away from the whole second, or a swing of the grid at a whole number of hertz"
            yield f"its angle repeats a pattern of {pattern_us:.0f} µs in every second: {cause}"
    if last.clocks.frequency_left_s is not None:
        yield "it left the stated frequency together with the others"
    yield from _of_the_frames(history, pmu)


def _of_the_witnesses(history: History, last: FieldEstimate, pmu: int) -> str | None:
    known = last.clocks.neighbourhood
    if not long_enough(history, pmu):
        return f"under {LEAST_SECONDS} s of data are too short to judge a clock"
    if known.island[pmu] and np.count_nonzero(known.island == known.island[pmu]) == 1:
        return "it is alone on an island, whose frequency is not the others'"
    if history.observed.seconds[[Seen.HELD, Seen.SOUND, Seen.HIDDEN], pmu].any():
        return None
    if np.count_nonzero(known.first_on_clock == known.first_on_clock[pmu]) > 1:
        return "only PMUs on its own clock were there to compare it with"
    if np.count_nonzero(history.frames) > 1:
        return "it could not be compared with a PMU at another site"
    return "a drift or step would look like the grid's; seeing one takes a second PMU or --frequency"


def _of_the_seconds(history: History, last: FieldEstimate, pmu: int) -> str | None:
    """A gap or a disturbance costs only its own seconds, if the clock is where it was when they are over."""
    observed = history.observed
    # A recording's first or last second may hold one PMU's frames alone.
    if observed.hidden_s[pmu] > (observed.latest[pmu] == Seen.ALONE):
        moved_us, sigma_us = last.clocks.moved_us[pmu], last.clocks.moved_sigma_us[pmu]
        if not np.isfinite(moved_us):
            return f"in its last {observed.hidden_s[pmu]} s it could not be compared with its start"
        if sigma_us > budget_us(history.nominal_hz):
            return "its voltage or its flows have changed so much that they could hide a fault"
        size = figure(moved_us, sigma_us, "µs")
        return f"its angle has moved by {size} against its neighbours', so the grid could hide a fault"
    if observed.has_restarted[pmu]:
        return "its start could not be compared with the rest, as when an island parts or joins"
    if (alone_s := observed.seconds[Seen.ALONE, pmu]) > 1 + (observed.latest[pmu] == Seen.ALONE):
        return f"for {alone_s} s no other clock was there to compare it with"
    if observed.longest_hidden_s[pmu] > LONGEST_HIDDEN_S:
        return f"for {observed.longest_hidden_s[pmu]} s in a row a fault might not have shown"
    if (held_s := observed.seconds[[Seen.HELD, Seen.FIRST], pmu].sum()) < JUDGED_SHARE * history.windows:
        return f"it could be compared with its start in only {held_s} of {history.windows} s"
    return None


def _of_the_frames(history: History, pmu: int) -> Iterator[str]:
    observed, station = history.observed, history.stations[pmu]
    frames, dead, outliers = observed.frames[pmu], observed.dead[pmu], observed.outliers[pmu]
    if dead > (1 - JUDGED_SHARE) * frames:
        yield f"its voltage is lost or wild in {dead} of {frames} frames: a dead line, or a blown fuse"
    elif observed.kept[pmu] and history.last_second - observed.last_heard_second[pmu] > LONGEST_SILENCE_S:
        yield f"it has been silent since {when(observed.last_heard_second[pmu] + 1.0, history.first_second)}"
    if outliers > 1:  # one may be a short circuit that no other PMU saw
        yield f"{outliers} single frames lay over 1 % from their neighbours, and were set aside"
    if not observed.angle_changed[pmu] and long_enough(history, pmu):
        yield "its angle never changes: it may be frozen, rounded, or the zero of the other angles"
    if history.aligner is None:
        return
    if modified := history.aligner.modified_frames[station]:
        yield f"{modified} of its frames are marked as modified, so they need not show its own clock"
    if frames < JUDGED_SHARE * (frames + (unusable := history.aligner.unusable_frames[station])):
        yield f"{unusable} of its {frames + unusable} frames were invalid, empty or sorted by arrival"
