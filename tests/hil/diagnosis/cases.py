"""Seeded cases near the boundaries of the verdict, each with its right answer.

The answers come from how a case is made, and never from the product. In every case a sound clock must not
fail. An error of 1 % TVE must not pass. A step of 10 µs and a drift of 1 µs/s must be named where the grid is
quiet, and a quiet grid's sound clocks must pass. `tests/benchmarks/bench_numbers.py` changes the product's
numbers one by one, and asks which of these cases notice.
"""

from dataclasses import dataclass, field
from itertools import product

import numpy as np

from hil.diagnosis.kinds import FAULTS
from hil.diagnosis.stretches import judged_percent, stretches_of
from tests.hil.diagnosis.scenes import RAD_PER_US, Scene, during, only, played, ramp

ALL, OTHERS = (0, 1, 2, 3, 4), (0, 1, 3, 4)
NOISES, CURRENTS = (2e-5, 2e-4, 1e-3), ("line", "load", None)


@dataclass(frozen=True)
class Case:
    """`faulty` may fail and must not pass; `named` must fail; `doubted` must neither fail nor pass.

    `events` gives a PMU's one event as (kind, start, end, size), each figure with its tolerance.
    """

    scene: Scene
    named: tuple = ()
    faulty: tuple = ()
    doubted: tuple = ()
    passes: tuple = ()
    statuses: dict = field(default_factory=dict)
    words: dict = field(default_factory=dict)
    events: dict = field(default_factory=dict)
    judged_percent: dict = field(default_factory=dict)  # by PMU, the least and the most
    skews: dict = field(default_factory=dict)  # by PMU, the true one in ppm, and the least and the most sigma
    seeds: int = 1


def _sound_grids():
    for noise, current, rate in product(NOISES, CURRENTS, (10, 60)):
        scene = Scene(noise=noise, current=current, rate=rate, seconds=10)
        yield f"quiet, noise {noise}, {current}, {rate}/s", Case(scene, passes=ALL)
    for walk, current in product((0.01, 0.04), CURRENTS):
        scene = Scene(walk=walk, current=current, noise=5e-5, seconds=20)
        yield f"loads walk by {walk}, {current}", Case(scene, passes=ALL * (current == "line"), seeds=2)
    for size, noise, current in product((0.15, 0.6), NOISES, CURRENTS):
        step = Scene(power=lambda t, s=size: -s * only(2, of=6) * (t > 7.4), noise=noise, current=current)
        yield f"a load steps by {size}, noise {noise}, {current}", Case(step)
        cloud = Scene(power=lambda t, s=size: s * only(3, of=6) * ramp(t, 6, 6), noise=noise, current=current)
        yield f"a cloud of {size}, noise {noise}, {current}", Case(cloud)
    for hz, noise, current in product((0.3, 0.7, 1.4), (2e-5, 1e-3), ("line", None)):

        def swing(t, hz=hz):
            return (
                0.08
                * np.array([1, 0, -0.3, 0, -0.7, 0])
                * np.sin(2 * np.pi * hz * (t - 7.3))
                * (t > 7.3)
                * np.exp((7.3 - t) / 8)
            )

        scene = Scene(rotor_rad=swing, trip_s=7.3, noise=noise, current=current, seconds=18)
        yield f"a trip and a swing at {hz} Hz, noise {noise}, {current}", Case(scene)
    for delay_ms in (
        0.3,
        0.8,
    ):  # by which one PMU's filter is out of step, so that its angle follows the frequency

        def off_hz(t):
            return -1.5 * ramp(t, 6, 1.5)

        scene = Scene(
            off_hz=off_hz, extra=lambda t, d=delay_ms: 2j * np.pi * off_hz(t) * d * 1e-3 * only(2), noise=2e-5
        )
        yield f"the frequency falls by 1.5 Hz, and a filter is {delay_ms} ms late", Case(scene, passes=OTHERS)
    for size_us, current in product((4, 6), ("line", None)):
        scene = Scene(
            clock_us=lambda t, s=size_us: s * only(2) * ramp(t, 7, 0.5), noise=2e-5, current=current
        )
        yield f"a flow that nothing shows moves one angle by {size_us} µs, {current}", Case(scene, passes=ALL)
    scene = Scene(clock_us=lambda t: 0.4 * only(2) * t, noise=2e-5, current=None, seconds=40, rate=10)
    yield "a dispatch ramp that no current shows", Case(scene)
    scene = Scene(clock_us=lambda t: 11 * only(2) * during(t, 6.2, 7.0), noise=2e-5, seconds=30, rate=10)
    yield "a load's pulse", Case(scene, passes=ALL)
    wide = {"at": tuple(range(14)), "buses": 14, "rate": 10, "noise": 2e-5}
    scene = Scene(clock_us=lambda t: 12 * (np.arange(14) < 6) * ramp(t, 7, 2), **wide)
    yield "a whole region turns by 12 µs", Case(scene, passes=tuple(range(14)))
    for share in (0.2, 0.35):
        scene = Scene(
            clock_us=lambda t, s=share: 40 * np.array([0, s, 1, s, 0]) * ramp(t, 7, 0.5),
            current=None,
            noise=2e-5,
        )
        yield f"an angle moves, and its neighbours' by {share} of that", Case(scene, doubted=(2,))
    for magnitude_us in (4, 12):
        scene = Scene(
            extra=lambda t, m=magnitude_us: RAD_PER_US * (m + 40j) * only(2) * (t > 7.4),
            current=None,
            noise=2e-5,
            walk=0,
        )
        yield (
            f"an angle steps by 40 µs, and its magnitude by the worth of {magnitude_us}",
            Case(scene, doubted=(2,)),
        )


