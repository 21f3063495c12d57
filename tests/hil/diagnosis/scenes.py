"""PMUs on a small meshed grid that obeys Ohm's and Kirchhoff's laws, and nothing of the product's.

Every second bus has a generator behind a reactance, and every bus a load that wanders. The network is linear,
so all frames are one matrix product.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from estimator.field import FieldSettings, Measurement
from estimator.interface import Window
from hil.diagnosis.channels import ChannelPlan
from hil.diagnosis.pipeline import Pipeline

RAD_PER_US = -2e-6 * np.pi * 60
_LINE_PU, _MACHINE_PU = 0.004 + 0.04j, 0.2j


@dataclass(frozen=True)
class Scene:
    """Each function takes a column of times. Those by PMU or bus give a row, or broadcast to one.

    `at` is each PMU's bus. `current` is "line", to the next bus; "load", its own bus's; or None.
    `walk` is each load's wander in a root second, and `power` what is injected at each bus besides, in pu.
    `rotor_rad` turns each generator. At `trip_s` the line from the first bus to the second opens.
    `extra` is added to the logarithm of each PMU's phasors, and `edit` then changes (time_s, volts) in place.
    """

    at: tuple = (0, 1, 2, 3, 4)
    buses: int = 6
    seconds: int = 14
    rate: int = 30
    noise: object = 1e-4
    current: str | None = "line"
    walk: float = 1e-3
    power: Callable | None = None
    rotor_rad: Callable | None = None
    off_hz: Callable = lambda t: 0.02 + 0.01 * np.sin(t / 5)
    trip_s: float = np.inf
    clock_us: Callable | None = None
    extra: Callable | None = None
    edit: Callable | None = None
    unlocked: Callable | None = None
    settings: dict = field(default_factory=dict)


def phasors_of(scene, seed):
    """The times, and each PMU's volts and amperes."""
    rng, count = np.random.default_rng([seed, 0x5CE]), scene.buses
    t = np.arange(scene.seconds * scene.rate)[:, None] / scene.rate
    lines = [(bus, (bus + 1) % count) for bus in range(count)] + [
        (bus, bus + 3) for bus in range(0, count - 3, 4)
    ]
    line_y = 1 / (_LINE_PU * rng.uniform(0.6, 1.6, len(lines)))
    machine_y = (np.arange(count) % 2 == 0) / _MACHINE_PU
    wander = (
        np.cumsum(rng.normal(size=(len(t), count, 2)) @ [1, 0.3j], axis=0) * scene.walk / np.sqrt(scene.rate)
    )
    loads = rng.uniform(0.5, 1.5, count) * (1 - 0.2j) * (1 + wander)
    rotor_rad = 0.4 + rng.normal(0, 0.1, count) + (scene.rotor_rad(t) if scene.rotor_rad else 0)
    injected = 1.1 * np.exp(1j * rotor_rad) * machine_y - loads + (scene.power(t) if scene.power else 0)

    at, volts, amperes = np.array(scene.at), *np.zeros((2, len(t), len(scene.at)), complex)
    for frames, closed_y in (
        (t[:, 0] < scene.trip_s, line_y),
        (t[:, 0] >= scene.trip_s, line_y * np.r_[0, [1] * (len(lines) - 1)]),
    ):
        admittance = np.diag(machine_y).astype(complex)
        for ends, each in zip(lines, closed_y, strict=True):
            admittance[np.ix_(ends, ends)] += each * np.array([[1, -1], [-1, 1]])
        bus_pu = injected[frames] @ np.linalg.inv(admittance)
        line_pu = (bus_pu[:, at] - bus_pu[:, (at + 1) % count]) * closed_y[at]
        volts[frames], amperes[frames] = (
            bus_pu[:, at],
            line_pu if scene.current == "line" else loads[frames][:, at],
        )

    turn = 2j * np.pi * np.cumsum(scene.off_hz(t), axis=0) / scene.rate + 1j * rng.normal(0, 2e-3, len(at))
    turn = (
        turn
        + (1j * RAD_PER_US * scene.clock_us(t) if scene.clock_us else 0)
        + (scene.extra(t) if scene.extra else 0)
    )
    noise = rng.normal(size=(2, *volts.shape, 2)) @ [1, 1j] * scene.noise
    volts, amperes = 2e5 * volts * np.exp(turn + noise[0]), 500 * amperes * np.exp(turn + noise[1])
    if scene.edit:
        scene.edit(t[:, 0], volts)
    return t[:, 0], volts, amperes


def played(scene, seed):
    """The pipeline after the last second. The PMUs are named by their numbers."""
    time_s, volts, amperes = phasors_of(scene, seed)
    names, plan = [str(pmu) for pmu in range(len(scene.at))], ChannelPlan()
    for pmu, name in enumerate(names if scene.current else ()):
        plan.add(name, "I1", 1.0, Measurement(pmu, "current"))
    unlocked = np.zeros(volts.shape, bool) | (scene.unlocked(time_s[:, None]) if scene.unlocked else False)
    pipeline = Pipeline(names, 60, FieldSettings(**scene.settings), plan)
    for second in range(scene.seconds):
        now = slice(second * scene.rate, (second + 1) * scene.rate)
        pipeline.update(Window(second, time_s[: scene.rate], volts[now], unlocked[now], amperes[now]))
    return pipeline


def only(*which, of=5):
    return np.isin(np.arange(of), which)


def ramp(t, start_s, length_s):
    return np.clip((t - start_s) / length_s, 0, 1)


def during(t, start_s, end_s):
    return (t >= start_s) & (t < end_s)
