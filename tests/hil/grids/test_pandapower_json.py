import json
import sys

import pandapower as pp
import pytest
from numpy.testing import assert_allclose
from pandapower.control import ContinuousTapControl

from hil.errors import InputError
from hil.grids import load_grid
from tests.hil.grids.test_grid import solved, switched_net


@pytest.fixture(scope="module")
def text():
    net = switched_net()
    ContinuousTapControl(net, 0, 1.0)
    return pp.to_json(net)


def loaded(tmp_path, saved):
    (tmp_path / "ring.json").write_text(json.dumps(saved))
    return load_grid(tmp_path / "ring.json")


def test_it_is_read_however_it_was_encoded(tmp_path, text):
    (tmp_path / "Ring.JSON").write_text(text, encoding="utf-16")
    grid = load_grid("Ring.JSON", folder=tmp_path, nominal_hz=60)
    assert (grid.labels, grid.nominal_hz) == ((7, 10, 11, 12, 13, 14, 15), 60)
    assert_allclose(grid.voltage_pu, solved(switched_net(), grid), atol=1e-8)
    assert "controllers" in grid.notes[0]


def test_no_module_that_the_file_names_is_imported(tmp_path, text, monkeypatch):
    """A lab's own controller class is saved in just this way."""
    (tmp_path / "lab_controller.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    saved = json.loads(text.replace(ContinuousTapControl.__module__, "lab_controller"))
    saved["_object"]["hook"] = {"_module": "lab_controller", "_class": "function", "_object": "hook"}
    saved["_object"] |= {"version": "3.0.0", "format_version": "3.0.0"}  # which is converted on reading
    assert len(loaded(tmp_path, saved).labels) == 7
    assert "lab_controller" not in sys.modules


def test_no_file_that_it_points_to_is_read(tmp_path, text):
    saved = json.loads(text)
    (tmp_path / "loads.json").write_text(saved["_object"]["load"]["_object"])
    saved["_object"]["load"]["_object"] = str(tmp_path / "loads.json")
    with pytest.raises(InputError, match="not a network saved by pandapower"):
        loaded(tmp_path, saved)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"bus": 3}, "ring.json"),
        ({"f_hz": 0}, "f_hz, must be above zero"),
        ({"load": {"_module": "lab_tables", "_class": "Table", "_object": ""}}, "load is not a table"),
        ({"version": "99.0", "format_version": "99.0"}, "newer than"),
    ],
)
def test_a_damaged_network_gets_one_line(tmp_path, text, change, cause):
    saved = json.loads(text)
    saved["_object"] |= change
    with pytest.raises(InputError, match=f"^[^\n]*{cause}[^\n]*$"):
        loaded(tmp_path, saved)
