import pytest

from hil.errors import InputError
from hil.grids import load_grid

FEEDER = """kv = 10
nominal_hz = 50
slack = 1

[[lines]]
r_ohm = 2
x_ohm = 0
sections = [[1, 2, 5]]

[[loads]]
kw = 900
buses = [2]
"""


def test_a_typed_feeder_drops_the_voltage_of_ohm_s_law(tmp_path):
    (tmp_path / "lab.toml").write_text(FEEDER, encoding="utf-8-sig")
    grid = load_grid(tmp_path / "lab.toml")
    assert (grid.labels, grid.nominal_hz) == ((1, 2), 50)
    assert grid.voltage_pu == pytest.approx([1, 0.9])  # 0.9 MW through 10 ohms: v (1 - v) = 0.09


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("slack = 1", "slack = 7", "line 3: slack: no section ends at bus 7"),
        ("buses = [2]", "buses = [2, 3]", "line 12: .*no section ends at bus 3"),
        ("[1, 2, 5]", "[1, 2, 0]", "line 8: "),
        ("[1, 2, 5]", "[1, 2, 5], [2, 2, 1]", "joins bus 2 to itself"),
        ("[1, 2, 5]", "[1, 2, 5], [3, 4, 1]", "islanded: no slack feeds bus 3, 4"),
        ("[1, 2, 5]", "[1, 2, 5], [2, 9000000000, 1]", "bus numbers run to"),
        ("r_ohm = 2", "r_ohm = 0", "cannot both be zero"),
        ("kw = 900", "kw = 9000", "does not converge"),
        ("kv = 10", "format_version = 2\nkv = 10", "upgrade"),
    ],
)
def test_a_faulty_feeder_is_named(tmp_path, old, new, cause):
    (tmp_path / "lab.toml").write_text(FEEDER.replace(old, new))
    with pytest.raises(InputError, match=f"lab.toml.*{cause}"):
        load_grid(tmp_path / "lab.toml")
