"""One window in, one estimate out: first the clocks, then the grid with the clocks taken out."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import cache
from typing import Literal

import numpy as np
from threadpoolctl import ThreadpoolController

from estimator.field.clocks.memory import Memory, memory_of, recall
from estimator.field.clocks.tracker import ClockTracker
from estimator.field.measurement import Measurement
from estimator.field.outcome import ClockReport, FieldEstimate
from estimator.field.settings import FieldSettings
from estimator.field.statistics import Mask, Phasors
from estimator.field.thresholds import LEAST_SECONDS
from estimator.field.voltages import GridVoltages, OwnVoltages, Voltages
from estimator.interface import Window
from estimator.prior import GridPrior

# The pace of `track` while nothing happens.
_EARLY_WINDOWS = 5  # that are all taken in whole, while the noise and the skews are learned
_WINDOWS_TO_JUDGE = 15  # in which a drift of 1 µs/s stays within the 1 % budget
_WINDOWS_TO_UPDATE = 4 * _WINDOWS_TO_JUDGE  # with the latest skews


@cache
def _linear_algebra() -> ThreadpoolController:
    """numpy and scipy each keep a pool of threads. Used in turn on small matrices, the two only contend."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _arithmetic() -> Iterator[None]:
    with (
        _linear_algebra().limit(limits=1),
        np.errstate(invalid="ignore", divide="ignore"),
    ):  # NaN is "missing"
        yield


