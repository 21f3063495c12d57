"""One point's reports set beside the true values. Nothing here depends on a limit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.bench.audit import Audit, FrameLog, audit_frames
from hil.bench.interface import Capture, Mode, Setup, Uncertainty
from hil.bench.player.errors import PlayerError
from hil.bench.reports import Reports, decode
from hil.bench.signal import INPUTS, Floats, Phasors, Ramp, channel_value
from hil.errors import BenchError, InputError
from hil.procedures.compliance.fitting import SourceFit, late_start_s
from hil.procedures.compliance.plan import Point, settling_s
from hil.sources.quality import is_locked, is_usable
from hil.sources.streams.samples import Station
from pmu_emulator.timing import NS_PER_S

Mask = NDArray[np.bool_]

_FEWEST_TO_FIT = 8
_LEAST_REACH_S = 0.2  # so that a PMU with too long a window fails for that, and not for the signal's end
_NO_PLAYER = PlayerError()


@dataclass(frozen=True)
class Observation:
    """The frames that fall in the judged time. An error is NaN where the frame is not to be used."""

    point: Point
    identity: Mapping[str, str]
    reported: tuple[str, ...]  # every channel that the PMU has, judged or not
    others: tuple[str, ...]  # the PMU's names for phasors that are none of the bench's channels
    time_s: Floats  # the signal's own time
    ratios: Mapping[str, Phasors]  # measured over true
    fe_hz: Floats
    rfe_hz_s: Floats
    latency_s: Floats  # NaN where the recording has no arrival times
    stat: NDArray[np.uint16]
    time_quality: NDArray[np.uint8]
    missing: int
    repeated: int
    flagged: int
    off_grid: int
    audit: Audit  # of all the frames that came with the point, in the judged time or not
    reference_percent: float = 0.0  # what a reference PMU adds to the uncertainty of TVE
    doubt: str = ""
    behind_s: Floats | None = None  # across a leap second: by how many seconds each time tag lags `time_s`
    player: PlayerError = _NO_PLAYER

    @property
    def is_whole(self) -> bool:
        return not (self.missing or self.repeated or self.flagged or self.doubt)

    def guard(self, quantity: str) -> float:
        """What this point adds to the bench's stated uncertainty of TVE, FE or RFE."""
        reference = self.reference_percent if quantity == "tve_percent" else 0.0
        ramp = self.point.signal.change if quantity == "fe_hz" else None
        slipped_hz = abs(ramp.rate_hz_s) * self.player.time_us / 1e6 if isinstance(ramp, Ramp) else 0.0
        return reference + slipped_hz + self.player.guard(quantity, self.point.signal.frequency_hz)

    def bounds(self, quantity: str, error: float, uncertainty: Uncertainty) -> tuple[float, float]:
        """The least and the most that the PMU's own TVE, FE or RFE can be, given the `error` measured."""
        guard = getattr(uncertainty, quantity) + self.guard(quantity)
        return error - guard - self.player.spurs.get(quantity, 0.0), error / self.player.tone_share + guard

    def only(self, frames: Mask) -> "Observation":
        """With the errors of these frames alone. The counts stay."""
        ratios = {name: ratio[frames] for name, ratio in self.ratios.items()}
        columns = ("time_s", "fe_hz", "rfe_hz_s", "latency_s", "stat", "time_quality")
        return replace(self, ratios=ratios, **{name: getattr(self, name)[frames] for name in columns})


