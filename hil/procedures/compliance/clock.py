"""The tests of the clock, which the standard lacks."""

import math
from dataclasses import replace

import numpy as np

from hil.bench.clock_fit import by_second, fit_clock
from hil.bench.signal import Floats, Phasors
from hil.procedures.compliance.findings import Curve, JudgedTest, largest, tve_percent
from hil.procedures.compliance.observation import Mask, Observation
from hil.procedures.compliance.plan import VERNIER_HZ
from hil.procedures.compliance.quantities import ERRORS
from hil.procedures.compliance.sweeps import judge_in_passing
from hil.sources.quality import flags_sync_lost
from pmu_emulator.c37118 import stat, time_quality

# By STAT bits 8-6. Code 0 is not used, and 7 means unknown: neither claims anything.
_STAT_BOUNDS_US = np.array([math.inf, 0.1, 1, 10, 100, 1e3, 1e4, math.inf])
_FRACSEC_BOUNDS_US = np.array([1e6 * time_quality.bound_s(code) or math.inf for code in range(16)])
_SIGMAS = 4
_FEWEST_SECONDS = 3
_WORST_CRYSTAL = 1e-3  # no working oscillator is further off its frequency


def judge_clock(outcome: JudgedTest) -> None:
    seen, vernier = outcome.observations[0], outcome.observations[-1]
    judge_in_passing(outcome, outcome.observations, _quantities_in_passing(outcome))
    error_us, within_s = _time_error_us(seen), np.round(seen.time_s, 9) % 1
    seconds = by_second(seen.time_s, np.isfinite(error_us), outcome.mode.rate)
    if len(seconds) < _FEWEST_SECONDS or seen.point.swept:
        for quantity in ("offset_us", "sawtooth_ppm", "understated_us"):
            outcome.judge(quantity, math.nan, "", doubt="too few seconds had all their frames")
        return
    clock = fit_clock(seen.time_s, error_us, seconds)
    slopes, slope_ppm, mean_us = clock.skews_ppm, clock.skew_ppm, float(clock.errors_us.mean())
    # A filter that rounds the tooth off also takes away the harmonics that alias onto its 1 Hz part.
    aliased = 1 - (turn := np.pi / outcome.mode.rate) / math.tan(turn)
    slope_guard = _SIGMAS * float(np.std(slopes, ddof=1)) / math.sqrt(len(slopes)) + aliased * abs(slope_ppm)
    slope_guard += seen.player.drift_ppm
    # Against the slow beat of the two frequencies, a player's drift would pass for whole cycles.
    if max(seen.player.time_us, vernier.player.time_us) <= _one_percent_us(outcome):
        mean_us += _whole_cycles(seen, vernier) * 1e6 / outcome.mode.nominal_hz
    guard_us, offset_us = _angle_guard_us(outcome, seen), mean_us - slope_ppm / 2

    side = "ahead of" if offset_us > 0 else "behind"
    detail = (
        f"{abs(offset_us):.3g} µs {side} UTC at the top of the second, any phase error of the inputs included"
    )
    outcome.judge("offset_us", offset_us, detail, guard=guard_us + slope_guard / 2)
    detail = f"it runs {abs(slope_ppm):.3g} ppm {'fast' if slope_ppm > 0 else 'slow'} between pulses"
    outcome.judge("sawtooth_ppm", slope_ppm, detail, guard=slope_guard)

    # A steady angle error may be the inputs' and not the clock's, up to all that they are allowed.
    steady_us = abs(mean_us) - guard_us - _one_percent_us(outcome)
    proven_us = max(steady_us, (abs(slope_ppm) - slope_guard) / 2, 0.0)
    _judge_claims(outcome, np.array([proven_us]), np.array([np.max(_claimed_us(outcome, seen))]), [""])
    order = np.argsort(within_s)
    outcome.curves.append(Curve("time_error_us", "", within_s[order], error_us[order]))


