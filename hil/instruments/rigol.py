"""Rigol DG1000Z and DG4000, which differ in how they take an arbitrary waveform.

Confirmed by QCoDeS: the sine and burst commands. By the DG1000Z's programming guide: DATA:DAC16's byte order.
Likely of the DG1000Z, from that guide and a summary of it: :ROSC:SOUR:CURR? exists; the sync output shares
the trigger input, so it is switched off; the next pulse ends an infinite burst, so one of 500,000 cycles
is played.
"""

from hil.instruments.driver import DELAY_TOLERANCE_S, PHASE_TOLERANCE_DEG, Generator, amplitude_tolerance
from hil.instruments.program import Arbitrary, Sine
from hil.instruments.readback import Readback, spelled
from hil.instruments.scpi import block

_BLOCK_POINTS = 16384
# The most that every trigger source takes: over two hours. The next pulse may stop an infinite burst.
_BURST_CYCLES = 500_000


class _Rigol(Generator):
    def _set_up(self) -> None:
        self.scpi.send("*RST")
        for channel, load_ohms in self.loads_ohms.items():
            self.scpi.set(f":OUTP{channel}:IMP", load_ohms or "INF")
            self.scpi.set(f":SOUR{channel}:VOLT:UNIT", "VPP")
            self._offset(channel, 0.0)

    def _use_external_clock(self) -> None:
        self.scpi.set(":SYST:ROSC:SOUR", "EXT")

    def _offset(self, channel: int, volts: float) -> None:
        self.scpi.set(f":SOUR{channel}:VOLT:OFFS", volts, amplitude_tolerance(volts))

    def _end_burst(self, channel: int) -> None:
        self.scpi.set(f":SOUR{channel}:BURS", False)

    def _sine(self, channel: int, sine: Sine, phase_deg: float) -> None:
        source, span_volts = f":SOUR{channel}", sine.span_volts
        values = ",".join(map(spelled, (sine.frequency_hz, span_volts, 0.0, phase_deg)))
        self.scpi.send(f"{source}:APPL:SIN {values}")
        self.scpi.expect(Readback(f"{source}:FUNC?", "SIN"))
        self.scpi.expect(Readback(f"{source}:FREQ?", sine.frequency_hz))
        self.scpi.expect(Readback(f"{source}:VOLT?", span_volts, amplitude_tolerance(span_volts)))
        self.scpi.expect(Readback(f"{source}:PHAS?", phase_deg, PHASE_TOLERANCE_DEG))

    def _upload(self, header: str, waveform: Arbitrary) -> None:
        codes = waveform.codes(0, 16383, "<u2")
        # Blocks of even size, since a last one of under 8 points would be refused.
        count = -(-len(waveform.volts) // _BLOCK_POINTS)
        edges = [2 * (len(waveform.volts) * part // count) for part in range(count + 1)]
        for part in range(count):
            flag = "END" if part == count - 1 else "CON"
            self.scpi.send(f"{header} VOLATILE,{flag},", block(codes[edges[part] : edges[part + 1]]))

    def _hold_burst(self, channel: int, delay_s: float) -> None:
        burst = f":SOUR{channel}:BURS"
        self.scpi.set(f"{burst}:TRIG:SOUR", "MAN")
        self.scpi.set(f"{burst}:TRIG:SLOP", "POS")
        self.scpi.set(f"{burst}:MODE", "TRIG")
        self.scpi.set(f"{burst}:NCYC", _BURST_CYCLES)
        self.scpi.set(f"{burst}:PHAS", 0.0)
        self.scpi.set(f"{burst}:TDEL", delay_s, DELAY_TOLERANCE_S)
        self.scpi.set(burst, True)

    def _arm(self, channel: int) -> None:
        self.scpi.set(f":SOUR{channel}:BURS:TRIG:SOUR", "EXT")

    def _align(self) -> None:
        self.scpi.send(":SOUR1:PHAS:INIT")


class RigolDg1000z(_Rigol):
    def _set_up(self) -> None:
        super()._set_up()
        for channel in (1, 2) if self.on_pps else ():
            # The trigger input is also the sync output, which would drive the 1PPS line.
            self.scpi.set(f":OUTP{channel}:SYNC", False)

    def _use_external_clock(self) -> None:
        super()._use_external_clock()
        if self.scpi.answers(in_use := ":ROSC:SOUR:CURR?"):
            self.scpi.expect(Readback(in_use, "EXT"))

    def _arbitrary(self, channel: int, waveform: Arbitrary) -> None:
        source = f":SOUR{channel}"
        self.scpi.set(f"{source}:FUNC:ARB:MODE", "SRAT")
        self._upload(f"{source}:DATA:DAC16", waveform)
        self.scpi.expect(Readback(f"{source}:FUNC?", "USER"))
        self.scpi.set(f"{source}:FUNC:ARB:SRAT", waveform.rate_hz)
        self._amplitude(f"{source}:VOLT", waveform)


class RigolDg4000(_Rigol):
    def _arbitrary(self, channel: int, waveform: Arbitrary) -> None:
        # The upload names no channel: it goes to the one that was addressed last.
        self.scpi.set(f":SOUR{channel}:FUNC", "USER")
        self._upload(":TRAC:DATA:DAC16", waveform)
        self.scpi.set(f":SOUR{channel}:FREQ", waveform.repeat_hz)
        self._amplitude(f":SOUR{channel}:VOLT", waveform)
