"""A real PMU's timestamps against their arrival. Its angles cannot show an error of whole cycles.

Nothing that a rig imposes moves a stamp or an arrival, so whatever moves here is not the scenario's doing.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from hil.diagnosis.stamps import StampCheck
from hil.results.check import Check, Verdict
from pmu_emulator.phasor_level.chance import Floats

if TYPE_CHECKING:
    from hil.bench.rig.playback import Played

_SIDE_S = 5  # long enough for a frame that was not held up, and too short for this computer's clock to drift
_MOST_CYCLES = 0.75  # a step that the angles hide is of one cycle or more


def stamps_check(played: "Played", rate: float) -> Check:
    """Fails on what no network explains, and is inconclusive on what one may."""
    samples, limit_ms = played.samples, 1000 * _MOST_CYCLES / (played.samples.station.nominal_hz or 60)
    assert samples.arrival_ns is not None

    def check(size_ms: float, verdict: Verdict, detail: str = "") -> Check:
        return Check(
            f"{played.pmu.station} own timestamps", size_ms, limit_ms, "ms", verdict, detail, "time_tags"
        )

    stamps = StampCheck([samples.station.name])
    stamps.add(samples)
    for jump in stamps.jumps(samples.station.name):
        if jump.sure:
            at_s = jump.start_s - played.start_ns / 1e9
            detail = f"its stamps jumped by {jump.size_s:+.3g} s at {at_s:.1f} s, which was not imposed"
            return check(1000 * abs(jump.size_s), Verdict.FAIL, detail)
    latency_ms = (samples.arrival_ns - samples.time_ns) / 1e6
    early_ms = -float(latency_ms.min())
    if played.host_clock_ms is not None and early_ms - played.host_clock_ms > 0:
        detail = (
            f"frames came {early_ms:.3g} ms before their stamps: its clock is ahead, "
            "or this computer's is beyond uncertainty.host_clock_ms"
        )
        return check(early_ms, Verdict.INCONCLUSIVE, detail)
    step_ms = _largest_step_ms(latency_ms, math.ceil(rate))
    if step_ms > limit_ms:
        detail = (
            f"its least latency stepped by {step_ms:.3g} ms: its clock slipped by whole cycles, "
            "or the network or this computer's clock changed"
        )
        return check(step_ms, Verdict.INCONCLUSIVE, detail)
    return check(step_ms, Verdict.PASS)


def _largest_step_ms(latency_ms: Floats, frames_a_second: int) -> float:
    """Between the least latency before each second of frames and the least from it on."""
    seconds = np.array_split(latency_ms, max(len(latency_ms) // frames_a_second, 1))
    floors = [float(each.min()) for each in seconds]
    steps = (
        abs(min(floors[max(at - _SIDE_S, 0) : at]) - min(floors[at : at + _SIDE_S]))
        for at in range(1, len(floors))
    )
    return max(steps, default=0.0)
