"""A snapshot as Prometheus metrics, in that system's base units."""

import math
from collections.abc import Callable, Iterator
from itertools import product

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from hil.diagnosis.kinds import FAULTS
from hil.procedures.watch.alarms import ALARMS
from hil.procedures.watch.events import ITSELF, SEVERITIES
from hil.procedures.watch.snapshot import PmuRow, Snapshot

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# A name that ends in _total is a counter.
_OF_EACH_PMU: dict[str, tuple[str, Callable[[PmuRow], float]]] = {
    "pmu_up": ("1 while frames come.", lambda row: row.sending),
    "pmu_locked": ("1 while it claims a locked clock.", lambda row: row.locked if row.sending else math.nan),
    "pmu_data_valid": ("1 while its data is usable.", lambda row: row.valid if row.sending else math.nan),
    "pmu_frequency_hertz": ("Of the latest frame.", lambda row: row.frequency_hz),
    "pmu_voltage_volts": ("Of the latest frame, RMS, line to neutral.", lambda row: row.volts),
    "pmu_latency_seconds": ("Median of arrival less timestamp, lately.", lambda row: row.latency_ms / 1e3),
    "pmu_frames_received_total": ("Without duplicates.", lambda row: row.frames_received),
    "pmu_frames_lost_total": ("Missing between its first stamp and its last.", lambda row: row.frames_lost),
    "pmu_clock_error_seconds": ("Added by faults; positive is ahead.", lambda row: row.clock_error_us / 1e6),
    "pmu_clock_error_band_seconds": ("Half the width of its band.", lambda row: row.clock_band_us / 1e6),
    "pmu_clock_skew_ratio": ("Positive runs fast.", lambda row: row.skew_ppm / 1e6),
    "pmu_clock_skew_sigma_ratio": ("One sigma of the skew.", lambda row: row.skew_sigma_ppm / 1e6),
    "pmu_fault": ("1 once a fault has been diagnosed. 0 is not a pass.", lambda row: row.status in FAULTS),
    "pmu_fault_now": ("1 while a fault lasts, or the error that it left.", lambda row: row.fault_now),
    "pmu_judged_seconds_total": ("In which it was sound or faulty.", lambda row: row.judged_s),
}


def metrics_text(snapshot: Snapshot) -> bytes:
    """A figure that is not known is left out."""
    registry = CollectorRegistry()
    registry.register(_SnapshotCollector(snapshot))
    return generate_latest(registry)


class _SnapshotCollector(Collector):
    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterator[Metric]:
        snapshot = self._snapshot
        for name, (meaning, value_of) in _OF_EACH_PMU.items():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(name, meaning, labels=["station"])
            for row in snapshot.pmus:
                if math.isfinite(value := value_of(row)):
                    family.add_metric([row.station], value)
            yield family
        status = GaugeMetricFamily("pmu_status", "1 for its diagnosis.", labels=["station", "status"])
        for row in snapshot.pmus:
            status.add_metric([row.station, row.status], 1)
        events = CounterMetricFamily(
            "pmu_events", "Events announced.", labels=["station", "kind", "severity"]
        )
        for labels, count in (_no_events(snapshot) | dict(snapshot.event_counts)).items():
            events.add_metric(labels, count)
        alarms = GaugeMetricFamily("pmu_alarm", "1 while it is beyond a limit.", labels=["station", "alarm"])
        for row, alarm in product(snapshot.pmus, ALARMS):
            alarms.add_metric([row.station, alarm], alarm in row.alarms)
        problems = GaugeMetricFamily(
            "pmu_watch_problems", "Of its own, such as a full disk.", len(snapshot.problems)
        )
        sources = GaugeMetricFamily(
            "pmu_source_up", "0 while a live source gives no data.", labels=["source"]
        )
        for url, complaint in snapshot.complaints.items():
            sources.add_metric([url], complaint is None)
        updated = GaugeMetricFamily(
            "pmu_watch_updated_seconds", "Unix time of these figures.", snapshot.utc_s
        )
        yield from (status, events, alarms, sources, problems, updated)


def _no_events(snapshot: Snapshot) -> dict[tuple[str, str, str], int]:
    """`increase()` misses the first event of a counter that it has not seen at 0."""
    of_pmus = [(kind, severity) for kind, own in SEVERITIES.items() for severity in own]
    of_sources = [("source_down", "warning"), ("source_up", "info")]
    return {
        **{(row.station, *each): 0 for row in snapshot.pmus for each in of_pmus},
        **{(url, *each): 0 for url in snapshot.complaints for each in of_sources},
        **{(ITSELF, *each): 0 for each in (("behind", "warning"), ("restarted", "info"))},
    }
