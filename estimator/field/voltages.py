"""Takes each clock's known error out of its frames, and reads the voltages and the offsets from the rest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimator.field.clocks.smears import unit_sawtooth
from estimator.field.interim import LastUpdate
from estimator.field.measurement import Measurement, placed_channels
from estimator.field.network.filter import NetworkFilter
from estimator.field.network.history import ModelHistory
from estimator.field.network.offsets import Offsets, OffsetTest, offsets_of
from estimator.field.network.readings import ReadingMaker, Readings, paper_readings
from estimator.field.network.solver import Solution
from estimator.field.network.suspects import fits
from estimator.field.network.thresholds import FREE_RAD, MAGNITUDE_WALK_PU
from estimator.field.outcome import ClockReport, GridReport
from estimator.field.settings import FieldSettings
from estimator.field.statistics import Mask, Phasors, Reals, zeroed
from estimator.field.thresholds import us_per_rad
from estimator.interface import Window
from estimator.prior import GridPrior


@dataclass(frozen=True)
class Voltages:
    voltage_pu: Phasors
    magnitude_sigma_pu: Reals
    angle_sigma_rad: Reals
    offset_us: Reals
    offset_sigma_us: Reals
    report: GridReport | None = None
    readings: Readings | None = None  # None for a window without frames
    skew: tuple[Reals, Reals] | None = None  # in ppm with its sigma, where the grid has added to it


def _clock_turn(window: Window, clocks: ClockReport, nominal_hz: float) -> Phasors:
    """(n, PMUs): the factor that takes each clock's skew and excursion out of its phasors."""
    error_us = np.outer(window.time_s, zeroed(clocks.skew_ppm)) + clocks.excursion_us
    for pmu in np.flatnonzero((clocks.smear > 0) & (np.abs(clocks.reset_ppm) > 1)).tolist():
        error_us[:, pmu] += clocks.reset_ppm[pmu] * (
            unit_sawtooth(window.time_s, clocks.smear[pmu]) - window.time_s
        )
    return np.asarray(np.exp(-1j * error_us / us_per_rad(nominal_hz)))


def _shared_variance(clocks: ClockReport, settings: FieldSettings, time_s: float, nominal_hz: float) -> float:
    """What the reference's clock, or else the skew that all share, leaves unknown of every angle."""
    sigma_ppm = (
        clocks.common_skew_sigma_ppm if np.isfinite(clocks.skew_ppm).any() else settings.skew_sigma_ppm
    )
    if (reference := settings.reference) is not None:
        own_ppm2 = np.nan_to_num(clocks.skew_sigma_ppm[reference] ** 2 - clocks.common_skew_sigma_ppm**2)
        return float(settings.offset_sigma_us**2 + time_s**2 * max(own_ppm2, 0)) / us_per_rad(nominal_hz) ** 2
    return (time_s * sigma_ppm / us_per_rad(nominal_hz)) ** 2


class OwnVoltages:
    """Without a grid, each PMU's own voltage."""

    def __init__(self, pmus: int, nominal_hz: float, settings: FieldSettings) -> None:
        self._nominal_hz, self._settings = nominal_hz, settings
        self._maker, self._unknown = ReadingMaker(np.ones(pmus, bool)), np.full(pmus, np.nan)

    def update(self, window: Window, kept: Mask, clocks: ClockReport, sigmas: bool = True) -> Voltages:
        unknown = self._unknown
        if not kept.any():
            return Voltages(unknown + 0j, unknown, unknown, unknown, unknown)
        turn = _clock_turn(window, clocks, self._nominal_hz)
        phasors = np.where(kept, window.voltage_pu, np.nan) * turn
        first = phasors[kept.argmax(axis=0), np.arange(len(unknown))]
        readings = self._maker.make(
            window.time_s, phasors, first, np.isfinite(clocks.excursion_sigma_us), None
        )
        voltage = readings.at_end * np.exp(1j * readings.common_rad[-1])
        if self._settings.reference is not None:
            voltage = voltage / turn[-1, self._settings.reference]
        shared = _shared_variance(clocks, self._settings, window.time_s[-1], self._nominal_hz)
        angle_variance = readings.variance[1] / np.abs(voltage) ** 2 + readings.common_variance + shared
        return Voltages(
            voltage, np.sqrt(readings.variance[0]), np.sqrt(angle_variance), unknown, unknown, None, readings
        )

    def interim(self, window: Window) -> None:
        """With no model to say that a window is quiet, each gets an update."""

    def course(self, found: Voltages, frames: int) -> Phasors:
        if (readings := found.readings) is None:
            return np.tile(found.voltage_pu, (frames, 1))
        own = 1.0 if readings.course is None else readings.course / readings.at_end
        return np.asarray(
            found.voltage_pu * own * np.exp(1j * (readings.common_rad - readings.common_rad[-1]))[:, None]
        )


