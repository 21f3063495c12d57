"""Seeded cases for the network alone, each with its right answer. The clocks' own tests are left out.

`wrong_in(family, seed)` says what the network got wrong. The answer follows from what was put into the truth.
"""

import tempfile
from dataclasses import replace
from functools import cache
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from estimator.field import FieldSettings, Measurement
from estimator.interface import Window
from hil.grids import load_grid
from tests.outside.feeders import cloud, write_feeder
from tests.outside.from_opendss import VILLAGE, opendss_truth
from tests.outside.from_pandapower import heavy_line, pandapower_truth
from tests.outside.pmus import Clock, measure

EVENT_S, RATE = 3.4, 30
OF_THE_GRID = {"open", "tap", "branch", "injection", "model"}
_FOLDER = tempfile.TemporaryDirectory()


@cache
def _grid(name):
    if name in ("four-wire", "three-wire"):
        path = write_feeder(Path(_FOLDER.name), 5, buses=7, three_wire=name == "three-wire")
        return load_grid(path), path
    return load_grid(name), VILLAGE


def _scene(rng, networks, seconds=5, **keys):
    """The truth, its grid and the PMUs' buses."""
    grid, path = _grid(name := str(rng.choice(networks)))
    keys = {"seconds": seconds, "seed": int(rng.integers(1000)), "solves_per_s": 0.3} | keys
    if not grid.three_phase:
        truth = pandapower_truth(name, Path(_FOLDER.name), **{"dispatch": 0.1} | keys)
        return truth, grid, truth.covering(len(grid.labels) // 3)
    choice = list(dict.fromkeys(grid.labels))[1:]
    return opendss_truth(path, **keys), grid, rng.choice(choice, rng.integers(4, 7), replace=False).tolist()


FEEDERS, MESHED = ("four-wire", "three-wire", "village"), ("case14", "case39")


def _read(rng, truth, buses, currents=("one", "all"), **keys):
    return measure(truth, buses, seed=int(rng.integers(1000)), currents=str(rng.choice(currents)), **keys)


def _size(rng, least, most):
    return rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(least), np.log(most)))


def _sound(rng):
    wide = {"spread": rng.choice([0.1, 0.5]), "impedances": 0.02, "reactive": 0.1}
    truth, grid, buses = _scene(rng, FEEDERS, **wide) if rng.random() < 0.7 else _scene(rng, MESHED)
    keys = {"noise": rng.choice([1e-5, 1e-3, 3e-3]), "floor_a": 0.01}
    return truth, grid, _read(rng, truth, buses, ("none", "one", "all"), **keys), {}


