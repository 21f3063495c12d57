"""A bench, as a procedure sees it: something that plays a signal, and the bytes that come back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Annotated, Literal, Protocol

from pydantic import Field

from hil.bench.signal import INPUTS, Floats
from hil.errors import BenchError, InputError
from pmu_emulator.timing import NS_PER_S
from pmu_emulator.waveform_level.settings import RENAMED_KEYS

EMULATED_MODEL = "Emulated waveform-level PMU"
NOT_STATED = "not stated"
UNNAMED_STATION = "DUT"
InputRate = Annotated[int, Field(ge=600, le=10**7)]  # of sampled values, as a file gives it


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
    """What the bench itself may add to each error. It guards the limits. The defaults are an ideal bench's.

    Args:
        tve_percent: Of the phasors at the PMU's terminals, their timing included.
        fe_hz: Of the frequency.
        rfe_hz_s: Of its rate of change.
        time_us: Of a signal's start against UTC.
        latency_ms: Of the clock that times the arrivals; None if it is not known to follow UTC.
        step_us: Of a step's time, beyond `time_us`.
        antenna_s: How long the taking away of the PMU's time source may last.
    """

    tve_percent: float = 0.0
    fe_hz: float = 0.0
    rfe_hz_s: float = 0.0
    time_us: float = 0.0
    latency_ms: float | None = 0.0
    step_us: float = 0.0
    antenna_s: float = 0.0


@dataclass(frozen=True)
class Setup:
    """All that is known of a bench before a test. It is the same each time that the bench is opened.

    Args:
        name: The bench's, for the report.
        timing: "pps" if signals start on a known instant of UTC; "reference" if a second PMU's stream
            gives their angle; or "none".
        uncertainty: What the bench may add to each error.
        rated_voltage_v, rated_current_a: The PMU's rated input, RMS and line to neutral, as it reports it.
        wired: The inputs that are fed, of VA, VB, VC, IA, IB and IC.
        channels, reference_channels: By "VA" to "I1", the PMU's name for a phasor that is not recognised.
        station, reference_station: The PMU, where its stream holds several.
        modelled_time: Time is simulated, so latency is modelled and not measured.
        settle_s: Seconds to wait for the PMU, beyond what its filter needs.
        overhead_s: To load and start one signal, for a dry run's estimate.
        device: The PMU's "Model", "Serial number" and "Firmware", for the report.
        facts: More lines for the report, such as the instruments.
        gains, delays_us: By input, a calibration that the source could not apply: what arrives over the
            signal, and how late.
        unproven: Why this bench can neither pass nor fail a PMU, if so.
        highest_hz: The source's bandwidth. Signals beyond it are not run, and bar a pass. Without it,
            harmonics pass only in `modelled_time`.
        input_rate_hz: If the PMU's input is sampled values, their rate. Tones from half of it up are
            not applicable.

    Raises:
        InputError: The timing, an input or a rated value is wrong.
    """

    name: str
    timing: Literal["pps", "reference", "none"]
    uncertainty: Uncertainty
    rated_voltage_v: float
    rated_current_a: float
    _: KW_ONLY
    wired: tuple[str, ...] = INPUTS
    channels: Mapping[str, str] = field(default_factory=dict)
    reference_channels: Mapping[str, str] = field(default_factory=dict)
    station: str | None = None
    reference_station: str | None = None
    modelled_time: bool = False
    settle_s: int = 0
    overhead_s: float = 0.0
    device: Mapping[str, str] = field(default_factory=dict)
    facts: Mapping[str, str] = field(default_factory=dict)
    gains: Mapping[str, float] = field(default_factory=dict)
    delays_us: Mapping[str, float] = field(default_factory=dict)
    unproven: str = ""
    highest_hz: float | None = None
    input_rate_hz: int | None = None

    def __post_init__(self) -> None:
        if self.timing not in ("pps", "reference", "none"):
            raise InputError(f"a bench's timing is pps, reference or none, not {self.timing!r}")
        if not self.wired or not set(self.wired) <= set(INPUTS):
            raise InputError(f"a bench's wired inputs are of {', '.join(INPUTS)}, unlike {self.wired!r}")
        if not (self.rated_voltage_v > 0 and self.rated_current_a > 0):
            raise InputError("a bench's rated voltage and current must be above 0")
        # A stored campaign may list the emulated PMU's settings by their old keys. It is the same device.
        if settings := self.device.get("Settings"):
            for old, new in RENAMED_KEYS.items():
                settings = settings.replace(f"{old} = ", f"{new} = ")
            object.__setattr__(self, "device", {**self.device, "Settings": settings})
        if self.device.get("Model", "").startswith(EMULATED_MODEL):  # a release's number once followed it
            object.__setattr__(self, "device", {**self.device, "Model": EMULATED_MODEL})


class Playable(Protocol):
    """A signal that a source is asked to play: a test's, or a scenario's bus voltage."""

    @property
    def duration_s(self) -> int:
        """How long it lasts from its t = 0."""

    @property
    def highest_hz(self) -> float:
        """The highest frequency in it."""

    def waveform(self, time_s: Floats) -> Floats:
        """Compute instantaneous values.

        Args:
            time_s: (n,) Times from its t = 0.

        Returns:
            (n, 6) VA, VB, VC, IA, IB and IC, in the volts and amperes that the PMU should report.
        """


class SignalSource(Protocol):
    """What plays signals at the PMU. A method reports a fault by raising `BenchError`."""

    def cannot_play(self, signal: Playable) -> str | None:
        """Say whether a signal is beyond this source, without playing it.

        Args:
            signal: One that may be asked for.

        Returns:
            The reason, or None if it can be played.
        """

    def play(self, signal: Playable) -> int:
        """Start a signal, on a whole second if the timing is "pps".

        Args:
            signal: What to play.

        Returns:
            The nanosecond of UTC of its t = 0; without 1PPS, the best guess.
        """

    def stop(self) -> None:
        """Switch off. It is called after every `play`, also one that failed."""


@dataclass(frozen=True)
class Received:
    """One stream's C37.118 bytes as they came.

    Args:
        chunks: Frames, or any pieces of the stream. A configuration frame comes first.
        arrival_ns: For each chunk, the nanosecond of UTC at which it came.
        corrupt: How many damaged frames were left out of the chunks.
    """

    chunks: Sequence[bytes]
    arrival_ns: Sequence[int]
    corrupt: int = 0


class FrameListener(Protocol):
    """What collects the PMU's frames."""

    def collect(self, until_ns: int) -> Sequence[Received]:
        """Wait, or simulate, until an instant.

        Args:
            until_ns: The nanosecond of UTC.

        Returns:
            What came since the last call: the PMU's stream, and then a reference PMU's.
        """


