"""Turns a simulator's clean phasors into what PMUs with known faults would report, without our emulator."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

START = np.datetime64("2025-03-01T12:00:00", "ns")
# The limits of the phase error in IEC 61869, of a voltage and of a current transformer.
CLASS_MINUTES = {0.1: (5, 5), 0.2: (10, 10), 0.5: (20, 30), 1: (40, 60)}


@dataclass(frozen=True)
class Clock:
    """Microseconds ahead of UTC: an offset, a sawtooth that each second resets, and from `from_s` a fault."""

    offset_us: float = 0.0
    skew_ppm: float = 0.0
    step_us: float = 0.0
    drift_us_s: float = 0.0
    from_s: float = 0.0

    def error_us(self, time_s):
        fault = (time_s >= self.from_s) * (self.step_us + self.drift_us_s * (time_s - self.from_s))
        return self.offset_us + self.skew_ppm * (time_s % 1) + fault


@dataclass(frozen=True)
class Channel:
    station: str  # "P" and its bus
    name: str
    bus: int | str
    phase: str | None  # None is the positive sequence
    to_bus: int | str | None = None  # of a current
    circuit: int | None = None


@dataclass(frozen=True)
class Measured:
    nominal_hz: float
    time_s: np.ndarray
    channels: list
    phasors: np.ndarray  # (frames, channels), in volts and amperes
    instrument_error: np.ndarray  # (channels,) ratio + j phase in radians
    clocks: dict  # by bus
    turn: np.ndarray  # (frames,) the system's common rotation; the true phasors are the truth's times this

    @property
    def pmus(self):
        """Each station's bus."""
        return {channel.station: channel.bus for channel in self.channels}

    def write(self, folder):
        """The recording and the currents file, as `estimate` takes them."""
        frames, count = self.phasors.shape
        stamps = np.datetime_as_string(START + np.round(self.time_s * 1e6).astype("m8[us]"), "us", "UTC")
        labels = [
            (
                each.station,
                each.name,
                "voltage" if each.to_bus is None else "current",
                {None: "positive", "AB": "", "BC": "", "CA": ""}.get(each.phase, each.phase),
            )
            for each in self.channels
        ]
        table = pd.DataFrame(labels * frames, columns=["station", "channel", "kind", "phase"])
        table.insert(0, "time", np.repeat(stamps, count))
        table["magnitude"] = abs(self.phasors).ravel().round(5)
        table["angle_deg"] = np.angle(self.phasors, deg=True).ravel().round(6)
        table["nominal_hz"] = self.nominal_hz
        table.to_csv(folder / "pmus.csv", index=False)
        wiring = [
            f"{each.station},{each.name},{each.to_bus},{each.circuit}\n"
            for each in self.channels
            if each.to_bus is not None
        ]
        (folder / "currents.csv").write_text("station,channel,to_bus,circuit\n" + "".join(wiring), "utf-8")
        return folder / "pmus.csv", folder / "currents.csv"


def measure(
    truth, buses, *, seed=0, currents="all", instrument=1.5e-3, noise=1e-3, floor_a=1e-3,
    clocks=None, offset_sigma_us=0.5, skew_sigma_ppm=0.0, offset_hz=0.02,
    accuracy_class=None, phases_alike=False, line_to_line=False,
):  # fmt: skip
    """A PMU at each bus, with every phase that the bus has.

    `currents` is "all", "none", or "one": the branch that carries most. `instrument` is the sigma of each
    channel's fixed errors of ratio and phase, and `noise` that of each frame's; a current also has `floor_a`
    amperes of noise. A bus that `clocks` leaves out draws its clock with the two sigmas. The system runs
    `offset_hz` fast, and wanders by half of that. With `accuracy_class`, the fixed errors lie evenly
    within that class's limits; `phases_alike` gives one error to all phases of a bus or branch.
    """
    rng, time_s = np.random.default_rng([seed, 0x9A5]), truth.time_s
    clean = dict(wired for bus in buses for wired in _wired(truth, bus, currents, line_to_line))
    drawn = rng.standard_normal((len(buses), 2)) * [offset_sigma_us, skew_sigma_ppm]
    clocks = {bus: Clock(*draw) for bus, draw in zip(buses, drawn.tolist(), strict=True)} | (clocks or {})
    wander_s = 40 / (2 * np.pi)
    turn = np.exp(2j * np.pi * offset_hz * (time_s + wander_s / 2 * np.sin(time_s / wander_s)) + 0.7j)

    def normal(*shape):
        return rng.standard_normal((*shape, 2)) @ [1, 1j]

    fixed, shape = instrument * normal(len(clean)), (len(time_s), len(clean))
    if accuracy_class:
        minutes = [CLASS_MINUTES[accuracy_class][channel.to_bus is not None] for channel in clean]
        ratio, phase = rng.uniform(-1, 1, (2, len(clean)))
        fixed = ratio * accuracy_class / 100 + 1j * phase * np.radians(minutes) / 60
    if phases_alike:
        sites = [(channel.bus, channel.to_bus, channel.circuit) for channel in clean]
        fixed = fixed[[sites.index(site) for site in sites]]
    # A clock that is ahead samples early, and so reads a smaller angle.
    early_s = 1e-6 * np.transpose([clocks[channel.bus].error_us(time_s) for channel in clean])
    gain = np.exp(fixed + noise * normal(*shape) - 2j * np.pi * truth.nominal_hz * early_s)
    floor = floor_a * normal(*shape) * [channel.to_bus is not None for channel in clean]
    phasors = np.transpose(list(clean.values())) * turn[:, None] * gain + floor
    return Measured(truth.nominal_hz, time_s, list(clean), phasors, fixed, clocks, turn)


def _wired(truth, bus, currents, line_to_line):
    phases = [phase for at, phase in truth.volts if at == bus and phase in (None, "A", "B", "C")]
    assert phases, f"the truth has no bus {bus!r}"
    for one, other in ("AB", "BC", "CA") if line_to_line else ():
        yield (
            Channel(f"P{bus}", f"V{one}{other}", bus, one + other),
            truth.volts[bus, one] - truth.volts[bus, other],
        )
    for phase in () if line_to_line else phases:
        yield Channel(f"P{bus}", f"V{phase or 1}", bus, phase), truth.volts[bus, phase]
    ends = [end for end in truth.amperes if end[0] == bus and currents != "none"]
    if currents == "one":
        busiest = max(ends, key=lambda end: abs(truth.amperes[end][0]))
        ends = [end for end in ends if end[:3] == busiest[:3]]
    for end in ends:
        _, to_bus, circuit, phase = end
        name = f"I{phase or 1}_{to_bus}_{circuit}"
        yield Channel(f"P{bus}", name, bus, phase, to_bus, circuit), truth.amperes[end]