def _islands():
    for slip_hz, start_s in product((0.008, 0.02, 0.3), (0, 6)):

        def slip(t, hz=slip_hz, start_s=start_s):
            return 2j * np.pi * hz * only(2) * np.maximum(t - start_s, 0) * (1 + 0.3 * np.sin(t / 3))

        scene = Scene(extra=slip, current=None, seconds=24, rate=10)
        yield (
            f"an island {slip_hz} Hz off from {start_s} s",
            Case(scene, doubted=(2,), passes=OTHERS, words={2: "island"}),
        )

    def pair(t):
        return 2j * np.pi * 0.05 * only(4, 5, of=6) * t * (1 + 0.3 * np.sin(t / 3))

    scene = Scene(at=tuple(range(6)), extra=pair, seconds=20, rate=10)
    yield "an island of two is judged by itself", Case(scene, passes=tuple(range(6)))
    scene = Scene(
        at=tuple(range(6)),
        clock_us=lambda t: 2000 * only(4, 5, of=6) * np.clip(t - 8, 0, 5),
        seconds=24,
        rate=10,
    )
    yield (
        "two clocks that run off together pass as no island",
        Case(scene, faulty=(4, 5), passes=(0, 1, 2, 3)),
    )
    scene = Scene(extra=lambda t: 2j * np.pi * 0.12 * only(2) * t, seconds=12, rate=10)
    yield "an island whose frequency is steady", Case(scene, doubted=(2,), words={2: "island"})
    for ppm, wander_ppm in ((150, 0), (100, 2), (600, 0)):
        scene = Scene(
            clock_us=lambda t, p=ppm, w=wander_ppm: only(2) * (p * t + 8 * w * np.sin(t / 8)),
            seconds=24,
            rate=10,
        )
        yield f"a crystal at {ppm} ± {wander_ppm} ppm is no island", Case(scene, named=(2,), passes=OTHERS)


