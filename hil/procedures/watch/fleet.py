"""From frames to the pipeline of `clock`, for one fixed set of PMUs."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from estimator.field import FieldEstimate, FieldSettings
from estimator.field.clocks.memory import Memory
from estimator.interface import Window
from hil.diagnosis.channels import plan_without_grid
from hil.diagnosis.resumable import ResumablePipeline
from hil.diagnosis.stamps import StampCheck
from hil.procedures.watch.settings import WatchSettings, find_station
from hil.sources.streams.samples import Samples, Station
from hil.sources.streams.windows import Aligner

_LEAST_BAND_US = 1.0  # a locked clock may be off by this much


class FleetDiagnosis:
    """`absent` are stations that only the memory knows. Give it no frames but those of `stations`."""

    def __init__(
        self,
        stations: Sequence[Station],
        absent: Sequence[str],
        nominal_hz: float,
        settings: WatchSettings,
        one_receiver: bool,
        memory: Memory | None,
    ) -> None:
        self._stations = {station.name: station for station in stations}
        self.names = names = [*self._stations, *absent]

        def columns(wanted: Iterable[str]) -> tuple[int, ...]:
            found = dict.fromkeys(find_station(name, names) for name in wanted)
            return tuple(names.index(name) for name in found if name is not None)

        plan = plan_without_grid(stations, settings.channel)
        assumed = FieldSettings(
            frequency_hz=settings.frequency_hz,
            reference=next(iter(columns([settings.reference] if settings.reference else [])), None),
            same_clock=tuple(group for group in map(columns, settings.same_clock) if len(group) > 1),
        )
        self.aligner = Aligner(
            dict.fromkeys(self._stations, 1.0),
            channel=settings.channel,
            channels=plan.sent,
            wait_s=settings.wait_s,
            one_receiver=one_receiver,
            accept_modified=True,
        )
        self.stamps = StampCheck(
            names, ignore_host_clock=settings.ignore_host_clock, one_receiver=one_receiver
        )
        self.pipeline = ResumablePipeline(names, len(stations), nominal_hz, assumed, plan, self, memory)
        self.history = self.pipeline.history

    def has(self, station: Station) -> bool:
        """With these phasors. The rest of its configuration may change."""
        known = self._stations.get(station.name)
        if known and known is not station and known.channels == station.channels:
            known = self._stations[station.name] = station  # spares the comparison next time
        return known is station

    def windows(self, blocks: Sequence[Samples]) -> Iterator[Window]:
        """Those that one delivery closes.

        The aligner tells the time by the start of the call before the last, so the last frames go in singly.
        """
        for part in (slice(-2), slice(-2, -1), slice(-1, None)):
            yield from self.aligner.add(*filter(len, (each[part] for each in blocks)))

    def left_out(self, name: str) -> int:
        """Its frames that were late, or out of step."""
        return self.aligner.late_frames.get(name, 0) + self.aligner.early_frames.get(name, 0)


def errors_us(estimate: FieldEstimate) -> list[tuple[float, float]]:
    """By PMU, the error that faults have added and its band; NaN where it has no witness.

    The band holds two sigmas, and any movement that was blamed on no fault.
    """
    clocks = estimate.clocks
    unblamed_us = np.abs(clocks.moved_us - clocks.excursion_us) * (clocks.excursion_sigma_us == 0)
    band_us = 2 * clocks.moved_sigma_us + unblamed_us
    for pmu, events in enumerate(clocks.events):
        for rival in {each.rival for each in events if each.rival is not None}:  # either may have moved
            band_us[[pmu, rival]] = np.nan_to_num(band_us[pmu]) + abs(clocks.excursion_us[pmu])
    band_us = np.maximum(band_us, _LEAST_BAND_US)
    pairs = zip(clocks.excursion_us.tolist(), band_us.tolist(), strict=True)
    return [pair if math.isfinite(pair[1]) else (math.nan, math.nan) for pair in pairs]