@dataclass(frozen=True)
class Capture:
    """All that one signal left behind."""

    origin_ns: int
    pmu: Received
    reference: Received | None = None
    loss_percent: float = 0.0  # of the magnitude, beyond the uncertainty, from a waveform of few points
    sources_are_locked: bool = True  # known, so that a drift can only be the PMU's


class UnconfirmedError(BenchError):
    """The signal may not have been played. What came back still shows the PMU's tags and checksums."""

    captures: Sequence[Capture] = ()


@dataclass(frozen=True)
class Bench:
    """A source and a PMU. `qualify` and `run` take one in place of a rig.

    Args:
        setup: What is known of the bench.
        source: Plays the signals.
        listener: Collects the PMU's frames.
        set_antenna: Connects (True) or disconnects the PMU's time source, for the holdover test.
        exchanges: Gives all that was said to and by the instruments so far, for the report.
        set_leap_second: Has the PMU's time source insert a leap second at this nanosecond of UTC, for
            that test. None takes it back.
    """

    setup: Setup
    source: SignalSource
    listener: FrameListener
    set_antenna: Callable[[bool], None] | None = None
    exchanges: Callable[[], str] = str
    set_leap_second: Callable[[int | None], None] | None = None

    @property
    def setups(self) -> Mapping[str, Setup]:
        """By station. Only a rig may have several PMUs, each on its own wires."""
        return {self.setup.station or UNNAMED_STATION: self.setup}

    def cannot_play_each(self, signals: Mapping[str, Playable]) -> str | None:
        """Say whether `measure_each` would be refused.

        Args:
            signals: For each of `setups`.

        Returns:
            The reason, or None.
        """
        (signal,) = signals.values()
        return beyond_bandwidth(self.setup, signal) or self.source.cannot_play(signal)

    def measure_each(self, signals: Mapping[str, Playable]) -> dict[str, Capture]:
        """Play each PMU its own signal, all from one instant.

        Args:
            signals: For each of `setups`.

        Returns:
            By station, what came back.
        """
        return {station: self.measure(signal) for station, signal in signals.items()}

    def measure(
        self, signal: Playable, antenna_off_s: tuple[int, int] | None = None, leap_at_s: int | None = None
    ) -> Capture:
        """Play a signal to its end.

        Args:
            signal: What to play.
            antenna_off_s: The times of the signal between which the PMU's antenna is off.
            leap_at_s: The time at which a leap second begins.

        Returns:
            When it began (`origin_ns`), and the streams (`pmu`, `reference`).
        """
        set_leap_second = None if leap_at_s is None else self.set_leap_second
        try:
            origin_ns = self.source.play(signal)
            if set_leap_second and leap_at_s is not None:
                set_leap_second(origin_ns + leap_at_s * NS_PER_S)
            parts = [] if antenna_off_s is None else self._without_antenna(origin_ns, *antenna_off_s)
            parts.append(self.listener.collect(origin_ns + signal.duration_s * NS_PER_S))
        finally:
            self.source.stop()
            if set_leap_second:
                set_leap_second(None)
        pmu, *others = (_joined(stream) for stream in zip(*parts, strict=True))
        return Capture(origin_ns, pmu, others[0] if others else None)

    def _without_antenna(self, origin_ns: int, from_s: int, until_s: int) -> list[Sequence[Received]]:
        assert self.set_antenna is not None
        before = self.listener.collect(origin_ns + from_s * NS_PER_S)
        try:
            self.set_antenna(False)
            return [before, self.listener.collect(origin_ns + until_s * NS_PER_S)]
        finally:
            self.set_antenna(True)


def beyond_bandwidth(setup: Setup, signal: Playable) -> str | None:
    if setup.highest_hz is None or signal.highest_hz <= setup.highest_hz:
        return None
    return f"the source stops at {setup.highest_hz:g} Hz"


def _joined(parts: Sequence[Received]) -> Received:
    return Received(
        [chunk for part in parts for chunk in part.chunks],
        [arrival_ns for part in parts for arrival_ns in part.arrival_ns],
        sum(part.corrupt for part in parts),
    )
