"""All that the page and Prometheus are told. It is never changed, so any thread reads it without a lock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from hil.procedures.watch.events import Announcement
from hil.procedures.watch.station import PlotBlock
from hil.procedures.watch.timeline import FleetTimeline, TimelineView
from hil.sources.streams.samples import Samples


@dataclass(frozen=True)
class PmuRow:
    """One PMU now. What is not known is NaN."""

    station: str
    sending: bool
    locked: bool
    valid: bool
    flags: Sequence[str]
    frequency_hz: float
    volts: float
    latency_ms: float
    frames_received: int
    frames_lost: int
    frames_not_judged: int
    status: str
    diagnosis: str
    clock_error_us: float
    clock_band_us: float
    skew_ppm: float
    skew_sigma_ppm: float
    fault_now: bool
    alarms: Sequence[str]
    judged_percent: float  # of the last month
    judged_s: int  # since this run began
    neighbours: Sequence[str]


@dataclass(frozen=True)
class Snapshot:
    utc_s: float = 0.0
    pmus: Sequence[PmuRow] = ()
    plot_blocks: Mapping[str, Sequence[PlotBlock]] = field(default_factory=dict)
    courses: Mapping[str, Sequence[tuple[float, float, float]]] = field(default_factory=dict)  # s, µs, band
    angle_reference: str | None = None
    events: Sequence[Announcement] = ()  # the latest
    event_counts: Mapping[tuple[str, str, str], int] = field(default_factory=dict)  # station, kind, severity
    complaints: Mapping[str, str | None] = field(default_factory=dict)
    notes: Sequence[str] = ()
    problems: Sequence[str] = ()  # of the watch itself, such as a full disk
    recent: Mapping[str, Sequence[Samples]] = field(default_factory=dict)  # each station's last frames
    timeline: TimelineView = field(default_factory=lambda: FleetTimeline().view())
