"""What can be set on an emulated PMU. The names are the keys of a scenario's `[[pmu]]` table."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from pmu_emulator.timing import NS_PER_S

LONGEST_RUN_S = 31 * 86_400
HIGHEST_RATE = 240
LONGEST_STATION = 16
HIGHEST_IDCODE = 65_534
LONGEST_FRAME_PERIOD_S = 3600
_SOC_RANGE_S = 2**32
_WEEK_S = 7 * 86_400

# Strict, so that neither `true` nor "20" is taken for a number.
Instant = Annotated[float, Field(strict=True, ge=0, le=LONGEST_RUN_S)]
Length = Annotated[float, Field(strict=True, gt=0, le=LONGEST_RUN_S)]
Percent = Annotated[float, Field(strict=True, ge=0, le=100)]
Microseconds = Annotated[float, Field(strict=True, ge=-1e7, le=1e7)]
Milliseconds = Annotated[float, Field(strict=True, ge=0, le=60_000)]
Ppm = Annotated[float, Field(strict=True, ge=-1e4, le=1e4)]
Spread = Annotated[float, Field(strict=True, ge=0, le=100)]
Degrees = Annotated[float, Field(strict=True, ge=-360, le=360)]
Magnitude = Annotated[float, Field(strict=True, ge=0, le=1e7)]
PhasePercent = Annotated[float, Field(strict=True, ge=0, le=1000)]

ChannelName = Literal["V1", "VA", "VB", "VC", "I1", "IA", "IB", "IC"]


def _possible_rate(rate: object) -> object:
    if isinstance(rate, bool) or not isinstance(rate, int | float):
        raise ValueError(f"should be a number (found {rate!r:.40})")
    if 1 <= rate <= HIGHEST_RATE and not rate % 1:
        return int(rate)
    # 0.333 is taken for a frame in 3 s.
    if 1 / LONGEST_FRAME_PERIOD_S <= rate <= 0.5 and math.isclose(1 / rate, round(1 / rate), rel_tol=2e-3):
        return 1 / round(1 / rate)
    raise ValueError(
        f"{rate} frames a second is impossible; give a whole number, 1 to {HIGHEST_RATE}, "
        "or one frame in a whole number of seconds, as 0.2"
    )


def _fits_the_wire(station: str) -> str:
    if not (0 < len(station) <= LONGEST_STATION and station.isascii() and station.isprintable()):
        raise ValueError(f"{station[:40]!r} does not fit a C37.118 name: 1 to 16 printable ASCII characters")
    if station != station.strip():
        raise ValueError(f"{station!r} begins or ends with a space, which the wire does not keep")
    return station


def _distinct(channels: tuple[ChannelName, ...]) -> tuple[ChannelName, ...]:
    if not channels or len(set(channels)) < len(channels):
        raise ValueError("name at least one channel, and each only once")
    return channels


def _a_class(accuracy_class: float) -> float:
    if accuracy_class not in (0.1, 0.2, 0.5, 1):
        raise ValueError(f"should be 0.1, 0.2, 0.5 or 1 (found {accuracy_class:g})")
    return accuracy_class


Rate = Annotated[int | float, BeforeValidator(_possible_rate)]
Idcode = Annotated[int, Field(strict=True, ge=1, le=HIGHEST_IDCODE)]
StationName = Annotated[str, AfterValidator(_fits_the_wire)]
AccuracyClass = Annotated[float, Field(strict=True), AfterValidator(_a_class)]
TimeBase = Annotated[int, Field(strict=True, ge=1, le=0xFFFFFF)]


class _StrictModel(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Timed(_StrictModel):
    start_s: Instant
    duration_s: Length | None = None  # None is for ever

    @property
    def end_s(self) -> float:
        return self.start_s + (self.duration_s or math.inf)

    def covers(self, time_s: NDArray[np.float64]) -> NDArray[np.bool_]:
        return (self.start_s <= time_s) & (time_s < self.end_s)


class Period(Timed):
    duration_s: Length


class Dropout(Period):
    """`gps`: the time source is lost. `frames`: nothing is sent. `link`: the connection is cut."""

    kind: Literal["gps", "frames", "link"]


class TimeFault(Timed):
    """A clock error that the PMU does not know of, and so does not flag."""

    step_us: Microseconds = 0.0
    drift_us_s: Ppm = 0.0

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if not {"step_us", "drift_us_s"} & self.model_fields_set:
            raise ValueError("give step_us, drift_us_s or both")
        return self


class StampFault(Timed):
    """Frames are measured and sent on time, and stamped later by this much."""

    seconds: Annotated[float, Field(strict=True, ge=-_SOC_RANGE_S, le=_SOC_RANGE_S)] = 0.0
    frames: Annotated[int, Field(strict=True, ge=-100_000, le=100_000)] = 0
    weeks: Annotated[int, Field(strict=True, ge=-4096, le=4096)] = 0

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if not {"seconds", "frames", "weeks"} & self.model_fields_set:
            raise ValueError("give seconds, frames or weeks")
        return self

    def shift_ns(self, rate: float) -> int:
        whole_s, part_s = divmod(self.seconds, 1)
        whole_ns = (int(whole_s) + self.weeks * _WEEK_S) * NS_PER_S
        return whole_ns + round((part_s + self.frames / rate) * NS_PER_S)


class Swing(Timed):
    """A power swing: angle and magnitude oscillate as a damped sine."""

    frequency_hz: Annotated[float, Field(strict=True, gt=0, le=30)]
    angle_deg: Degrees = 0.0
    magnitude_percent: Annotated[float, Field(strict=True, ge=-100, le=100)] = 0.0
    damping_percent: Annotated[float, Field(strict=True, ge=0, lt=100)] = 0.0

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if not {"angle_deg", "magnitude_percent"} & self.model_fields_set:
            raise ValueError("give angle_deg, magnitude_percent or both")
        return self


class FrequencyStep(_StrictModel):
    """From `at_s` the frequency goes to `hz`: at once, or at `ramp_hz_s`, whose sign does not matter."""

    at_s: Instant
    hz: Annotated[float, Field(strict=True, ge=30, le=90)]
    ramp_hz_s: Annotated[float, Field(strict=True, ge=-1000, le=1000)] | None = None

    @model_validator(mode="after")
    def _gets_there(self) -> Self:
        if self.ramp_hz_s == 0:
            raise ValueError("a ramp_hz_s of 0 never gets there; leave it out for a step")
        return self


class LeapSecond(_StrictModel):
    """At `at_s` the stamps go back a second (`insert`) or skip one (`delete`)."""

    at_s: Annotated[int, Field(strict=True, ge=1, le=LONGEST_RUN_S)]
    kind: Literal["insert", "delete"] = "insert"


class _WithDropouts(_StrictModel):
    dropouts: tuple[Dropout, ...] = ()

    def dropouts_of(self, kind: str) -> list[tuple[float, float]]:
        return sorted((each.start_s, each.end_s) for each in self.dropouts if each.kind == kind)


class ClockSettings(_WithDropouts):
    """None takes the `oscillator` preset's value, or zero without a preset."""

    oscillator: Literal["crystal", "tcxo", "ocxo"] | None = None
    offset_us: Microseconds | None = None
    skew_ppm: Ppm | None = None
    pps_jitter_us: Spread | None = None
    skew_wander_ppm: Spread | None = None
    ageing_ppm_day: Ppm | None = None
    relock: Literal["step", "slew"] = "step"
    slew_us_s: Annotated[float, Field(strict=True, ge=1e-3, le=1e4)] = 20.0
    time_faults: tuple[TimeFault, ...] = ()


