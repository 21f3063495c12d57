"""Ametek (California Instruments) three-phase AC sources: steady sines at mains level, not tied to UTC.

Confirmed by notes and transcripts of an MX30 (github.com/DenisLN/anti-synthetic-data): the reply to *IDN?,
and MODE AC. Revision 5.53 answers neither MODE? nor FUNC?, and its *OPC? does not wait.
By the Lx and Sequoia manuals a positive PHAS leads, so B is set to 240°. SunSpec's driver sets it to 120°.
"""

from collections.abc import Iterable, Mapping

from hil.instruments.driver import PHASE_TOLERANCE_DEG, Driver
from hil.instruments.program import Program, Sine, with_first_at, with_silence
from hil.instruments.readback import Readback, spelled
from hil.instruments.scpi import Scpi

VOLTS_STEP = 0.1
HERTZ_STEP = 0.01
_PHASES = (1, 2, 3)


class Ametek(Driver):
    def __init__(self, scpi: Scpi, loads_ohms: Mapping[int, float | None], on_pps: bool, models: str) -> None:
        super().__init__(scpi, loads_ohms, on_pps, models)
        scpi.has_opc = False  # an MX30 answers it at once, with 0 or 1

    def load(self, programs: Mapping[int, Program]) -> None:
        super().load(with_first_at(with_silence(programs, len(_PHASES)), 0.0))

    def _set_up(self) -> None:
        # No *RST: it would undo the range and the current limit that were chosen for the load.
        self.scpi.send("ABOR")
        # The other modes add a direct voltage, which no limit covers. A model without modes has none.
        # An MX30 of revision 5.53 takes MODE and FUNC, but answers neither query.
        if self.scpi.send_if_known("MODE AC") and self.scpi.answers("MODE?"):
            self.scpi.expect(Readback("MODE?", "AC", whole=("AC",)))
        self.scpi.set("INST:COUP", "NONE")
        tells_shape = self.scpi.answers("FUNC?")
        for phase in _PHASES:
            self.scpi.send(f"INST:NSEL {phase};:FUNC SINUSOID")
            if tells_shape:
                self.scpi.expect(Readback(f"INST:NSEL {phase};:FUNC?", "SIN"))

    def _load(self, channel: int, program: Program) -> None:
        assert isinstance(program, Sine)
        if channel == 1:
            self.scpi.set("FREQ", round(program.frequency_hz, 2))
        self.scpi.set(f"INST:NSEL {channel};:VOLT:AC", round(program.volts_rms, 1))
        self.scpi.set(f"INST:NSEL {channel};:PHAS", round(program.angle_deg, 1) % 360, PHASE_TOLERANCE_DEG)

    def _align(self) -> None:
        """The phases share one oscillator."""

    def _output_commands(self, channels: Iterable[int], on: bool) -> list[str]:
        return [f"OUTP {spelled(on)}"]

    def _output_readback(self, channel: int, on: bool) -> Readback:
        return Readback("OUTP?", on)
