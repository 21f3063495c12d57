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
from tests.outside.feeders import cloud, fault_and_reclosing, write_feeder
from tests.outside.from_opendss import VILLAGE, opendss_truth
from tests.outside.from_pandapower import heavy_line, pandapower_truth
from tests.outside.pmus import Clock, measure

EVENT_S, RATE = 3.4, 30
ANY_CURRENTS = "none", "one", "all"
OF_THE_GRID = {"open", "tap", "branch", "injection", "model"}
_FOLDER = tempfile.TemporaryDirectory()


@cache
def _grid(name):
    if name in ("four-wire", "three-wire"):
        path = write_feeder(Path(_FOLDER.name), 5, buses=7, three_wire=name == "three-wire")
        spur = "new line.spur bus1=n2 bus2=idle linecode=overhead length=0.3 units=km\nset voltagebases"
        path.write_text(path.read_text("utf-8").replace("set voltagebases", spur), "utf-8")
        return load_grid(path), path
    return load_grid(name), VILLAGE


def _scene(rng, networks, seconds=5, **keys):
    """The truth, its grid and the PMUs' buses."""
    grid, path = _grid(name := str(rng.choice(networks)))
    keys = {"seconds": seconds, "seed": int(rng.integers(1000)), "solves_per_s": 0.3} | keys
    if not grid.three_phase:
        truth = pandapower_truth(name, Path(_FOLDER.name), **{"dispatch": 0.1} | keys)
        return truth, grid, truth.covering(len(grid.labels) // 3)
    choice = [bus for bus in dict.fromkeys(grid.labels) if bus != "idle"][1:]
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
    return truth, grid, _read(rng, truth, buses, ANY_CURRENTS, **keys), {}


def _supply(rng):
    """The source is off its voltage and unbalanced, or the generators are off theirs."""
    commands = [
        f"vsource.source.pu={rng.uniform(0.9, 1.1)}",
        f"new load.railway phases=1 bus1=source.1.2 conn=delta kv=69 kw={rng.uniform(1000, 6000)}",
    ]
    if rng.random() < 0.6:
        truth, grid, buses = _scene(rng, FEEDERS[:2], commands=commands)
    else:
        truth, grid, buses = _scene(rng, MESHED, dispatch=0.15)
    return truth, grid, _read(rng, truth, buses, ANY_CURRENTS), {}


def _one_phase(rng):
    """PMUs that see one phase of a balanced model, which is up to 2 % off the positive sequence."""
    truth, grid, buses = _scene(rng, MESHED)
    measured = _read(rng, truth, buses, ["none"])
    measured.phasors[:] *= 1 + 0.02 * np.exp(2j * np.pi * rng.random(len(buses)))
    return truth, grid, measured, {"one_phase": True}


def _stray_current(rng):
    """An idle line's channel reads what it picks up from the others."""
    truth, grid, buses = _scene(rng, FEEDERS[:2])
    measured = _read(rng, truth, list(dict.fromkeys(["n2", *buses])), ["all"])
    own = [each.bus == "n2" and each.to_bus is not None for each in measured.channels]
    busiest = measured.phasors[:, np.abs(measured.phasors[0] * own).argmax()]
    measured.phasors[:, [each.to_bus == "idle" for each in measured.channels]] += 7e-4 * busiest[:, None]
    return truth, grid, measured, {}


def _short_circuit(rng):
    """Once the line has closed again, the model is as sharp as before."""
    timeline = fault_and_reclosing(rng.choice([3.4, 3.9]), rng.integers(4, 8), dead_s=rng.choice([0.5, 2]))
    truth, grid, buses = _scene(rng, FEEDERS[:2], 26, timeline=timeline)
    return truth, grid, _read(rng, truth, buses, ANY_CURRENTS), {"allowed": OF_THE_GRID, "recovers": True}


def _offsets(rng):
    truth, grid, buses = _scene(rng, FEEDERS + MESHED)
    wrong = rng.choice(len(buses), rng.integers(1, max(len(buses) // 3, 1) + 1), replace=False).tolist()
    clocks = {buses[pmu]: Clock(_size(rng, 18, rng.choice([40, 8000]))) for pmu in wrong}
    return truth, grid, _read(rng, truth, buses, clocks=clocks), {"offsets": set(wrong)}


def _ideal_instruments(rng):
    """Phases that agree do not make the instruments' errors shared, so a small offset is still proved."""
    truth, grid, buses = _scene(rng, FEEDERS)
    measured = _read(rng, truth, buses, clocks={buses[0]: Clock(_size(rng, 18, 24))}, instrument=0)
    return truth, grid, measured, {"offsets": {0}}


def _glitch(rng):
    """A clock or a current is wrong for the first second, and that leaves no trace."""
    truth, grid, buses = _scene(rng, FEEDERS, 7)
    measured, early = _read(rng, truth, buses), truth.time_s < 1
    own = np.array([each.bus == buses[0] for each in measured.channels])
    if rng.random() < 0.5:
        measured.phasors[np.ix_(early, own)] *= np.exp(0.05j)
    else:
        measured.phasors[early, np.flatnonzero(own)[-1]] *= 1.5
    return truth, grid, measured, {}


def _doubtful_offsets(rng):
    """Half of the clocks are off, so either half may be the wrong one."""
    truth, grid, buses = _scene(rng, FEEDERS)
    clocks = dict.fromkeys(buses[: len(buses) // 2], Clock(_size(rng, 40, 200)))
    return truth, grid, _read(rng, truth, buses, clocks=clocks), {"doubted": set(range(len(buses)))}


def _channel(rng):
    truth, grid, buses = _scene(rng, FEEDERS + MESHED)
    measured, kind = _read(rng, truth, buses), str(rng.choice(["reversed", "current", "voltage"]))
    columns = np.flatnonzero([(each.to_bus is None) == (kind == "voltage") for each in measured.channels])
    at, since_s = rng.choice(columns), rng.choice([0, 1.4])
    sizes = {"reversed": -2, "current": _size(rng, 0.015, 0.8), "voltage": _size(rng, 0.008, 0.05)}
    factor = 1 + sizes[kind]
    measured.phasors[truth.time_s >= since_s, at] *= factor
    return truth, grid, measured, {"misfits": {(kind, len(buses) + at)}}


def _switching(rng):
    taps = ["rega", "regb", "regc"][: rng.integers(1, 4)]
    keys, misfits = [
        ({"taps": taps}, {("tap", f"transformer {each}") for each in taps}),
        ({"opens": ["capacitor.school"]}, {("open", "capacitor school")}),
    ][rng.integers(2)]
    truth, grid, buses = _scene(rng, ["village"], 7, event_s=EVENT_S, walk=rng.choice([0.005, 0.05]), **keys)
    buses, noise = list(dict.fromkeys(["sub", *buses])), rng.choice([1e-3, 3e-3])
    return truth, grid, _read(rng, truth, buses, ANY_CURRENTS, noise=noise), {"misfits": misfits}


def _trip(rng):
    line = _heavy_line(name := str(rng.choice(MESHED)), int(rng.integers(2, 14)))
    keys = [{"event_s": EVENT_S}, {"event_s": 0.0}, {"event_s": EVENT_S, "reclose_s": EVENT_S + 2}][
        rng.integers(3)
    ]
    truth, grid, buses = _scene(rng, [name], 8, trip_line=line, dispatch=0.05, **keys)
    return truth, grid, _read(rng, truth, buses), {"misfits": {("open", "line {}-{}".format(*line))}}


_heavy_line = cache(heavy_line)


def _wrong_for_a_while(rng):
    """For three seconds every reading is off, as if the grid were another."""
    truth, grid, buses = _scene(rng, FEEDERS[:2], 26)
    measured, then = _read(rng, truth, buses), (truth.time_s > EVENT_S) & (truth.time_s < EVENT_S + 3)
    sigmas = [0.001 if each.to_bus is None else rng.choice([0.005, 0.015]) for each in measured.channels]
    measured.phasors[then] *= 1 + sigmas * (rng.standard_normal((len(sigmas), 2)) @ [1, 1j])
    return truth, grid, measured, {"allowed": {*OF_THE_GRID, "current"}, "recovers": True}


def _moving(rng):
    course = cloud(1.5, ramp_s=rng.choice([0.01, 1.5, 4]), shade=rng.uniform(0.2, 0.9))
    truth, grid, buses = _scene(rng, FEEDERS[:2], 7, course=course, solves_per_s=3, walk=0.02)
    return truth, grid, _read(rng, truth, buses, ANY_CURRENTS), {"allowed": {"injection"}}


def _with_a_plant(rng):
    plant = f"new generator.unknown bus1=n{rng.integers(2, 7)} kv=12.47 kw={abs(_size(rng, 500, 4000))} pf=1"
    return _scene(rng, FEEDERS[:1], commands=[plant])


def _wrong_model(rng):
    if rng.random() < 0.5:
        truth, grid, buses = _with_a_plant(rng)
    else:
        truth, grid, buses = _scene(rng, FEEDERS + MESHED, impedances=rng.choice([0.06, 0.15, 0.3]))
    return truth, grid, _read(rng, truth, buses, ANY_CURRENTS), {"allowed": OF_THE_GRID}


def _instruments(rng):
    truth, grid, buses = _scene(rng, FEEDERS + MESHED[1:])
    keys = {"accuracy_class": float(rng.choice([0.5, 1])), "phases_alike": rng.random() < 0.5}
    if rng.random() < 0.5:
        return truth, grid, _read(rng, truth, buses, **keys), {"worse": True}
    stated = dict.fromkeys(("voltage_class", "current_class"), keys["accuracy_class"])
    return truth, grid, _read(rng, truth, buses, **keys), {"settings": stated}


def _shared_errors(rng):
    """Worse than assumed, and alike on a site's phases. Whether or not that is noticed, no clock fails."""
    truth, grid, buses = _scene(rng, FEEDERS)
    return truth, grid, _read(rng, truth, buses, accuracy_class=1, phases_alike=True), {"worse": None}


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


_OF_CLOCKS = _offsets, _ideal_instruments, _doubtful_offsets, _reference
_OF_CHANNELS = _channel, _glitch, _instruments, _shared_errors
_SOUND = _sound, _supply, _one_phase, _stray_current
_EVENTS = _switching, _trip, _moving, _short_circuit, _wrong_for_a_while, _wrong_model
FAMILIES = {each.__name__[1:]: each for each in (*_SOUND, *_OF_CLOCKS, *_OF_CHANNELS, *_EVENTS)}


@cache
def case(family, seed):
    truth, grid, measured, answer = FAMILIES[family](np.random.default_rng([seed, len(family)]))
    stations, channels, bases = list(measured.pmus), [], []
    for each in measured.channels:
        pmu, row = stations.index(each.station), grid.rows_of(each.bus)[each.phase]
        if each.to_bus is None:
            channels.append(Measurement(pmu, "voltage", {row: 1}, one_phase="one_phase" in answer))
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
    _, early, *_, last = estimates_of(grid, channels, frames, **answer.get("settings", {}))
    report, allowed, worse = last.report, answer.get("allowed", set()), answer.get("worse", False)
    offsets = {pmu for pmu, event in enumerate(report.offset_events) if event}
    misfits = {(each.kind, each.name if each.kind in OF_THE_GRID else each.index) for each in report.misfits}
    misfits = {each for each in misfits if each[0] not in allowed}
    # A PMU that the model says little of is often beyond 1 % TVE, and rightly in doubt.
    doubted = set(np.flatnonzero(report.doubted & (~report.unbounded | (last.offset_sigma_us < 9))).tolist())
    may_doubt, said_worse = allowed or worse is not False, max(report.instrument_factors) > 1
    widened = np.nanmedian(last.offset_sigma_us / early.offset_sigma_us) if "recovers" in answer else 1
    errors = np.log(last.voltage_pu / true_pu)
    sigmas = np.abs(
        [errors.real * np.abs(true_pu) / last.magnitude_sigma_pu, errors.imag / last.angle_sigma_rad]
    )
    faults = {
        f"offsets {offsets}": offsets != answer.get("offsets", set()),
        f"misfits {misfits}": misfits != answer.get("misfits", set()),
        f"doubted {doubted}": not may_doubt and doubted - offsets != answer.get("doubted", set()),
        "the sigmas stay wide": not widened < 1.5,
        f"instruments {report.instrument_factors}": worse is not None and said_worse != worse,
        f"a voltage is {sigmas.max():.1f} sigma off": not sigmas.max() < 4.5
        and not answer.get("any_voltages"),
    }
    return [what for what, is_wrong in faults.items() if is_wrong]
