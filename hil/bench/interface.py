"""A bench, as a procedure sees it: something that plays a signal, and the bytes that come back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

from hil.bench.signal import INPUTS, Signal
from pmu_emulator.timing import NS_PER_S
from pmu_emulator.waveform_level.settings import RENAMED_KEYS

EMULATED_MODEL = "Emulated waveform-level PMU"


@dataclass(frozen=True)
class Mode:
    """One of the configurations in which a PMU is qualified."""

    pmu_class: Literal["P", "M"]
    nominal_hz: int
    rate: int

    @property
    def interval_s(self) -> float:
        """The unit of the standard's settling times: a report, but no less than a cycle."""
        return 1 / min(self.rate, self.nominal_hz)

    def __str__(self) -> str:
        return f"{self.pmu_class} class, {self.nominal_hz} Hz, {self.rate} frames/s"


@dataclass(frozen=True)
class Uncertainty:
    """What the bench itself may add to each error. It guards the limits."""

    tve_percent: float = 0.0
    fe_hz: float = 0.0
    rfe_hz_s: float = 0.0
    time_us: float = 0.0
    latency_ms: float | None = 0.0  # None: this computer's clock is not known to follow UTC
    step_us: float = 0.0  # of a step's time, beyond `time_us`
    antenna_s: float = 0.0  # how long the taking away of the PMU's time source may last


@dataclass(frozen=True)
class Setup:
    """All that is known of a bench before a test. It is the same each time that the bench is opened."""

    name: str
    timing: Literal["pps", "reference", "none"]
    uncertainty: Uncertainty
    rated_voltage_v: float
    rated_current_a: float
    wired: tuple[str, ...] = INPUTS
    channels: Mapping[str, str] = field(default_factory=dict)  # "VA" to "I1": the PMU's name for it
    reference_channels: Mapping[str, str] = field(default_factory=dict)
    station: str | None = None  # for a stream that holds several
    reference_station: str | None = None
    modelled_time: bool = False
    settle_s: int = 0  # beyond what the PMU's filter needs
    overhead_s: float = 0.0  # to load and start one signal
    device: Mapping[str, str] = field(default_factory=dict)  # the identity of the PMU under test
    facts: Mapping[str, str] = field(default_factory=dict)  # instruments and the like
    # By input, a calibration that the source could not apply: what it played over the signal, and how late.
    gains: Mapping[str, float] = field(default_factory=dict)
    delays_us: Mapping[str, float] = field(default_factory=dict)
    unproven: str = ""  # why this bench can neither pass nor fail a PMU

    def __post_init__(self) -> None:
        # A stored campaign may list the emulated PMU's settings by their old keys. It is the same device.
        if settings := self.device.get("Settings"):
            for old, new in RENAMED_KEYS.items():
                settings = settings.replace(f"{old} = ", f"{new} = ")
            object.__setattr__(self, "device", {**self.device, "Settings": settings})
        if self.device.get("Model", "").startswith(EMULATED_MODEL):  # a release's number once followed it
            object.__setattr__(self, "device", {**self.device, "Model": EMULATED_MODEL})


class SignalSource(Protocol):
    def cannot_play(self, signal: Signal) -> str | None:
        """Why the signal is beyond this source, or None."""

    def play(self, signal: Signal) -> int:
        """Start the signal and return the UTC nanosecond of its t = 0; without 1PPS, the best guess."""

    def stop(self) -> None: ...


@dataclass(frozen=True)
class Received:
    """One stream's bytes as they came, a configuration frame first."""

    chunks: Sequence[bytes]
    arrival_ns: Sequence[int]


class FrameListener(Protocol):
    def collect(self, until_ns: int) -> Sequence[Received]:
        """Wait until then, and return what came since the last call: the PMU's, then the reference's."""


@dataclass(frozen=True)
class Capture:
    """All that one signal left behind."""

    origin_ns: int
    pmu: Received
    reference: Received | None = None


@dataclass(frozen=True)
class Bench:
    setup: Setup
    source: SignalSource
    listener: FrameListener
    set_antenna: Callable[[bool], None] | None = None  # connects or disconnects the PMU's time source
    exchanges: Callable[[], str] = str  # all that was said to and by the instruments so far
    # Has the PMU's time source insert a leap second at this nanosecond of UTC; None takes it back.
    set_leap_second: Callable[[int | None], None] | None = None

    def measure(self, signal: Signal, antenna_off_s: tuple[int, int] | None = None) -> Capture:
        """Play the signal to its end, with the PMU's antenna off between the two times if given."""
        try:
            origin_ns = self.source.play(signal)
            parts = [] if antenna_off_s is None else self._without_antenna(origin_ns, *antenna_off_s)
            parts.append(self.listener.collect(origin_ns + signal.duration_s * NS_PER_S))
        finally:
            self.source.stop()
        return Capture(origin_ns, *(_joined(stream) for stream in zip(*parts, strict=True)))

    def measure_across_leap(self, signal: Signal, leap_at_s: int) -> Capture:
        """Play the signal to its end, with a leap second that begins at this time of it."""
        assert self.set_leap_second is not None
        try:
            origin_ns = self.source.play(signal)
            self.set_leap_second(origin_ns + leap_at_s * NS_PER_S)
            return Capture(origin_ns, *self.listener.collect(origin_ns + signal.duration_s * NS_PER_S))
        finally:
            self.source.stop()
            self.set_leap_second(None)

    def _without_antenna(self, origin_ns: int, from_s: int, until_s: int) -> list[Sequence[Received]]:
        assert self.set_antenna is not None
        before = self.listener.collect(origin_ns + from_s * NS_PER_S)
        try:
            self.set_antenna(False)
            return [before, self.listener.collect(origin_ns + until_s * NS_PER_S)]
        finally:
            self.set_antenna(True)


def _joined(parts: Sequence[Received]) -> Received:
    return Received(
        [chunk for part in parts for chunk in part.chunks],
        [arrival_ns for part in parts for arrival_ns in part.arrival_ns],
    )