def _clock_faults():
    for noise, current, (size_us, at_s) in product(NOISES, CURRENTS, ((10, 7.43), (-12, 8.0), (8000, 6.7))):
        scene = Scene(
            clock_us=lambda t, s=size_us, a=at_s: s * only(2) * (t >= a - 1e-6), noise=noise, current=current
        )
        event = ("step", (at_s, 0.25 if noise > 5e-4 else 0.05), None, (size_us, 2.5))
        yield (
            f"a step of {size_us} µs, noise {noise}, {current}",
            Case(scene, named=(2,), passes=OTHERS, events={2: event}),
        )
    for noise, current, rate_us_s in product(NOISES, CURRENTS, (1, -5)):
        scene = Scene(
            clock_us=lambda t, r=rate_us_s: r * only(2) * np.maximum(t - 6, 0),
            noise=noise,
            current=current,
            seconds=22,
        )
        event = ("free_running", (6, 3), None, (rate_us_s, 0.25))
        yield (
            f"a drift of {rate_us_s} µs/s, noise {noise}, {current}",
            Case(scene, named=(2,), passes=OTHERS, events={2: event}),
        )
    for noise in NOISES[:2]:
        scene = Scene(clock_us=lambda t: 2 * only(2) * np.clip(t - 5, 0, 8), noise=noise, seconds=22)
        event = ("free_running", (5, 1), (13, 1), (2, 0.3))
        yield f"a drift that ends, noise {noise}", Case(scene, named=(2,), events={2: event})
        scene = Scene(clock_us=lambda t: 40 * only(2) * ramp(t, 7, 0.9), noise=noise)
        yield (
            f"a step that takes 0.9 s, noise {noise}",
            Case(scene, named=(2,), events={2: ("step", (7, 0.6), None, (40, 2))}),
        )
        scene = Scene(clock_us=lambda t: 45 * only(2) * ramp(t, 6, 3), noise=noise, seconds=16)
        event = ("free_running", (6, 0.6), (9, 0.6), (15, 2))
        yield f"a ramp of 3 s, noise {noise}", Case(scene, named=(2,), events={2: event})
    for length_s, size_us in ((0.2, 30), (0.5, -16), (3, 60), (7, 25)):
        scene = Scene(
            clock_us=lambda t, s=size_us, n=length_s: s * only(2) * during(t, 5.29, 5.29 + n), seconds=20
        )
        event = ("step", (5.3, 0.05), (5.3 + length_s, 0.1), (size_us, 2))
        yield (
            f"a pulse of {size_us} µs for {length_s} s",
            Case(scene, named=(2,), passes=OTHERS, events={2: event}),
        )
    scene = Scene(clock_us=lambda t: only(2) * (60 * (t > 5.3) - 40 * (t > 7.3)), seconds=16)
    yield (
        "a step that is undone by two thirds",
        Case(scene, named=(2,), judged_percent={2: (95, 100)}, words={2: "without a flag."}),
    )
    scene = Scene(
        clock_us=lambda t: 60 * only(2) * (during(t, 10, 20) | during(t, 30, 40)),
        current=None,
        seconds=48,
        rate=10,
    )
    yield "two long pulses", Case(scene, named=(2,), words={2: "(30 s) without a flag, undone at 00:00:40 ("})
    scene = Scene(clock_us=lambda t: 100 * only(2) * ramp(t, 7.6, 0.1), noise=2e-5, seconds=11)
    yield (
        "a step two thirds into a second",
        Case(scene, named=(2,), events={2: ("step", (7.66, 0.05), None, (100, 1))}),
    )
    scene = Scene(clock_us=lambda t: 40 * only(2) * (t > 13.5))
    yield "a step in the last second", Case(scene, doubted=(2,), statuses={2: "suspect"})
    scene = Scene(clock_us=lambda t: 40 * only(2) * (t > 11.3))
    yield "a step 2.7 s before the end", Case(scene, named=(2,))
    for at_s, noise in product((1.3, 2.5), NOISES):
        scene = Scene(clock_us=lambda t, a=at_s: 30 * only(2) * (t > a), noise=noise, seconds=20)
        yield (
            f"a step at {at_s} s, before anything is learned, noise {noise}",
            Case(scene, named=(2,), passes=OTHERS),
        )
    scene = Scene(clock_us=lambda t: only(1) * 50 * (t > 6.5) - only(3) * 15 * (t > 6.5))
    yield "two clocks step at once", Case(scene, named=(1, 3), passes=(0, 2, 4))
    for walk, fault in product((0.01, 0.03), ("step", "drift")):
        error = (
            (lambda t: 10 * ramp(t, 24, 0.3)) if fault == "step" else (lambda t: 2 * np.clip(t - 18, 0, 15))
        )
        scene = Scene(
            at=tuple(range(6)),
            clock_us=lambda t, e=error: only(2, of=6) * e(t),
            walk=walk,
            noise=2e-5,
            seconds=36,
            rate=10,
        )
        yield f"lines bare a {fault} beneath loads that walk by {walk}", Case(scene, named=(2,))
    scene = Scene(clock_us=lambda t: 0.3 * only(2) * t, noise=2e-5, walk=4e-3, seconds=70, rate=10)
    yield "a drift of 0.3 µs/s beside a line", Case(scene, named=(2,), passes=OTHERS)
    scene = Scene(
        clock_us=lambda t: 10 * only(2) * (t > 9.41),
        rotor_rad=lambda t: 0.1 * only(2, of=6) * np.sin(7.1 * t),
        current=None,
        noise=2e-5,
    )
    violent = Scene(
        clock_us=lambda t: 35 * only(2) * (t > 12.41),
        rotor_rad=lambda t: 0.5 * only(2, of=6) * np.sin(2 * (t - 11)) * during(t, 11, 11 + np.pi),
        current=None,
        noise=2e-5,
        seconds=24,
    )
    yield "a step within a disturbance", Case(violent, faulty=(2,))
    yield "a step on a swinging grid", Case(scene, named=(2,))


