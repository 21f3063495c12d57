"""Sound and faulty clocks on grids that move."""

from itertools import product

import numpy as np

from tests.hil.diagnosis.answers import ALL, CURRENTS, NOISES, OTHERS, Case
from tests.hil.diagnosis.scenes import RAD_PER_US, Scene, during, only, ramp


def sound_grids():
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


def islands():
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


def clock_faults():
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


def hidden_faults():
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


def sites():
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
