"""What a PMU's reports say about the bench: that the signal came, stayed, and began on the right second."""

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from hil.bench.interface import Received
from hil.bench.reports import Reports, decode
from hil.bench.rig.model import RigPmu, Wire
from hil.bench.signal import Floats, Phasors
from hil.errors import BenchError
from hil.sources.quality import is_locked, is_usable
from pmu_emulator.timing import NS_PER_S

SETTLED_S = 1.6  # even if a later pulse fired, and for the longest filter
_APART_PPM = 0.5
_FROM_PMU_PPM = 1.0  # wider, since the jitter of the PMU's own pulse counts too
_PRESENT = 0.25  # of the wanted magnitude: far beyond any error that a test is meant to find
# A PMU may tag its reports as late as the end of its window; a wrong pulse is a whole second away.
_EARLIEST_S, _LATEST_S = -0.1, 0.75
# A source that runs free until it is armed then waits 0.2 s or more, within 3.75 s of its first rise.
_LEAST_WAIT_S, _ARMED_WITHIN_S = 0.15, 3.75


def _channels_to_confirm(reports: Reports, wired: Collection[str]) -> list[str]:
    # Swapped phases leave no positive sequence, and that is for the tests to report.
    names = reports.wired_channels(wired)
    return [name for name in names if name[1] != "1" or name[0] + "A" not in names]


def heard(received: Received, pmu: RigPmu) -> Reports:
    """A fault names the PMU, since a rig may have several."""
    try:
        return decode(received, pmu.station, pmu.channels)
    except BenchError as error:
        raise BenchError(f"{pmu.station}: {error}") from None


def confirm_presence(reports: Reports, wanted: Mapping[str, float], origin_ns: int) -> None:
    """`wanted` holds each wired input's magnitude, as the PMU should report it."""
    arrival_s = (reports.arrival_ns - origin_ns) / NS_PER_S
    at_end = arrival_s >= arrival_s.max() - 0.5
    for name in _channels_to_confirm(reports, wanted):
        magnitudes = np.abs(reports.phasors[name][at_end])
        magnitudes, expected = magnitudes[np.isfinite(magnitudes)], wanted.get(name) or wanted[name[0] + "A"]
        if len(magnitudes) and (level := float(np.median(magnitudes))) < _PRESENT * expected:
            raise BenchError(
                f"{reports.station.name} shows {level:.3g} on {name} where {expected:.4g} was played: "
                "a signal or 1PPS cable may be off; run `pmu-hil rig check`"
            )


def confirm_second(reports: Reports, wired: Collection[str], origin_ns: int) -> None:
    """The host's clock says which pulse should have fired; the rise of each channel says which did."""
    time_s = (reports.time_ns - origin_ns) / NS_PER_S
    for name in _channels_to_confirm(reports, wired):
        onset_s = _onset_s(time_s, np.nan_to_num(np.abs(reports.phasors[name]), posinf=0))
        if onset_s is None or not _EARLIEST_S <= onset_s <= _LATEST_S:
            seen = "is not seen to begin" if onset_s is None else f"begins {onset_s:+.2f} s from it"
            raise BenchError(
                f"the second that fired is not confirmed: {name} of {reports.station.name} {seen}; "
                "check the 1PPS cables, and that this computer's clock and the PMU's both follow UTC"
            )


def confirm_same_second(reports: Reports, reference: Reports, wired: Collection[str], origin_ns: int) -> None:
    """PMU and reference must report the start together: a steady signal hides whole seconds."""
    rises_s = [_rise_s(each, wired, origin_ns) for each in (reports, reference)]
    if rises_s[0] is None or rises_s[1] is None:
        return  # it reports no wired input, for which the tests give no pass
    if abs(apart_s := rises_s[0] - rises_s[1]) > _LATEST_S:
        raise BenchError(
            f"{reports.station.name} tags the signal's start {apart_s:+.2f} s from the reference "
            f"{reference.station.name}: one of them is on the wrong second; check that both follow UTC"
        )


