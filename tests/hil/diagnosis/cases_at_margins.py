"""Cases that lie just beside one of the verdict's numbers."""

import numpy as np

from tests.hil.diagnosis.answers import Case
from tests.hil.diagnosis.scenes import RAD_PER_US, Scene, during, only, ramp


def margins():
    scene = Scene(clock_us=lambda t: only(2) * (100 * t + 28 * np.sin(t / 8)), seconds=24, rate=10)
    yield "margin: a crystal that warms by 3.5 ppm is no island", Case(scene, named=(2,))
    for size_us in (30, 40):
        scene = Scene(
            extra=lambda t, s=size_us: RAD_PER_US * (6 + 1j * s * only(2)) * ramp(t, 6, 2),
            current=None,
            noise=2e-5,
            walk=0,
        )
        yield f"margin: all voltages sag, and one angle turns by {size_us} µs", Case(scene, doubted=(2,))
    scene = Scene(clock_us=lambda t: only(2) * (100 * (t % 1) + 60 * during(t % 1, 0.19, 0.21)))
    yield "margin: a wild frame soon after each reset", Case(scene, named=(2,))
    for shares in ((0, 0.3, 1, 0.3, 0), (-0.2, 0.2, 1, 0.1, -0.1), (-0.15, 0.15, 1, 0.15, -0.15)):
        scene = Scene(
            clock_us=lambda t, s=shares: 40 * np.array(s) * ramp(t, 7, 0.5), current=None, noise=2e-5
        )
        yield f"margin: angles turn by {shares} of 40 µs", Case(scene, doubted=(2,))

    def silence(t, volts):
        volts[np.ix_(t > 8, [4, 5, 6, 8, 9])] = np.nan

    wide = {"at": tuple(range(14)), "buses": 14, "rate": 10, "noise": 2e-5, "seconds": 16}
    scene = Scene(clock_us=lambda t: 12 * only(7, of=14) * (t > 11.4), edit=silence, **wide)
    yield "margin: a step after the nearest PMUs fell silent", Case(scene, named=(7,))
    for hz in (0.0005, 0.002):
        scene = Scene(
            edit=_with_rounded_angles,
            off_hz=lambda t, h=hz: h + 0 * t,
            noise=1e-6,
            current=None,
            at=(0, 2, 4),
            walk=3e-3,
        )
        yield f"margin: rounded angles that creep at {hz} Hz", Case(scene, seeds=3)
    for length_s in (1, 6):
        scene = Scene(
            clock_us=lambda t, s=length_s: 12 * only(2) * ramp(t, 8, s), noise=1e-3, current=None, seconds=22
        )
        yield f"margin: a load that noise hides moves one angle in {length_s} s", Case(scene, seeds=2)


def _with_rounded_angles(_, volts):
    volts[:] = np.abs(volts) * np.exp(1j * np.radians(np.round(np.degrees(np.angle(volts)), 1)))