def judge_holdover(outcome: JudgedTest) -> None:
    (seen,) = outcome.observations
    assert seen.point.antenna_off_s is not None
    since_s, error_us = seen.time_s - seen.point.antenna_off_s[0], _time_error_us(seen)
    lost = flags_sync_lost(seen.stat)
    seconds = by_second(seen.time_s, np.isfinite(error_us), outcome.mode.rate)
    # A window reaches ahead of its time tag, so the last second before the loss is left out.
    locked = [second for second in seconds if since_s[second].max() < -1]
    free = [second for second in seconds if since_s[second].min() >= 0]
    if lost[since_s < -1].any():
        outcome.doubts.append("the PMU was not locked before its antenna was taken away")
    judge_in_passing(outcome, [_without_free_running(seen, since_s >= -1)], _quantities_in_passing(outcome))
    _judge_flag_delay(outcome, since_s, lost)
    outcome.curves.append(Curve("time_error_us", "measured", since_s, error_us))
    if min(len(locked), len(free)) < _FEWEST_SECONDS:
        for quantity in ("drift_ppm", "understated_us"):
            outcome.judge(quantity, math.nan, "", doubt="too few seconds had all their frames")
        return
    before_us = fit_clock(seen.time_s, error_us, locked).errors_us
    time_s = np.array([since_s[second].mean() for second in free])
    gained_us = np.array([error_us[second].mean() for second in free]) - before_us.mean()
    noise_us = _SIGMAS * float(before_us.std(ddof=1)) + _reference_us(outcome, seen)

    drift_ppm = float(np.polyfit(time_s, gained_us, 1)[0])
    guard = 2 * (noise_us + outcome.setup.uncertainty.time_us) / float(np.ptp(time_s))
    outcome.judge("drift_ppm", drift_ppm, f"over {since_s.max():.0f} s without the antenna", guard=guard)
    _time_to_one_percent(outcome, seen, since_s, error_us, drift_ppm if abs(drift_ppm) > guard else 0.0)

    # Only the change is surely the clock's, and it may have undone an error that the flags admitted before.
    claimed_us = _claimed_us(outcome, seen)
    admitted_us = min(max(float(claimed_us[second].max()) for second in locked), _one_percent_us(outcome))
    claims_us = np.array([claimed_us[second].max() for second in free])
    places = [f" after {second:.0f} s without the antenna" for second in time_s]
    _judge_claims(outcome, np.maximum(abs(gained_us) - admitted_us - noise_us, 0), claims_us, places)


def _quantities_in_passing(outcome: JudgedTest) -> tuple[str, ...]:
    """A sawtooth that the clock's own limit allows upsets FE and RFE, so these need the frequency test."""
    if any(seen.point.test == "frequency" for seen in outcome.other_tests):
        return ERRORS
    return ("tve_percent",)


def _without_free_running(seen: Observation, free: Mask) -> Observation:
    """The errors that are left when those that a free-running clock can explain are taken out."""
    ratios = {name: np.where(free, abs(ratio), ratio) for name, ratio in seen.ratios.items()}
    explained = free & (abs(seen.fe_hz) <= _WORST_CRYSTAL * seen.point.signal.frequency_hz)
    return replace(seen, ratios=ratios, fe_hz=np.where(explained, 0.0, seen.fe_hz))


def _judge_flag_delay(outcome: JudgedTest, since_s: Floats, lost: Mask) -> None:
    off = since_s >= 0
    if not off.any():
        outcome.judge("flag_delay_s", math.nan, "")
    elif (off & ~lost).any():
        # The last frame that claims sync decides, so a flag that comes and goes does not count.
        last_s = float(since_s[off & ~lost].max())
        still = "still " if last_s == since_s.max() else ""
        detail = f"STAT {still}claimed sync {last_s:.3g} s after the antenna was taken away"
        guard_s = outcome.setup.uncertainty.antenna_s + (0 if outcome.setup.modelled_time else 1)
        outcome.judge("flag_delay_s", last_s, detail, guard=guard_s)
    else:
        outcome.judge("flag_delay_s", float(since_s[off].min()), "STAT reported the loss at once")


