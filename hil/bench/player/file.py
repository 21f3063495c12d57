"""player.toml: what the lab knows of its player and its PMU. The export writes it blank."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from hil.bench.interface import NOT_STATED, InputRate, Setup, Uncertainty
from hil.bench.player.errors import Interpolation, PlayerError, Resampling
from hil.bench.signal import INPUTS, Signal
from hil.parsing.toml import Strict, load_model

FILE_NAME = "player.toml"
BLANK = """\
# Fill this in before `pmu-hil campaign judge`: take the # from a line, and give its value.
# Until highest_hz and the first five uncertainties are given, nothing passes or fails.
format_version = 2

[player]
# model = ""
# serial = ""
# certificate = ""        # of its calibration: number and date
# highest_hz =            # the highest frequency that it plays at full size; points beyond are not judged
# sample_rate_hz =        # at which it really plays, or "file" if at any file's; high harmonics need it
# interpolation = "linear"  # from a file's rate to its own: "hold", "linear" or "band-limited"

[uncertainty]             # expanded, at the PMU's terminals, after the calibration below
# magnitude_percent =
# phase_deg =
# time_us =               # of a file's start against UTC
# frequency_hz =
# rocof_hz_s =
# drift_ppm = 0.0         # of its sample clock, if that is not locked to GPS; it is measured too
# host_clock_ms =         # of the clock that stamped the capture, against UTC; without it, no latency

[calibration]             # for each output: what arrives over what the file holds, and how late
# VA = { gain = 1.0, delay_us = 0.0 }
# VB = { gain = 1.0, delay_us = 0.0 }
# VC = { gain = 1.0, delay_us = 0.0 }
# IA = { gain = 1.0, delay_us = 0.0 }
# IB = { gain = 1.0, delay_us = 0.0 }
# IC = { gain = 1.0, delay_us = 0.0 }

[pmu]
# model = ""
# serial = ""
# firmware = ""
# station = ""            # if the recording holds several
# input_rate_hz =         # if its input is sampled values: their rate
# voltage_ratio = 1.0     # what it reports, over what is at its terminals
# current_ratio = 1.0
# wired = ["VA", "VB", "VC", "IA", "IB", "IC"]
# channels = { VA = "BUS1 VA", V1 = "BUS1 V+" }   # its own names, if they are not recognised

[ambient]
# temperature_c =
# humidity_percent =

