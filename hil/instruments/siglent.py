"""Siglent SDG. Settings are lists of keys and values, and bad values are clamped without an error.

Confirmed by transcripts of an SDG2042X (github.com/pjaako/siglent-sdg-openhtf): the form of replies, the
delays, and SYST:ERR?. BTWV? gives no EDGE, WVDT takes bare little-endian samples, and TIME,INF selects EXT.
A burst likely must be set up before TrueArb mode. The programming guide gives the SDG1000X the same
commands; it is never asked SYST:ERR?.
"""

from collections.abc import Iterable, Mapping

from hil.instruments.driver import DELAY_TOLERANCE_S, PHASE_TOLERANCE_DEG, Generator, amplitude_tolerance
from hil.instruments.program import Arbitrary, Program, Sine
from hil.instruments.readback import Readback, Value, spelled
from hil.instruments.scpi import Scpi


class Siglent(Generator):
    def __init__(self, scpi: Scpi, loads_ohms: Mapping[int, float | None], on_pps: bool, models: str) -> None:
        super().__init__(scpi, loads_ohms, on_pps, models)
        self._by_sample_rate: set[int] = set()

    def _unload(self) -> None:
        super()._unload()
        while self._by_sample_rate:
            self._set(f"C{self._by_sample_rate.pop()}:SRATE", "MODE", "DDS")

    def _load(self, channel: int, program: Program) -> None:
        # A burst cannot be set up in TrueArb mode, so that mode is entered last.
        super()._load(channel, program)
        if isinstance(program, Arbitrary):
            self._by_sample_rate.add(channel)
            self._set(f"C{channel}:SRATE", "MODE", "TARB")
            self._set(f"C{channel}:SRATE", "VALUE", program.rate_hz)

    def _set_up(self) -> None:
        self.scpi.send("*RST")
        for channel, load_ohms in self.loads_ohms.items():
            self._set(f"C{channel}:OUTP", "LOAD", load_ohms or "HZ")
            self._set(f"C{channel}:OUTP", "PLRT", "NOR")

    def _use_external_clock(self) -> None:
        self.scpi.send("ROSC EXT")
        self.scpi.expect(Readback("ROSC?", "EXT", key="ROSC"))

    def _offset(self, channel: int, volts: float) -> None:
        self._set(f"C{channel}:BSWV", "OFST", volts, amplitude_tolerance(volts))

    def _end_burst(self, channel: int) -> None:
        self._set(f"C{channel}:BTWV", "STATE", False)

    def _sine(self, channel: int, sine: Sine, phase_deg: float) -> None:
        self._set(f"C{channel}:BSWV", "WVTP", "SINE")
        self._set(f"C{channel}:BSWV", "FRQ", sine.frequency_hz)
        self._level(channel, sine, phase_deg)

    def _arbitrary(self, channel: int, waveform: Arbitrary) -> None:
        name, codes = f"pmuhil{channel}", waveform.codes(-32767, 32767, "<i2")
        self.scpi.send(f"C{channel}:WVDT WVNM,{name},LENGTH,{len(codes)},WAVEDATA,", codes)
        self._set(f"C{channel}:BSWV", "WVTP", "ARB")
        self._set(f"C{channel}:ARWV", "NAME", name)
        self._level(channel, waveform, 0.0)

    def _level(self, channel: int, program: Program, phase_deg: float) -> None:
        self._set(f"C{channel}:BSWV", "AMP", program.span_volts, amplitude_tolerance(program.span_volts))
        self._offset(channel, 0.0)
        self._set(f"C{channel}:BSWV", "PHSE", phase_deg, PHASE_TOLERANCE_DEG)

    def _hold_burst(self, channel: int, delay_s: float) -> None:
        burst = f"C{channel}:BTWV"
        self._set(burst, "STATE", True)  # first: while it is off, the rest is ignored
        self._set(burst, "GATE_NCYC", "NCYC")
        self._set(burst, "TIME", "INF")
        self._set(burst, "TRSR", "MAN")  # after TIME,INF, which may choose EXT
        self.scpi.send(f"{burst} EDGE,RISE")  # no reply shows it
        self._set(burst, "STPS", 0.0)
        self._set(burst, "DLAY", delay_s, DELAY_TOLERANCE_S)

    def _arm(self, channel: int) -> None:
        self._set(f"C{channel}:BTWV", "TRSR", "EXT")

    def _align(self) -> None:
        self.scpi.send("EQPHASE")

    def _output_commands(self, channels: Iterable[int], on: bool) -> list[str]:
        return [f"C{channel}:OUTP {spelled(on)}" for channel in channels]

    def _output_readback(self, channel: int, on: bool) -> Readback:
        return Readback(f"C{channel}:OUTP?", on, key=f"C{channel}:OUTP")

    def _set(self, header: str, key: str, value: Value, tolerance: float | None = None) -> None:
        self.scpi.send(f"{header} {key},{spelled(value)}")
        self.scpi.expect(Readback(f"{header}?", value, tolerance, key))


class SiglentSdg1000x(Siglent):
    def _set_up(self) -> None:
        self.scpi.error_query = None  # not known to answer it, and reading back shows all that it would
        super()._set_up()