def _time_to_one_percent(
    outcome: JudgedTest, seen: Observation, since_s: Floats, error_us: Floats, drift_ppm: float
) -> None:
    beyond = (since_s >= 0) & (tve_percent(seen) > 1).any(axis=0)
    if beyond.any():
        seconds = float(since_s[beyond].min())
    elif drift_ppm:
        last = int(np.flatnonzero(np.isfinite(error_us))[-1])
        gain_percent = largest([100 * (abs(ratio[last]) - 1) for ratio in seen.ratios.values()])
        room_us = math.copysign(_one_percent_us(outcome) * math.sqrt(max(1 - gain_percent**2, 0)), drift_ppm)
        seconds = float(since_s[last] + (room_us - error_us[last]) / drift_ppm)
    else:
        seconds = math.nan
    outcome.judge("time_to_1_percent_s", seconds, "")


def _judge_claims(outcome: JudgedTest, proven_us: Floats, claimed_us: Floats, places: list[str]) -> None:
    worst = int(np.argmax(proven_us - claimed_us))
    excess_us = max(float(proven_us[worst] - claimed_us[worst]), 0.0)
    detail = "nothing measured contradicts the flags"
    if excess_us:
        detail = (
            f"the flags claim an error under {claimed_us[worst]:g} µs{places[worst]}, "
            f"but it is at least {proven_us[worst]:.4g} µs"
        )
    outcome.judge("understated_us", excess_us, detail)


def _time_error_us(seen: Observation) -> Floats:
    """A clock that is ahead reports too small an angle."""
    angle_rad = np.angle(_timed_ratio(seen))
    known = np.isfinite(angle_rad)
    angle_rad[known] = np.unwrap(angle_rad[known])
    return np.asarray(-1e6 * angle_rad / (2 * np.pi * seen.point.signal.frequency_hz))


def _whole_cycles(nominal: Observation, vernier: Observation) -> int:
    """One sine shows the clock's error only within a cycle. A second, a little off, counts the cycles."""
    turns = [np.nansum(_timed_ratio(seen)) for seen in (nominal, vernier)]
    error_s = -np.angle(turns[1] * np.conj(turns[0])) / (2 * np.pi * VERNIER_HZ)
    within_cycle_s = -np.angle(turns[0]) / (2 * np.pi * (nominal_hz := nominal.point.signal.nominal_hz))
    return round((error_s - within_cycle_s) * nominal_hz) if turns[1] and vernier is not nominal else 0


def _timed_ratio(seen: Observation) -> Phasors:
    """Best the positive sequence, in which the double-frequency ripple cancels."""
    unknown = np.full(len(seen.time_s), np.nan, complex)
    return seen.ratios.get("V1", next(iter(seen.ratios.values()), unknown))


def _claimed_us(outcome: JudgedTest, seen: Observation) -> Floats:
    """The tightest bound that each frame's flags put on its clock. To claim sync is to claim 1 % TVE."""
    synchronised = np.where(flags_sync_lost(seen.stat), math.inf, _one_percent_us(outcome))
    by_stat = _STAT_BOUNDS_US[(seen.stat & stat.TIME_ERROR) >> 6]
    coded = np.minimum(by_stat, _FRACSEC_BOUNDS_US[seen.time_quality & time_quality.CODE])
    return np.asarray(np.where(np.isfinite(coded), coded, synchronised))


def _one_percent_us(outcome: JudgedTest) -> float:
    return 1e4 / (2 * math.pi * outcome.mode.nominal_hz)


def _reference_us(outcome: JudgedTest, seen: Observation) -> float:
    return seen.guard("tve_percent") * _one_percent_us(outcome)


def _angle_guard_us(outcome: JudgedTest, seen: Observation) -> float:
    uncertainty = outcome.setup.uncertainty
    own_us = max(uncertainty.time_us, uncertainty.tve_percent * _one_percent_us(outcome))
    return own_us + _reference_us(outcome, seen)
