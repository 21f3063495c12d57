"""What another simulator says a grid did. Nothing here or in the `from_` modules uses our own models."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Truth:
    """Clean phasors at each frame, against the nominal frequency. A phase is None on a balanced grid."""

    grid_file: Path  # the planning case: it knows nothing of the true loads, dispatch or events
    nominal_hz: float
    time_s: np.ndarray
    volts: dict  # (bus, phase) -> (frames,), line to neutral
    amperes: dict  # (bus, to_bus, circuit, phase) -> (frames,), from the bus into the branch

    def voltage_pu(self, grid):
        """(frames, rows), in the order and on the bases of a grid loaded from `grid_file`."""
        rows = zip(grid.labels, grid.phases, strict=True)
        return np.transpose([self.volts[row] for row in rows]) / grid.base_volts

    def covering(self, count=None):
        """Buses for PMUs, until each bus is at or next to one; or exactly `count`, in the same order."""
        near = {bus: {bus} for bus, _ in self.volts}
        for bus, to_bus, *_ in self.amperes:
            near[bus].add(to_bus)
        chosen, unseen = [], set(near)
        while len(chosen) < count if count else unseen:
            free = (bus for bus in near if bus not in chosen)
            chosen.append(max(free, key=lambda bus: (len(near[bus] & unseen), len(near[bus]))))
            unseen -= near[chosen[-1]]
        return chosen


def frame_times_s(seconds, rate):
    return np.arange(round(seconds * rate)) / rate


def solved_frames(time_s, solves_per_s, event_s, more_s=()):
    """The frames at which to solve, with those on both sides of each event; and the frame after the first."""
    step = max(round(1 / (time_s[1] * solves_per_s)), 1)
    event = len(time_s) if event_s is None else int(np.searchsorted(time_s, event_s))
    more = np.searchsorted(time_s, more_s)
    frames = np.r_[0 : len(time_s) : step, len(time_s) - 1, event - 1, event, more - 1, more]
    return np.unique(frames.clip(0, len(time_s) - 1)), event


def load_factors(rng, time_s, loads, spread, walk):
    """(times, loads): lognormal about 1 by a sigma of `spread`, and walking by `walk` per root second."""
    start = spread * rng.standard_normal(loads) - spread**2 / 2
    steps = np.sqrt(np.diff(time_s, prepend=0))[:, None] * rng.standard_normal((len(time_s), loads))
    return np.exp(start + walk * steps.cumsum(axis=0))


def at_all_frames(keys, solved, solved_s, time_s):
    """Each key's column of (solutions, keys), run straight between the solutions."""
    columns = np.transpose(solved)
    return {key: np.interp(time_s, solved_s, column) for key, column in zip(keys, columns, strict=True)}


def with_circuits(ends):
    """(bus, to_bus, phase) in the file's order -> (bus, to_bus, circuit, phase)."""
    seen, keys = {}, []
    for end in ends:
        seen[end] = seen.get(end, 0) + 1
        keys.append((*end[:2], seen[end], end[2]))
    return keys
