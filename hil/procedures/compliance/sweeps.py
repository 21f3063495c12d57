"""The tests judged by their worst report: steady state, modulation and ramp."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from hil.bench.signal import Floats, Modulation, Ramp
from hil.procedures.compliance.findings import Curve, JudgedTest, largest, tve_percent
from hil.procedures.compliance.observation import Observation
from hil.procedures.compliance.quantities import ERRORS

Errors = Callable[[Observation], Floats]  # one a frame

NO_UTC = "the bench has neither 1PPS nor a reference PMU, so the angle against UTC is unknown"


def judge_sweep(outcome: JudgedTest) -> None:
    doubt = ""
    if outcome.setup.timing == "none":
        if isinstance(outcome.observations[0].point.signal.change, Modulation | Ramp):
            doubt = "the signal's start was fitted to the PMU's own reports, which hides a timing error"
        _judge_without_utc(outcome, doubt)
    else:
        _judge_tve(outcome)
    for quantity in ("fe_hz", "rfe_hz_s"):
        _, worst = _sweep(outcome, quantity, lambda seen: abs(getattr(seen, quantity)))  # noqa: B023
        detail = f"worst at {worst.point.label}{_extent(outcome, quantity)}"
        errors = [(seen, largest(getattr(seen, quantity))) for seen in outcome.observations]
        outcome.judge_points(quantity, errors, detail, doubt=doubt)


def judge_ramp(outcome: JudgedTest) -> None:
    """The figures are the ramp's own. A report of the steady signal after it counts only if it is wrong."""
    kept = []
    for seen in outcome.observations:
        counts = seen.time_s < (seen.point.last + 1) / outcome.mode.rate
        for quantity in ERRORS:
            if limit := outcome.limits.get(outcome.test, quantity):
                counts |= _errors(seen, quantity, without_utc=False) > limit.value
        kept.append(seen.only(counts | (outcome.setup.timing != "pps")))
    outcome.observations = kept
    judge_sweep(outcome)


def judge_in_passing(
    outcome: JudgedTest,
    observations: Sequence[Observation],
    quantities: Sequence[str] = ERRORS,
) -> None:
    """Hold the steady signal of a test of something else to the limits of the frequency test.

    A check appears only where a report is beyond them: it can spoil a pass, but is no part of one.
    """
    for quantity in quantities:
        errors = [_errors(seen, quantity, outcome.setup.timing == "none") for seen in observations]
        sizes = [largest(each) for each in errors]
        worst, limit = int(np.argmax(np.nan_to_num(sizes, nan=-1))), outcome.limits.get("frequency", quantity)
        assert limit is not None
        if not sizes[worst] > limit.value:
            outcome.judge(quantity, sizes[worst], "")
            continue
        seen, beyond = observations[worst], errors[worst] > limit.value
        detail = (
            f"{beyond.sum()} of {len(beyond)} reports of {seen.point.label} are beyond the steady-state "
            f"limit, the first {seen.time_s[beyond].min():.3g} s into it"
        )
        outcome.judge_points(quantity, list(zip(observations, sizes, strict=True)), detail, limit=limit)


def _errors(seen: Observation, quantity: str, without_utc: bool) -> Floats:
    if quantity != "tve_percent":
        return np.asarray(abs(getattr(seen, quantity)))
    return _magnitude_error_percent(seen) if without_utc else _of_worst_channel(tve_percent(seen))


def _judge_tve(outcome: JudgedTest) -> None:
    value, worst = _sweep(outcome, "tve_percent", lambda seen: _of_worst_channel(tve_percent(seen)))
    detail = "" if math.isnan(value) else _explain_tve(outcome, worst) + _extent(outcome, "tve_percent")
    outcome.judge_points(
        "tve_percent", [(seen, largest(tve_percent(seen))) for seen in outcome.observations], detail
    )
    for name in outcome.observations[0].ratios:
        errors = [largest(abs(seen.ratios[name] - 1)) for seen in outcome.observations if name in seen.ratios]
        outcome.tve_by_channel[name] = 100 * largest(errors)


def _extent(outcome: JudgedTest, quantity: str) -> str:
    """How much of the sweep is beyond the limit."""
    if (limit := outcome.limits.get(outcome.test, quantity)) is None:
        return ""
    errors = np.concatenate([curve.y for curve in outcome.curves if curve.quantity == quantity])
    beyond = np.count_nonzero(errors > limit.value)
    noun = "reports" if isinstance(outcome.observations[0].point.signal.change, Ramp) else "points"
    return f"; over the limit at {beyond} of {len(errors)} {noun}" if beyond else ""


