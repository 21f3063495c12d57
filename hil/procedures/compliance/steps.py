"""Response time, delay and overshoot, from runs merged by equivalent-time sampling."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from hil.bench.interface import Setup
from hil.bench.signal import Floats, Phasors, Step, inputs_of
from hil.procedures.compliance.aberrations import SETTLED_PART, Aberrations, creep_percent
from hil.procedures.compliance.findings import Curve, JudgedTest, largest
from hil.procedures.compliance.observation import Observation, common_delay_us
from hil.procedures.compliance.plan import STEP_RUNS
from hil.procedures.compliance.quantities import QUANTITIES

_RESPONSES = (
    ("tve_response_ms", "tve_threshold_percent", "tve_percent"),
    ("fe_response_ms", "fe_threshold_hz", "fe_hz"),
    ("rfe_response_ms", "rfe_threshold_hz_s", "rfe_hz_s"),
)
_RISE_INTERVALS = 2  # a response at its steepest would cover the step in less
_MOST_TURNED = 0.05  # of the step; beyond it the merged trace is no longer the PMU's
_MOST_CREEP = 0.2  # of the limit of overshoot: a level that still moves by more is not the final one


@dataclass(frozen=True)
class Merged:
    """The runs of one step, in order of their time from it."""

    series: str
    step: Step
    time_s: Floats
    ratios: Mapping[str, Phasors]
    fe_hz: Floats
    rfe_hz_s: Floats

    @staticmethod
    def of(runs: Sequence[Observation]) -> "Merged":
        steps = [change for run in runs if isinstance(change := run.point.signal.change, Step)]
        time_s = np.concatenate([run.time_s - step.at_s for run, step in zip(runs, steps, strict=True)])
        names = [name for name in runs[0].ratios if all(name in run.ratios for run in runs)]
        ratios = {name: np.concatenate([run.ratios[name] for run in runs]) for name in names}
        fe_hz = np.concatenate([run.fe_hz for run in runs])
        rfe_hz_s = np.concatenate([run.rfe_hz_s for run in runs])
        order = np.argsort(time_s, kind="stable")
        ratios = {name: ratio[order] for name, ratio in ratios.items()}
        return Merged(runs[0].point.series, steps[0], time_s[order], ratios, fe_hz[order], rfe_hz_s[order])

    def errors(self, quantity: str) -> dict[str, Floats]:
        """By channel; frequency and ROCOF have none."""
        if quantity == "tve_percent":
            return {name: np.asarray(100 * abs(ratio - 1)) for name, ratio in self.ratios.items()}
        return {"": abs(getattr(self, quantity))}

    def share(self, channel: str, of_played: bool = False) -> tuple[Floats, Floats]:
        """Times, and the stepped quantity: 0 at the level measured before, and 1 at that after.

        With `of_played`, 1 is where the step that was played should have taken it.
        """
        known = np.isfinite(self.ratios[channel])
        time_s, ratio = self.time_s[known], self.ratios[channel][known]
        stepped = time_s >= -1e-12
        if (count := min(len(ratio) // SETTLED_PART, stepped.sum(), (~stepped).sum())) == 0:
            return time_s[:0], time_s[:0]
        if self.step.ratio:
            trace = abs(ratio) * (1 + self.step.ratio * stepped)
        else:
            trace = np.angle(ratio * ratio[0].conj()) + self.step.angle_rad * stepped
        before, after = trace[:count].mean(), trace[-count:].mean()
        if abs(after - before) < 0.5 * abs(self.step.ratio + self.step.angle_rad):
            return time_s[:0], time_s[:0]  # it did not follow the step
        played = before * self.step.ratio + self.step.angle_rad
        return time_s, (trace - before) / (played if of_played else after - before)

    def delay_s(self, channel: str) -> float:
        time_s, share = self.share(channel)
        if not len(time_s):
            return math.nan
        past = int(np.argmax(share >= 0.5))
        return _crossing_s(time_s, share, past - 1, 0.5) if past else float(time_s[0])

    def aberrations(self, channel: str, band_percent: float, of_played: bool = False) -> Aberrations:
        return Aberrations.of(self.share(channel, of_played)[1], band_percent / 100)


def response_s(time_s: Floats, errors: Floats, threshold: float, interpolate: bool = True) -> float:
    """From the error's first departure beyond the threshold to its final return."""
    known = np.isfinite(errors)
    time_s, errors = time_s[known], errors[known]
    beyond = np.flatnonzero(errors > threshold)
    if not len(beyond):
        return 0.0 if len(errors) else math.nan
    first, last = int(beyond[0]), int(beyond[-1])
    left_s, returned_s = float(time_s[first]), float(time_s[last])
    if interpolate and first > 0:
        left_s = _crossing_s(time_s, errors, first - 1, threshold)
    if interpolate and last < len(errors) - 1:
        returned_s = _crossing_s(time_s, errors, last, threshold)
    return returned_s - left_s


