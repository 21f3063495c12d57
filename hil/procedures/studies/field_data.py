"""The five PMUs of the EPFL feeder: read from a recording, or emulated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from estimator.linear_model import Phasors, Reals
from hil.errors import InputError, listed
from hil.grids import Grid
from hil.parsing.options import ReadOptions
from hil.sources.streams.align import voltage_of
from hil.sources.streams.samples import Samples

NODES = 5
MEASURED = slice(0, 3)
HELD_OUT = slice(3, NODES)

# A sigma is a third of the sensor's limit.
VOLTAGE_SIGMA = 1e-3 / 3
VOLTAGE_SIGMA_RAD = 1.5e-3 / 3
_RATING_A = np.array([200.0, 40, 40, 40, 40])
_PERCENT_OF_RATING = [0.2, 1, 5, 20, 100]
_CURRENT_LIMIT_PERCENT = [15, 5, 1.6, 0.8, 0.5]
_CURRENT_LIMIT_MRAD = [300, 100, 28, 15, 9]

_INTO_FEEDER = np.array([1, -1, -1, -1, -1])  # node 1 measures the supply, the others their loads
_EMULATED_RATE = 50
_IMBALANCE = 0.1  # of the power that passes; losses and sensors explain a tenth of that


@dataclass(frozen=True)
class FeederData:
    """n frames of nodes 1 to 5; NaN where one is missing."""

    time_s: Reals  # since the whole second before the first frame
    voltage_pu: Phasors  # (n, 5)
    current_pu: Phasors  # injected into the feeder
    frequency_hz: Reals  # (n,) at node 1
    origin: str
    notes: Sequence[str]

    @property
    def power_pu(self) -> Phasors:
        return np.asarray(self.voltage_pu * self.current_pu.conj())


def current_sigmas(grid: Grid, current_pu: Phasors) -> tuple[Reals, Reals]:
    """Of the magnitude, as a fraction, and of the angle: a current transformer is poor at light load."""
    percent = 100 * np.abs(current_pu) * _base_a(grid) / _RATING_A
    magnitude = np.interp(percent, _PERCENT_OF_RATING, _CURRENT_LIMIT_PERCENT) / 100
    return magnitude / 3, np.interp(percent, _PERCENT_OF_RATING, _CURRENT_LIMIT_MRAD) / 3e3


def emulated(grid: Grid, duration_s: float, seed: int) -> FeederData:
    """Loads that jitter around a draw, a frequency off nominal, and sensors with fixed errors."""
    rng, frames = np.random.default_rng(seed), round(duration_s * _EMULATED_RATE)
    time_s = np.arange(frames) / _EMULATED_RATE
    loads = grid.prior(0.25).draw_loads(rng) * (1 + 0.01 * rng.standard_normal((frames, len(grid.labels))))
    true = grid.power_flow(loads).voltage_pu
    off_nominal_hz = -0.006 + 0.001 * np.sin(time_s)
    true = true * np.exp(2j * np.pi * (rng.random() + np.cumsum(off_nominal_hz) / _EMULATED_RATE))[:, None]
    voltage, current = true[:, :NODES], (grid.model.network.admittance_pu @ true.T).T[:, :NODES]

    def sensed(phasors: Phasors, sigma: float | Reals, sigma_rad: float | Reals) -> Phasors:
        error = rng.standard_normal((2, 1, NODES)) + 0.1 * rng.standard_normal((2, frames, NODES))
        return np.asarray(phasors * (1 + sigma * error[0]) * np.exp(1j * sigma_rad * error[1]))

    return FeederData(
        time_s,
        sensed(voltage, VOLTAGE_SIGMA, VOLTAGE_SIGMA_RAD),
        sensed(current, *current_sigmas(grid, current)),
        grid.nominal_hz + off_nominal_hz,
        "emulated data",
        ["The data are emulated: they show the method, and say nothing of the real feeder."],
    )


def recorded(
    grid: Grid,
    files: Sequence[str | Path],
    stations: Sequence[str],
    duration_s: float,
    options: ReadOptions | None,
) -> FeederData:
    """`stations` names nodes 1 to 5; without it they are the recording's five, in its order."""
    from hil.sources.opening import open_sources

    origin = listed(Path(file).name for file in files)
    with open_sources(files, duration_s=duration_s, options=options) as sources:
        blocks: dict[str, list[Samples]] = {station.name: [] for station in sources.stations}
        for samples in sources:
            blocks.setdefault(samples.station.name, []).append(samples)
        notes = list(sources.notes)
    names = _chosen(stations, [name for name in blocks if blocks[name]], origin)
    time_ms = np.unique(np.concatenate([_milliseconds(each) for name in names for each in blocks[name]]))
    voltage, current = np.full((2, len(time_ms), NODES), complex(np.nan))
    frequency_hz = np.full(len(time_ms), np.nan)
    for node, name in enumerate(names):
        for samples in blocks[name]:
            rows = np.searchsorted(time_ms, _milliseconds(samples))
            voltage[rows, node], current[rows, node] = voltage_of(samples), _current_of(samples)
            if node == 0:
                frequency_hz[rows] = samples.frequency_hz
    voltage /= grid.base_volts[:NODES]
    _check_levels(np.abs(voltage), names, origin)
    notes.insert(0, f"Nodes 1 to {NODES} are {', '.join(names)}.")
    time_s = (time_ms - time_ms[0] // 1000 * 1000) / 1e3
    data = FeederData(time_s, voltage, current * _INTO_FEEDER / _base_a(grid), frequency_hz, origin, notes)
    _check_balance(data, names)
    return data


def _base_a(grid: Grid) -> Reals:
    return grid.model.network.base_mva * 1e6 / (3 * grid.base_volts[:NODES])


def _milliseconds(samples: Samples) -> NDArray[np.int64]:
    return (samples.continuous_ns + 500_000) // 1_000_000


def _chosen(asked: Sequence[str], found: list[str], origin: str) -> list[str]:
    names = list(asked) or found
    if len(set(names)) != NODES or len(names) != NODES:
        raise InputError(
            f"the study needs {NODES} different stations, for nodes 1 to {NODES} in order (--stations); "
            f"{origin} has {listed(found) or 'none'}"
        )
    if missing := [name for name in names if name not in found]:
        raise InputError(f"{origin} has no station {listed(missing)}; it has {listed(found)}")
    return names


def _current_of(samples: Samples) -> Phasors:
    """Chosen among the currents as a voltage is among the voltages."""
    currents = [at for at, channel in enumerate(samples.station.channels) if channel.kind == "current"]
    if not currents:
        raise InputError(f"{samples.station.name} has no current phasor, which the baseline needs")
    channels = tuple(replace(samples.station.channels[at], kind="voltage") for at in currents)
    station = replace(samples.station, channels=channels)
    return voltage_of(replace(samples, station=station, phasors=samples.phasors[:, currents]))


def _check_levels(magnitude_pu: Reals, names: Sequence[str], origin: str) -> None:
    for name, column in zip(names, magnitude_pu.T, strict=True):
        if np.isfinite(column).any() and not 0.8 < (level := np.nanmedian(column)) < 1.2:
            raise InputError(
                f"{origin}: {name} is at {level:.3g} pu of the feeder's 20 kV; "
                "if it is this feeder, see --line-to-line and --voltage-unit"
            )


def _check_balance(data: FeederData, names: Sequence[str]) -> None:
    """Catches a wrong node 1 or a reversed current, which would otherwise pass for estimation error."""
    active = np.ma.masked_invalid(data.power_pu.real).mean(axis=0).filled(np.nan)
    if abs(active.sum()) > _IMBALANCE * np.abs(active).sum():
        raise InputError(
            f"{data.origin}: the powers do not add up; the current of node 1 ({names[0]}) must flow into "
            "the feeder and the others into their loads. Name the nodes in order with --stations"
        )
