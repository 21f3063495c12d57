"""A real PMU's frequency and ROCOF against those that were played."""

import math
from dataclasses import dataclass

import numpy as np

from hil.bench.audit import Mask
from hil.bench.signal import Floats, Phasors
from hil.procedures.closed_loop.played import Played
from hil.results.check import Check, CheckKind, Verdict, guard_band_verdict

# The standard's steady-state limits, of the class that allows more. A ramp of 1 Hz/s is allowed 5 mHz more.
_FE_LIMIT_HZ, _RFE_LIMIT_HZ_S, _FE_FOR_ROCOF_S = 0.005, 0.4, 0.005
_STEP_S = 1 / 240  # shorter than any PMU's window, so that a jump looks larger here than to the PMU
_CLEAR_OF_LIMIT = 0.25
_LEAST_CLEAR_SHARE = 0.25


@dataclass(frozen=True)
class RateError:
    """Of frequency or of ROCOF."""

    worst: float  # of the frames that are clear of the jumps; NaN if too few are
    check: Check


def rate_errors(
    played: Played, used: Mask, reach_s: float, own_reset_us: float
) -> tuple[RateError, RateError]:
    """FE and RFE. `reach_s` is how far the PMU may spread a jump, its own clock's at each second included."""
    time_s, signal, uncertainty = played.time_s[used], played.signal, played.setup.uncertainty

    def rates(at_s: Floats) -> Phasors:
        """(2, n): derivatives of the phasor's logarithm, over 2 pi. The imaginary parts are the angle's."""
        before, now, after = (signal.logarithm_at(at_s + step_s) for step_s in (-_STEP_S, 0, _STEP_S))
        return np.asarray(
            [(after - before) / (2 * _STEP_S), (after - 2 * now + before) / _STEP_S**2], complex
        ) / np.complex128(math.tau)

    true, spread = rates(time_s), np.zeros((2, len(time_s)))
    for shift_s in np.arange(_STEP_S, reach_s + _STEP_S, _STEP_S):
        spread = np.maximum(spread, abs(rates(time_s + shift_s) + rates(time_s - shift_s) - 2 * true))
    reset_turns = 1e-6 * signal.nominal_hz * own_reset_us
    spread += np.outer(
        [reset_turns / _STEP_S, reset_turns / _STEP_S**2], abs(time_s - np.rint(time_s)) <= reach_s
    )
    fe_hz = abs(played.reports.frequency_hz[used] - signal.nominal_hz - true[0].imag)
    rfe_hz_s = abs(played.reports.rocof_hz_s[used] - true[1].imag)
    fe_guards = spread[0] + _FE_FOR_ROCOF_S * abs(true[1].imag)
    return (
        _judged(
            f"{played.station} own FE", "fe", "Hz", time_s, fe_hz, fe_guards, uncertainty.fe_hz, _FE_LIMIT_HZ
        ),
        _judged(
            f"{played.station} own RFE",
            "rfe",
            "Hz/s",
            time_s,
            rfe_hz_s,
            spread[1],
            uncertainty.rfe_hz_s,
            _RFE_LIMIT_HZ_S,
        ),
    )


def _judged(
    name: str,
    kind: CheckKind,
    unit: str,
    time_s: Floats,
    errors: Floats,
    spread: Floats,
    bench: float,
    limit: float,
) -> RateError:
    """A frame near a jump can fail, but proves no pass."""
    least, clear = np.nan_to_num(errors - spread - bench, nan=-math.inf), spread <= _CLEAR_OF_LIMIT * limit
    if len(least) and least.max() > limit:
        worst = int(least.argmax())
        detail = f"at {time_s[worst]:.2f} s, against what was played"
        return RateError(
            float(errors[worst]), Check(name, float(errors[worst]), limit, unit, Verdict.FAIL, detail, kind)
        )
    if not len(clear) or clear.mean() < _LEAST_CLEAR_SHARE:
        detail = "not judged, since its filter spreads the jumps over most of its frames"
        return RateError(math.nan, Check(name, None, limit, unit, Verdict.INCONCLUSIVE, detail, kind))
    if math.isnan(size := float(errors[clear].max())):
        return RateError(
            size, Check.at_most(name, None, limit, unit, detail="frames lack this value", kind=kind)
        )
    verdict = guard_band_verdict(least.max(), (errors + spread)[clear].max() + bench, limit)
    detail = f"the worst of the {100 * clear.mean():.0f} % of its frames that are clear of jumps"
    return RateError(size, Check(name, size, limit, unit, verdict, detail, kind))
