import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hil.errors import InputError
from hil.grids import load_grid
from tests.requirements import not_on_wine

needs_pypowsybl = not_on_wine("pypowsybl cannot start: VirtualAlloc2 refuses MEM_RESERVE_PLACEHOLDER")

# A line with shunts of its own, a circuit out of service, a phase shifter, three windings and a dead bus.
RAW = """0, 50.0, 33, 0, 0, 50.0 / on a base of 50 MVA
Réseau

11,'NORD', 220.0,3,1,1,1,1.02,0.0
12,'SÜD', 220.0,1,1,1,1,1.0,0.0
13,'TOWN', 110.0,2,1,1,1,1.0,0.0
14,'MILL', 20.0,1,1,1,1,1.0,0.0
15,'DEAD', 20.0,4,1,1,1,1.0,0.0
0 / END OF BUS DATA
12,'1',1,1,1,40.0,10.0,0,0,0,0,1,1
12,'2',0,1,1,99.0,10.0,0,0,0,0,1,1
14,'1',1,1,1,8.0,3.0,0,0,0,0,1,1
0 / END OF LOAD DATA
12,'1',1,0.0,5.0
0 / END OF FIXED SHUNT DATA
11,'1',0.0,0.0,99.0,-99.0,1.02,0,100.0,0,1,0,0,1,1,100.0,99.0,0.0,1,1.0
13,'1',15.0,0.0,99.0,-99.0,1.01,0,100.0,0,1,0,0,1,1,100.0,99.0,0.0,1,1.0
0 / END OF GENERATOR DATA
11,12,'1',0.01,0.08,0.0,0,0,0,0,0,0,0,0,1,0.0,1,1.0
11,12,'2',0.01,0.05,0.04,0,0,0,0.0,-0.03,0,0,1,1,0.0,1,1.0
0 / END OF BRANCH DATA
11,13,0,'1',1,1,1,0.0,0.0,2,' ',1,1,1.0
0.0,0.1,50.0
1.04,0.0,3.0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0
1.0,0.0
12,13,14,'1',1,1,1,0.0,0.0,2,' ',1,1,1.0
0.0,0.1,50.0,0.0,0.25,50.0,0.0,0.25,50.0,1.0,0.0
1.0,0.0,0.0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0
1.0,0.0,0.0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0
1.02,0.0,0.0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0
0 / END OF TRANSFORMER DATA
Q
"""


@needs_pypowsybl
def test_a_raw_file_keeps_its_equations(tmp_path):
    (tmp_path / "case.RAW").write_bytes(RAW.replace("\n", "\r\n").encode("cp1252"))
    grid = load_grid(tmp_path / "case.RAW")
    u, branches = dict(zip(grid.labels, grid.voltage_pu, strict=True)), grid.model.network.branches
    on_50_mva = 2 * branches.admittance_pu @ grid.model.node_voltage_pu[branches.node_of_terminal]

    def current(*branch):
        return on_50_mva[grid.terminals(*branch)[None]]

    assert (grid.nominal_hz, grid.labels, grid.index_of("süd")) == (50, (11, 12, 13, 14, 16), 1)
    assert_allclose(grid.base_volts[:4] * np.sqrt(3), [220e3, 220e3, 110e3, 20e3])
    assert_allclose([u[11], abs(u[13])], [1.02, 1.01])
    assert current(11, 12, 2) == pytest.approx((u[11] - u[12]) / (0.01 + 0.05j) + (0.02j - 0.03j) * u[11])
    assert current(13, 11) == pytest.approx((u[13] - u[11] / (1.04 * np.exp(np.radians(3) * 1j))) / 0.1j)
    assert current(14, 12) == pytest.approx((u[14] / 1.02 - u[16]) / 0.2j / 1.02)
    assert 50 * u[14] * np.conj(current(14, 13)) == pytest.approx(-8 - 3j)
    out_of_12 = 50 * u[12] * np.conj(current(12, 11, 2) + current(12, 14))
    assert out_of_12 == pytest.approx(-40 - 10j + 5j * abs(u[12]) ** 2)
    assert "not saved solved" in grid.notes[0]


@needs_pypowsybl
def test_a_solved_case_gives_its_saved_voltages(andes_cases):
    path = andes_cases / "npcc/npcc.raw"
    saved = np.array(
        [line.split("'")[2].split(",")[-2:] for line in path.read_text().splitlines()[3:143]], float
    )
    grid = load_grid(path)
    assert_allclose(grid.voltage_pu, saved[:, 0] * np.exp(1j * np.radians(saved[:, 1])), atol=1e-3)
    assert grid.notes == ()


@pytest.fixture
def andes_cases():
    return Path(find_spec("andes").origin).parent / "cases"


@pytest.mark.parametrize("text", ["", "time,bus\n1,2\n", RAW.replace(" 33, 0, 0,", " 29, 0, 0,"), RAW[:300]])
@needs_pypowsybl
def test_what_is_no_raw_file_gets_one_line(tmp_path, text):
    (tmp_path / "x.raw").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=r"x\.raw[^\n]*$"):
        load_grid(tmp_path / "x.raw")


def test_without_the_extra_the_error_says_what_to_install(tmp_path, monkeypatch):
    (tmp_path / "x.raw").write_text(RAW, encoding="utf-8")
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(InputError, match=r'pip install "pmu-hil\[psse\]"'):
        load_grid(tmp_path / "x.raw")
