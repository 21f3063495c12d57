"""Keysight (Agilent) 33500B and 33600A.

Confirmed by the manual and the drivers of QCoDeS and PyMeasure: the commands, and FORM:BORD NORM.
Likely, from the manual's limit for Sinc and thread 22573 of Keysight's forum: VOLT spans the samples' range.
"""

from hil.instruments.driver import DELAY_TOLERANCE_S, PHASE_TOLERANCE_DEG, Generator, amplitude_tolerance
from hil.instruments.program import Arbitrary, Sine
from hil.instruments.readback import Readback
from hil.instruments.scpi import block


class Keysight(Generator):
    def _set_up(self) -> None:
        self.scpi.send("*RST")
        self.scpi.set("UNIT:ANGL", "DEG")
        self.scpi.set("FORM:BORD", "NORM")
        for channel, load_ohms in self.loads_ohms.items():
            # Load, then unit, then amplitude: a later change of load would double the voltage.
            self.scpi.set(f"OUTP{channel}:LOAD", load_ohms or "INF")
            self.scpi.set(f"SOUR{channel}:VOLT:UNIT", "VPP")
            self._offset(channel, 0.0)

    def _use_external_clock(self) -> None:
        self.scpi.send("ROSC:SOUR:AUTO OFF")
        self.scpi.send("ROSC:SOUR EXT")
        self.scpi.expect(Readback("ROSC:SOUR:CURR?", "EXT"))

    def _offset(self, channel: int, volts: float) -> None:
        self.scpi.set(f"SOUR{channel}:VOLT:OFFS", volts, amplitude_tolerance(volts))

    def _end_burst(self, channel: int) -> None:
        self.scpi.set(f"SOUR{channel}:BURS:STAT", False)

    def _sine(self, channel: int, sine: Sine, phase_deg: float) -> None:
        self.scpi.set(f"SOUR{channel}:FUNC", "SIN")
        self.scpi.set(f"SOUR{channel}:FREQ", sine.frequency_hz)
        self._amplitude(f"SOUR{channel}:VOLT", sine)
        if not self.on_pps:
            self.scpi.set(f"SOUR{channel}:PHAS", phase_deg, PHASE_TOLERANCE_DEG)

    def _arbitrary(self, channel: int, waveform: Arbitrary) -> None:
        source = f"SOUR{channel}"
        self.scpi.send(f"{source}:DATA:VOL:CLE")
        self.scpi.send(f"{source}:DATA:ARB:DAC PMUHIL,", block(waveform.codes(-32767, 32767, ">i2")))
        self.scpi.set(f"{source}:FUNC:ARB", "PMUHIL")
        # The interpolating filters delay the waveform by an amount that is not published.
        self.scpi.set(f"{source}:FUNC:ARB:FILT", "OFF")
        self.scpi.set(f"{source}:FUNC:ARB:SRAT", waveform.rate_hz)
        self.scpi.set(f"{source}:FUNC", "ARB")
        self._amplitude(f"{source}:VOLT", waveform)

    def _hold_burst(self, channel: int, delay_s: float) -> None:
        self.scpi.set(f"TRIG{channel}:SOUR", "BUS")
        self.scpi.set(f"TRIG{channel}:SLOP", "POS")
        self.scpi.set(f"TRIG{channel}:DEL", delay_s, DELAY_TOLERANCE_S)
        self.scpi.set(f"SOUR{channel}:BURS:MODE", "TRIG")
        self.scpi.set(f"SOUR{channel}:BURS:NCYC", "INF")
        self.scpi.set(f"SOUR{channel}:BURS:PHAS", 0.0)
        self.scpi.set(f"SOUR{channel}:BURS:STAT", True)

    def _arm(self, channel: int) -> None:
        self.scpi.set(f"TRIG{channel}:SOUR", "EXT")

    def _align(self) -> None:
        if len(self.loads_ohms) > 1:
            self.scpi.send("PHAS:SYNC")