[bench_faults]            # why a playing's flaws were not the PMU's; the report prints it
# "P60-30-01.cfg of run.pcap" = "the antenna was unplugged"
"""

_WIDEST_OFFSET_HZ = 5  # of a fundamental from nominal, in any test
_LONGEST_DELAY_US = 50_000  # beyond it the marks would seem to be off their second
_LEAST_TONE_SHARE = 0.9  # a tone that arrives smaller is not the one that the test asks for
SAMPLES_A_HIGHEST_CYCLE = 2.5  # fewer leave a player's output filter no room
_Input = Literal["VA", "VB", "VC", "IA", "IB", "IC"]
_Size = Annotated[float, Field(strict=True, ge=0)]
_Positive = Annotated[float, Field(strict=True, gt=0)]


def _known_version(version: int) -> int:
    if version not in (1, 2):
        raise ValueError(f"this release reads format versions 1 and 2, not {version}; upgrade pmu-hil")
    return version


class _PlayerKeys(Strict):
    model: str = ""
    serial: str = ""
    certificate: str = ""
    highest_hz: _Positive | None = None
    sample_rate_hz: Annotated[int, Field(ge=1000, le=10**9)] | Literal["file"] | None = None
    interpolation: Interpolation = "linear"


class _BudgetKeys(Strict):
    magnitude_percent: _Size | None = None
    phase_deg: _Size | None = None
    time_us: _Size | None = None
    frequency_hz: _Size | None = None
    rocof_hz_s: _Size | None = None
    drift_ppm: _Size = 0.0
    host_clock_ms: _Size | None = None


class _OutputKeys(Strict):
    gain: float = Field(default=1.0, strict=True, ge=0.5, le=2)
    delay_us: float = Field(default=0.0, strict=True, ge=-_LONGEST_DELAY_US, le=_LONGEST_DELAY_US)


class _Pmu(Strict):
    model: str = ""
    serial: str = ""
    firmware: str = ""
    station: str = ""
    input_rate_hz: InputRate | None = None
    voltage_ratio: _Positive = 1.0
    current_ratio: _Positive = 1.0
    wired: tuple[_Input, ...] = Field(default=("VA", "VB", "VC", "IA", "IB", "IC"), min_length=1)
    channels: dict[Literal[_Input, "V1", "I1"], str] = Field(default_factory=dict)


class _AmbientKeys(Strict):
    temperature_c: float | None = Field(default=None, strict=True, ge=-100, le=150)
    humidity_percent: float | None = Field(default=None, strict=True, ge=0, le=100)


class PlayerFile(Strict):
    format_version: Annotated[int, AfterValidator(_known_version)] = 1
    player: _PlayerKeys = _PlayerKeys()
    uncertainty: _BudgetKeys = _BudgetKeys()
    calibration: dict[_Input, _OutputKeys] = Field(default_factory=dict)
    pmu: _Pmu = _Pmu()
    ambient: _AmbientKeys = _AmbientKeys()
    bench_faults: dict[str, Annotated[str, Field(pattern=r"\S")]] = Field(default_factory=dict)

    def setup(self, exported: Setup, nominal_hz: int, ideal: bool) -> Setup:
        """The bench as it was. An `ideal` player needs no calibration, and has no uncertainty."""
        pmu, player = self.pmu, self.player
        outputs: dict[str, _OutputKeys] = (
            {} if ideal else {str(name): each for name, each in self.calibration.items()}
        )
        ratios = {name: pmu.voltage_ratio if name[0] == "V" else pmu.current_ratio for name in INPUTS}
        device = {"Model": pmu.model, "Serial number": pmu.serial, "Firmware": pmu.firmware}
        facts = {
            "Player": "taken as ideal" if ideal else player.model or NOT_STATED,
            "Player's serial number": "" if ideal else player.serial or NOT_STATED,
            "Certificate": "" if ideal else player.certificate or NOT_STATED,
            "Player's sample rate": "" if ideal else str(player.sample_rate_hz or NOT_STATED),
            "Calibration": "; ".join(
                f"{name} gain {each.gain:g}, delay {each.delay_us:g} µs" for name, each in outputs.items()
            ),
            "PMU's ratios": f"voltage {pmu.voltage_ratio:g}, current {pmu.current_ratio:g}",
        }
        return replace(
            exported,
            uncertainty=self._uncertainty(exported.uncertainty, nominal_hz, ideal),
            wired=tuple(name for name in INPUTS if name in pmu.wired),
            channels={str(ours): theirs for ours, theirs in pmu.channels.items()},
            station=pmu.station or None,
            device={key: text for key, text in device.items() if text},
            facts={**exported.facts, **{key: text for key, text in facts.items() if text}},
            gains={name: ratios[name] * outputs.get(name, _OutputKeys()).gain for name in INPUTS},
            delays_us={name: each.delay_us for name, each in outputs.items()},
            unproven="" if ideal else self._why_unproven(),
            highest_hz=player.highest_hz,
            input_rate_hz=pmu.input_rate_hz,
        )

    def highest_in_files_hz(self, file_hz: int) -> float:
        """Samples that go straight into a PMU pass no output filter."""
        return file_hz / (2 if self.pmu.input_rate_hz == file_hz else SAMPLES_A_HIGHEST_CYCLE)

    def resampling_error(self, signal: Signal, file_hz: int) -> PlayerError:
        if not isinstance(own_hz := self.player.sample_rate_hz, int):
            return PlayerError()
        return Resampling(file_hz, own_hz, self.player.interpolation).error(signal)

    def cannot_play(self, signal: Signal, file_hz: int, ideal: bool) -> str | None:
        """Why the signal, which is in a file, did not reach the PMU; or None."""
        highest_hz, own_hz = self.player.highest_hz, self.player.sample_rate_hz
        if highest_hz and signal.highest_hz > highest_hz:
            return f"the player stops at {highest_hz:g} Hz"
        if isinstance(own_hz, int) and signal.highest_hz > self.highest_in_files_hz(own_hz):
            return f"a player of {own_hz} samples a second cannot play {signal.highest_hz:g} Hz"
        if (share := self.resampling_error(signal, file_hz).tone_share) < _LEAST_TONE_SHARE:
            return (
                f"the player's resampling leaves {100 * share:.0f} % of {signal.highest_hz:g} Hz; "
                f"export with --sample-rate {own_hz}"
            )
        unknown = own_hz is None and not ideal
        if (
            unknown
            and Resampling(file_hz, file_hz + 1, "linear").error(signal).tone_share < _LEAST_TONE_SHARE
        ):
            return f"{FILE_NAME} lacks sample_rate_hz, and resampling would shrink {signal.highest_hz:g} Hz"
        return None

    def _why_unproven(self) -> str:
        needed = {
            "highest_hz": self.player.highest_hz,
            **self.uncertainty.model_dump(exclude={"host_clock_ms"}),
        }
        if blank := [key for key, value in needed.items() if value is None]:
            return f"the player's uncertainty is unknown: {FILE_NAME} lacks {', '.join(blank)}"
        if zero := [key for key in ("magnitude_percent", "time_us") if needed[key] == 0]:
            return f"no real player is exact, and {FILE_NAME} gives 0 for {' and '.join(zero)}"
        return ""

    def _uncertainty(self, exported: Uncertainty, nominal_hz: int, ideal: bool) -> Uncertainty:
        budget = _BudgetKeys() if ideal else self.uncertainty
        time_us = budget.time_us or 0.0
        angle_rad = (
            math.radians(budget.phase_deg or 0) + 2e-6 * math.pi * (nominal_hz + _WIDEST_OFFSET_HZ) * time_us
        )
        return Uncertainty(
            math.hypot(budget.magnitude_percent or 0, 100 * angle_rad),
            budget.frequency_hz or 0.0,
            budget.rocof_hz_s or 0.0,
            time_us,
            self.uncertainty.host_clock_ms,  # the recorder's clock is no part of the player
            exported.step_us,
        )


def load_player(path: Path) -> PlayerFile:
    """A blank one if there is no such file. Raises InputError if it is wrong."""
    return load_model(path, PlayerFile) if path.is_file() else PlayerFile()