def observe(point: Point, capture: Capture, mode: Mode, setup: Setup) -> Observation:
    pmu = decode(capture.pmu, setup.station, setup.channels)
    if setup.timing == "pps":
        return observe_timed(point, pmu, capture.origin_ns, mode, setup)
    second_ns, start_s = capture.origin_ns // NS_PER_S * NS_PER_S, capture.origin_ns % NS_PER_S / NS_PER_S
    stream = _wired_stream(pmu, point, mode, setup, second_ns)
    if setup.timing == "none":
        return stream.observe(stream.find_start_s(start_s))
    if capture.reference is None:
        raise BenchError("the bench is timed by a reference PMU, but gave no stream of one")
    try:
        reference = decode(capture.reference, setup.reference_station, setup.reference_channels)
    except BenchError as error:
        raise BenchError(f"the reference: {error}") from None
    require_mode(reference.station, mode)
    if reference.identity == pmu.identity and capture.reference.chunks == capture.pmu.chunks:
        raise InputError(f"{pmu.station.name} cannot be its own reference; name another PMU as that")
    return _against(stream, _ReportsOnGrid(reference, point, mode, setup, second_ns), start_s)


def observe_timed(point: Point, pmu: Reports, origin_ns: int, mode: Mode, setup: Setup) -> Observation:
    """For a signal that is known to have begun at `origin_ns`, but for the delays of the calibration."""
    second_ns = origin_ns // NS_PER_S * NS_PER_S
    start_s = (origin_ns - second_ns) / NS_PER_S + common_delay_us(setup) / 1e6
    return _wired_stream(pmu, point, mode, setup, second_ns).observe(start_s)


def _wired_stream(pmu: Reports, point: Point, mode: Mode, setup: Setup, second_ns: int) -> "_ReportsOnGrid":
    require_mode(pmu.station, mode)
    stream = _ReportsOnGrid(pmu, point, mode, setup, second_ns)
    if not stream.channels:
        raise InputError(
            f"none of {pmu.station.name}'s phasors ({pmu.identity['Phasors']}) is known to be a wired "
            "input; name its channels in the rig file, or in player.toml"
        )
    return stream


def require_mode(station: Station, mode: Mode) -> None:
    """Raises InputError if the PMU is set to another rate or nominal frequency."""
    if (station.nominal_hz, station.rate) != (mode.nominal_hz, mode.rate):
        raise InputError(
            f"{station.name} is set to {station.nominal_hz:g} Hz and {station.rate:g} frames/s, "
            f"but the test is for {mode.nominal_hz} Hz and {mode.rate} frames/s"
        )


def _against(stream: "_ReportsOnGrid", reference: "_ReportsOnGrid", guess_s: float) -> Observation:
    start_s = reference.find_start_s(guess_s)
    seen, truth = stream.observe(start_s), reference.observe(start_s, needs_sync=True)
    sound = (
        np.isfinite(np.array(list(truth.ratios.values()))).all(axis=0) if truth.ratios else np.zeros(0, bool)
    )
    if sound.sum() < _FEWEST_TO_FIT:
        return _unjudged(seen, "the reference PMU gave too few good frames of the wired inputs")
    fit = SourceFit.of(
        truth.time_s[sound], {name: ratio[sound] for name, ratio in truth.ratios.items()}, seen.point.signal
    )
    if not fit.shows_the_signal:
        return _unjudged(seen, "the reference PMU does not show the signal that was asked for")
    unseen = [name for name in seen.ratios if name not in fit.gains]
    doubt = f"the reference PMU does not measure {', '.join(unseen)}" if unseen else ""
    if truth.missing or truth.flagged:
        doubt = "frames of the reference PMU were missing or flagged"
    ratios = {
        name: ratio / fit.correction(name, seen.time_s)
        for name, ratio in seen.ratios.items()
        if name in fit.gains
    }
    fe_hz = seen.fe_hz - fit.offset_hz
    return replace(seen, ratios=ratios, fe_hz=fe_hz, reference_percent=fit.residual_percent, doubt=doubt)


def _unjudged(seen: Observation, doubt: str) -> Observation:
    unknown = np.full(len(seen.time_s), np.nan)
    ratios = {name: unknown.astype(complex) for name in seen.ratios}
    return replace(seen, ratios=ratios, fe_hz=unknown, rfe_hz_s=unknown, doubt=doubt)


