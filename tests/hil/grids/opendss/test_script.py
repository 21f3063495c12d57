import gc
import os

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hil.errors import InputError
from hil.grids import load_grid

PLAIN = """New Circuit.c bus1=s basekv=11
New Line.l bus1=s bus2=b r1=0.5 x1=0.4 length=2
New Load.d bus1=b kv=11 kw=900 kvar=300
Set VoltageBases=[11]
CalcVoltageBases
"""


@pytest.fixture
def grid_of(tmp_path, monkeypatch):
    """Loads the text from inside a temporary folder, where any stray file would show."""
    monkeypatch.chdir(tmp_path)

    def load(text, encoding="utf-8"):
        (tmp_path / "master.dss").write_bytes(text.encode(encoding))
        return load_grid("master.dss")

    return load


@pytest.mark.parametrize(
    "lines",
    [
        "solve\nexport voltages out.csv\nshow voltages\nsave circuit dir=saved\ndump\nplot circuit",
        "solve\nexp voltages\nSH powers\n'save' circuit\nvar @verb=export\n@verb currents",
        "set log=yes recorder=yes tracecontrol=yes querylog=yes\n? line.l.r1\nsolve",
        "set rec=y trace=y editor=touch datapath=made\nsolve",
        "new energymeter.m line.l 1\nset demand=true diverbose=true overloadreport=y\nsolve mode=daily",
        "new energymeter.m line.l 1\nsolve\nedit energymeter.m action=save\nenergymeter.m.act=zonedump",
        "new energymeter.m line.l 1 zonedump\nnew monitor.v line.l 1 0 save",
        "new loadshape.s npts=2 mult=[1 2] action=dblsave\n~ act=sngsave\nbatchedit loadshape..* action=d",
        "new generator.g bus1=b kv=11 kw=0 kvar=0 debugtrace=yes\n~ deb=y\nsolve",
        "solve mode=autoadd",
    ],
)
def test_a_script_writes_nothing(grid_of, tmp_path, lines, capfd):
    expected = grid_of(PLAIN).voltage_pu
    (tmp_path / "more.dss").write_text(lines)
    assert_allclose(grid_of(PLAIN + "red more").voltage_pu, expected)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["master.dss", "more.dss"]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("DOScmd touch made", "command doscmd is not run"),
        ("do touch made", "command doscmd is not run"),
        ("distribute kw=5 file=made.dss", "command distribute is not run"),
        ("alignfile master.dss", "command alignfile is not run"),
        ("new generator.g bus1=b usermodel=none.so", "usermodel would load a library"),
        ("new generator.g bus1=b userm=none.so", "usermodel would load a library"),
        ("new generator.g bus1=b d=1 none.so", "usermodel would load a library"),  # the property after D
        ("new storage.g bus1=b dyna=none.so", "dynadll would load a library"),
        ("batchedit generator..* shaftmodel=none.so", "shaftmodel would load a library"),
        ("set cktmodel=positive", "cktmodel=positive is not supported"),
        ("redirect more.dss", "redirects go more than 30 deep"),
        ("redirect gone.dss", "there is no file gone.dss"),
        ("new line.x bus1=b bus2=c colour=red", "'colour' is no property of a line"),
        ("new line.x bus1=b bus2=c linecode=none7", "OpenDSS says: .*none7"),
        ("new pipe.x", "'pipe.x' is no OpenDSS element"),
        ("hello", "'hello' is no OpenDSS command"),
    ],
)
def test_what_is_refused_is_named_with_its_line(grid_of, tmp_path, line, cause):
    (tmp_path / "more.dss").write_text(f"! first\n{line}")
    with pytest.raises(InputError, match=f"more.dss, line 2: .*{cause}[^\n]*$"):
        grid_of(PLAIN + "redirect more.dss")
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["master.dss", "more.dss"]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_a_script_from_windows_is_read(grid_of, tmp_path, encoding):
    (tmp_path / "Données").mkdir()
    (tmp_path / "Données/Lines.DSS").write_bytes(
        "n line.l s, Forêt, r1 = 0.5 // 20 °C\r\nm x1=(0.8 2 /)\r\nRedirect LOADS.dss".encode(encoding)
    )
    (tmp_path / "Données/shape.CSV").write_text("450\n900\n")
    (tmp_path / "Données/loads.dss").write_bytes(
        "new loadshape.y npts=2 mult=(file=Shape.csv) qmult=[1 300] useactual=yes\r\n"
        "new load.d 3 Forêt 11 kw=1 yearly=y".encode(encoding)
    )
    text = """/* Réseau
        new load.x bus1=s kw=1e6 */
        var @kv=11
        New object=Circuit.c
        ~ bus1=s basekv=@kv!comment
        Redirect (données\\lines.dss)
        Line.l.len=2
        BusCoords gone.csv
        set voltageb="@kv"
        calcv""".replace("\n", "\r\n")
    grid = grid_of(text, encoding)
    assert_allclose(grid.voltage_pu, grid_of(PLAIN).voltage_pu)
    assert list(grid.rows_of("FORÊT")) == ["A", "B", "C"]


