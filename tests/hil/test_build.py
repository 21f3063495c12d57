import re

from hil.build import source_digest


def tree(root, data, code="x = 1\n", limit="value = 1\n"):
    for name, text in (("hil/a.py", code), (f"{data}fixtures/limits/c.toml", limit)):
        (root / name).parent.mkdir(parents=True)
        (root / name).write_bytes(text.encode())
    return root


def test_a_wheel_and_a_checkout_of_one_source_are_one_build(tmp_path):
    checkout = tree(tmp_path / "checkout", "", code="x = 1\r\n")
    (checkout / "hil" / "a.cpython-311.pyc").write_bytes(b"cache")
    assert source_digest(checkout) == source_digest(tree(tmp_path / "wheel", "pmu_hil_data/"))


def test_other_code_or_other_limits_are_another_build(tmp_path):
    changes = ({}, {"code": "x = 2\n"}, {"limit": "value = 2\n"})
    assert len({source_digest(tree(tmp_path / str(at), "", **each)) for at, each in enumerate(changes)}) == 3


def test_the_version_names_the_build(cli):
    assert re.fullmatch(r"pmu-hil \d+\.\d+\.\d+\+[0-9a-f]{10}\n", cli("--version").stdout)