def _explain_tve(outcome: JudgedTest, seen: Observation) -> str:
    errors = tve_percent(seen)
    channel, frame = np.unravel_index(np.nanargmax(errors), errors.shape)
    name = list(seen.ratios)[channel]
    ratio = seen.ratios[name][frame]
    gain_percent, angle_deg = 100 * (abs(ratio) - 1), float(np.angle(ratio, deg=True))
    parts = f"magnitude {gain_percent:+z.3f} %, angle {angle_deg:+z.3f}°"
    said = f"worst at {seen.point.label}, on {name}: {parts}"
    if abs(abs(angle_deg) - 120) < 15:
        return f"{said}, as when phases are swapped"
    if seen.point.signal.unbalance is not None:
        return said
    steady = largest(abs(seen.ratios[name] - ratio)) < 0.2 * abs(ratio - 1)
    if abs(math.radians(angle_deg)) <= 3 * abs(gain_percent) / 100:
        return said
    off_hz = seen.point.signal.frequency_hz - outcome.mode.nominal_hz
    if steady and off_hz and _angle_at_nominal_deg(outcome, name) < 0.2 * abs(angle_deg):
        # A clock's error would show at the nominal frequency too.
        late_ms = -1000 * angle_deg / 360 / off_hz
        side = "after" if late_ms > 0 else "before"
        return f"{said}, as from a time tag {abs(late_ms):.3g} ms {side} the middle of the window"
    if steady:
        ahead_us = -1e6 * angle_deg / 360 / seen.point.signal.frequency_hz
        return f"{said}, as from a clock {abs(ahead_us):.3g} µs {'ahead' if ahead_us > 0 else 'behind'}"
    return f"{said}, as from a clock's sawtooth" if _grows_each_second(seen, name) else said


def _angle_at_nominal_deg(outcome: JudgedTest, channel: str) -> float:
    """NaN if the test has no such point."""
    return largest(
        [
            largest(np.angle(seen.ratios[channel], deg=True))
            for seen in outcome.observations
            if seen.point.signal.frequency_hz == outcome.mode.nominal_hz and channel in seen.ratios
        ]
    )


def _grows_each_second(seen: Observation, channel: str) -> bool:
    angle_rad, within_s = np.angle(seen.ratios[channel]), np.round(seen.time_s, 9) % 1
    # The filter rounds off the tooth's edge.
    used = np.isfinite(angle_rad) & (abs(within_s - 0.5) < 0.4)
    if seen.point.signal.change is not None or len(set(within_s[used])) < 3 or not np.ptp(angle_rad[used]):
        return False
    return bool(abs(np.corrcoef(within_s[used], angle_rad[used])[0, 1]) > 0.95)


def _judge_without_utc(outcome: JudgedTest, doubt: str) -> None:
    """Either error, beyond these limits, proves a TVE beyond its own whatever the common angle."""
    outcome.judge("tve_percent", math.nan, "", doubt=NO_UTC)
    if (tve_limit := outcome.limits.get(outcome.test, "tve_percent")) is None:
        return
    guard = outcome.setup.uncertainty.tve_percent
    value, worst = _sweep(outcome, "magnitude_error_percent", _magnitude_error_percent)
    detail = f"worst at {worst.point.label}"
    outcome.judge("magnitude_error_percent", value, detail, guard=guard, doubt=doubt, limit=tve_limit)
    if len(worst.ratios) > 1:
        value, worst = _sweep(outcome, "relative_phase_deg", _relative_phase_deg)
        limit = replace(tve_limit, value=2 * math.degrees(math.asin(tve_limit.value / 100)))
        detail = f"between two channels, worst at {worst.point.label}"
        outcome.judge("relative_phase_deg", value, detail, guard=2 * math.degrees(guard / 100), limit=limit)


def _magnitude_error_percent(seen: Observation) -> Floats:
    return _of_worst_channel(100 * abs(abs(np.array(list(seen.ratios.values()))) - 1))


def _relative_phase_deg(seen: Observation) -> Floats:
    ratios = np.array(list(seen.ratios.values()))
    return np.asarray(np.ptp(np.angle(ratios * ratios[0].conj(), deg=True), axis=0))


def _of_worst_channel(errors: ArrayLike) -> Floats:
    return np.asarray(np.fmax.reduce(errors, axis=0, initial=np.nan))


def _sweep(outcome: JudgedTest, quantity: str, errors: Errors) -> tuple[float, Observation]:
    """Add the quantity's curves; give its worst value and the point that had it."""
    observations = outcome.observations
    worst = np.array([largest(errors(seen)) for seen in observations])
    for series in dict.fromkeys(seen.point.series for seen in observations):
        members = [index for index, seen in enumerate(observations) if seen.point.series == series]
        first = observations[members[0]]
        if isinstance(first.point.signal.change, Ramp):
            swept, values = first.point.signal.truth(first.time_s).frequency_hz, errors(first)
        else:
            swept, values = np.array([observations[index].point.swept for index in members]), worst[members]
        order = np.argsort(swept)
        outcome.curves.append(Curve(quantity, series, swept[order], values[order]))
    return largest(worst), observations[int(np.argmax(np.nan_to_num(worst, nan=-1)))]
