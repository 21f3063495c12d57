"""The built-in grids: feeders described in fixtures/grids."""

from pathlib import Path
from typing import Any

import numpy as np

from hil.files.builtin import data_dir
from hil.files.toml import FormatVersion1, Strict, load_model

_KM = {"km": 1.0, "kft": 0.3048}


class _Lines(Strict):
    """All sections of one construction. Figures are for one unit of length."""

    r_ohm: float
    x_ohm: float
    b_us: float = 0.0
    sections: list[tuple[int, int, float]]  # from, to, length


class _Loads(Strict):
    kw: float
    kvar: float
    buses: list[int]


class _Feeder(Strict):
    format_version: FormatVersion1 = 1
    kv: float  # line to line
    nominal_hz: float
    slack: int
    length_unit: str
    load_divisor: float = 1.0
    lines: list[_Lines]
    loads: list[_Loads]


def feeder_files() -> dict[str, Path]:
    return {path.stem: path for path in sorted((data_dir("fixtures") / "grids").glob("*.toml"))}


def feeder_net(path: Path) -> Any:
    import pandapower as pp

    feeder = load_model(path, _Feeder)
    net = pp.create_empty_network(f_hz=feeder.nominal_hz)
    labels = sorted({bus for lines in feeder.lines for section in lines.sections for bus in section[:2]})
    pp.create_buses(net, len(labels), feeder.kv, index=labels)
    pp.create_ext_grid(net, feeder.slack)
    km = _KM[feeder.length_unit]
    rows = [
        (*section, kind.r_ohm, kind.x_ohm, kind.b_us) for kind in feeder.lines for section in kind.sections
    ]
    starts, ends, length, r_ohm, x_ohm, b_us = map(np.array, zip(*rows, strict=True))
    c_nf = b_us * 1e3 / (2 * np.pi * feeder.nominal_hz)
    pp.create_lines_from_parameters(net, starts, ends, length * km, r_ohm / km, x_ohm / km, c_nf / km, 1.0)
    loads = [(bus, kind.kw, kind.kvar) for kind in feeder.loads for bus in kind.buses]
    buses, kw, kvar = map(np.array, zip(*loads, strict=True))
    pp.create_loads(net, buses, kw / 1e3 / feeder.load_divisor, kvar / 1e3 / feeder.load_divisor)
    return net
