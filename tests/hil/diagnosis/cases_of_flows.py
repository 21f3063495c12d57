"""Power flows that look like a clock's fault, or that cancel one."""

from itertools import product

import numpy as np

from tests.hil.diagnosis.answers import Case
from tests.hil.diagnosis.scenes import RAD_PER_US, Scene, only, ramp


def flows():
    for us, noise, draw in product((1.5, 4), (1e-4, 1e-3), range(3)):
        # A regulator holds its magnitude. Its first seconds all go one way, as those of one walk in 30 do.
        steps_us = np.random.default_rng([draw, 0x3A1]).normal(0, us, 20)
        steps_us[3 * draw : 3 * draw + 6] = np.abs(steps_us[3 * draw : 3 * draw + 6]) * 1.5
        scene = Scene(
            clock_us=lambda t, s=steps_us: only(2) * np.interp(t, np.arange(20), np.cumsum(s)),
            noise=noise,
            current=None,
            seconds=19,
            rate=10 if noise < 1e-3 else 30,
        )
        yield f"a generator's angle walks by {us} µs, noise {noise}, draw {draw}", Case(scene)
    for size, current in (*product((0.2, 0.3), ("line", None)), (0.45, "line")):
        scene = Scene(
            power=lambda t, s=size: -s * only(3, of=6) * (t > 9.3),
            clock_us=lambda t: -30 * only(3) * (t > 9.3),
            current=current,
            walk=3e-3,
            seconds=22,
            rate=10,
        )
        yield f"a load of {size} turns a step of 30 µs back, {current}", Case(scene, faulty=(3,))
    for noise in (3e-4, 1e-3):
        scene = Scene(
            extra=lambda t: RAD_PER_US * (60j * only(2) + 18 * only(1)) * ramp(t, 7.33, 0.1),
            noise=noise,
            current=None,
        )
        yield f"an angle steps as a neighbour's magnitude does, noise {noise}", Case(scene, doubted=(2,))
    scene = Scene(
        at=tuple(range(12)),
        buses=12,
        clock_us=lambda t: np.array([0, 0, 40, 0, 22, 0, 0, -29, 0, 0, 0, 0]) * ramp(t, 7.33, 0.1),
        noise=1e-3,
        current=None,
    )
    yield "a trip turns three generators' angles, each by its own amount", Case(scene, doubted=(2, 4, 7))
    wide = {"at": tuple(range(12)), "buses": 12, "rate": 10, "current": None, "walk": 2e-4, "seconds": 40}
    scene = Scene(clock_us=lambda t: 0.8 * (np.arange(12) < 5) * t, **wide)
    yield (
        "five of twelve drift together, with relations all alike",
        Case(scene, faulty=(0, 1, 2, 3, 4), seeds=4),
    )
