"""Some exporters fill a lost frame with the row before, and mark it. Such a frame is lost."""

import numpy as np
import pandas as pd
import pytest

from tests.hil.procedures.recording.synthetic import Read
from tests.hil.sources.tables.saved_signal import HZ, SLOT, TIME, TIME_NS, V, write_csv

IS_FILLED = SLOT % 7 == 2


def assert_are_lost(got, station):
    np.testing.assert_allclose(got[station].time_ns - TIME_NS[~IS_FILLED], 0, atol=1000)
    assert got.health[got.names.index(station)].lost_frames == IS_FILLED.sum()
    assert f"marked as missing, read as lost frames: {IS_FILLED.sum()}" in got.notes


@pytest.mark.parametrize(("heading", "mark", "none"), [("Faltante", "*", ""), ("missing", True, False)])
def test_a_column_that_is_named_as_the_mark(tmp_path, heading, mark, none):
    marks = np.where(IS_FILLED, mark, none)
    path = write_csv(tmp_path / "P1.csv", f"time,V_mag,V_ang,frequency,{heading}", TIME, *V, HZ, marks)
    assert_are_lost(Read(path), "P1")
    pd.read_csv(path).to_parquet(tmp_path / "P1.parquet")
    assert_are_lost(Read(tmp_path / "P1.parquet"), "P1")


def test_a_mark_holds_for_its_own_station(tmp_path):
    header = "time,A_V_mag,A_V_ang,A_missing,B_V_mag,B_V_ang"
    got = Read(write_csv(tmp_path / "a.csv", header, TIME, *V, IS_FILLED * 1, *V))
    assert_are_lost(got, "A")
    assert len(got["B"]) == len(SLOT)


@pytest.mark.parametrize("keys", ["missing = 4\n[[station]]", "[[station]]\nmissing = 4"])
def test_a_map_names_the_column(tmp_path, keys):
    path = write_csv(tmp_path / "P1.csv", "t,m,a,x", TIME, *V, np.where(IS_FILLED, "held", ""))
    phasor = '[[station.phasor]]\nmagnitude = 2\nangle = 3\nunit = "V"'
    (tmp_path / "map.toml").write_text(f"time = 1\n{keys}\n{phasor}")
    assert_are_lost(Read(path, columns=tmp_path / "map.toml"), "P1")


def test_a_count_of_missing_packets_is_no_mark(tmp_path):
    got = Read(write_csv(tmp_path / "P1.csv", "time,V_mag,V_ang,Packets missing", TIME, *V, SLOT))
    assert (len(got["P1"]), "not used: Packets missing" in got.notes) == (len(SLOT), True)
