"""Sawtooths, and how well their skews are known."""

import numpy as np

from tests.hil.diagnosis.answers import ALL, OTHERS, Case
from tests.hil.diagnosis.cases_of_frames import lost
from tests.hil.diagnosis.scenes import RAD_PER_US, Scene, during, only


def resets():
    for skew_ppm, status in ((0.6, "healthy"), (1.6, "resets"), (-40, "resets")):
        scene = Scene(clock_us=lambda t, s=skew_ppm: s * only(2) * (t % 1), noise=5e-5, edit=lost(0, 0.6))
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


def skews():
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
