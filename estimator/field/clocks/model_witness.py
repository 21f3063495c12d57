"""A grid's model as one more witness: it can vouch for a second, and refute or confirm a suspected fault."""

from dataclasses import replace
from functools import cache

import numpy as np

from estimator.field.clocks.frames import MID_SECOND
from estimator.field.clocks.segments import Segment
from estimator.field.network.history import ModelHistory
from estimator.field.outcome import Judged, Seen
from estimator.field.statistics import Mask
from estimator.field.thresholds import FAULT_SIGMAS, HEAVY_TAILS, WITNESS_SIGMAS

# Chosen: the grid's part of a sigma counts this many times more if the grid began to move with the suspect,
# which it has if that part has grown as many times. A trip moves the nearest angle most.
_COINCIDENCE = 4.0


def refuted(model: ModelHistory, segments: dict[int, Segment], second: int, has_own_clock: Mask) -> list[int]:
    """Those whose change the model shows to be the grid's. Of the others, it notes what the model says."""
    found, changes = [], cache(model.changes)
    for pmu, segment in segments.items():
        event, since = segment.event, segment.sound_until
        if event.kind == "holdover" or segment.model_says == "fault" or not has_own_clock[pmu]:
            continue
        if (seen := changes(since, second)) is None or np.isnan(seen.change_us[pmu]):
            continue
        change_us, sigma_us, grid_us = abs(seen.change_us[pmu]), seen.sigma_us[pmu], seen.grid_sigma_us[pmu]
        if (usual := changes(since - 2, since)) and grid_us > _COINCIDENCE * usual.sigma_us[pmu]:
            grid_us *= _COINCIDENCE
        explained_us = np.inf if model.changed else HEAVY_TAILS * WITNESS_SIGMAS * grid_us
        # The model sees the second's end, so it cannot measure a pulse, or a step just before that end.
        size_us, peak_us = abs(segment.latest_us), max(abs(segment.error_us), abs(event.size))
        is_recent = event.sudden and event.start_s > second + MID_SECOND
        if segment.anchor != second or size_us < peak_us / 2 or is_recent:
            segment.model_says = "grid" if peak_us < explained_us else segment.model_says
        elif change_us < size_us - max(size_us / 2, WITNESS_SIGMAS * sigma_us):
            found.append(pmu)
        elif change_us < max(explained_us, size_us / 2):
            segment.model_says = "grid"
        else:
            segment.model_says = "fault" if change_us > FAULT_SIGMAS * sigma_us else None
    return found


def vouched(model: ModelHistory, judged: Judged, has_own_clock: Mask, budget_us: float) -> Judged:
    """With each clock held that the model shows to be within 1 % TVE of its first second."""
    wanted = judged.pmus & has_own_clock & np.isin(judged.seen, (Seen.SOUND, Seen.HIDDEN, Seen.FAULTY))
    wanted &= (model.first_second < judged.second) & (not model.changed)
    seen = judged.seen.copy()
    for first in np.unique(model.first_second[wanted]).tolist():
        if (changes := model.changes(int(first), judged.second)) is not None:
            is_held = np.abs(changes.change_us) + WITNESS_SIGMAS * changes.sigma_us < budget_us
            seen[wanted & is_held & (model.first_second == first)] = Seen.HELD
    return replace(judged, seen=seen)
