"""Tektronix AFG3000.

Confirmed by Tektronix's tm_devices, and by QCoDeS contrib's driver and its notebook of an AFG3252: the
upload, phases in radians, and that FUNC:SHAP? answers USER for USER1.
"""

import math

from hil.instruments.driver import DELAY_TOLERANCE_S, PHASE_TOLERANCE_DEG, Generator, amplitude_tolerance
from hil.instruments.program import Arbitrary, Sine
from hil.instruments.readback import Readback, spelled
from hil.instruments.scpi import block


class Tektronix(Generator):
    def _set_up(self) -> None:
        self.scpi.send("*RST")
        for channel, load_ohms in self.loads_ohms.items():
            self.scpi.set(f"OUTP{channel}:IMP", load_ohms or "INF")
            self.scpi.set(f"SOUR{channel}:VOLT:UNIT", "VPP")
            self._offset(channel, 0.0)
        if self.on_pps:
            self.scpi.set("TRIG:SEQ:SOUR", "EXT")
            self.scpi.set("TRIG:SEQ:SLOP", "POS")

    def _use_external_clock(self) -> None:
        self.scpi.set("SOUR:ROSC:SOUR", "EXT")

    def _offset(self, channel: int, volts: float) -> None:
        self.scpi.set(f"SOUR{channel}:VOLT:LEV:IMM:OFFS", volts, amplitude_tolerance(volts))

    def _end_burst(self, channel: int) -> None:
        self.scpi.set(f"SOUR{channel}:BURS:STAT", False)

    def _sine(self, channel: int, sine: Sine, phase_deg: float) -> None:
        self.scpi.set(f"SOUR{channel}:FUNC:SHAP", "SIN")
        self.scpi.set(f"SOUR{channel}:FREQ:CW", sine.frequency_hz)
        self._amplitude(f"SOUR{channel}:VOLT:LEV:IMM:AMPL", sine)
        # It takes ±180°, reads a bare number as radians, and answers in radians.
        header, signed_deg = f"SOUR{channel}:PHAS:ADJ", math.remainder(phase_deg, 360)
        self.scpi.send(f"{header} {spelled(signed_deg)}DEG")
        self.scpi.expect(Readback(f"{header}?", math.radians(signed_deg), math.radians(PHASE_TOLERANCE_DEG)))

    def _arbitrary(self, channel: int, waveform: Arbitrary) -> None:
        # The channels share one edit memory, so each waveform is copied out of it.
        self.scpi.send(f"DATA:DEFINE EMEM,{len(waveform.volts)}")
        self.scpi.send("DATA:DATA EMEM,", block(waveform.codes(0, 16382, ">u2")))
        self.scpi.send(f"DATA:COPY USER{channel},EMEM")
        self.scpi.send(f"SOUR{channel}:FUNC:SHAP USER{channel}")
        names = ("USER", "USER1") if channel == 1 else ()
        self.scpi.expect(Readback(f"SOUR{channel}:FUNC:SHAP?", f"USER{channel}", whole=names))
        self.scpi.set(f"SOUR{channel}:FREQ:CW", waveform.repeat_hz)
        self._amplitude(f"SOUR{channel}:VOLT:LEV:IMM:AMPL", waveform)

    def _hold_burst(self, channel: int, delay_s: float) -> None:
        # No trigger source stays silent, so the burst itself is left off. The output runs free from
        # `switch_on` until `_arm` stops it to wait for the pulse.
        self.scpi.set(f"SOUR{channel}:BURS:MODE", "TRIG")
        self.scpi.set(f"SOUR{channel}:BURS:NCYC", "INF")
        self.scpi.set(f"SOUR{channel}:BURS:TDEL", delay_s, DELAY_TOLERANCE_S)

    def _arm(self, channel: int) -> None:
        self.scpi.set(f"SOUR{channel}:BURS:STAT", True)

    def _align(self) -> None:
        if len(self.loads_ohms) > 1:
            self.scpi.send("SOUR1:PHAS:INIT")
