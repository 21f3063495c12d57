"""Frames that are lost, repeated, rounded or wild."""

from itertools import product

import numpy as np

from tests.hil.diagnosis.answers import ALL, OTHERS, Case
from tests.hil.diagnosis.scenes import Scene, during, only


def lost(start_s, end_s, pmu=2):
    def edit(time_s, volts):
        volts[during(time_s, start_s, end_s), pmu] = np.nan

    return edit


def _repeated(frames_of):
    def edit(time_s, volts):
        for frame in np.flatnonzero(frames_of(time_s)):
            volts[frame, 2] = volts[frame - 1, 2]

    return edit


def _scaled(factor, start_s=0, noise=0.0):
    def edit(time_s, volts):
        added = noise * np.random.default_rng(1).normal(size=(len(time_s), 2)) @ [1, 1j]
        volts[:, 2] = np.where(time_s >= start_s, volts[:, 2] * factor + added, volts[:, 2])

    return edit


def _rounded(time_s, volts):
    volts[:] = np.abs(volts).round(-2) * np.exp(1j * np.radians(np.angle(volts, deg=True).round(1)))


def frames():
    yield (
        "a gap is bridged",
        Case(Scene(edit=lost(8, 11), seconds=24), passes=ALL, judged_percent={2: (87, 88)}),
    )
    yield "a gap of a third of the data", Case(Scene(edit=lost(6, 14), seconds=24), doubted=(2,))
    scene = Scene(edit=lost(8, 11), clock_us=lambda t: 12 * only(2) * (t > 9), seconds=24)
    yield "a step in a gap", Case(scene, named=(2,))
    scene = Scene(
        edit=lost(6, 15), clock_us=lambda t: only(2) * 60 * (t > 9) - only(3) * 200 * (t > 7.4), seconds=24
    )
    yield (
        "a step in a gap, in which a witness steps too",
        Case(scene, named=(2, 3), events={2: ("step", (10, 5), None, (60, 2))}),
    )
    yield "a late start", Case(Scene(edit=lost(0, 2.4), seconds=16), passes=ALL)
    yield "an end 3 s early", Case(Scene(edit=lost(37, 40), seconds=40, rate=10), passes=ALL)
    yield (
        "an end 7 s early",
        Case(Scene(edit=lost(33, 40), seconds=40, rate=10), doubted=(2,), words={2: "silent"}),
    )
    yield "3 % of the frames", Case(Scene(edit=lost(0.4, 14)), statuses={2: "no_data"}, passes=OTHERS)
    yield "10 % of the frames", Case(Scene(edit=lost(1.4, 14)), statuses={2: "unverified"}, passes=OTHERS)
    scene = Scene(
        at=(0, 1), edit=lost(0, 3, pmu=1), clock_us=lambda t: 50 * only(0, of=2) * (t > 1.5), seconds=24
    )
    yield "a step before any witness came", Case(scene, faulty=(0,))

    def others_silent(time_s, volts):
        volts[np.ix_(during(time_s, 18, 23), OTHERS)] = np.nan

    scene = Scene(
        edit=others_silent, clock_us=lambda t: 200 * only(2) * during(t, 19, 22), seconds=40, rate=10
    )
    yield "a pulse while all witnesses are silent", Case(scene, doubted=(2,), passes=OTHERS)
    for within_s in (0, 29 / 30):
        scene = Scene(clock_us=lambda t, w=within_s: 100 * only(2) * (np.abs(t % 1 - w) < 0.01))
        yield f"the frame at {within_s:.2f} s of every second is wild", Case(scene, named=(2,), passes=OTHERS)
    scene = Scene(clock_us=lambda t: 300 * only(2) * (t % 1 + 0.5 * (t % 1 < 0.01)), seconds=20)
    yield "half of a large reset is no outlier", Case(scene, statuses={2: "resets"})
    yield "5 s of data", Case(Scene(seconds=5), passes=ALL)
    yield "3 s of data", Case(Scene(seconds=3), doubted=ALL)
    for hidden_s, passes in ((16, ALL), (40, OTHERS)):

        def rough(t, hidden_s=hidden_s):
            return only(2) * during(t, 100, 100 + hidden_s) * 0.03 * np.sin(2.2 * t)

        scene = Scene(extra=rough, seconds=220, rate=10, current=None, walk=2e-4)
        yield f"{hidden_s} s are hidden", Case(scene, passes=passes, doubted=(2,) * (passes == OTHERS))
    for name, frames_of in (
        ("6 %", lambda t: np.random.default_rng(1).random(len(t)) < 0.06),
        ("0.7 s", lambda t: during(t, 6.6, 7.3)),
    ):
        scene = Scene(edit=_repeated(frames_of), off_hz=lambda t: 0 * t - 0.3)
        yield f"{name} of filler", Case(scene, passes=ALL, words={2: "count as lost"})
    for start_s, end_s in ((0.01, 14), (6.5, 8.2)):
        scene = Scene(edit=_repeated(lambda t, a=start_s, b=end_s: during(t, a, b)))
        yield (
            f"frozen from {start_s} to {end_s} s",
            Case(scene, named=(2,), passes=OTHERS, words={2: "frozen"}),
        )
    for noise, off_hz in product((2e-5, 3e-4), (0.0, 1e-4, 0.02)):
        scene = Scene(
            edit=_rounded,
            noise=noise,
            off_hz=lambda t, hz=off_hz: 0 * t + hz,
            current=None,
            walk=5e-3,
            seconds=20,
        )
        yield f"angles rounded to 0.1°, noise {noise}, {off_hz} Hz off", Case(scene)
    for factor in (2e-3, 7e-3):
        scene = Scene(edit=_scaled(factor, noise=3))
        yield f"a dead line picks up {factor}", Case(scene, statuses={2: "no_data"}, passes=OTHERS)
    yield "a low voltage is no dead line", Case(Scene(edit=_scaled(7e-3, noise=0.5)), statuses={2: "healthy"})
    yield "nor is a noisy medium one", Case(Scene(edit=_scaled(0.02, noise=3)), passes=ALL)
    yield "a line is switched off", Case(Scene(edit=_scaled(0.1, 8)), doubted=(2,), words={2: "dead line"})
    yield (
        "a deep sag is no dead line",
        Case(Scene(edit=_scaled(0.4, 8)), doubted=(2,), words={2: "hide a fault"}),
    )
    for noise, status in (
        (3e-3, "unverified"),
        (8e-3, "bad_sensor"),
        (0.12, "bad_sensor"),
        (0.35, "bad_sensor"),
    ):
        scene = Scene(noise=np.where(only(2), noise, 1e-4), seconds=10)
        words = {} if status == "unverified" else {2: "random" if noise > 0.2 else "noise of"}
        yield (
            f"noise of {noise}",
            Case(
                scene,
                faulty=(2,) * (status == "bad_sensor"),
                passes=OTHERS,
                statuses={2: status},
                words=words,
            ),
        )
    for count, size, status in (
        (1, 0.02, "healthy"),
        (3, 0.02, "unverified"),
        (8, 0.02, "bad_sensor"),
        (8, 0.006, "healthy"),
    ):

        def wild(t, count=count, size=size):
            return 1j * size * only(2) * (np.abs(t % 1 - 0.5) < 0.01) * during(t, 3, 3 + count)

        scene = Scene(extra=wild, rate=30, seconds=30)
        yield (
            f"{count} outliers of {size}",
            Case(scene, faulty=(2,) * (status == "bad_sensor"), statuses={2: status}),
        )
    scene = Scene(
        extra=lambda t: 0.02j * only(2) * (np.abs(t % 1 - 0.5) < 0.005) * during(t, 3, 9), rate=60, seconds=40
    )
    yield "6 outliers in 2,400 frames", Case(scene, statuses={2: "unverified"})
    scene = Scene(extra=lambda t: (-0.1 + 0.05j * np.arange(5)) * (np.abs(t - 7.52) < 0.03))
    yield "a short circuit makes no outliers", Case(scene, passes=ALL)
