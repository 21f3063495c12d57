"""A real PMU's own error: its frames against what was played, with no estimator between.

What was played has jumps: the imposed skew's reset at each second, a step, a load that switches. A PMU's
filter spreads a jump over the frames near it, and that is no error. How far it does so is read from the PMU's
own response to the start of the signal. Each frame then has a bound, `smear`, on what the filter explains.
"""

import math
from dataclasses import replace
from typing import Literal

import numpy as np

from hil.bench.clock_fit import ClockFit, by_second, fit_clock
from hil.bench.signal import Floats
from hil.procedures.closed_loop.own_frequency import RateError, rate_errors
from hil.procedures.closed_loop.played import Played
from hil.results.check import Check, Verdict, guard_band_verdict
from hil.sources.quality import is_locked, is_usable

_LONGEST_REACH_FRAMES = 7  # a filter cannot look further ahead than the standard's latency limit, 7/Fs
_REACH_STEP_S = 1 / 240
_AT_A_JUMP = 0.6  # of the jump: half, and the standard's 10 % of overshoot
_STAMP_ROUNDING_S = 1e-4
_CLEAR_OF_LIMIT = 0.1  # frames with more smear than this share of the TVE limit can fail, but prove no pass
_LEAST_CLEAR_SHARE = 0.25
_CLEAR_SMEAR_US = 0.5
_CLEAR_OF_RESET_S = 0.1  # the PMU's own clock may reset at each second, too
_NOISE_SIGMAS = 6.0  # 4 for an hour of seconds, and half as much again since frames' noise is correlated
_FEWEST_A_SECOND = 3
_LEAST_RATE_REACH_CYCLES = 7  # the standard allows a P-class ROCOF six to settle in
_LARGEST_RESET_US = 1000.0  # stands in where the clock is unknown
_US_PER_HZ = 13.0  # a PMU may spend its 1 % of TVE, 26 µs, on the way from nominal to 2 Hz off


