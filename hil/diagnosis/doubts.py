"""Why a fault of a clock might have gone unseen. Any one doubt rules out "healthy", and a pass."""

from collections.abc import Iterator

import numpy as np

from estimator.field import FieldEstimate
from estimator.field.clocks.steps import LEAST_SECONDS
from hil.diagnosis.history import LARGEST_MAGNITUDE_CHANGE, History
from hil.diagnosis.offsets import offset_doubt
from hil.diagnosis.sensitivity import Sensitivity
from hil.diagnosis.wording import when

_OUT_OF_RANGE_SHARE = 0.05
_FEWEST_OUTLIERS = 2  # one may be a fault or a switching far away
_UNUSABLE_SHARE = 0.2
_LONGEST_SILENCE_S = 5


def long_enough(history: History, pmu: int) -> bool:
    return bool(history.heard_windows[pmu] >= LEAST_SECONDS)


def doubts_about(history: History, seen: Sensitivity, pmu: int, at_fault: bool) -> Iterator[str]:
    assert history.last is not None
    last = history.last
    if not at_fault:
        yield from _of_the_comparison(history, last, seen, pmu)
        yield from filter(None, [offset_doubt(history, pmu)])
        if seen.pattern_us[pmu] > seen.pattern_bound_us[pmu]:
            cause = "a reset away from the whole second, or a swing of the grid at a whole number of hertz"
            yield f"its angle repeats a pattern of {seen.pattern_us[pmu]:.0f} µs in every second: {cause}"
    if last.clocks.frequency_left_s is not None:
        yield "it left the stated frequency together with the others"
    yield from _of_the_frames(history, last, pmu)
    yield from _of_the_flags(history, pmu)


def _of_the_comparison(history: History, last: FieldEstimate, seen: Sensitivity, pmu: int) -> Iterator[str]:
    witnessed = history.witnessed_windows[pmu]
    if not long_enough(history, pmu):
        yield f"under {LEAST_SECONDS} s of data are too short to judge a clock"
    elif (
        not witnessed and np.count_nonzero(last.clocks.first_on_clock == last.clocks.first_on_clock[pmu]) > 1
    ):
        yield "only PMUs on its own clock were there to compare it with"
    elif not witnessed and np.count_nonzero(history.frames) > 1:
        yield "it could not be compared with any other PMU at the same instants"
    elif not witnessed:
        yield "a drift or step would look like the grid's; seeing one takes a second PMU or --frequency"
    elif not seen.witnessed[pmu]:
        yield f"it could be compared in only {witnessed} of {history.windows} s"
    elif seen.range_us[pmu] > seen.bound_us:
        cause = (
            "a slow drift, or a model that fits badly"
            if seen.by_the_grid[pmu]
            else "the power flow, or a clock"
        )
        yield f"its angle moved by {seen.range_us[pmu]:.0f} µs against the others': {cause}"
    elif not seen.within_budget[pmu]:
        yield "a drift that reaches 1 % TVE by the end of the data might not have shown"


def _of_the_frames(history: History, last: FieldEstimate, pmu: int) -> Iterator[str]:
    if last.second - history.last_heard_second[pmu] > _LONGEST_SILENCE_S:
        yield f"it has been silent since {when(history.last_heard_second[pmu] + 1.0, history.first_second)}"
    if history.out_of_range[pmu] > _OUT_OF_RANGE_SHARE * history.frames[pmu]:
        count = f"{history.out_of_range[pmu]} of {history.frames[pmu]} frames"
        yield f"its voltage is lost or wild in {count}: a dead line, or a blown fuse"
    elif history.apart_windows[pmu] >= LEAST_SECONDS:
        size = f"over {100 * LARGEST_MAGNITUDE_CHANGE:.0f} %"
        yield f"its magnitude moved by {size} against the others': a sensor fault, or a lost phase"
    if history.outliers[pmu] >= _FEWEST_OUTLIERS:
        yield f"{history.outliers[pmu]} single frames lay over 1 % from their neighbours, and were set aside"
    if not history.angle_changed[pmu] and long_enough(history, pmu):
        yield "its angle never changes: it may be frozen, rounded, or the zero of the other angles"


def _of_the_flags(history: History, pmu: int) -> Iterator[str]:
    if history.aligner is None:
        return
    station, frames = history.stations[pmu], history.frames[pmu]
    if modified := history.aligner.modified_frames[station]:
        yield f"{modified} of its frames are marked as modified, so they need not show its own clock"
    if (unusable := history.aligner.unusable_frames[station]) > _UNUSABLE_SHARE * (frames + unusable):
        yield f"{unusable} of its {frames + unusable} frames were invalid, empty or sorted by arrival"
