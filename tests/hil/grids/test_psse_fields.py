"""Every field of a RAW file that the model uses, against ANDES's reading and power flow."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hil.errors import InputError
from hil.grids import load_grid
from hil.grids.psse_records import RawRecords
from tests.hil.grids.test_psse import needs_pypowsybl

pytestmark = needs_pypowsybl
TAIL = "0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0"
CORRECTED = TAIL.replace("33,0", "33,2")
FIELDS = {
    "load": "3,'1 ',1,1,1,60.0,20.0,0,0,0,0,1,1",
    "shunt": "2,'1 ',1,1.5,8.0",
    "generator": "4,'1 ',30.0,0.0,999.0,-999.0,1.01,0,100.0,0.0,1.0,0.0,0.0,1.0,1,100.0,999.0,0.0,1,1.0",
    "line": "1,2,'1 ',0.01,0.08,0.05,0,0,0,0,0,0,0,1,1,0.0,1,1.0",
    "transformer": f"2,3,0,'1 ',1,1,1,0,0,2,'T',1,1,1.0\n0.006,0.08,100.0\n1.04,0.0,4.0,{TAIL}\n1.0,0.0",
    "switched": "3,1,0,1,1.05,0.95,0,100.0,' ',12.0,2,6.0",
}
CASE = """0, 100.0, 33, 0, 0, 60.0 /
four buses

1,'A', 230.0,3,1,1,1,1.02,0.0
2,'B/2', 230.0,1,1,1,1,0.99,-1.0
3,'C', 115.0,1,1,1,1,0.95,-5.0
4,'D', 115.0,2,1,1,1,1.01,-5.0
0 / END OF BUS DATA
{load}
0 / END OF LOAD DATA
{shunt}
0 / END OF FIXED SHUNT DATA
1,'1 ',0.0,0.0,999.0,-999.0,1.02,0,100.0,0.0,1.0,0.0,0.0,1.0,1,100.0,999.0,0.0,1,1.0
{generator}
0 / END OF GENERATOR DATA
{line}
3,4,'1 ',0.02,0.2,0.0,0,0,0,0,0,0,0,1,1,0.0,1,1.0
0 / END OF BRANCH DATA
{transformer}
0 / END OF TRANSFORMER DATA
0 / END OF AREA DATA
0 / END OF TWO-TERMINAL DC DATA
0 / END OF VSC DC LINE DATA
{table}0 / END OF IMPEDANCE CORRECTION DATA
0 / END OF MULTI-TERMINAL DC DATA
0 / END OF MULTI-SECTION LINE DATA
0 / END OF ZONE DATA
0 / END OF INTER-AREA TRANSFER DATA
0 / END OF OWNER DATA
0 / END OF FACTS DEVICE DATA
{switched}
0 / END OF SWITCHED SHUNT DATA
0 / END OF GNE DATA
Q
"""


def transformer(
    codes="1,1,1,0,0", impedance="0.006,0.08,100.0", first="1.04,0.0", second="1.0,0.0", tail=TAIL
):
    return {"transformer": f"2,3,0,'1 ',{codes},2,'T',1,1,1.0\n{impedance}\n{first},4.0,{tail}\n{second}"}


def saved(folder, fields):
    (path := folder / "case.raw").write_text(CASE.format(**{"table": ""} | FIELDS | fields), encoding="utf-8")
    return path


def by_andes(path):
    import andes

    andes.config_logger(50)
    system = andes.load(str(path), no_output=True, default_config=True)
    assert system.PFlow.run()
    return system.Bus.v.v * np.exp(1j * system.Bus.a.v)


# Each as it is written for us, and the same circuit in fields that ANDES reads, where it does not read these.
VARIANTS = {
    "as it is": ({}, None),
    "current and admittance loads": ({"load": "3,'1 ',1,1,1,10.0,5.0,30.0,12.0,25.0,-9.0,1,1"}, None),
    "a load out of service": ({"load": FIELDS["load"] + "\n2,'1 ',0,1,1,50.0,5.0,9.0,9.0,0,0,1,1"}, None),
    "a fixed shunt out of service": ({"shunt": "2,'1 ',0,1.5,8.0"}, None),
    "a switched shunt out of service": (
        {"switched": "3,1,0,0,1.05,0.95,0,100.0,' ',12.0,2,6.0"},
        {"switched": "3,1,0,1,1.05,0.95,0,100.0,' ',0.0,2,6.0"},
    ),
    "a switched shunt between its steps": ({"switched": "3,2,0,1,1.05,0.95,0,100.0,' ',8.5,2,6.0"}, None),
    "a generator out of service": (
        {"generator": FIELDS["generator"].replace("1.0,1,100.0", "1.0,0,100.0")},
        None,
    ),
    "a line out of service": (
        {"line": FIELDS["line"] + "\n1,2,'2 ',0.01,0.08,0.0,0,0,0,0,0,0,0,0,1,0.0,1,1.0"},
        None,
    ),
    "a line's own shunt": (
        {"line": "1,2,'1 ',0.01,0.08,0.05,0,0,0,0,0,0.01,-0.06,1,1,0.0,1,1.0"},
        {"shunt": "2,'1 ',1,2.5,2.0"},
    ),
    "windings in kV": (transformer("2,1,1,0,0", first="239.2,0.0", second="115.0,0.0"), {}),
    "windings in per unit of their own rating": (
        transformer("3,1,1,0,0", first="1.0,239.2", second="1.0,115.0"),
        {},
    ),
    "a tap on the second winding": (
        transformer(first="1.092,0.0", second="1.05,0.0"),
        transformer(impedance=f"{0.006 * 1.05**2},{0.08 * 1.05**2},100.0"),
    ),
    "an impedance on the unit's base": (transformer("1,2,1,0,0", "0.012,0.16,200.0"), {}),
    "an impedance as losses": (transformer("1,3,1,0,0", f"2400000,{np.hypot(0.012, 0.16)},200.0"), {}),
    "a correction by the ratio in kV": (
        transformer("2,1,1,0,0", first="239.2,0.0", second="115.0,0.0", tail=CORRECTED)
        | {"table": "1, -9,3, 9,3\n2, 0.9,0.8, 1.0,1.0, 1.1,1.5, 0,0\n"},
        transformer(impedance="0.0072,0.096,100.0"),
    ),
    "a correction by the phase shift": (
        transformer(tail=CORRECTED) | {"table": "2, -20,2.0, 0,1.0, 8,2.0\n"},
        transformer(impedance="0.009,0.12,100.0"),
    ),
    "a magnetising admittance": (transformer("1,1,1,0.005,-0.02"), {"shunt": "2,'1 ',1,2.0,6.0"}),
    "that as losses and current": (
        transformer("1,1,2,500000," + str(np.hypot(0.005, 0.02))),
        {"shunt": "2,'1 ',1,2.0,6.0"},
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_the_power_flow_is_that_of_andes(tmp_path, name):
    ours, theirs = VARIANTS[name]
    expected = by_andes(saved(tmp_path, ours if theirs is None else theirs))
    assert_allclose(load_grid(saved(tmp_path, ours)).voltage_pu, expected, atol=2e-5)


@pytest.mark.parametrize("name", ["kundur", "wecc"])
def test_published_cases_with_no_generator_at_a_limit(name):
    import andes

    path = andes.get_case(f"{name}/{name}.raw")
    assert_allclose(load_grid(path).voltage_pu, by_andes(path), atol=2e-3)


@pytest.mark.parametrize(
    ("parts", "power_mva"),
    [("0,0,80,40,0,0", 76 + 38j), ("0 0 0 0 80 -40 / blanks", 72.2 + 36.1j), ("80,40,,,,", 80 + 40j)],
)
def test_a_load_draws_what_its_parts_do_at_the_saved_voltage(tmp_path, parts, power_mva):
    start = "3 '1 ' 1 1 1 " if " " in parts else "3,'1 ',1,1,1,"
    assert load_grid(saved(tmp_path, {"load": start + parts})).load_mva[2] == pytest.approx(power_mva)


def test_a_missing_correction_table_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 21 names table 2, which is missing"):
        load_grid(saved(tmp_path, transformer(tail=CORRECTED) | {"table": "1, 0.9,1.5, 1.1,1.5\n"}))


def test_a_correction_of_one_of_three_windings(tmp_path):
    """The second winding's impedance is doubled: it is in those between 1 and 2, and between 2 and 3."""

    def case(impedances, tail, table=""):
        first = "2,3,4,'A1',1,1,1,0,0,2,'T',1,1,1.0"
        windings = "\n".join(f"1.0,0.0,0.0,{each}" for each in (TAIL, tail, TAIL))
        return saved(tmp_path, {"transformer": f"{first}\n{impedances},1.0,0.0\n{windings}", "table": table})

    expected = by_andes(case("0,0.11,100, 0,0.1,100, 0,0.09,100", TAIL))
    ours = load_grid(case("0,0.08,100, 0,0.07,100, 0,0.09,100", CORRECTED, "2, 0.9,1, 1.1,3\n"))
    assert_allclose(ours.voltage_pu, expected, atol=2e-5)