def _crossing_s(time_s: Floats, values: Floats, before: int, level: float) -> float:
    share = (level - values[before]) / (values[before + 1] - values[before])
    return float(time_s[before] + share * (time_s[before + 1] - time_s[before]))


def merge(observations: Sequence[Observation]) -> list[Merged]:
    names = dict.fromkeys(seen.point.series for seen in observations)
    return [Merged.of([seen for seen in observations if seen.point.series == name]) for name in names]


def judge_steps(outcome: JudgedTest) -> None:
    steps = merge(outcome.observations)
    outcome.steps = [{"step": step.series} for step in steps]
    for quantities in _RESPONSES:
        _judge_response(outcome, steps, *quantities)
    if _turned_share(outcome) > _MOST_TURNED:
        cause = "an error that grows through each file turns the runs too far apart to merge"
        outcome.bench_causes |= dict.fromkeys(("delay_ms", "overshoot_percent"), cause)
    _judge_delay(outcome, steps)
    _judge_aberrations(outcome, steps)


def _turned_share(outcome: JudgedTest) -> float:
    """How far a player's drift may turn the runs of a phase step against each other, over the step."""
    return max(
        seen.player.guard("tve_percent", outcome.mode.nominal_hz) / abs(100 * step.angle_rad)
        if isinstance(step := seen.point.signal.change, Step) and step.angle_rad
        else 0.0
        for seen in outcome.observations
    )


def _judge_delay(outcome: JudgedTest, steps: list[Merged]) -> None:
    uncertainty = outcome.setup.uncertainty
    channels = [(step, name) for step in steps for name in step.ratios]
    delays_ms = [1000 * step.delay_s(name) - _own_delay_ms(outcome.setup, name) for step, name in channels]
    worst = _index_of_worst(delays_ms)
    drift_us = max(seen.player.time_us for seen in outcome.observations)
    drift_us += 1e6 * _RISE_INTERVALS * outcome.mode.interval_s * _turned_share(outcome)
    # Across a gap in the frames, the halfway time is only a guess.
    guard = (
        1000 / outcome.mode.rate
        if _has_gaps(outcome)
        else (uncertainty.time_us + uncertainty.step_us + drift_us) / 1000
    )
    side = "after" if delays_ms[worst] > 0 else "before"
    step, name = channels[worst]
    detail = f"worst for {step.series}, on {name}: halfway {abs(delays_ms[worst]):.3g} ms {side} the step"
    outcome.judge("delay_ms", largest(delays_ms), detail, guard=guard, doubt=_unfollowed(delays_ms))
    for row, step in zip(outcome.steps, steps, strict=True):
        own = [delay for (each, _), delay in zip(channels, delays_ms, strict=True) if each is step]
        row["delay_ms"] = own[_index_of_worst(own)]


def _own_delay_ms(setup: Setup, channel: str) -> float:
    """By how much later the step reached this channel than the inputs' mean, from which times count."""
    own_us = np.mean([setup.delays_us.get(name, 0.0) for name in inputs_of(channel)])
    return float(own_us - common_delay_us(setup)) / 1000


