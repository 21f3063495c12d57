"""Any SCPI source of sines, described by command templates in the rig file.

It allows for a Chroma 6490 or 61500, whose manuals give three fields of identity and list no *OPC?.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from hil.instruments.driver import DELAY_TOLERANCE_S, PHASE_TOLERANCE_DEG, Driver, amplitude_tolerance
from hil.instruments.program import Capabilities, Program, Sine, with_first_at, with_silence
from hil.instruments.readback import Readback, spelled
from hil.instruments.scpi import Scpi
from hil.parsing.toml import Strict


def _one_command(text: str) -> str:
    if ";" in text or not (text.isascii() and text.isprintable()):
        raise ValueError("must be one command, in plain text: no ';' and no line break")
    if re.search("[{}]", text.replace("{channel}", "")):
        raise ValueError("the only field is {channel}; values are appended after a space")
    if re.search("[?#]", text) or not text.strip():
        raise ValueError("must be a command: not empty, no '?' and no '#'")
    return text.strip()


def _header(text: str) -> str:
    if " " in text:
        raise ValueError("must be a header alone, such as 'SOUR{channel}:FREQ'; the value is appended")
    return text


Command = Annotated[str, Field(max_length=200), AfterValidator(_one_command)]
Header = Annotated[Command, AfterValidator(_header)]


class PulseTemplate(Strict):
    """How the source follows 10 MHz and starts on a pulse."""

    clock: Header  # set to EXT
    delay: Header  # seconds from the pulse to the sine's rising zero
    hold: tuple[Command, ...] = Field(min_length=1)
    arm: tuple[Command, ...] = Field(min_length=1)


class Template(Strict):
    """A header is sent with its value, and read back with a question mark."""

    identity: str = Field(min_length=1)
    channels: int = Field(ge=1, le=6)
    max_volts_rms: float = Field(gt=0)
    setup: tuple[Command, ...] = ()
    select: Command | None = None  # for a source whose commands act on a selected phase
    output: Header
    frequency: Header
    amplitude: Header
    amplitude_unit: Literal["rms", "peak", "peak-to-peak"]
    phase: Header
    align: Command | None = None
    error_queue: bool = True
    pps: PulseTemplate | None = None

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            self.channels, 2**0.5 * self.max_volts_rms, source_ohms=0, starts_on_trigger=self.pps is not None
        )


class TemplateSource(Driver):
    def __init__(
        self, scpi: Scpi, loads_ohms: Mapping[int, float | None], on_pps: bool, template: Template
    ) -> None:
        super().__init__(scpi, loads_ohms, on_pps, re.escape(template.identity))
        self._template = template
        scpi.has_opc = template.pps is not None  # generators have it, and power sources may not
        if not template.error_queue:
            scpi.error_query = None

    def load(self, programs: Mapping[int, Program]) -> None:
        if "{channel}" not in self._template.output:
            programs = with_silence(programs, self._template.channels)
        super().load(programs if self.on_pps else with_first_at(programs, -90.0))

    def _set_up(self) -> None:
        for command in self._template.setup:
            for filled in self._for_each_channel(command):
                self.scpi.send(filled)

    def _use_external_clock(self) -> None:
        assert self._template.pps is not None
        for header in self._for_each_channel(self._template.pps.clock):
            self.scpi.set(header, "EXT")

    def _load(self, channel: int, program: Program) -> None:
        assert isinstance(program, Sine)
        template = self._template
        volts = (
            program.volts_rms * {"rms": 1, "peak": 2**0.5, "peak-to-peak": 8**0.5}[template.amplitude_unit]
        )
        phase_deg = 0.0 if self.on_pps else program.sine_phase_deg
        self.scpi.set(self._addressed(template.frequency, channel), program.frequency_hz)
        self.scpi.set(self._addressed(template.amplitude, channel), volts, amplitude_tolerance(volts))
        self.scpi.set(self._addressed(template.phase, channel), phase_deg, PHASE_TOLERANCE_DEG)
        if self.on_pps and template.pps is not None:
            self.scpi.set(self._addressed(template.pps.delay, channel), program.delay_s, DELAY_TOLERANCE_S)
            for command in template.pps.hold:
                self.scpi.send(_filled(command, channel))

    def _arm(self, channel: int) -> None:
        assert self._template.pps is not None
        for command in self._template.pps.arm:
            self.scpi.send(_filled(command, channel))

    def _align(self) -> None:
        if self._template.align is not None:
            for command in self._for_each_channel(self._template.align):
                self.scpi.send(command)

    def _output_commands(self, channels: Iterable[int], on: bool) -> list[str]:
        headers = dict.fromkeys(_filled(self._template.output, channel) for channel in channels)
        return [f"{header} {spelled(on)}" for header in headers]

    def _output_readback(self, channel: int, on: bool) -> Readback:
        return Readback(_filled(self._template.output, channel) + "?", on)

    def _addressed(self, header: str, channel: int) -> str:
        select = self._template.select
        return _filled(header if select is None else f"{select};:{header.removeprefix(':')}", channel)

    def _for_each_channel(self, text: str) -> list[str]:
        return list(dict.fromkeys(_filled(text, channel) for channel in self.loads_ohms))


def _filled(text: str, channel: int) -> str:
    return text.replace("{channel}", str(channel))