def test_version_35_has_complex_corrections_on_several_lines(tmp_path):
    winding = "1.05,0,0," + "0," * 12 + "0,0,0,1.1,0.9,1.1,0.9,33,7,0,0,0"
    table = "7, " + ", ".join(f"0.9{at},1,0" for at in range(6)) + "\n1.0,1,0, 1.1,2,0.2, 0,0,0\n"
    ends = "0\n"
    text = (
        f"0,100,35,0,0,50\n\n\n{ends * 7}1,2,0,'1 ',1,1,1\n0,0.1,100\n{winding}\n1,0\n{ends * 4}{table}0\nQ\n"
    )
    assert RawRecords(text, tmp_path).corrections({1: 230}) == {((1, 2), "1", 0): pytest.approx(1.5 + 0.1j)}


def test_nordic_44_is_off_its_saved_voltages_only_by_its_generators_powers():
    """Their records are up to 65 MW from what the saved voltages imply, and ANDES cannot solve it."""
    import andes

    grid = load_grid(path := andes.get_case("nordic44/N44_BC.raw"))
    buses, network = andes.load(path, no_output=True, default_config=True).Bus, grid.model.network
    at_saved, solved = map(network.injection_pu, (buses.v0.v * np.exp(1j * buses.a0.v), grid.voltage_pu))
    assert np.abs(at_saved - solved)[network.free_magnitudes].max() * network.base_mva < 3
    assert "was not saved solved" in grid.notes[0]


def test_version_35_has_other_sections_and_distributed_generation(tmp_path):
    ends = "0\n"
    text = (
        "@!IC,SBASE,REV\n0,100,35,0,0,50\n\n\nGENERAL, THRSHZ=0.0001\n0\n1,'A',230\n0\n"
        "@!I,ID\n1,'1',1,1,1,50,20,0,0,0,0,1,1,0,10,5,1,'V'\n0\n1,'1',1,1,2\n"
        f"{ends * 15}1,'1',2,0,1,1.05,0.95,0,0,100,' ',8.5,1,2,6.0\n0\nQ\n"
    )
    records = RawRecords(text, tmp_path)
    assert (records.frequency_hz, *records.loads_mva({1: 1.0}), *records.shunts_mva([1])) == (
        50,
        40 + 15j,
        1 + 10.5j,
    )