class FieldEstimator:
    """Estimates every bus's voltage and every PMU's clock, on real grids and real PMUs.

    Args:
        prior: The grid's linear model and the doubt of its loads, as from `grid.prior()`. None is no grid.
        buses: The bus index of each PMU.
        nominal_hz: The grid's nominal frequency.
        settings: What it may assume. None takes the defaults.
        channels: What each column of `Window.phasors` measures. A PMU that has no voltage with weights
            among them is placed in the grid by its column of `Window.voltage_pu`.

    Raises:
        ValueError: There is no PMU, or the settings or the channels name one that there is not.
    """

    def __init__(
        self,
        prior: GridPrior | None,
        buses: Sequence[int],
        nominal_hz: float,
        settings: FieldSettings | None = None,
        *,
        channels: Sequence[Measurement] = (),
    ) -> None:
        self._settings = settings = settings or FieldSettings()
        if not (pmus := len(buses)):
            raise ValueError("there must be at least one PMU")
        if settings.reference is not None and not 0 <= settings.reference < pmus:
            raise ValueError(f"the reference must be the index of one of the {pmus} PMUs")
        named = [*(each.pmu for each in channels), *(pmu for group in settings.same_clock for pmu in group)]
        if not all(0 <= pmu < pmus for pmu in named):
            raise ValueError(f"channels and same_clock must give indices of the {pmus} PMUs")
        self._pmus, self._channels = pmus, len(channels)
        self._clocks = ClockTracker(pmus, tuple(channels), nominal_hz, settings)
        self._voltages: GridVoltages | OwnVoltages = OwnVoltages(pmus, nominal_hz, settings)
        if prior is not None:
            self._voltages = GridVoltages(prior, buses, channels, nominal_hz, settings)
        self._last_second: int | None = None
        self._windows = self._judged = self._updated = 0  # counts of windows
        self._passed_over = deque[Window](
            maxlen=LEAST_SECONDS - 1
        )  # the latest quiet ones, for the step test

    @classmethod
    def without_grid(
        cls,
        pmu_count: int,
        nominal_hz: float,
        settings: FieldSettings | None = None,
        *,
        channels: Sequence[Measurement] = (),
    ) -> "FieldEstimator":
        """Clocks alone. The voltages are those at the PMUs, in whatever unit they come.

        Args:
            pmu_count: The number of PMUs.
            nominal_hz: The grid's nominal frequency.
            settings: What it may assume. None takes the defaults.
            channels: What each column of `Window.phasors` measures.

        Returns:
            The estimator.

        Raises:
            ValueError: There is no PMU, or the settings or the channels name one that there is not.
        """
        return cls(None, range(pmu_count), nominal_hz, settings, channels=channels)

    def relinearise(self, prior: GridPrior) -> None:
        """The forecast has moved. The clocks keep their history.

        Args:
            prior: The model at the new forecast.

        Raises:
            ValueError: The estimator has no grid.
        """
        if not isinstance(self._voltages, GridVoltages):
            raise ValueError("an estimator without a grid has no forecast")
        self._voltages.relinearise(prior)

    def update(self, window: Window) -> FieldEstimate:
        """Take in a window.

        Args:
            window: The next second's frames.

        Returns:
            The state at its last frame, with a diagnosis of each PMU.

        Raises:
            ValueError: The window is out of order, or has not a column for each PMU and channel.
        """
        with _arithmetic():
            window = self._checked(window)
            found, clocks = self._find_voltages(window, self._judge(window))
            skew_ppm, skew_sigma_ppm = found.skew or self._clocks.relative_skew()
        return FieldEstimate(
            second=window.second,
            time_s=float(window.time_s[-1]) if len(window.time_s) else 0.0,
            voltage_pu=found.voltage_pu,
            magnitude_sigma_pu=found.magnitude_sigma_pu,
            angle_sigma_rad=found.angle_sigma_rad,
            skew_ppm=skew_ppm + 0.0,  # no "-0" for the reference
            skew_sigma_ppm=skew_sigma_ppm,
            offset_us=found.offset_us + 0.0,
            offset_sigma_us=found.offset_sigma_us,
            relative_to=self._relative_to(clocks),
            reference=self._settings.reference,
            frequency_hz=self._settings.frequency_hz,
            clocks=clocks,
            grid=found.report,
        )

    def track(self, window: Window) -> Phasors:
        """In place of `update`, for a state at each frame. While the grid is quiet it is far quicker.

        Args:
            window: The next second's frames.

        Returns:
            Every bus's voltage at each frame, (n, buses), given the whole window.

        Raises:
            ValueError: The window is out of order, or has not a column for each PMU and channel.
        """
        with _arithmetic():
            window = self._checked(window)
            watchful = self._windows <= _EARLY_WINDOWS or self._clocks.has_faults(window)
            voltages = None if watchful else self._voltages.interim(window)
            if voltages is not None and self._windows < self._judged + _WINDOWS_TO_JUDGE:
                self._passed_over.append(deepcopy(window))  # the caller may reuse its arrays
                return voltages
            kept = self._judge(window)
            is_due = self._windows >= self._updated + _WINDOWS_TO_UPDATE or self._clocks.has_faults(window)
            if voltages is not None and not is_due:
                return voltages
            self._updated = self._windows
            found = self._find_voltages(window, kept, sigmas=False)[0]
            return self._voltages.course(found, len(window.time_s))

    def _find_voltages(self, window: Window, kept: Mask, sigmas: bool = True) -> tuple[Voltages, ClockReport]:
        """A grid's model takes no suspected fault on trust, and is then asked about it."""
        clocks = self._clocks.report()
        if not isinstance(self._voltages, GridVoltages):
            return self._voltages.update(window, kept, clocks), clocks
        sigma_us = clocks.excursion_sigma_us.copy()
        sigma_us[self._clocks.unconfirmed] = np.inf
        found = self._voltages.update(window, kept, replace(clocks, excursion_sigma_us=sigma_us), sigmas)
        is_news = self._clocks.ask_model(self._voltages.history, window.second)
        return found, self._clocks.report() if is_news else clocks

    def _judge(self, window: Window) -> Mask:
        """Tests the clocks, and gives the window's frames that are fit to use."""
        while self._passed_over:
            self._clocks.add(self._passed_over.popleft())
        kept, self._judged = self._clocks.add(window), self._windows
        self._clocks.judge()
        return kept

    def _checked(self, window: Window) -> Window:
        """With a column for each channel."""
        if self._last_second is not None and window.second <= self._last_second:
            raise ValueError("windows must come in order")
        frames = len(window.time_s)
        if window.voltage_pu.shape != (frames, self._pmus):
            raise ValueError(f"expected {frames} frames of {self._pmus} PMUs, not {window.voltage_pu.shape}")
        if window.phasors is None or not self._channels:
            window = replace(window, phasors=np.full((frames, self._channels), complex(math.nan, math.nan)))
        elif window.phasors.shape != (frames, self._channels):
            raise ValueError(
                f"expected {frames} frames of {self._channels} channels, not {window.phasors.shape}"
            )
        self._last_second, self._windows = window.second, self._windows + 1
        return window

    def _relative_to(self, clocks: ClockReport) -> Literal["frequency", "reference", "reset"]:
        if self._settings.reference is not None:
            return "reference"
        locked = self._settings.frequency_hz is not None and clocks.frequency_left_s is None
        return "frequency" if locked else "reset"


class ClockEstimator(FieldEstimator):
    """For those who want no voltages, and have no grid. It saves a tenth of the work, and they are NaN."""

    def _find_voltages(self, window: Window, kept: Mask, sigmas: bool = True) -> tuple[Voltages, ClockReport]:
        unknown = np.full(self._pmus, np.nan)
        return Voltages(unknown + 0j, unknown, unknown, unknown, unknown), self._clocks.report()

    def memory(self, pmus: Sequence[str], currents: Sequence[str]) -> Memory:
        """What it has learned, by these names of its PMUs and of its currents."""
        return memory_of(self._clocks, pmus, currents)

    def recall(self, memory: Memory, pmus: Sequence[str], currents: Sequence[str]) -> None:
        """Before the first window: go on from another estimator's memory."""
        with _arithmetic():
            recall(self._clocks, memory, pmus, currents)
