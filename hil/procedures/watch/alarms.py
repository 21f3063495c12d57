"""One PMU's plain alarms: frequency, voltage, loss and latency, each against a limit."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.procedures.watch.events import Announcement, dated
from hil.procedures.watch.feed import Delivery
from hil.procedures.watch.settings import WatchSettings
from hil.sources.streams.samples import Samples
from pmu_emulator.timing import NS_PER_S

ALARMS = {  # the unit, and the words for a size
    "frequency": ("Hz", "its frequency is {:+.2f} Hz from nominal"),
    "voltage": ("%", "its voltage is {:+.0f} % from its usual value"),
    "loss": ("%", "it has lost {:.0f} % of its last frames"),
    "latency": ("ms", "its frames come {:.0f} ms after their timestamps"),
}
_RAISED_AFTER_S = 1.0  # so that a short circuit, or one held packet, is no alarm
_LOWERED_AFTER_S, _LOWERED_SHARE = 5.0, 0.9  # so that a value near its limit makes one alarm
_LEARNED_S = 5.0  # of which the median is the usual voltage
_ENERGISED = 2.0  # times the usual voltage, which was then that of a line switched off
_LOSS_SPAN_S, _FEWEST_DUE = 10.0, 100  # loss is over this time, or this many frames if they take longer
_LONGEST_LOSS_S = 3.0  # a longer gap is a silence, which has its own event
_STAMP_JUMP_S = 0.5  # by which the stamps gain on the arrivals, where no frame was lost

Reals = NDArray[np.float64]


class Alarms:
    """`raised` has the start of each alarm that lasts."""

    def __init__(self, station: str, settings: WatchSettings, facts: Mapping[str, Any]) -> None:
        self._station = station
        self._limits = replace(settings.limits, latency=0) if settings.ignore_host_clock else settings.limits
        raised = facts.get("raised", {})
        self.raised: dict[str, float] = {it: raised[it] for it in raised if getattr(self._limits, it, 0)}
        self._usual_volts: float | None = facts.get("usual_volts")
        self._first_volts: list[tuple[float, float]] = []
        self._changing: dict[str, tuple[float, float]] = {}  # since when it has been on the other side
        self._counts = deque[tuple[float, int, int]]()  # a block's time, its frames due, and those that came
        self._due = self._came = 0
        self._last_ns: tuple[int, int] | None = None  # the latest stamp, and its arrival

    def facts(self) -> dict[str, Any]:
        return {"raised": self.raised, "usual_volts": self._usual_volts}

    def add(
        self, delivery: Delivery, samples: Samples, volts: Reals, off_hz: Reals, latency_s: float
    ) -> list[Announcement]:
        """`volts` and `off_hz`, the frequency less nominal, are NaN where a frame is not usable."""
        of_voltage = self._voltage_percent(delivery.elapsed_s, _median(volts))
        sizes = {
            "frequency": math.nan if of_voltage < -100 / _ENERGISED else _median(off_hz),  # as of a dead line
            "voltage": of_voltage,
            "loss": self._loss_percent(delivery.elapsed_s, samples),
            "latency": max(1e3 * latency_s, 0.0),
        }
        return [each for kind, size in sizes.items() for each in self._compare(delivery, kind, size)]

    def _compare(self, delivery: Delivery, kind: str, size: float) -> Iterator[Announcement]:
        limit, is_raised = getattr(self._limits, kind), kind in self.raised
        if not limit or math.isnan(size):
            return
        if (abs(size) > limit * (_LOWERED_SHARE if is_raised else 1)) == is_raised:
            self._changing.pop(kind, None)
            return
        since_s, utc_s = self._changing.setdefault(kind, (delivery.elapsed_s, delivery.utc_s))
        if delivery.elapsed_s - since_s < (_LOWERED_AFTER_S if is_raised else _RAISED_AFTER_S):
            return
        del self._changing[kind]
        unit, words = ALARMS[kind]
        if is_raised:
            start_s = self.raised.pop(kind)
            text = f"its {kind} is within the limit again, after an alarm since {dated(start_s)}"
            yield Announcement(delivery.utc_s, self._station, kind, "info", text, start_s, utc_s)
        else:
            self.raised[kind], text = utc_s, f"{words.format(size)}; the limit is {limit:g} {unit}"
            yield Announcement(
                delivery.utc_s, self._station, kind, "warning", text, utc_s, None, round(size, 3), unit
            )

    def _voltage_percent(self, elapsed_s: float, volts: float) -> float:
        """No rating is known, so it is against the voltage of its first seconds."""
        if self._usual_volts is None or volts > _ENERGISED * self._usual_volts:
            if volts > 0:
                self._first_volts.append((elapsed_s, volts))
                if elapsed_s - self._first_volts[0][0] >= _LEARNED_S:
                    self._usual_volts = _median(np.array(self._first_volts)[:, 1])
            return math.nan
        self._first_volts.clear()
        return 100 * (volts / self._usual_volts - 1)

    def _loss_percent(self, elapsed_s: float, samples: Samples) -> float:
        if not (rate := samples.station.rate):
            return math.nan
        arrival_ns = samples.time_ns if samples.arrival_ns is None else samples.arrival_ns
        before, self._last_ns = self._last_ns, (int(samples.continuous_ns[-1]), int(arrival_ns[-1]))
        if before is None:
            return math.nan
        span_s, waited_s = ((now - then) / NS_PER_S for now, then in zip(self._last_ns, before, strict=True))
        missing_s = span_s - len(samples) / rate
        if abs(missing_s) > _LONGEST_LOSS_S or abs(span_s - waited_s) > _STAMP_JUMP_S < abs(missing_s):
            return math.nan
        self._counts.append((elapsed_s, due := round(span_s * rate), len(samples)))
        self._due, self._came = self._due + due, self._came + len(samples)
        while (
            self._counts[0][0] < elapsed_s - _LOSS_SPAN_S and self._came - self._counts[0][2] >= _FEWEST_DUE
        ):
            _, due, came = self._counts.popleft()
            self._due, self._came = self._due - due, self._came - came
        return 100 * max(1 - self._came / self._due, 0) if self._due >= _FEWEST_DUE else math.nan


def _median(values: Reals) -> float:
    known = sorted(each for each in values.tolist() if not math.isnan(each))
    return float(known[len(known) // 2]) if known else math.nan
