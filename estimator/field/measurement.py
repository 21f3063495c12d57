"""What each column of `Window.phasors` measures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Measurement:
    """One phasor channel, tied to the clock of its PMU.

    `weights` places it in the grid: it is that weighted sum of bus voltages, or of the currents into
    branch terminals, in per unit. Without weights it may be in any unit, and only shows when the grid moves.
    """

    pmu: int
    kind: Literal["voltage", "current"]
    weights: Mapping[int, complex] = field(default_factory=dict)
    one_phase: bool = False  # of three, where the grid is balanced and so knows only the positive sequence


def placed_channels(
    buses: Sequence[int], channels: Sequence[Measurement]
) -> tuple[list[int], list[Measurement]]:
    """Their columns in [voltage_pu, phasors] of a window, and the channels that have a place in the grid."""
    placed = {each.pmu for each in channels if each.kind == "voltage" and each.weights}
    found = {
        pmu: Measurement(pmu, "voltage", {int(bus): 1}) for pmu, bus in enumerate(buses) if pmu not in placed
    }
    found |= {len(buses) + at: each for at, each in enumerate(channels) if each.weights}
    return list(found), list(found.values())
