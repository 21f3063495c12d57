"""Measures the clocks that have departed against the sound ones, and tries each departure again.

`counts_from` is each node's first second that may be compared: its earlier ones hold a fault.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cache

import numpy as np

from estimator.field.clocks.changes import of_means
from estimator.field.clocks.consensus import Voters, departures, errors_of
from estimator.field.clocks.means import Past, joined
from estimator.field.clocks.relations import WHOLE, Relations
from estimator.field.clocks.segments import Segment
from estimator.field.clocks.shapes import Course
from estimator.field.statistics import Indices, Mask, Reals
from estimator.field.thresholds import BASELINE_S


def follow(
    segments: dict[int, Segment],
    past: Past,
    relations: Relations,
    counts_from: Indices,
    sound: Mask,
    now: int,
    skew_ppm: Reals,
) -> None:
    """Carries each course on to this second; a new one's from a while before it began."""
    starts = {
        pmu: max(each.sound_until - BASELINE_S, counts_from[pmu]) if each.anchor is None else each.anchor + 1
        for pmu, each in segments.items()
    }
    for second in [each for each in past.seconds if min(starts.values(), default=now + 1) <= each <= now]:
        after = whole = past.seconds[second]
        if second in past.blocks and any(second >= each.sound_until for each in segments.values()):
            after = joined([past.blocks[second].without_skew(skew_ppm), whole])
        by_anchor = defaultdict[int, list[int]](list)
        for pmu, start in starts.items():
            if start <= second:
                by_anchor[second if (anchor := segments[pmu].anchor) is None else anchor].append(pmu)
        for anchor, pmus in by_anchor.items():
            rows = len(after.time_s)
            before, span = past.seconds.get(anchor, whole)[[0] * rows], np.array([0] * (rows - 1) + [WHOLE])
            changes = of_means(relations, before, after, span).among(counts_from <= anchor)
            error_us, sigma_us = errors_of(changes, relations.site, sound)
            for pmu in pmus:  # half of a change's variance is the anchor's
                segments[pmu].extend(
                    second, Course(after.time_s, error_us[:, pmu], sigma_us[:, pmu] / 2**0.5)
                )


def try_again(
    segments: dict[int, Segment], past: Past, relations: Relations, counts_from: Indices, voters: Voters
) -> None:
    """With hindsight, since a flow may turn an angle before the magnitudes and the currents show it."""

    @cache
    def departed(start: int, end: int) -> list[Mask]:
        changes = of_means(relations, past.seconds[start], past.seconds[end], np.array([WHOLE]))
        # It has passed the full threshold once, so half of it keeps the blame from flickering.
        changes = replace(changes, blame_sigma_us=changes.blame_sigma_us / 2)
        return [each.nodes for each in departures(changes.among(counts_from <= start), voters)]

    for pmu, segment in segments.items():
        event = segment.event
        # Time brings no more evidence of a step, and the others' faults are soon taken out of the past.
        is_excused = segment.neighbours_say == "grid" and event.kind == "step" and event.sudden
        if segment.peak_s is None or segment.neighbours_say == "fault" or is_excused:
            continue
        # A clock does not choose the moment of a switching.
        is_upheld = event.kind == "drift" or not past.has_switching(pmu, event.start_s)
        if is_upheld and not event.sudden:
            began_s = max(min(segment.sound_until, event.start_s - 1), counts_from[pmu])
            is_upheld = any(each[pmu] for each in departed(*map(past.second_at, (began_s, segment.peak_s))))
        # Once that is settled, a later disturbance does not excuse it.
        is_settled = abs(segment.error_us) > segment.budget_us and event.kind != "suspect"
        segment.neighbours_say = ("fault" if is_settled else None) if is_upheld else "grid"
