"""The diagnosis of `clock`, kept up to date for one fixed set of PMUs."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from estimator.field import FieldSettings
from estimator.interface import Window
from hil.diagnosis.channels import plan_without_grid
from hil.diagnosis.pipeline import Pipeline
from hil.diagnosis.stamps import StampCheck
from hil.sources.streams.samples import Samples, Station
from hil.sources.streams.windows import Aligner

_LEAST_BAND_US = 1.0  # a locked clock may be off by this much


@dataclass(frozen=True)
class WatchSettings:
    """The options of `clock`. A station that they name may come later, or never."""

    frequency_hz: float | None = None
    reference: str | None = None
    channel: str | None = None
    same_clock: Sequence[Sequence[str]] = ()
    ignore_host_clock: bool = False
    wait_s: float = 0.5


def find_station(name: str, stations: Sequence[str]) -> str | None:
    """Letter case matters only where it tells two stations apart."""
    alike = [each for each in stations if each.casefold() == name.strip().casefold()]
    return name if name in stations else alike[0] if len(alike) == 1 else None


class FleetDiagnosis:
    """Frames of any other station, or of one that has since changed its configuration, are ignored."""

    def __init__(
        self, stations: Sequence[Station], nominal_hz: float, settings: WatchSettings, one_receiver: bool
    ) -> None:
        self._stations = {station.name: station for station in stations}
        names = list(self._stations)

        def columns(wanted: Iterable[str]) -> tuple[int, ...]:
            found = dict.fromkeys(find_station(name, names) for name in wanted)
            return tuple(names.index(name) for name in found if name is not None)

        self._plan = plan = plan_without_grid(stations, settings.channel)
        assumed = FieldSettings(
            frequency_hz=settings.frequency_hz,
            reference=next(iter(columns([settings.reference] if settings.reference else [])), None),
            same_clock=tuple(group for group in map(columns, settings.same_clock) if len(group) > 1),
        )
        self.aligner = Aligner(
            dict.fromkeys(names, 1.0),
            channel=settings.channel,
            channels=plan.sent,
            wait_s=settings.wait_s,
            one_receiver=one_receiver,
            accept_modified=True,
        )
        self.stamps = StampCheck(
            names, ignore_host_clock=settings.ignore_host_clock, one_receiver=one_receiver
        )
        self._pipeline = Pipeline(names, nominal_hz, assumed, plan, self)
        self.history = self._pipeline.history
        self.windows = 0

    def has(self, station: Station) -> bool:
        known = self._stations.get(station.name)
        if known is not station and known == station:  # spares the comparison next time
            known = self._stations[station.name] = station
        return known is station

    def add(self, blocks: Sequence[Samples], joined: Sequence[Samples]) -> None:
        """`joined` has the same frames in fewer blocks, which cost less but would close windows later."""
        for samples in joined:
            if self.has(samples.station):
                self.stamps.add(samples)
        for samples in blocks:
            if self.has(samples.station):
                self._estimate(self.aligner.add(samples))

    def finish(self) -> None:
        self._estimate(self.aligner.finish())

    def errors_us(self) -> dict[str, tuple[float, float]]:
        """By station, the error that faults have added and its band; NaN where it has no witness.

        The band holds two sigmas, and any movement that was blamed on no fault.
        """
        if (last := self.history.last) is None:
            return dict.fromkeys(self._stations, (math.nan, math.nan))
        clocks = last.clocks
        band_us = 2 * clocks.moved_sigma_us + np.abs(clocks.moved_us - clocks.excursion_us) * (
            clocks.excursion_sigma_us == 0
        )
        for pmu, events in enumerate(clocks.events):
            for rival in {each.rival for each in events if each.rival is not None}:  # either may have moved
                band_us[[pmu, rival]] = np.nan_to_num(band_us[pmu]) + abs(clocks.excursion_us[pmu])
        band_us = np.maximum(band_us, _LEAST_BAND_US)
        known = np.isfinite(band_us)
        pairs = np.where(known, [clocks.excursion_us, band_us], np.nan).T.tolist()
        return {name: (error, band) for name, (error, band) in zip(self._stations, pairs, strict=True)}

    def _estimate(self, windows: Iterable[Window]) -> None:
        for window in map(self._plan.completed, windows):
            self._pipeline.update(window)
            self.windows += 1