class _ReportsOnGrid:
    """One PMU's reports on the reporting grid, in seconds from `second_ns`."""

    def __init__(self, reports: Reports, point: Point, mode: Mode, setup: Setup, second_ns: int) -> None:
        self._reports, self._point, self._mode, self._setup = reports, point, mode, setup
        self.channels = reports.wired_channels(setup.wired)
        self._log, self._second_ns = FrameLog.of(reports, self.channels, mode.rate), second_ns
        stamped_s = (reports.time_ns - second_ns) / NS_PER_S
        self._latency_s = self._log.latency_s
        self._behind_s = None if point.leap_at_s is None else self._seconds_behind(stamped_s, point.leap_at_s)
        if self._behind_s is not None:
            stamped_s = stamped_s + self._behind_s
        self._slot = np.rint(stamped_s * mode.rate).astype(np.int64)
        self._on_grid = self._log.on_grid
        self._time_s = np.where(self._on_grid, self._slot / mode.rate, stamped_s)

    def _seconds_behind(self, stamped_s: Floats, leap_at_s: int) -> Floats:
        """The tags are what is tested, so the arrival times tell each frame's second."""
        before = (stamped_s >= 0) & (stamped_s < leap_at_s - 1)
        return np.asarray(
            np.rint(self._latency_s - (np.median(self._latency_s[before]) if before.any() else 0))
        )

    def find_start_s(self, guess_s: float) -> float:
        """The signal's start on this PMU's clock, from a guess on this computer's."""
        usual_latency_s = 5 / self._mode.rate if self._mode.pmu_class == "M" else 1 / self._mode.nominal_hz
        guess_s += usual_latency_s - float(np.median(self._latency_s))
        if not self.channels:
            return guess_s
        phasors, frequency_hz = self._reports.phasors[self.channels[0]], self._reports.frequency_hz
        used = self._within(guess_s)[0] & np.isfinite(phasors + frequency_hz) & ~self._unusable(False)
        if used.sum() < _FEWEST_TO_FIT:
            return guess_s
        time_s = self._time_s[used] - guess_s
        late_s = late_start_s(self._point.signal, time_s, phasors[used], frequency_hz[used])
        # A PMU that does not follow the signal must not move the judged time out of it.
        return guess_s + late_s if abs(late_s) < 0.9 else guess_s

    def observe(self, start_s: float, needs_sync: bool = False) -> Observation:
        reports, point = self._reports, self._point
        required, expected = self._within(start_s)
        within = required | self._in_tail(start_s)
        in_holdover = point.antenna_off_s is not None and not needs_sync
        flagged = self._unusable(not in_holdover)[within]
        # With no UTC on the bench, an unsynchronised PMU's magnitudes and frequency still count.
        spoiled = np.where(
            self._unusable(not in_holdover and self._setup.timing != "none")[within], np.nan, 0.0
        )
        time_s = self._time_s[within] - start_s
        truth = point.signal.truth(time_s)
        true = truth.phasors * np.exp(-2j * np.pi * point.signal.nominal_hz * start_s)
        if self._setup.gains or self._setup.delays_us:
            true = true * _calibration(self._setup, truth.frequency_hz)
        with np.errstate(invalid="ignore"):
            ratios = {
                name: _finite(reports.phasors[name][within] / channel_value(name, true)) + spoiled
                for name in self.channels
            }
        fe_hz = _finite(reports.frequency_hz[within] - truth.frequency_hz) + spoiled
        rfe_hz_s = _finite(reports.rocof_hz_s[within] - truth.rocof_hz_s) + spoiled
        columns = {"frequency_hz": fe_hz, "rocof_hz_s": rfe_hz_s, **ratios}
        flagged |= np.isnan(sum(values for name, values in columns.items() if name not in reports.absent))
        off_grid = int((~self._on_grid[within]).sum())
        return Observation(
            point, reports.identity, reports.offered, reports.others, time_s, ratios, fe_hz, rfe_hz_s,
            self._latency_s[within], reports.stat[within], reports.time_quality[within],
            # A tag that is off the grid may fall just outside the judged time.
            missing=max(expected - len(np.unique(self._time_s[required])) - bool(off_grid), 0),
            repeated=len(time_s) - len(np.unique(time_s)),
            flagged=int(flagged.sum()),
            off_grid=off_grid,
            audit=self._audit(start_s, needs_lock=not in_holdover and self._setup.timing != "none"),
            doubt="" if required.any() else self._why_none(),
            behind_s=None if self._behind_s is None else self._behind_s[within],
        )  # fmt: skip

    def _audit(self, start_s: float, needs_lock: bool) -> Audit:
        point, rate, time_s = self._point, self._mode.rate, self._time_s - start_s
        # By tag or by arrival, so that no wrong tag takes a frame out. Before, the bench was loading.
        came_s = (self._reports.arrival_ns - self._second_ns) / NS_PER_S - start_s
        due = np.maximum.accumulate((time_s >= 0) | (came_s >= 0))
        settled = self._within(start_s)[0] | self._in_tail(start_s)
        has_leap_second = point.leap_at_s is not None
        return audit_frames(
            self._log, rate, due, settled, needs_lock=needs_lock, has_leap_second=has_leap_second
        )

    def _within(self, start_s: float) -> tuple[Mask, int]:
        shift = start_s * self._mode.rate
        first, last = self._point.first + math.ceil(shift - 1e-6), self._point.last + math.floor(shift + 1e-6)
        return (first <= self._slot) & (self._slot <= last), last - first + 1

    def _in_tail(self, start_s: float) -> Mask:
        """The reports after the last that must come, while the signal is still known."""
        mode, signal, time_s = self._mode, self._point.signal, self._time_s - start_s
        if self._setup.timing != "pps":  # the signal's end is then known only roughly
            return np.zeros(len(time_s), bool)
        after_s = self._point.last / mode.rate
        if isinstance(signal.change, Ramp):
            after_s = signal.change.end_s + settling_s(mode)
        # A window that reached further ahead than this would be beyond the limit of latency.
        reach_s = max((7 if mode.pmu_class == "M" else 2) * mode.interval_s, _LEAST_REACH_S)
        return np.asarray((time_s > after_s) & (time_s <= signal.duration_s - reach_s))

    def _unusable(self, needs_sync: bool) -> Mask:
        usable = is_usable(self._reports.stat)
        if needs_sync:
            usable &= is_locked(self._reports.stat, self._reports.time_quality)
        return ~usable

    def _why_none(self) -> str:
        behind_s = float(np.median(self._latency_s)) if len(self._latency_s) else math.nan
        if math.isnan(behind_s):
            return "no time tag fell in the judged time"
        side = "behind" if behind_s > 0 else "ahead of"
        return f"no time tag fell in the judged time; they are {abs(behind_s):.3g} s {side} the bench's clock"


def common_delay_us(setup: Setup) -> float:
    """The mean of the wired inputs' calibrated delays, by which the signal's start is moved."""
    return float(np.mean([setup.delays_us.get(name, 0.0) for name in setup.wired]))


def _calibration(setup: Setup, frequency_hz: Floats) -> Phasors:
    """(frames, 6): what reached each input over the signal, apart from the delay that all share."""
    late_s = (np.array([setup.delays_us.get(name, 0.0) for name in INPUTS]) - common_delay_us(setup)) / 1e6
    gains = [setup.gains.get(name, 1.0) for name in INPUTS]
    return np.asarray(gains * np.exp(-2j * np.pi * np.outer(frequency_hz, late_s)))


def _finite(values: NDArray[Any]) -> NDArray[Any]:
    return np.where(np.isfinite(values), values, np.nan)
