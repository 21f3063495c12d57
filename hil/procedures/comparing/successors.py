"""A sent channel that took another's place during the run.

It was renamed, and belongs in the output's old channel; or it is another quantity, and does not.
The data cannot tell which, so such values neither fail nor pass until the map says.
"""

from itertools import pairwise

from hil.procedures.comparing.track import Track, TrackColumn


def successors(track: Track, group: str) -> list[dict[int, int]]:
    """For each layout, the columns that it has lost, each with the one in its place."""
    columns: list[TrackColumn] = getattr(track, group)
    found: list[dict[int, int]] = [{}]
    for before, after in pairwise(getattr(layout, group) for layout in track.layouts):
        step = {
            old: new
            for old, new in zip(before, after, strict=False)
            if old not in after and new not in before and could_be_one(columns[old], columns[new])
        }
        earlier = {old: step.get(new, new) for old, new in found[-1].items() if old not in after}
        found.append(earlier | step)
    return found


def could_be_one(one: TrackColumn, other: TrackColumn) -> bool:
    return one.kind == other.kind and (one.phase == other.phase or None in (one.phase, other.phase))
