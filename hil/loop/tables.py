"""The tables of a run. Those for the console fit 80 columns."""

import numpy as np

from hil.loop.checks import PmuOutcome
from hil.loop.score import Score
from hil.result import Table
from hil.scenario.emulation import Emulation

_CLOCK_COLUMNS = {
    "station": "Station",
    "true_skew_ppm": "True ppm",
    "skew_ppm": "Skew ppm",
    "skew_sigma_ppm": "±",
    "converged_s": "Converged s",
    "offset_us": "Offset µs",
    "offset_sigma_us": "±",
}
_VOLTAGE_COLUMNS = {
    "station": "Station",
    "bus": "Bus",
    "frames_received": "Received",
    "frames_lost": "Lost",
    "raw_tve_percent": "Raw TVE %",
    "tve_percent": "Estimate's TVE %",
}
_BUS_COLUMNS = {
    "bus": "Bus",
    "magnitude_pu": "Magnitude pu",
    "magnitude_sigma_pu": "± pu",
    "angle_deg": "Angle °",
    "angle_sigma_deg": "± °",
    "tve_percent": "Worst TVE %",
}
_WORST_BUSES = 10


def pmu_tables(pmus: list[PmuOutcome]) -> list[Table]:
    def table(title: str, columns: dict[str, str], caption: str) -> Table:
        return Table(
            title, [*columns.values()], [[getattr(pmu, key) for key in columns] for pmu in pmus], caption
        )

    return [
        table(
            "Clocks",
            _CLOCK_COLUMNS,
            "At the end of the run, ± one sigma. Voltages say little of offsets: they stay near their prior.",
        ),
        table(
            "Frames and TVE",
            _VOLTAGE_COLUMNS,
            "The worst frame that each PMU sent, beside the worst estimate of its bus.",
        ),
    ]


def bus_outcomes(world: Emulation, score: Score) -> list[dict[str, float]]:
    """The JSON object's `buses`: the last window's estimate, and the worst TVE of any."""
    if (last := score.last) is None:
        return []
    columns = (
        np.abs(last.voltage_pu),
        last.magnitude_sigma_pu,
        np.angle(last.voltage_pu, deg=True),
        np.degrees(last.angle_sigma_rad),
        score.bus_tve_percent,
    )
    rows = zip(world.grid.labels, *(column.tolist() for column in columns), strict=True)
    return [dict(zip(_BUS_COLUMNS, row, strict=True)) for row in rows]


def bus_table(buses: list[dict[str, float]]) -> Table:
    worst = sorted(buses, key=lambda bus: -bus["tve_percent"])[:_WORST_BUSES]
    return Table(
        "Buses with the largest TVE",
        [*_BUS_COLUMNS.values()],
        [[*bus.values()] for bus in worst],
        "Voltages as estimated in the last window. result.json has every bus.",
        on_console=False,
    )