def _judge_aberrations(outcome: JudgedTest, steps: list[Merged]) -> None:
    # A lab's narrower band would end the transition later, and so hide what the standard's shows.
    standard = (outcome.limits.untightened or outcome.limits).get(outcome.test, "overshoot_percent")
    limit = outcome.limits.get(outcome.test, "overshoot_percent")
    assert standard is not None and limit is not None
    found = [(step, name, step.aberrations(name, standard.value)) for step in steps for name in step.ratios]
    sizes = [each.worst for _, _, each in found]
    doubt = _unfollowed(sizes)
    for step, name, _ in found:
        creep = creep_percent(*step.share(name))
        hidden = creep > 0 and step.aberrations(name, standard.value, of_played=True).worst > limit.value
        if hidden or creep > _MOST_CREEP * limit.value:
            doubt = f"{name} has not settled after {step.series}: it still moves by {creep:.2g} % of it"
    step, name, worst = found[_index_of_worst(sizes)]
    detail = f"worst for {step.series}, on {name}: {worst.worst_name} the transition"
    guard = outcome.setup.uncertainty.tve_percent / abs(step.step.ratio + step.step.angle_rad)
    guard += 100 * _turned_share(outcome)
    outcome.judge("overshoot_percent", largest(sizes), detail, guard=guard, doubt=doubt)
    for row, step in zip(outcome.steps, steps, strict=True):
        own = {name: each for of_step, name, each in found if of_step is step}
        for kind in asdict(worst):
            row[f"{kind}_percent"] = largest([getattr(each, kind) for each in own.values()])
        time_s, share = step.share(max(own, key=lambda name: np.nan_to_num(own[name].worst)))
        outcome.curves.append(Curve("step_percent", step.series, 1000 * time_s, 100 * share))


def _has_gaps(outcome: JudgedTest) -> bool:
    return bool(outcome.not_run) or not all(seen.is_whole for seen in outcome.observations)


def _judge_response(
    outcome: JudgedTest, steps: list[Merged], quantity: str, threshold_name: str, error: str
) -> None:
    threshold, limit = (
        outcome.limits.get(outcome.test, threshold_name),
        outcome.limits.get(outcome.test, quantity),
    )
    assert threshold is not None and limit is not None
    # A true error of nothing can be measured as `excused`, and a measured one can hide `guard`.
    widths = [seen.bounds(error, 0.0, outcome.setup.uncertainty) for seen in outcome.observations]
    excused, guard = np.abs(widths).max(axis=0).tolist()
    traces = [(step, name, errors) for step in steps for name, errors in step.errors(error).items()]

    def times_ms(level: float, interpolate: bool = True) -> list[float]:
        return [1000 * response_s(step.time_s, errors, level, interpolate) for step, _, errors in traces]

    times = times_ms(threshold.value)
    # Interpolation may lengthen a response by two intervals, so only the samples themselves can fail it.
    least = largest(times_ms(threshold.value + excused, interpolate=False))
    step, name, errors = traces[_index_of_worst(times)]
    level = f"{threshold.value:g} {QUANTITIES[threshold_name].unit}"
    detail = f"time beyond {level}, worst for {step.series}" + (f", on {name}" if name else "")
    if _is_unsettled(errors, threshold.value):
        detail += "; the error is beyond it even in the steady state"
    unsettled = any(_is_unsettled(errors, threshold.value) for _, _, errors in traces)
    doubt = f"the error is beyond {level} at an end of the judged time" if unsettled else ""
    if not threshold.confirmed:
        limit = replace(threshold, value=limit.value)
    bounds = least, largest(times_ms(threshold.value - guard))
    spread_by = f"samples {1000 / (STEP_RUNS * outcome.mode.rate):.3g} ms apart and the bench's uncertainty"
    drifted = max(outcome.observations, key=lambda seen: seen.player.time_us)
    spread_by = " and ".join([spread_by, *drifted.player.causes])
    outcome.judge(
        quantity, largest(times), detail, bounds=bounds, doubt=doubt, limit=limit, spread_by=spread_by
    )
    for row, step in zip(outcome.steps, steps, strict=True):
        row[quantity] = largest(
            [time for (each, _, _), time in zip(traces, times, strict=True) if each is step]
        )
        worst = np.fmax.reduce(list(step.errors(error).values()), axis=0)
        outcome.curves.append(Curve(threshold_name, step.series, 1000 * step.time_s, worst))


def _is_unsettled(errors: Floats, threshold: float) -> bool:
    """If so, the first departure or the final return was not seen."""
    return len(errors) > 0 and largest(errors[[0, -1]]) > threshold


def _index_of_worst(values: Sequence[float]) -> int:
    return int(np.argmax(np.nan_to_num(np.abs(values), nan=-1)))


def _unfollowed(values: Sequence[float]) -> str:
    return "a channel did not follow the step, or had too few usable frames" if np.isnan(values).any() else ""
