"""A real PMU's timestamps against their arrival. Its angles cannot show an error of whole cycles.

Nothing that a rig imposes moves a stamp or an arrival, so whatever moves here is not the scenario's doing.
"""

import math

import numpy as np

from hil.bench.audit import Audit, FrameLog, audit_frames
from hil.bench.signal import Floats
from hil.procedures.closed_loop.played import Played
from hil.results.check import Check, Verdict

_SIDE_S = 5  # long enough for a frame that was not held up, and too short for this computer's clock to drift
_MOST_CYCLES = 0.75  # a step that the angles hide is of one cycle or more


def audit_of(played: Played, rate: float) -> Audit:
    whole_rate, due = math.ceil(rate), np.maximum.accumulate(played.time_s >= 0)
    log = FrameLog.of(played.reports, played.channels("V"), whole_rate)
    return audit_frames(log, whole_rate, due, settled=due, needs_lock=False)  # the lock has its own check


def frames_check(station: str, audit: Audit) -> Check | None:
    """Only where something is wrong. Loss alone may be the network's, and the run's own checks count it."""
    if not (audit.corrupt or audit.flagged):
        return None
    detail = f"of {audit.frames:,} frames, with nothing imposed on them yet: {audit.flaws}"
    return Check(f"{station} own frames", None, None, "", Verdict.INCONCLUSIVE, detail, "completeness")


def stamps_check(played: Played, audit: Audit, rate: float) -> Check:
    """Fails on what no network explains, and is inconclusive on what one may."""
    reports, limit_ms = played.reports, 1000 * _MOST_CYCLES / played.signal.nominal_hz

    def check(size_ms: float | None, verdict: Verdict, detail: str = "") -> Check:
        return Check(
            f"{played.station} own timestamps", size_ms, limit_ms, "ms", verdict, detail, "time_tags"
        )

    if audit.jump_s:
        detail = f"its stamps jumped by {audit.jump_s:+.3g} s against their arrival, which was not imposed"
        return check(1000 * abs(audit.jump_s), Verdict.FAIL, detail)
    if audit.reused_tags:
        return check(
            None, Verdict.FAIL, f"it gave {audit.reused_tags} measurements the stamp of an earlier one"
        )
    if audit.off_grid:
        return check(None, Verdict.FAIL, f"{audit.off_grid} of its stamps are not the reporting instants")
    latency_ms, host_clock_ms = (
        (reports.arrival_ns - reports.time_ns) / 1e6,
        played.setup.uncertainty.latency_ms,
    )
    early_ms = -float(latency_ms.min())
    if host_clock_ms is not None and early_ms > host_clock_ms:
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