class OwnError:
    def __init__(self, played: Played, duration_s: int, limit_percent: float) -> None:
        self.played, self._duration_s, self._limit_percent = played, duration_s, limit_percent
        reports, time_s, ratios = played.reports, played.time_s, played.reported_over_played("V")
        self.rate = reports.station.rate or 1 / float(np.median(np.diff(time_s)))
        known = np.isfinite(ratios)
        self._used = used = (
            (time_s >= 0) & (time_s < duration_s) & is_usable(reports.stat) & known.any(axis=1)
        )
        self._time_s = time_s[used]
        self._locked = is_locked(reports.stat, reports.time_quality)[used]
        reaches_s = np.arange(0, min(_LONGEST_REACH_FRAMES / self.rate, 1), _REACH_STEP_S)
        unsettled = _unsettled(played, reaches_s)
        self._reach_s = float(reaches_s[unsettled > 0].max(initial=0))
        self._smear = _smear(played, self._time_s, reaches_s, unsettled)
        self._clear = 100 * self._smear <= _CLEAR_OF_LIMIT * limit_percent
        us_per_rad = 1e6 / (2 * math.pi * played.signal.nominal_hz)
        error_us = -us_per_rad * np.unwrap(np.angle(np.where(known, ratios, 1)[used].mean(axis=1)))
        self._smear_us = us_per_rad * self._smear
        # A frame that lacks a phase can still fail on the others, but is no part of the clock's fit.
        fitted = known[used].all(axis=1) & (self._smear_us <= _CLEAR_SMEAR_US)
        fitted &= abs(self._time_s % 1 - 0.5) <= 0.5 - _CLEAR_OF_RESET_S + _STAMP_ROUNDING_S
        self._seconds = by_second(self._time_s, fitted, _FEWEST_A_SECOND)
        self.clock = fit_clock(self._time_s, error_us, self._seconds) if self._seconds else None

    @property
    def skew_sigma_ppm(self) -> float:
        """Smear is a bound, taken as two sigmas."""
        if self.clock is None:
            return math.nan
        smear_ppm = np.median(
            [self._smear_us[rows].mean() / self._time_s[rows].std() for rows in self._seconds]
        )
        return math.hypot(self.clock.skew_sigma_ppm, smear_ppm / 2)

    def tve_percent(self, kind: Literal["V", "I"]) -> float:
        """Of the frames that are clear of the jumps; NaN if there are none."""
        if not (self.played.channels(kind) and self._clear.any()):
            return math.nan
        return float(np.fmax.reduce(self._errors_percent(kind)[self._clear]))

    def tve_check(self, kind: Literal["V", "I"]) -> Check:
        """The estimator may correct a real PMU's error; that must not pass the PMU."""
        name = f"{self.played.station} {'raw TVE' if kind == 'V' else 'raw TVE of the currents'}"
        limit, errors = self._limit_percent, self._errors_percent(kind)
        bench = self.played.setup.uncertainty.tve_percent + self.played.capture.loss_percent
        detail = f"its worst frame against what was played; the bench is good to {bench:.2g} %"
        if np.isnan(errors).all():
            return Check.at_most(name, None, limit, "%", detail="it sent no usable frame", kind="raw_tve")
        least, most = errors - bench - 100 * self._smear, errors + bench + 100 * self._smear
        clear = self._clear & np.isfinite(errors)
        enough = clear.mean() >= _LEAST_CLEAR_SHARE
        verdict = guard_band_verdict(np.nanmax(least), most[clear].max() if enough else math.nan, limit)
        if verdict == Verdict.FAIL:
            worst = int(np.nanargmax(least))
            detail = f"at {self._time_s[worst]:.2f} s, {detail}"
            return Check(name, float(errors[worst]), limit, "%", verdict, detail, "raw_tve")
        if not enough:
            detail = "its filter spreads the jumps that were played over most of its frames; impose less"
        return Check(
            name, float(errors[clear].max()) if clear.any() else None, limit, "%", verdict, detail, "raw_tve"
        )

    def _errors_percent(self, kind: Literal["V", "I"]) -> Floats:
        return np.asarray(
            100 * np.fmax.reduce(abs(self.played.reported_over_played(kind)[self._used] - 1), axis=1)
        )

    def rate_errors(self) -> tuple[RateError, RateError]:
        """FE and RFE. A PMU's frequency may come from a longer window than its phasors do."""
        reach_s = max(2 * self._reach_s, _LEAST_RATE_REACH_CYCLES / self.played.signal.nominal_hz)
        reset_us = _LARGEST_RESET_US
        if (clock := self.clock) is not None:
            reset_us = abs(clock.skew_ppm) + float(abs(np.diff(clock.errors_us)).max(initial=0))
        return rate_errors(self.played, self._used, reach_s, reset_us)

    def lock_check(self) -> Check:
        name, unlocked_s = f"{self.played.station} own time lock", self._time_s[~self._locked]
        detail = ""
        if len(unlocked_s):
            detail = (
                f"from {unlocked_s[0]:.1f} s it flags a loss of sync that was not imposed; check its antenna"
            )
        count = len(unlocked_s) if len(self._time_s) else None
        return Check.at_most(name, count, 0, "frames", detail=detail, kind="time_flags")

    def wander_check(self, limit: float) -> Check:
        name, seconds, clock = f"{self.played.station} own time wander", self._seconds, self.clock
        if clock is None or math.isnan(wander_us := clock.wander_us):
            detail = "that takes two seconds with several frames that are clear of the jumps played"
            return Check.at_most(name, None, limit, "µs", detail=detail, kind="drift")
        smear_us = 2 * max(self._smear_us[rows].mean() for rows in seconds)
        frequency_hz = self.played.reports.frequency_hz[self._used]
        off_nominal_us = _US_PER_HZ * np.nan_to_num(
            np.ptp([np.median(frequency_hz[rows]) for rows in seconds])
        )
        least = wander_us - smear_us - 2 * _NOISE_SIGMAS * clock.error_sigma_us - off_nominal_us
        verdict = guard_band_verdict(least, wander_us + smear_us + 2 * clock.error_sigma_us, limit)
        span_s = float(np.ptp(clock.middles_s))
        detail = f"a drift under {limit / span_s:.2g} µs a second would pass"
        if verdict != Verdict.PASS:
            detail = f"beyond what was imposed, {self._movement(clock)}"
        check = Check(name, wander_us, limit, "µs", verdict, detail, "drift")
        if verdict == Verdict.FAIL and not self.played.capture.sources_are_locked:
            doubt = f"{detail}; or its lone source, which cannot report its lock, has lost the 10 MHz"
            return replace(check, verdict=Verdict.INCONCLUSIVE, detail=doubt)
        if verdict == Verdict.PASS and 2 * len(seconds) < self._duration_s:
            doubt = f"only {len(seconds)} of {self._duration_s} seconds had frames to judge"
            return replace(check, verdict=Verdict.INCONCLUSIVE, detail=doubt)
        return check

    def _movement(self, clock: ClockFit) -> str:
        flag = ", without a flag" if self._locked.all() else ""
        if abs(clock.drift_us_s) * np.ptp(clock.middles_s) > clock.wander_us / 2:
            return f"its clock drifts by {clock.drift_us_s:+.2g} µs a second{flag}"
        fastest = int(np.abs(np.diff(clock.errors_us)).argmax())
        near_s = clock.middles_s[fastest : fastest + 2].mean()
        return f"its clock moves by {clock.wander_us:.3g} µs, most near {near_s:.0f} s{flag}"


def _smear(played: Played, time_s: Floats, reaches_s: Floats, unsettled: Floats) -> Floats:
    """As a share of the phasor. The second difference is a jump's size once it is within reach, else zero."""
    at, smear = played.signal.logarithm_at, np.zeros(len(time_s))
    now = at(time_s)
    for reach_s, share in zip(reaches_s + _REACH_STEP_S, unsettled, strict=True):
        if share:
            smear = np.maximum(smear, share * np.abs(at(time_s + reach_s) + at(time_s - reach_s) - 2 * now))
    return smear


def _unsettled(played: Played, after_s: Floats) -> Floats:
    """The share of a step that may be missing this long after it, from the PMU's rise as the signal began."""
    since_s, order = np.unique(played.time_s + played.signal.lead_s, return_index=True)
    magnitudes = np.abs(played.reported_over_played("V")[order])
    known = np.isfinite(magnitudes).all(axis=1)
    rising, settled = known & (since_s >= 0) & (since_s < 1), known & (since_s >= 1) & (since_s < 2)
    if not (rising.any() and settled.any()):
        return np.full(len(after_s), _AT_A_JUMP)
    with np.errstate(divide="ignore", invalid="ignore"):
        deviation = np.nan_to_num(np.abs(magnitudes / np.median(magnitudes[settled], axis=0) - 1)).max(axis=1)
    beyond_noise = np.maximum(deviation[rising] - deviation[settled].max(), 0)
    envelope = np.minimum(np.maximum.accumulate(beyond_noise[::-1])[::-1], _AT_A_JUMP)
    frames_before = np.searchsorted(since_s[rising], after_s + _STAMP_ROUNDING_S)
    return np.asarray(np.append(_AT_A_JUMP, envelope)[frames_before])
