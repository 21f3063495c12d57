"""A grid's model as one more witness: it can vouch for a second, and refute or confirm a suspected fault."""

from dataclasses import replace
from functools import cache

import numpy as np

from estimator.field.clocks.frames import MID_SECOND
from estimator.field.clocks.segments import Segment
from estimator.field.network.history import ModelHistory
from estimator.field.network.thresholds import SETTLING_S
from estimator.field.outcome import Judged, Seen
from estimator.field.statistics import Mask
from estimator.field.thresholds import FAULT_SIGMAS, HEAVY_TAILS, STEADY_S, WITNESS_SIGMAS


def refuted(model: ModelHistory, segments: dict[int, Segment], second: int) -> list[int]:
    """Those whose change the model shows to be the grid's. Of the others, it notes what the model says."""
    found, changes = [], cache(model.changes)

    def asked(pmu: int, since: int) -> tuple[float, float, float, float]:
        """The size of its change, the sigma, how much the grid may explain, and how much proves a fault."""
        if (seen := changes(since, second)) is None:
            return np.nan, np.nan, np.nan, np.nan
        grid_us = seen.grid_sigma_us[pmu]
        before = filter(None, (changes(end - 2, end) for end in (since, since - STEADY_S)))
        # A clock that moves as the grid begins to is not blamed: a trip may turn one angle alone.
        is_disturbed = second <= model.changed_s + SETTLING_S or any(
            grid_us > max(HEAVY_TAILS * each.grid_sigma_us[pmu], each.sigma_us[pmu]) for each in before
        )
        explained_us = np.inf if is_disturbed else HEAVY_TAILS * WITNESS_SIGMAS * grid_us
        sigma_us = seen.sigma_us[pmu]
        proof_us = FAULT_SIGMAS * (sigma_us + grid_us)  # a plant moves more than the loads that set its sigma
        return abs(seen.change_us[pmu]), sigma_us, explained_us, max(proof_us, explained_us)

    for pmu, segment in segments.items():
        if (event := segment.event).kind == "holdover" or segment.model_says == "fault":
            continue
        since = np.fmax(min(segment.sound_until, event.start_s - 1), model.first_second[pmu])
        change_us, sigma_us, explained_us, proof_us = asked(pmu, int(since))
        # The model sees the second's end, so it cannot measure a pulse, or a step just before that end.
        size_us, peak_us = abs(segment.latest_us), max(abs(segment.error_us), abs(event.size))
        is_recent = event.sudden and event.start_s > second + MID_SECOND
        if segment.anchor != second or size_us < peak_us / 2 or is_recent or np.isnan(change_us):
            segment.model_says = "grid" if peak_us < explained_us else segment.model_says
        elif change_us < size_us - max(size_us / 2, WITNESS_SIGMAS * sigma_us):
            found.append(pmu)
        elif change_us < max(explained_us, size_us / 2):
            segment.model_says = "grid"
        elif change_us > proof_us and (segment.model_says is None or event.kind == "drift"):
            segment.model_says = "fault"  # but time brings no more evidence of a step
        if event.kind == "drift" and pmu not in found:  # it may go on when the grid is quiet again
            change_us, _, _, proof_us = asked(pmu, second - STEADY_S)
            if change_us > proof_us:
                segment.model_says = "fault"
    return found


def vouched(model: ModelHistory, judged: Judged, reference: int | None, budget_us: float) -> Judged:
    """With each clock held that the model shows to be within 1 % TVE of its first second.

    All clocks are free in that, or two neighbours that moved together would vouch for each other. Each is
    taken against both middle clocks, so that of two halves neither is held; and against the reference.
    """
    wanted: Mask = (
        judged.pmus
        & np.isin(judged.seen, (Seen.SOUND, Seen.HIDDEN, Seen.FAULTY))
        & (judged.second != np.floor(model.changed_s))
    )
    seen = judged.seen.copy()
    for first in np.unique(model.first_second[wanted & np.isfinite(model.first_second)]).tolist():
        changes = model.changes(int(first), judged.second, together=True)
        if changes is None or len(known := np.sort(changes.change_us[np.isfinite(changes.change_us)])) < 2:
            continue
        trusted_us = [known[(len(known) - 1) // 2], known[len(known) // 2]]
        trusted_us += [] if reference is None else [changes.change_us[reference]]
        apart_us = np.fmax.reduce(np.abs(changes.change_us - np.array(trusted_us)[:, None]))
        is_held = apart_us + WITNESS_SIGMAS * changes.sigma_us < budget_us
        seen[wanted & is_held & (model.first_second == first)] = Seen.HELD
    return replace(judged, seen=seen)
