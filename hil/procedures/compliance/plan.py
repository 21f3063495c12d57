"""Which signals each test plays, and which reports it judges."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from hil.bench.interface import Mode, Setup
from hil.bench.signal import Modulation, Ramp, Signal, Step, Tone, Unbalance
from hil.procedures.compliance.editions import Edition, HarmonicPhase

STEP_RUNS = 10
LATENCY_REPORTS = 1000
VERNIER_HZ = 0.73  # off nominal, to show a clock that is wrong by whole cycles or whole seconds
# Where grids run, and a dead band would hide. The nearest is just beyond the limit of FE.
_NEAR_NOMINAL_HZ = (-0.04, -0.02, -0.006, 0.006, 0.02, 0.04)
_POINT_S = 5
_CLOCK_S = 10
_HOLDOVER_S = 70  # lost sync must be flagged within a minute
_LEAP_S = 6  # on each side of the leap second
_TAIL_S = 1  # for the second half of the last window, and its latency
# M class rejects the 4th least; at 16 samples a cycle, the 15th and 17th alias onto the fundamental.
_WORST_HARMONICS = (2, 3, 4, 5, 7, 15, 17, 50)
# No input is above its rated value, so any bench that can play the rated signal can play these.
_UNBALANCES = {
    "currents lagging by 30°": Unbalance((1, 1, 1, 1, 1, 1), (0, 0, 0, -30, -30, -30)),
    "reversed power": Unbalance((1, 1, 1, 1, 1, 1), (0, 0, 0, 150, 150, 150)),
    "unequal phases": Unbalance((1, 0.9, 0.8, 0.5, 1, 0.7), (0, -6, 4, -20, -45, -70)),
}


@dataclass(frozen=True)
class Point:
    """One signal. Reports are numbered from its t = 0, and those from `first` to `last` must all come.

    Later ones are judged too, as long as their windows lie within the signal.
    """

    test: str
    label: str
    swept: float
    signal: Signal
    first: int
    last: int
    series: str = ""
    antenna_off_s: tuple[int, int] | None = None
    worst_case: bool = False
    leap_at_s: int | None = None


def settling_s(mode: Mode) -> float:
    """Longer than any response time that the standard allows."""
    return 14 * mode.interval_s + 0.1


def is_near_nominal(point: Point) -> bool:
    return point.test == "frequency" and round(point.swept - point.signal.nominal_hz, 6) in _NEAR_NOMINAL_HZ


def _grid(start: float, stop: float, step: float) -> list[float]:
    count = math.floor((stop - start) / step + 1e-9)
    return [round(start + index * step, 6) for index in range(count + 1)]


class Planner:
    """Makes the points of the test named `test`. Each public method is one test's plan."""

    def __init__(
        self, test: str, mode: Mode, setup: Setup, edition: Edition, harmonic_phase: HarmonicPhase
    ) -> None:
        self._nominal_hz, self._rate, self._is_m = mode.nominal_hz, mode.rate, mode.pmu_class == "M"
        self._test, self._edition, self._harmonic_phase = test, edition, harmonic_phase
        self._response_s = math.ceil(settling_s(mode))
        self._excluded_reports = round((7 if self._is_m else 2) * mode.interval_s * mode.rate)
        self._lead_s = self._response_s + setup.settle_s
        self._range_hz = min(mode.rate / 5, 5) if self._is_m else 2
        self._rated = Signal(
            mode.nominal_hz, mode.nominal_hz, setup.rated_voltage_v, setup.rated_current_a, 0
        )

    def _point(self, label: str, swept: float, signal: Signal, worst: bool, seconds: int = _POINT_S) -> Point:
        signal = replace(signal, duration_s=self._lead_s + seconds + _TAIL_S)
        first = self._lead_s * self._rate
        return Point(
            self._test, label, swept, signal, first, first + seconds * self._rate - 1, worst_case=worst
        )

    def frequency(self) -> Iterator[Point]:
        frequencies = _grid(self._nominal_hz - self._range_hz, self._nominal_hz + self._range_hz, 0.1)
        near = [round(self._nominal_hz + off_hz, 6) for off_hz in _NEAR_NOMINAL_HZ]
        for hz in sorted(frequencies + near):
            worst = hz in (frequencies[0], self._nominal_hz, near[-2], frequencies[-1])
            yield self._point(f"{hz:g} Hz", hz, replace(self._rated, frequency_hz=hz), worst)

    def voltage(self) -> Iterator[Point]:
        lowest = 10 if self._is_m else 80
        for percent in range(lowest, 121, 10):
            signal = replace(self._rated, voltage_v=self._rated.voltage_v * percent / 100)
            yield self._point(f"{percent} %", percent, signal, percent in (lowest, 120))

    def current(self) -> Iterator[Point]:
        for percent in range(10, 201, 10):
            signal = replace(self._rated, current_a=self._rated.current_a * percent / 100)
            yield self._point(f"{percent} %", percent, signal, percent in (10, 200))

    def phase(self) -> Iterator[Point]:
        for degrees in range(-180, 181, 30):
            signal = replace(self._rated, angle_rad=math.radians(degrees))
            yield self._point(f"{degrees}°", degrees, signal, degrees in (-90, 180))

    def harmonics(self) -> Iterator[Point]:
        for order in range(2, 51):
            # "cosine" lines up the peaks, and "sine" the rising zero crossings.
            angle_rad = (order - 1) % 4 * math.pi / 2 if self._harmonic_phase == "sine" else 0.0
            tone = Tone(order * self._nominal_hz, 0.1 if self._is_m else 0.01, order, angle_rad)
            signal = replace(self._rated, change=tone)
            yield self._point(f"harmonic {order}", order, signal, order in _WORST_HARMONICS)

    def out_of_band(self) -> Iterator[Point]:
        below, above = self._nominal_hz - self._rate / 2, self._nominal_hz + self._rate / 2
        # The filter's skirt is steepest at the edges of the band, so the grid is finer there.
        near = _grid(below - 0.4, below, 0.1) + _grid(above, above + 0.4, 0.1)
        interferers = sorted({*near, *_grid(10, below, 0.5), *_grid(above, 2 * self._nominal_hz, 0.5)})
        interferers = [tone_hz for tone_hz in interferers if 10 <= tone_hz <= 2 * self._nominal_hz]
        for hz in (self._nominal_hz + side * min(self._rate / 20, 5) for side in (-1, 0, 1)):
            for tone_hz in interferers:
                signal = replace(self._rated, frequency_hz=hz, change=Tone(tone_hz, 0.1))
                worst = tone_hz in (10, below, above, 2 * self._nominal_hz)
                point = self._point(f"{tone_hz:g} Hz on {hz:g} Hz", tone_hz, signal, worst)
                yield replace(point, series=f"on {hz:g} Hz")

    def modulation(self, depth: float = 0.0, angle_rad: float = 0.0) -> Iterator[Point]:
        frequencies = _grid(0.1, min(self._rate / 5, 5) if self._is_m else min(self._rate / 10, 2), 0.1)
        for hz in frequencies:
            signal = replace(self._rated, change=Modulation(hz, depth, angle_rad))
            seconds = max(_POINT_S, math.ceil(2 / hz - 1e-9))
            yield self._point(f"{hz:g} Hz", hz, signal, hz == frequencies[-1], seconds)

    def ramp(self) -> Iterator[Point]:
        reports = 2 * math.floor(self._range_hz * self._rate + 1e-9)  # whole reports, at 1 Hz/s
        length_s = reports / self._rate
        excluded = self._excluded_reports + (0 if self._edition.judges_edge_of_ramp else 1)
        for rate_hz_s in (1.0, -1.0):
            ramp = Ramp(rate_hz_s, self._lead_s, self._lead_s + length_s)
            signal = replace(
                self._rated, frequency_hz=self._nominal_hz - rate_hz_s * length_s / 2, change=ramp
            )
            label = f"{rate_hz_s:+g} Hz/s"
            point = self._point(label, rate_hz_s, signal, True, math.ceil(length_s))
            yield replace(
                point, first=point.first + excluded, last=point.first + reports - excluded, series=label
            )

    def magnitude_step(self) -> Iterator[Point]:
        yield from self._step("+10 %", 0.1, 0.0, worst=False)
        yield from self._step("-10 %", -0.1, 0.0, worst=True)  # 1 % TVE is a smaller share of a step down

    def phase_step(self) -> Iterator[Point]:
        yield from self._step("+10°", 0.0, math.pi / 18, worst=True)
        yield from self._step("-10°", 0.0, -math.pi / 18, worst=False)

    def _step(self, series: str, ratio: float, angle_rad: float, worst: bool) -> Iterator[Point]:
        for run in range(STEP_RUNS):
            at_s = self._lead_s + self._response_s + run / (STEP_RUNS * self._rate)
            signal = replace(self._rated, change=Step(at_s, ratio, angle_rad))
            point = self._point(f"{series}, run {run + 1}", run, signal, worst, 2 * self._response_s)
            yield replace(point, series=series)

    def latency(self) -> Iterator[Point]:
        seconds = math.ceil(LATENCY_REPORTS / self._rate)
        yield self._point("the rated signal", 0, self._rated, True, seconds)

    def clock(self) -> Iterator[Point]:
        yield self._point("the rated signal", 0, self._rated, True, _CLOCK_S)
        vernier = replace(self._rated, frequency_hz=self._nominal_hz + VERNIER_HZ)
        yield self._point(f"{vernier.frequency_hz:g} Hz", VERNIER_HZ, vernier, True)

    def unbalance(self) -> Iterator[Point]:
        for number, (label, unbalance) in enumerate(_UNBALANCES.items(), start=1):
            yield self._point(label, number, replace(self._rated, unbalance=unbalance), True)

    def leap_second(self) -> Iterator[Point]:
        vernier = replace(self._rated, frequency_hz=self._nominal_hz + VERNIER_HZ)
        point = self._point(f"{vernier.frequency_hz:g} Hz", VERNIER_HZ, vernier, True, 2 * _LEAP_S)
        yield replace(point, leap_at_s=self._lead_s + _LEAP_S)

    def holdover(self) -> Iterator[Point]:
        point = self._point("the rated signal", 0, self._rated, True, _POINT_S + _HOLDOVER_S)
        yield replace(point, antenna_off_s=(self._lead_s + _POINT_S, point.signal.duration_s))