def _hidden_faults():
    for size_us, noise, current in product((30, -30), NOISES, CURRENTS):
        error = {"noise": noise, "current": current}
        scene = Scene(trip_s=7.3, clock_us=lambda t, s=size_us: s * only(2) * (t >= 7.3), **error)
        yield f"{size_us} µs at the instant of a trip, noise {noise}, {current}", Case(scene, faulty=(2,))
        # Only a line can tell the two apart where they cancel.
        if current == "line" or size_us < 0:
            cloud = {"power": lambda t: 0.4 * only(2, of=6) * ramp(t, 20, 6), "seconds": 29, "rate": 10}
            scene = Scene(
                clock_us=lambda t, s=size_us: s * only(2) * ramp(t, 20, 6), walk=5e-3, **cloud, **error
            )
            yield f"{size_us} µs under a cloud, noise {noise}, {current}", Case(scene, faulty=(2,))
    for current in ("line", None):
        scene = Scene(clock_us=lambda t: 28 * only(2) * t / 70, current=current, seconds=70, rate=10)
        yield f"28 µs in 70 s, {current}", Case(scene, faulty=(2,), passes=OTHERS)
    scene = Scene(
        clock_us=lambda t: 34 * only(2) * np.sin(np.pi * t / 200),
        current=None,
        seconds=200,
        rate=10,
        walk=2e-4,
    )
    yield "34 µs that come and go in 200 s", Case(scene, faulty=(2,))
    wide = {"at": tuple(range(12)), "buses": 12, "rate": 10, "current": None, "walk": 2e-4}
    scene = Scene(clock_us=lambda t: 0.4 * (np.arange(12) < 5) * t, seconds=80, **wide)
    yield "five of twelve drift together", Case(scene, faulty=ALL)
    for count in (2, 3):

        def hidden(t, count=count):
            return RAD_PER_US * (np.arange(12) < count) * 1j * (60 * np.sin(2.2 * t) + 30 * ramp(t, 7, 1))

        yield (
            f"{count} that step together cannot vouch for each other",
            Case(Scene(extra=hidden, **wide), faulty=tuple(range(count))),
        )
    scene = Scene(extra=lambda t: RAD_PER_US * (np.arange(12) < 5) * 60j * np.sin(2.2 * t), **wide)
    yield "five that swing together can vouch for each other", Case(scene, passes=tuple(range(12)))