def test_the_user_s_folder_and_opendss_are_left_alone(grid_of, tmp_path):
    from opendssdirect import dss

    dss("clear\nset defaultbasefrequency=60\nnew circuit.mine")
    os.chdir(tmp_path)
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/x.dss").write_text("set defaultbasefrequency=50\n" + PLAIN)
    allowed = dss.Basic.AllowChangeDir()
    assert grid_of("clearall\ncompile sub/x.dss\ncd ..\nset datapath=sub\nsolve").nominal_hz == 50
    assert (os.getcwd(), dss.Basic.AllowChangeDir()) == (str(tmp_path), allowed)
    assert (dss.Circuit.Name(), dss.Solution.Frequency()) == ("mine", 60)
    assert grid_of(PLAIN).nominal_hz == 60


def test_a_script_leaves_nothing_to_the_next(grid_of):
    wires = """new wiredata.w rac=0.3 runits=km gmrac=0.5 gmrunits=cm radius=0.7 radunits=cm
        new linegeometry.g nconds=3 nphases=3 units=m
        ~ cond=1 wire=w x=0 h=9 cond=2 wire=w x=1 h=9 cond=3 wire=w x=2 h=9
        new line.m bus1=b bus2=c geometry=g length=3 units=km
        new load.c bus1=c.1 phases=1 kv=6.35 kw=300"""
    first = grid_of(PLAIN + wires)
    grid_of("set defaultbasefrequency=50\n" + PLAIN + "set earthmodel=carson loadmult=2")
    gc.collect()  # its engine is now free
    assert (grid_of(PLAIN + wires).voltage_pu == first.voltage_pu).all()


def test_bases_that_are_set_but_not_calculated_are_used(grid_of):
    assert_allclose(grid_of(PLAIN.replace("Calc", "! Calc")).base_volts, 11e3 / np.sqrt(3))


def test_what_is_assumed_is_noted(grid_of):
    grid = grid_of(PLAIN.partition("Set")[0] + "new line.x bus1=p bus2=q\nset mode=yearly")
    assert_allclose(grid.base_volts, 11e3 / np.sqrt(3), rtol=0.02)
    assert [note[:24] for note in grid.notes] == [
        "master.dss asks for a ti",
        "No source feeds bus p, q",
        "Bus s, b has no base vol",
    ]
    with pytest.raises(InputError, match="defines no circuit"):
        grid_of("! nothing")


@pytest.mark.parametrize(
    "line",
    ["new xycurve.e xarray=[.1 .2 .4 1] yarray=[.86 .9 .93 .97]", "new linegeometry.g units=ft nconds=3"],
)
def test_a_crash_of_opendss_names_its_line_and_harms_no_other_grid(grid_of, tmp_path, line):
    (tmp_path / "sound.dss").write_text(PLAIN)
    sound = load_grid("sound.dss")
    with pytest.raises(InputError, match=r"^[^\n]*master.dss, line 6: OpenDSS crashed[^\n]*$"):
        grid_of(PLAIN + line)
    assert_allclose(sound.power_flow(sound.load_mva).voltage_pu, sound.voltage_pu, atol=1e-6)


@pytest.mark.parametrize("text", [PLAIN + "\0", PLAIN.replace("\nSet", "\n\0\nSet"), "! \0\n" + PLAIN])
def test_a_stray_nul_byte_is_passed_over(grid_of, text):
    assert_allclose(grid_of(text).voltage_pu, grid_of(PLAIN).voltage_pu)


def test_a_source_with_next_to_no_zero_sequence_impedance_keeps_its_positive_one(grid_of):
    grid = grid_of(PLAIN.replace("basekv=11", "basekv=11 r1=0.2 x1=2 r0=1e-6 x0=1e-6"))
    source, load = (grid.voltage_pu[grid.rows_of(bus)["A"]] for bus in "sb")
    assert source == pytest.approx(1 - (0.2 + 2j) * np.conj((0.9 + 0.3j) / load) / 11**2, abs=1e-4)