class LinkSettings(_WithDropouts):
    loss_percent: Percent = 0.0
    burst_loss_percent: Annotated[float, Field(strict=True, ge=0, le=99)] = 0.0
    burst_s: Annotated[float, Field(strict=True, ge=0.01, le=3600)] = 0.5
    delay_ms: Milliseconds = 0.0
    jitter_ms: Milliseconds = 0.0
    reorder_percent: Percent = 0.0
    duplicate_percent: Percent = 0.0
    corrupt_percent: Percent = 0.0
    disconnects_per_hour: Annotated[float, Field(strict=True, ge=0, le=3600)] = 0.0
    disconnect_s: Annotated[float, Field(strict=True, ge=0.01, le=3600)] = 2.0


class FaultSettings(LinkSettings, ClockSettings):
    """All that can be laid over any phasors, emulated or real."""

    stamp_faults: tuple[StampFault, ...] = ()
    reset_smear_s: Annotated[float, Field(strict=True, ge=0, le=0.5)] = 0.0

    magnitude_noise_percent: Spread = 0.1
    angle_noise_deg: Spread = math.degrees(1e-3)
    frequency_noise_hz: Spread = 0.0
    rocof_noise_hz_s: Spread = 0.0
    ratio_error_percent: Annotated[float, Field(strict=True, ge=-100, le=100)] = 0.0
    phase_error_deg: Annotated[float, Field(strict=True, ge=-180, le=180)] = 0.0
    outlier_percent: Percent = 0.0
    outlier_tve_percent: Percent = 5.0
    stuck: tuple[Period, ...] = ()


class PhasorLevelSettings(FaultSettings):
    station: StationName = "PMU"
    idcode: Idcode = 1
    rate: Rate = 30
    channels: Annotated[tuple[ChannelName, ...], AfterValidator(_distinct)] = (
        "V1", "VA", "VB", "VC", "I1", "IA", "IB", "IC",
    )  # fmt: skip
    channel_names: dict[ChannelName, StationName] = {}
    voltage_class: AccuracyClass | None = None
    current_class: AccuracyClass | None = None
    stat: Annotated[int, Field(strict=True, ge=0, le=0xFFFF)] = 0
    time_base: TimeBase = 1_000_000
    stamp_jitter_us: Annotated[float, Field(strict=True, ge=0, le=1e5)] = 0.0
    polar: bool = True
    number_format: Literal["float", "integer"] = "float"
    edition: Literal[2005, 2011] = 2011
    analogs: Annotated[dict[StationName, Annotated[float, Field(strict=True)]], Field(max_length=256)] = {}
    digitals: Annotated[dict[StationName, Annotated[bool, Field(strict=True)]], Field(max_length=256)] = {}
    leap_late_s: Annotated[int, Field(strict=True, ge=0, le=LONGEST_RUN_S)] = 0
    leap_missed: Annotated[bool, Field(strict=True)] = False


class TerminalSettings(_StrictModel):
    """What is at a PMU's terminals. The first four keys stand in for a grid."""

    volts: Magnitude = 7200.0
    amperes: Magnitude = 100.0
    angle_deg: Degrees = 0.0
    lag_deg: Degrees = 0.0  # of the current behind the voltage
    phase_percent: tuple[PhasePercent, PhasePercent, PhasePercent] = (100.0, 100.0, 100.0)
    phase_shift_deg: tuple[Degrees, Degrees, Degrees] = (0.0, 0.0, 0.0)
    swings: tuple[Swing, ...] = ()


class ConcentratorSettings(LinkSettings):
    """The link is the one from the concentrator to its clients."""

    idcode: Idcode = 1
    wait_ms: Milliseconds = 250.0
    time_base: TimeBase = 1_000_000