class GridVoltages:
    def __init__(
        self,
        prior: GridPrior,
        buses: Sequence[int],
        channels: Sequence[Measurement],
        nominal_hz: float,
        settings: FieldSettings,
    ) -> None:
        self._nominal_hz, self._settings, self._us_per_rad = nominal_hz, settings, us_per_rad(nominal_hz)
        columns, placed = placed_channels(buses, channels)
        self._columns = np.array(columns)
        self._pmu_of_channel = np.array([each.pmu for each in placed])
        self._filter = NetworkFilter(prior, placed, len(buses), settings)
        self._offset_test = OffsetTest(len(buses), self._us_per_rad, settings.reference)
        self._maker = ReadingMaker(self._filter.circuit.is_voltage)
        whole = {each.pmu for each in placed if each.kind == "voltage" and not each.one_phase}
        self._has_offset = np.isin(np.arange(len(buses)), list(whole))
        self.history = ModelHistory(len(buses), self._filter.circuit.causes, self._us_per_rad)
        self._instruments = 1.0, 1.0
        self._first_second: int | None = None
        self._latest: tuple[int, Voltages] | None = None
        self._last_update: LastUpdate | None = None

    def relinearise(self, prior: GridPrior) -> None:
        self._filter.relinearise(prior)
        self.history = ModelHistory(
            len(self._has_offset),
            self._filter.circuit.causes,
            self._us_per_rad,
            late=self._latest is not None,
        )
        self._last_update = None

    def update(self, window: Window, kept: Mask, clocks: ClockReport, sigmas: bool = True) -> Voltages:
        self._last_update = None
        if self._first_second is None:
            self._first_second = window.second
        if self._settings.fixed_noise is not None:
            return self._as_in_the_paper(window)
        if not kept.any():
            return self._without_frames(window.second)
        settings, turn = self._settings, _clock_turn(window, clocks, self._nominal_hz)
        of_channels = turn.take(self._pmu_of_channel, axis=1)
        phasors = np.where(
            kept.take(self._pmu_of_channel, axis=1), self._phasors(window) * of_channels, np.nan
        )
        trusted = np.isfinite(clocks.excursion_sigma_us)[self._pmu_of_channel]
        readings = self._maker.make(
            window.time_s, phasors, self._filter.expected, trusted, self._source_rad(window)
        )
        own_ppm2 = np.maximum(clocks.skew_sigma_ppm**2 - clocks.common_skew_sigma_ppm**2, 0)
        of_skew = np.where(np.isnan(own_ppm2), settings.skew_sigma_ppm**2, own_ppm2) * np.square(
            readings.instant_s
        )
        variance = (
            settings.offset_sigma_us**2 + of_skew + clocks.excursion_sigma_us**2
        ) / self._us_per_rad**2
        solution = self._filter.update(window.second, readings, np.minimum(variance, FREE_RAD**2))
        offsets = self._judged(window.second, solution, clocks, of_skew)
        offset_us = offsets.angle_rad * self._us_per_rad + clocks.excursion_us
        sigma_us = offsets.sigma_rad * abs(self._us_per_rad)
        voltage = self._filter.voltages.update(solution) * np.exp(1j * readings.common_rad[-1])
        if (reference := settings.reference) is not None:
            voltage, shift_us = voltage / turn[-1, reference], clocks.excursion_us[reference]
            # If its clock does not fit, the others disagree with it, and not it with them.
            if reference in solution.relaxations.subjects("clock") and np.isfinite(offset_us[reference]):
                voltage = voltage * np.exp(1j * offsets.angle_rad[reference])
                shift_us, sigma_us = offset_us[reference], np.hypot(sigma_us, sigma_us[reference])
            offset_us = offset_us - shift_us
            offset_us[reference] = sigma_us[reference] = 0.0
        shared = readings.common_variance
        if not settings.slack_known:
            shared += _shared_variance(clocks, settings, window.time_s[-1], self._nominal_hz)
        magnitude, angle = np.full((2, len(voltage)), np.nan)
        if sigmas:  # they cost more than the rest
            magnitude, angle = np.sqrt(
                self._filter.relative_variance(window.second, offsets.angle_variance + shared)
            )
        found = Voltages(
            voltage, magnitude * np.abs(voltage), angle, offset_us, sigma_us, self._report(), readings
        )
        self._latest = window.second, found
        if not settings.slack_known:
            self._last_update = LastUpdate(
                window.time_s, of_channels, readings, self._filter.circuit.is_voltage
            )
        return found

    def _judged(self, second: int, solution: Solution, clocks: ClockReport, skew_us2: Reals) -> Offsets:
        response, given_up = self._filter.clock_response(solution), solution.relaxations
        scores, of_skew = (
            solution.fit.scores[self._filter.circuit.causes.clocks],
            skew_us2 / self._us_per_rad**2,
        )
        freed = np.isin(np.arange(len(scores)), list(given_up.subjects("clock")))
        offsets = offsets_of(response, scores, of_skew, self._has_offset, freed, self._settings.reference)
        holds = fits(solution) and not given_up.inflation
        self._offset_test.add(
            second,
            solution,
            offsets,
            self._filter.rivals,
            locked=clocks.excursion_sigma_us == 0,
            holds=holds and not self._filter.log.model_changed,
        )
        self._instruments = given_up.instruments.voltage_factor, given_up.instruments.current_factor
        has_skew = np.isfinite(clocks.skew_ppm + offsets.angle_rad)
        self.history.add(
            second, solution, response, np.where(has_skew, clocks.excursion_us, np.nan), skew_us2
        )
        self.history.changed_s = self._filter.changed_s
        return offsets

    def interim(self, window: Window) -> Phasors | None:
        """Each frame's voltages with no update, if the window is quiet and the model still fits."""
        if (
            self._last_update is None
            or self._latest is None
            or (readings := self._latest[1].readings) is None
        ):
            return None
        change = self._last_update.change(window.time_s, self._phasors(window))
        if change is None or not self._filter.would_fit(window.second, change.sizes[0]):
            return None
        turn = change.turn * np.exp(-1j * readings.common_rad[-1])
        return np.asarray(
            self._filter.course(change.sizes, change.shapes) * np.outer(turn, self._latest[1].voltage_pu)
        )

    def _phasors(self, window: Window) -> Phasors:
        assert window.phasors is not None
        return np.hstack([window.voltage_pu, window.phasors]).take(self._columns, axis=1)

    def course(self, found: Voltages, frames: int) -> Phasors:
        if (readings := found.readings) is None:
            return np.tile(found.voltage_pu, (frames, 1))
        shared = np.exp(1j * (readings.common_rad - readings.common_rad[-1]))[:, None]
        own = 1.0 if readings.course is None else self._filter.course(readings.course / readings.at_end - 1)
        return np.asarray(found.voltage_pu * (own * shared))

    def _report(self) -> GridReport:
        """A channel's index becomes its column among the PMUs' voltages and the phasors, side by side."""
        misfits = [
            replace(each, index=int(self._columns[each.index]))
            if each.index is not None and each.kind in ("reversed", "current", "voltage")
            else each
            for each in self._filter.log.misfits
        ]
        return GridReport(
            misfits=tuple(misfits),
            offset_events=tuple(self._offset_test.events),
            doubted=self._offset_test.doubted,
            unbounded=self._offset_test.unbounded,
            instrument_factors=self._instruments,
        )

    def _source_rad(self, window: Window) -> Reals | None:
        if not self._settings.slack_known or self._settings.frequency_hz is None:
            return None
        cycles_s = self._settings.frequency_hz - self._nominal_hz
        return (
            2
            * np.pi
            * (cycles_s * (window.second - (self._first_second or 0)) % 1 + cycles_s * window.time_s)
        )

    def _without_frames(self, second: int) -> Voltages:
        """The magnitudes last a while. The common angle is lost at once, unless the source is known."""
        prior, unknown = self._filter.circuit.prior, np.full(len(self._has_offset), np.nan)
        report = self._report()
        if self._latest is None:
            magnitude, angle = np.sqrt(prior.variance).reshape(2, -1)
            found = Voltages(prior.voltage_pu, magnitude, angle, unknown, unknown, report)
        else:
            walk = (second - self._latest[0]) * MAGNITUDE_WALK_PU**2
            found = replace(self._latest[1], report=report, readings=None)
            found = replace(found, magnitude_sigma_pu=np.sqrt(found.magnitude_sigma_pu**2 + walk))
        if self._settings.slack_known and self._settings.frequency_hz == self._nominal_hz:
            return found
        return replace(
            found, voltage_pu=found.voltage_pu * math.nan, angle_sigma_rad=found.angle_sigma_rad * math.nan
        )

    def _as_in_the_paper(self, window: Window) -> Voltages:
        """Each second stands alone, and its offset and skew share what the grid says of their sum."""
        settings, scale = self._settings, self._us_per_rad
        assert settings.fixed_noise is not None
        source_rad = self._source_rad(window)
        voltage = (
            window.voltage_pu
            * np.exp(-1j * (0 * window.time_s if source_rad is None else source_rad))[:, None]
        )
        at_pmus = self._filter.expected[: len(self._has_offset)]
        noise = settings.fixed_noise
        readings, skew, of_skew = paper_readings(
            window.time_s, voltage, at_pmus, noise, settings.skew_sigma_ppm / abs(scale)
        )
        of_offset, lever = (settings.offset_sigma_us / scale) ** 2, readings.instant_s * of_skew
        solution = self._filter.update(window.second, readings, of_offset + readings.instant_s * lever)
        score = solution.fit.scores[self._filter.circuit.causes.clocks]
        information = self._filter.clock_response(solution).information
        heard = np.where(np.isfinite(readings.at_end), scale, np.nan)
        turn = np.exp(1j * source_rad[-1]) if source_rad is not None and len(source_rad) else 1.0
        voltage = self._filter.voltages.update(solution) * turn
        magnitude, angle = np.sqrt(self._filter.relative_variance(window.second))
        return Voltages(
            voltage_pu=voltage,
            magnitude_sigma_pu=magnitude * np.abs(voltage),
            angle_sigma_rad=angle,
            offset_us=of_offset * score * heard,
            offset_sigma_us=np.sqrt(of_offset - of_offset**2 * information) * np.abs(heard),
            skew=((skew + lever * score) * heard, np.sqrt(of_skew - lever**2 * information) * np.abs(heard)),
        )