def confirm_lock(reports: Reports, wires: Sequence[Wire], origin_ns: int) -> bool:
    """A source that has lost its 10 MHz drifts. The signal must be steady, at the nominal frequency.

    Returns whether the sources vouch for each other. If not, a small drift may be a source's or the PMU's.
    """
    time_s = (reports.time_ns - origin_ns) / NS_PER_S
    settled, hertz = time_s > SETTLED_S, reports.station.nominal_hz or 50
    phasors = {wire.source: reports.phasors[wire.input] for wire in wires if wire.input in reports.phasors}
    # No error of the PMU's clock can imitate a drift between two sources.
    for first, second in combinations(phasors, 2):
        between = (phasors[first] * phasors[second].conj())[settled]
        drift_ppm, sigma_ppm = drift_and_sigma_ppm(time_s[settled], between, hertz)
        if abs(drift_ppm) > _APART_PPM + 5 * sigma_ppm:
            raise BenchError(
                f"{first} and {second} drift apart by {abs(drift_ppm):.1f} µs a second; check their 10 MHz"
            )
    if len(phasors) > 1 and phasors.keys() == {wire.source for wire in wires}:
        return True
    used = settled & is_usable(reports.stat) & is_locked(reports.stat, reports.time_quality)
    for name in _channels_to_confirm(reports, [wire.input for wire in wires]):
        drift_ppm, sigma_ppm = drift_and_sigma_ppm(time_s[used], reports.phasors[name][used], hertz)
        if abs(drift_ppm) > _FROM_PMU_PPM + 5 * sigma_ppm:
            raise BenchError(
                f"{name} drifts by {drift_ppm:+.1f} µs a second against the clock of {reports.station.name}: "
                "either its source has lost the 10 MHz, or the PMU claims a lock that it does not have"
            )
    return False


def drift_and_sigma_ppm(time_s: Floats, phasors: Phasors, frequency_hz: float) -> tuple[float, float]:
    """From reports a whole second apart, so that a PMU's sawtooth within the second cancels."""
    ticks = np.rint(time_s * 1000).astype(np.int64)
    _, earlier, later = np.intersect1d(ticks + 1000, ticks, return_indices=True)
    drifts_ppm = 1e6 * np.angle(phasors[later] * phasors[earlier].conj()) / (2 * np.pi * frequency_hz)
    drifts_ppm = drifts_ppm[np.isfinite(drifts_ppm)]
    if not len(drifts_ppm):
        return math.nan, math.nan
    return float(drifts_ppm.mean()), float(drifts_ppm.std() / math.sqrt(len(drifts_ppm)))


def _onset_s(time_s: Floats, magnitudes: Floats) -> float | None:
    settled = magnitudes[(time_s > SETTLED_S) & (magnitudes > 0)]
    if not len(settled):
        return None
    low = magnitudes < np.median(settled) / 2
    quiet_s = time_s[low & (time_s >= -0.7) & (time_s < SETTLED_S)]
    if not len(quiet_s):
        return None
    # The first rise after the last quiet report before the pulse, so that a later glitch is not taken for it.
    before_s = quiet_s[quiet_s <= 0]
    risen_s = time_s[~low & (time_s > (before_s.max() if len(before_s) else quiet_s.min()))]
    return _after_arming(time_s, low, float(risen_s.min())) if len(risen_s) else None


def _after_arming(time_s: Floats, silent: NDArray[np.bool_], rise_s: float) -> float:
    """A Tektronix plays before it is armed. Its start is the rise after its wait for the pulse."""
    edges = np.flatnonzero(np.diff(silent, prepend=False))
    for first, end in zip(edges[::2], edges[1::2], strict=False):
        if (
            rise_s < time_s[first] < rise_s + _ARMED_WITHIN_S
            and time_s[end - 1] - time_s[first] >= _LEAST_WAIT_S
        ):
            return float(time_s[end])
    return rise_s


def _rise_s(reports: Reports, wired: Collection[str], origin_ns: int) -> float | None:
    """The tag at which the signal begins. Frames are picked by arrival, since the tags are in doubt."""
    recent = reports.arrival_ns >= origin_ns - NS_PER_S // 2
    if not (names := _channels_to_confirm(reports, wired)) or not recent.any():
        return None
    magnitudes = np.nan_to_num(np.abs(reports.phasors[names[0]][recent]), posinf=0)
    time_s = (reports.time_ns[recent] - origin_ns) / NS_PER_S
    high = magnitudes >= np.median(magnitudes[len(magnitudes) // 2 :]) / 2
    quiet = int(np.argmin(high))  # or the first frame, of a PMU that sends nothing without a signal
    return _after_arming(time_s, ~high, float(time_s[quiet + np.argmax(high[quiet:])]))