def _sites():
    terminals = {"at": (0, 0, 0, 0, 0, 2, 3, 5), "noise": 3e-6, "walk": 0.01, "seconds": 16}
    site, rest = (0, 1, 2, 3, 4), (5, 6, 7)
    scene = Scene(clock_us=lambda t: 40 * only(*site, of=8) * (t > 10.4), **terminals)
    yield "five terminals of one substation are one vote", Case(scene, named=site, passes=rest, seeds=2)
    scene = Scene(clock_us=lambda t: 40 * only(1, of=8) * (t > 10.4), **terminals)
    yield "one terminal of a substation steps", Case(scene, named=(1,), passes=(0, 2, 3, 4, *rest))
    scene = Scene(extra=lambda t: RAD_PER_US * only(*site, of=8) * (25 + 30j) * (t > 10.4), **terminals)
    yield "a substation's terminals cannot vouch for each other", Case(scene, faulty=site)
    for noise in NOISES:
        scene = Scene(at=(0, 1), clock_us=lambda t: 30 * only(1, of=2) * (t > 7.4), noise=noise)
        yield (
            f"one of two steps, noise {noise}",
            Case(scene, doubted=(0, 1), statuses={0: "suspect", 1: "suspect"}),
        )
        scene = Scene(at=(0, 1, 2), clock_us=lambda t: 12 * only(1, of=3) * (t > 7.4), noise=noise)
        yield f"one of three steps, noise {noise}", Case(scene, named=(1,), passes=(0, 2))
        yield f"two sound ones, noise {noise}", Case(Scene(at=(0, 1), noise=noise), passes=(0, 1))
    scene = Scene(at=(0, 1), clock_us=lambda t: 30 * only(1, of=2) * (t > 7.4), settings={"reference": 0})
    yield "a reference settles it", Case(scene, named=(1,))
    locked = {"off_hz": lambda t: 0 * t, "settings": {"frequency_hz": 60}, "walk": 0}
    yield "one PMU on a locked source", Case(Scene(at=(0,), **locked), passes=(0,))
    yield "it steps", Case(Scene(at=(0,), clock_us=lambda t: 10 * (t > 7.4), **locked), named=(0,))
    yield "all drift from the source", Case(Scene(clock_us=lambda t: 3 * t, **locked), doubted=ALL)
    scene = Scene(
        at=tuple(range(14)), buses=14, clock_us=lambda t: 60 * (np.arange(14) < 6) * (t > 7.4), rate=10
    )
    yield "six of fourteen step together", Case(scene, named=tuple(range(6)), passes=tuple(range(6, 14)))


def _lost(start_s, end_s, pmu=2):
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


