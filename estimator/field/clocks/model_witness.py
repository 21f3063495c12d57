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


def refuted(model: ModelHistory, segments: dict[int, Segment], second: int, has_own_clock: Mask) -> list[int]:
    """Those whose change the model puts down to the grid. Of the others, it notes what the model says."""
    found, changes = [], cache(model.changes)
    for pmu, segment in segments.items():
        event, size_us = segment.event, segment.latest_us
        # The model sees the second's end, so it cannot speak of a pulse, or of a step just before that.
        has_lasted = (
            segment.anchor == second and abs(size_us) > abs(segment.error_us) / 2 and not event.is_undone
        )
        is_recent = event.sudden and event.start_s > second + MID_SECOND and not model.changed
        if event.kind == "holdover" or segment.model_says == "fault" or not has_own_clock[pmu]:
            continue
        if not has_lasted or is_recent or (seen := changes(segment.sound_until, second)) is None:
            continue
        change_us, sigma_us = abs(seen.change_us[pmu]), seen.sigma_us[pmu]
        if change_us < abs(size_us) - max(abs(size_us) / 2, WITNESS_SIGMAS * sigma_us):
            found.append(pmu)
        elif not change_us > HEAVY_TAILS * WITNESS_SIGMAS * seen.grid_sigma_us[pmu] or model.changed:
            segment.model_says = "grid" if np.isfinite(change_us) else None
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