def _offsets(rng):
    truth, grid, buses = _scene(rng, FEEDERS + MESHED)
    wrong = rng.choice(len(buses), rng.integers(1, max(len(buses) // 3, 1) + 1), replace=False).tolist()
    clocks = {buses[pmu]: Clock(_size(rng, 18, rng.choice([40, 8000]))) for pmu in wrong}
    return truth, grid, _read(rng, truth, buses, clocks=clocks), {"offsets": set(wrong)}


def _doubtful_offsets(rng):
    """Too small to prove, or too many."""
    truth, grid, buses = _scene(rng, FEEDERS)
    many = rng.random() < 0.5
    clocks = {bus: Clock(_size(rng, 60, 70) if many else 10) for bus in buses[: 3 if many else 1]}
    return (
        truth,
        grid,
        _read(rng, truth, buses, clocks=clocks),
        {"doubted": set(range(len(buses) if many else 1))},
    )


def _channel(rng):
    truth, grid, buses = _scene(rng, FEEDERS + MESHED)
    measured, kind = _read(rng, truth, buses), str(rng.choice(["reversed", "current", "voltage"]))
    columns = np.flatnonzero([(each.to_bus is None) == (kind == "voltage") for each in measured.channels])
    at, since_s = rng.choice(columns), rng.choice([0, 1.4])
    sizes = {"reversed": -2, "current": _size(rng, 0.03, 0.8), "voltage": _size(rng, 0.012, 0.1)}
    factor = 1 + sizes[kind]
    measured.phasors[truth.time_s >= since_s, at] *= factor
    return truth, grid, measured, {"misfits": {(kind, len(buses) + at)}}


def _switching(rng):
    taps = ["rega", "regb", "regc"][: rng.integers(1, 4)]
    keys, misfits = [
        ({"taps": taps}, {("tap", f"transformer {each}") for each in taps}),
        ({"opens": ["capacitor.school"]}, {("open", "capacitor school")}),
    ][rng.integers(2)]
    truth, grid, buses = _scene(rng, ["village"], 7, event_s=EVENT_S, walk=rng.choice([0.005, 0.03]), **keys)
    return truth, grid, _read(rng, truth, list(dict.fromkeys(["sub", *buses]))), {"misfits": misfits}


def _trip(rng):
    line = _heavy_line(name := str(rng.choice(MESHED)), int(rng.integers(2, 14)))
    keys = [{"event_s": EVENT_S}, {"event_s": 0.0}, {"event_s": EVENT_S, "reclose_s": EVENT_S + 2}][
        rng.integers(3)
    ]
    truth, grid, buses = _scene(rng, [name], 8, trip_line=line, dispatch=0.05, **keys)
    return truth, grid, _read(rng, truth, buses), {"misfits": {("open", "line {}-{}".format(*line))}}


_heavy_line = cache(heavy_line)


def _moving(rng):
    course = cloud(1.5, ramp_s=rng.choice([0.01, 1.5, 4]), shade=rng.uniform(0.2, 0.9))
    truth, grid, buses = _scene(rng, FEEDERS[:2], 7, course=course, solves_per_s=3, walk=0.02)
    return truth, grid, _read(rng, truth, buses, ("none", "one", "all")), {"allowed": {"injection"}}


def _wrong_model(rng):
    if rng.random() < 0.5:
        plant = (
            f"new generator.unknown bus1=n{rng.integers(2, 7)} kv=12.47 kw={abs(_size(rng, 500, 4000))} pf=1"
        )
        truth, grid, buses = _scene(rng, FEEDERS[:1], commands=[plant])
    else:
        truth, grid, buses = _scene(rng, FEEDERS + MESHED, impedances=rng.choice([0.06, 0.15]))
    return truth, grid, _read(rng, truth, buses, ("none", "one", "all")), {"allowed": OF_THE_GRID}


def _instruments(rng):
    truth, grid, buses = _scene(rng, FEEDERS + MESHED[1:])
    keys = {"accuracy_class": float(rng.choice([0.5, 1])), "phases_alike": rng.random() < 0.5}
    if rng.random() < 0.5:
        return truth, grid, _read(rng, truth, buses, **keys), {"worse": True}
    stated = dict.fromkeys(("voltage_class", "current_class"), keys["accuracy_class"])
    return truth, grid, _read(rng, truth, buses, **keys), {"settings": stated}


def _reference(rng):
    truth, grid, buses = _scene(rng, FEEDERS)
    measured = _read(rng, truth, buses[: rng.choice([2, 4])], clocks={buses[1]: Clock(_size(rng, 30, 200))})
    reference = int(len(measured.pmus) > 2)  # the wrong one, where the others outvote it
    return (
        truth,
        grid,
        measured,
        {"offsets": {1}, "settings": {"reference": reference}, "any_voltages": reference},
    )


_OF_PMUS = _offsets, _doubtful_offsets, _channel, _instruments, _reference
FAMILIES = {each.__name__[1:]: each for each in (_sound, *_OF_PMUS, _switching, _trip, _moving, _wrong_model)}


@cache
def case(family, seed):
    truth, grid, measured, answer = FAMILIES[family](np.random.default_rng([seed, len(family)]))
    stations, channels, bases = list(measured.pmus), [], []
    for each in measured.channels:
        pmu, row = stations.index(each.station), grid.rows_of(each.bus)[each.phase]
        if each.to_bus is None:
            channels.append(Measurement(pmu, "voltage", {row: 1}))
        else:
            terminal = grid.terminals(each.bus, each.to_bus, each.circuit)[each.phase]
            channels.append(Measurement(pmu, "current", {terminal: 1}))
        bases.append((grid.base_volts if each.to_bus is None else grid.base_amperes)[row])
    frames = (measured.phasors / bases).reshape(-1, RATE, len(channels))
    return grid, channels, frames, truth.voltage_pu(grid)[-1] * measured.turn[-1], answer


def estimates_of(grid, channels, frames, **settings):
    pmus = channels[-1].pmu + 1
    zero, ones = np.zeros(pmus), np.ones((RATE, pmus))
    clocks = SimpleNamespace(
        skew_ppm=zero, skew_sigma_ppm=zero + 0.5, common_skew_sigma_ppm=0.0, reset_ppm=zero, smear=zero,
        excursion_us=zero, excursion_sigma_us=zero,
    )  # fmt: skip
    network = import_module("estimator.field.voltages").GridVoltages(
        grid.prior(), [0] * pmus, channels, grid.nominal_hz, FieldSettings(**settings)
    )
    window = Window(0, np.arange(RATE) / RATE, ones + 0j, ones == 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        return [
            network.update(
                replace(window, second=second, phasors=phasors), ones == 1, clocks, second == len(frames) - 1
            )
            for second, phasors in enumerate(frames)
        ]


def wrong_in(family, seed):
    grid, channels, frames, true_pu, answer = case(family, seed)
    last = estimates_of(grid, channels, frames, **answer.get("settings", {}))[-1]
    report, allowed = last.report, answer.get("allowed", set())
    offsets = {pmu for pmu, event in enumerate(report.offset_events) if event}
    misfits = {(each.kind, each.name if each.kind in OF_THE_GRID else each.index) for each in report.misfits}
    misfits = {each for each in misfits if each[0] not in allowed}
    doubted = set(
        np.flatnonzero(
            report.doubted & ~report.unbounded | report.doubted & (last.offset_sigma_us < 9)
        ).tolist()
    )
    errors = np.log(last.voltage_pu / true_pu)
    sigmas = np.abs(
        [errors.real * np.abs(true_pu) / last.magnitude_sigma_pu, errors.imag / last.angle_sigma_rad]
    )
    faults = {
        f"offsets {offsets}": offsets != answer.get("offsets", set()),
        f"misfits {misfits}": misfits != answer.get("misfits", set()),
        f"doubted {doubted}": not allowed and doubted - offsets != answer.get("doubted", set()),
        f"instruments {report.instrument_factors}": (max(report.instrument_factors) > 1)
        != ("worse" in answer),
        f"a voltage is {sigmas.max():.1f} sigma off": not sigmas.max() < 4.5
        and not answer.get("any_voltages"),
    }
    return [what for what, is_wrong in faults.items() if is_wrong]