def _frames():
    yield (
        "a gap is bridged",
        Case(Scene(edit=_lost(8, 11), seconds=24), passes=ALL, judged_percent={2: (87, 88)}),
    )
    yield "a gap of a third of the data", Case(Scene(edit=_lost(6, 14), seconds=24), doubted=(2,))
    scene = Scene(edit=_lost(8, 11), clock_us=lambda t: 12 * only(2) * (t > 9), seconds=24)
    yield "a step in a gap", Case(scene, named=(2,))
    scene = Scene(
        edit=_lost(6, 15), clock_us=lambda t: only(2) * 60 * (t > 9) - only(3) * 200 * (t > 7.4), seconds=24
    )
    yield (
        "a step in a gap, in which a witness steps too",
        Case(scene, named=(2, 3), events={2: ("step", (10, 5), None, (60, 2))}),
    )
    yield "a late start", Case(Scene(edit=_lost(0, 2.4), seconds=16), passes=ALL)
    yield "an end 3 s early", Case(Scene(edit=_lost(37, 40), seconds=40, rate=10), passes=ALL)
    yield (
        "an end 7 s early",
        Case(Scene(edit=_lost(33, 40), seconds=40, rate=10), doubted=(2,), words={2: "silent"}),
    )
    yield "3 % of the frames", Case(Scene(edit=_lost(0.4, 14)), statuses={2: "no_data"}, passes=OTHERS)
    yield "10 % of the frames", Case(Scene(edit=_lost(1.4, 14)), statuses={2: "unverified"}, passes=OTHERS)
    scene = Scene(
        at=(0, 1), edit=_lost(0, 3, pmu=1), clock_us=lambda t: 50 * only(0, of=2) * (t > 1.5), seconds=24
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


def _resets():
    for skew_ppm, status in ((0.6, "healthy"), (1.6, "resets"), (-40, "resets")):
        scene = Scene(clock_us=lambda t, s=skew_ppm: s * only(2) * (t % 1), noise=5e-5, edit=_lost(0, 0.6))
        yield f"a sawtooth of {skew_ppm} ppm", Case(scene, passes=ALL, statuses={2: status})
    for skew_ppm, reset_s in ((6, 0.5), (30, 0.31)):
        scene = Scene(clock_us=lambda t, s=skew_ppm, r=reset_s: s * only(2) * ((t - r) % 1))
        yield (
            f"{skew_ppm} ppm that reset at {reset_s} s",
            Case(scene, doubted=(2,), passes=OTHERS, words={2: "pattern"}),
        )
    for ringing, passes in ((0.05, ALL), (0.15, OTHERS)):
        scene = Scene(
            clock_us=lambda t, r=ringing: 60 * only(2) * (t % 1 + r * np.cos(6 * np.pi * t)), noise=2e-5
        )
        yield (
            f"a sawtooth that rings by {ringing}",
            Case(scene, passes=passes, doubted=(2,) * (passes == OTHERS)),
        )
    for jitter_us, status in ((0.7, "healthy"), (3, "suspect")):
        pulses_us = jitter_us * np.random.default_rng(3).normal(size=40)
        scene = Scene(clock_us=lambda t, p=pulses_us: only(2) * p[t.astype(int)], seconds=40, rate=10)
        yield f"a time pulse that jitters by {jitter_us} µs", Case(scene, statuses={2: status})
    scene = Scene(
        clock_us=lambda t: 20 * only(2) * (t - 5) * during(t, 5, 9),
        unlocked=lambda t: only(2) * during(t, 5, 9),
        seconds=20,
    )
    event = ("holdover", (5, 0.01), (9, 0.01), (70, 2))
    yield "a holdover", Case(scene, named=(2,), passes=OTHERS, events={2: event})


def _skews():
    """Least squares on white noise gives the least sigma that can be honest; the most is twice that."""

    def sigmas(noise, frames):
        best_ppm = noise / abs(RAD_PER_US) / np.sqrt(frames / 12)
        return 0.8 * best_ppm, 2 * best_ppm

    def sawtooth(t):
        return 20 * only(2) * (t % 1)

    yield (
        "in white noise",
        Case(Scene(clock_us=sawtooth, noise=5e-4, seconds=20), skews={2: (20, *sigmas(5e-4, 600))}, seeds=2),
    )
    scene = Scene(
        clock_us=lambda t: only(2) * 0.12 * (t % 1), off_hz=np.zeros_like, noise=2e-6, walk=0, seconds=10
    )
    yield (
        "a pattern such as sound PMUs leave is within two sigma of none",
        Case(scene, skews={2: (0, 0.05, 0.15)}),
    )
    scene = Scene(
        clock_us=lambda t: (20 + 0.01 * t) * only(2) * (t % 1 - 0.5), noise=2e-6, walk=0, seconds=30
    )
    yield "a crystal that warms", Case(scene, skews={2: (20.3, 0.05, 0.12)})
    for width_s, most_ppm in ((0.08, 0.4), (0.25, 1.5)):

        def smeared(t, width_s=width_s):
            from_edge_s = (t + 0.5) % 1 - 0.5
            return sawtooth(t) + 20 * only(2) * np.maximum(0.5 - abs(from_edge_s) / width_s, 0) * np.where(
                from_edge_s >= 0, 1, -1
            )

        scene = Scene(clock_us=smeared, noise=3e-4, seconds=24)
        yield (
            f"a reset that is smeared over {width_s} s",
            Case(scene, passes=ALL, skews={2: (20, 0, most_ppm)}, seeds=2),
        )
    for hz in (1, 2):
        scene = Scene(rotor_rad=lambda t, hz=hz: 0.03 * only(2, of=6) * np.sin(2 * np.pi * hz * t))
        yield f"beside a swing at {hz} Hz", Case(scene, skews={2: (0, 0, 0.3)})
    scene = Scene(clock_us=sawtooth, extra=lambda t: 0.02j * np.sin(9 * t**2) * during(t, 8, 10), seconds=20)
    yield "through a violent second", Case(scene, skews={2: (20, 0, 0.2)})
    for share in (0.3, 0.5):

        def lossy(time_s, volts, share=share):
            volts[np.random.default_rng(2).random(len(time_s)) < share, 2] = np.nan

        scene = Scene(clock_us=sawtooth, edit=lossy, noise=3e-4, seconds=20)
        yield (
            f"with {share} of the frames lost",
            Case(scene, passes=ALL, skews={2: (20, *sigmas(3e-4, 600 * (1 - share) / 2))}),
        )
    for gap_s in (0.25, 0.55):

        def gappy(time_s, volts, gap_s=gap_s):
            volts[(time_s - 0.2) % 1 < gap_s, 2] = np.nan

        scene = Scene(
            clock_us=sawtooth,
            edit=gappy,
            rotor_rad=lambda t: 0.02 * only(2, of=6) * np.sin(3 * t),
            seconds=20,
        )
        yield (
            f"with a gap of {gap_s} s in every second",
            Case(
                scene,
                skews={2: (20, 0, 0.6)} if gap_s < 0.3 else {},
                statuses={2: "resets" if gap_s < 0.3 else "unverified"},
            ),
        )
    for seconds, words in ((22, "changed"), (16, "")):
        scene = Scene(clock_us=lambda t: 6 * only(2) * (t % 1 - 0.5) * (t > 13), seconds=seconds)
        yield (
            f"a sawtooth that began {seconds - 13} s ago",
            Case(scene, words={2: words}, doubted=(2,) * bool(words)),
        )
    locked = {
        "off_hz": lambda t: 0 * t,
        "settings": {"frequency_hz": 60},
        "walk": 0,
        "noise": 1e-5,
        "seconds": 20,
    }
    yield (
        "against a locked source",
        Case(Scene(at=(0,), clock_us=lambda t: 0.03 * (t % 1), **locked), skews={0: (0.03, 0, 0.015)}),
    )


def _margins():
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

        def rounded(_, volts):
            volts[:] = np.abs(volts) * np.exp(1j * np.radians(np.round(np.degrees(np.angle(volts)), 1)))

        scene = Scene(
            edit=rounded, off_hz=lambda t, h=hz: h + 0 * t, noise=1e-6, current=None, at=(0, 2, 4), walk=3e-3
        )
        yield f"margin: rounded angles that creep at {hz} Hz", Case(scene, seeds=3)
    for length_s in (1, 6):
        scene = Scene(
            clock_us=lambda t, s=length_s: 12 * only(2) * ramp(t, 8, s), noise=1e-3, current=None, seconds=22
        )
        yield f"margin: a load that noise hides moves one angle in {length_s} s", Case(scene, seeds=2)


_FAMILIES = (
    _sound_grids,
    _islands,
    _clock_faults,
    _hidden_faults,
    _sites,
    _frames,
    _resets,
    _skews,
    _margins,
)
CASES = {
    f"{name}, seed {seed}": (case, seed)
    for family in _FAMILIES
    for number, (name, case) in enumerate(family())
    for seed in range(10 * number, 10 * number + case.seeds)
}
# A voltage alone, whose magnitude moves by less than its noise. docs/field-estimator.md has this limit.
STILL_WRONG = ("a cloud of 0.6, noise 0.001, None, seed 590",)


def wrong_answers(case, seed):
    pipeline = played(case.scene, seed)
    for pmu, found in enumerate(pipeline.diagnoses()):
        failed = found.status in FAULTS
        passed = not failed and not found.in_doubt
        right = [
            failed if pmu in case.named else pmu in case.faulty or not failed,
            passed if pmu in case.passes else not (passed and pmu in (*case.faulty, *case.doubted)),
            case.statuses.get(pmu, found.status) == found.status,
            case.words.get(pmu, "") in found.text,
            pmu not in case.events or _is_the_event(found.events, *case.events[pmu]),
        ]
        if pmu in case.skews:
            (true_ppm, least, most), last = case.skews[pmu], pipeline.history.last
            sigma_ppm = last.skew_sigma_ppm[pmu]
            right.append(least <= sigma_ppm <= most and abs(last.skew_ppm[pmu] - true_ppm) <= 3 * sigma_ppm)
        if pmu in case.judged_percent:
            least, most = case.judged_percent[pmu]
            right.append(least <= judged_percent(stretches_of(pipeline.history, pmu, found)) <= most)
        if not all(right):
            yield f"{pmu}: {found.text}"


def _is_the_event(events, kind, start_s, end_s, size):
    def near(value, expected):
        return (
            value is None
            if expected is None
            else value is not None and abs(value - expected[0]) <= expected[1]
        )

    return [each.kind for each in events] == [kind] and all(
        map(near, (events[0].start_s, events[0].end_s, events[0].size), (start_s, end_s, size))
    )
