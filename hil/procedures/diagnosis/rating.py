"""Catches voltages that cannot be those of their bus: the wrong unit, or line to line."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from estimator.interface import Window
from hil.errors import InputError

_PLAUSIBLE = (0.75, 1.3)  # of the bus's rating
_WINDOWS = 3  # so that a sag at the start is not taken for a unit
_SWAPPED_PU = 0.1  # two swapped phases leave only the unbalance as their positive sequence
_LINE = "it is line to line: give --line-to-line"
_CAUSES = {
    math.sqrt(3): f"about √3 times too large; if {_LINE}",
    1 / math.sqrt(3): "about √3 times too small; if it was line to neutral already, leave out --line-to-line",
    1e3: "about 1000 times too large; if it is in volts, mend its header or give --voltage-unit V",
    1e-3: "about 1000 times too small; if it is in kV, mend its header or give --voltage-unit kV",
    math.sqrt(3) * 1e3: f"about 1000 × √3 times too large; check --voltage-unit, and if {_LINE}",
    math.sqrt(3) * 1e-3: f"about 1000 / √3 times too small; check --voltage-unit, and if {_LINE}",
}


class RatingCheck:
    """`line_to_line` has the PMUs whose voltages are named so, each with its columns of `Window.phasors`."""

    def __init__(
        self,
        stations: Sequence[str],
        buses: Sequence[int | str],
        base_volts: Sequence[float],
        line_to_line: Mapping[int, list[int]],
    ) -> None:
        self._stations, self._buses, self._base_volts = stations, buses, base_volts
        self._doubtful: dict[int, list[float]] = {pmu: [] for pmu in range(len(stations))}
        self._line_to_line, self._undivided = line_to_line, list[int]()

    def checked(self, windows: Iterable[Window]) -> Iterator[Window]:
        """Line to neutral. Those in doubt are held back, so that no work is spent on a wrong unit."""
        held: list[Window] = []
        for window in windows:
            self._add(window)
            held.append(window)
            if len(held) >= _WINDOWS or not any(self._doubtful.values()):
                yield from map(self._divided, held)
                held = []
        self._finish()
        yield from map(self._divided, held)

    def _divided(self, window: Window) -> Window:
        if not self._undivided or window.phasors is None:
            return window
        voltage, phasors = window.voltage_pu.copy(), window.phasors.copy()
        voltage[:, self._undivided] /= math.sqrt(3)
        phasors[:, [column for pmu in self._undivided for column in self._line_to_line[pmu]]] /= math.sqrt(3)
        return replace(window, voltage_pu=voltage, phasors=phasors)

    def _add(self, window: Window) -> None:
        for pmu, seen in list(self._doubtful.items()):
            magnitudes = np.abs(window.voltage_pu[np.isfinite(window.voltage_pu[:, pmu]), pmu])
            if len(magnitudes):
                seen.append(float(np.median(magnitudes)))
                if _PLAUSIBLE[0] < seen[-1] < _PLAUSIBLE[1]:
                    del self._doubtful[pmu]
                elif pmu in self._line_to_line and _PLAUSIBLE[0] < seen[-1] / math.sqrt(3) < _PLAUSIBLE[1]:
                    del self._doubtful[pmu]
                    self._undivided.append(pmu)
                elif len(seen) >= _WINDOWS:
                    raise self._refusal(pmu, seen[-1])

    def _finish(self) -> None:
        for pmu, seen in self._doubtful.items():
            if seen:
                raise self._refusal(pmu, seen[-1])

    def _refusal(self, pmu: int, voltage_pu: float) -> InputError:
        near = (cause for factor, cause in _CAUSES.items() if 0.8 < voltage_pu / factor < 1.2)
        order = ", and the order of its phases" if voltage_pu < _SWAPPED_PU else ""
        cause = next(
            near, f"{voltage_pu:.3g} times that; check the bus, the channel and the transformer ratio{order}"
        )
        base = self._base_volts[pmu]
        return InputError(
            f"{self._stations[pmu]} reads {voltage_pu * base:.6g} V where bus {self._buses[pmu]} is rated "
            f"{base:.6g} V line to neutral: {cause}"
        )
