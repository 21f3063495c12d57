"""Rig files for tests: a shipped one, with changes."""

import tomllib

import numpy as np
import tomli_w

from hil.bench.interface import Mode
from hil.bench.rig import open_stations
from hil.bench.signal import Signal
from hil.parsing.builtin import data_dir
from hil.procedures.closed_loop.played import play_buses


def shipped(name="virtual"):
    return tomllib.loads((data_dir("rigs") / f"{name}.toml").read_text(encoding="utf-8"))


def saved(folder, data):
    path = folder / "rig.toml"
    path.write_text(tomli_w.dumps(data), encoding="utf-8")
    return path


def variant(folder, name="virtual", timeout_s=None, **virtual):
    """`timeout_s` is for the sources that have a fault."""
    data = shipped(name)
    data["virtual"] |= virtual
    for source in data["source"]:
        if timeout_s and any(fault["source"] == source["name"] for fault in virtual["fault"]):
            source["timeout_s"] = timeout_s
    return saved(folder, data)


def at_addresses(folder, source, pmu):
    """One generator and one PMU, as hardware."""
    data = shipped()
    del data["virtual"]
    data["source"], data["wire"] = [data["source"][0] | {"address": source}], data["wire"][:2]
    data["pmu"][0]["address"] = pmu
    return saved(folder, data)


def signal(volts=70.0, amperes=1.0, hertz=60.0, duration_s=4, change=None):
    return Signal(60, hertz, volts, amperes, duration_s, change=change)


def play(rig, voltages, seconds, nominal_hz=60, rate=30, error_s=np.zeros_like):
    """By station, as `run --rig` does."""
    with open_stations(rig, Mode("P", nominal_hz, rate), list(voltages)) as bench:
        return play_buses(
            bench, {name: (each, error_s) for name, each in voltages.items()}, nominal_hz, seconds
        )
