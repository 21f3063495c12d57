"""Power flows that look like a clock's fault, or that cancel one."""

from itertools import product

import numpy as np

from tests.hil.diagnosis.answers import Case
from tests.hil.diagnosis.scenes import RAD_PER_US, Scene, during, only, ramp


def flows():
    for baseline_s, steps_us in product(
        (6, 10), ((7, 7, 0, 0, -2, 7, 8, 0, 0, 7), (4, 9, 9, 2, -3, -2, 1, 8, 5))
    ):
        course_us = np.cumsum([0] * baseline_s + list(steps_us))
        scene = Scene(
            clock_us=lambda t, c=course_us: only(2) * np.interp(t, np.arange(len(c)), c),
            current=None,
            seconds=len(course_us) + 5,
            rate=10,
        )
        yield f"a generator's angle rises by {steps_us} µs after {baseline_s} s", Case(scene, doubted=(2,))
    for size in (0.2, 0.3, 0.45):
        scene = Scene(
            power=lambda t, s=size: -s * only(3, of=6) * (t > 9.3),
            clock_us=lambda t: -30 * only(3) * (t > 9.3),
            walk=3e-3,
            seconds=22,
            rate=10,
        )
        yield f"a load of {size} turns a step of 30 µs back", Case(scene, faulty=(3,))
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
    yield (
        "a trip turns three generators' angles, each by its own amount",
        Case(scene, doubted=(2, 4, 7), seeds=2),
    )
    wide = {"at": tuple(range(12)), "buses": 12, "rate": 10, "current": None, "walk": 2e-4, "seconds": 40}
    scene = Scene(clock_us=lambda t: 0.8 * (np.arange(12) < 5) * t, **wide)
    yield (
        "five of twelve drift together, with relations all alike",
        Case(scene, faulty=(0, 1, 2, 3, 4), seeds=4),
    )
    quiet = {"current": None, "noise": 2e-5, "rate": 10}
    for shares in ((-0.2, 0.2, 1, 0.1, -0.1), (-0.12, 0.12, 1, 0.12, -0.12)):
        scene = Scene(clock_us=lambda t, s=shares: 200 * np.array(s) * ramp(t, 7, 3), seconds=16, **quiet)
        yield f"a redispatch turns the angles by {shares} of 200 µs", Case(scene, doubted=(2,))
    scene = Scene(clock_us=lambda t: np.array([0, 0.2, 2.5, -0.2, 0.1]) * t, seconds=20, **quiet)
    yield "all angles keep parting, and one most", Case(scene, doubted=(2,))
    scene = Scene(at=(0, 1, 2, 3), clock_us=lambda t: 40 * only(0, 1, of=4) * (t > 7.4))
    yield "two of four step", Case(scene, doubted=(0, 1, 2, 3))
    scene = Scene(at=(0, 1), settings={"same_clock": ((0, 1),)}, seconds=8)
    yield "two on one clock are no witnesses", Case(scene, doubted=(0, 1), words={0: "its own clock"})
    scene = Scene(clock_us=lambda t: 9 * only(2) * during(t, 6.2, 7.0), noise=2e-5, seconds=16, rate=10)
    yield "a slight pulse is no fault", Case(scene)
