"""Layouts in which operators and contests publish their archives, and tables that are too large."""

import cProfile
import pstats

import numpy as np
import pytest
import xlwt

from hil.errors import InputError
from hil.parsing import workbook
from hil.sources.tables.columns import roles
from tests.hil.procedures.recording.synthetic import START_S, Read
from tests.hil.sources.tables.saved_signal import (
    PHASORS,
    SLOT,
    TIME,
    VOLTS,
    VOLTS_DEG,
    V,
    assert_is_the_signal,
    write_csv,
)


def aligned(path, marks, leave_out=None):
    lines = ["Terminal: P1", "", "Tempo_(SOC)   VA_mod_(V)   VA_ang_(graus)   Frequência   Faltante"]
    for slot, mark in zip(SLOT, marks, strict=True):
        cells = [f"{START_S + slot / 30:.4f}", VOLTS[slot], VOLTS_DEG[slot], 60.02, mark]
        lines.append("   ".join(map(str, cells[:1] + cells[1 + (slot == leave_out) :])).rstrip())
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def test_spaces_between_cells_and_a_last_cell_that_is_mostly_blank(tmp_path):
    got = Read(aligned(tmp_path / "P1.txt", np.where(SLOT == 9, "*", "")))
    np.testing.assert_allclose(got["P1"].phasors[:, 0], PHASORS[SLOT != 9, 0])
    assert got.health[0].lost_frames == 1


@pytest.mark.parametrize("marks", [np.where(SLOT == 9, "*", ""), 0 * SLOT])
def test_between_spaces_a_missing_number_moves_no_other_into_its_place(tmp_path, marks):
    with pytest.raises(InputError, match="line 13: 4 cells under 5 headings"):
        Read(aligned(tmp_path / "P1.txt", marks, leave_out=9))


def test_medfasee_and_ons(shared_data):
    got = Read(shared_data / "ons" / "campo_grande.txt")
    assert (got.health[0].rate, got.health[0].data_frames, got.health[0].lost_frames) == (60, 3562, 38)
    first = got["campo_grande"].phasors[0, 2]
    assert first == pytest.approx(127.234856 * np.exp(1j * np.radians(139.765671)))  # as the file has it
    assert Read(shared_data / "faults" / "fleet" / "filled_B.csv").health[0].lost_frames == 67


@pytest.mark.parametrize("words", [(0, 0x88000, 0x80000040), ("00000000", "00088000", "80000040")])
def test_the_low_16_bits_of_a_status_are_stat(tmp_path, words):
    got = Read(write_csv(tmp_path / "P1.csv", "time,V_mag,V_ang,STAT", TIME, *V, np.resize(words, len(SLOT))))
    assert got["P1"].stat[:3].tolist() == [0, 0x8000, 0x40]


def mapped(tmp_path, keys, phasor):
    stations = (f'[[station]]\nname = "{s}"\n[[station.phasor]]\n{phasor.format(s)}\n' for s in "NS")
    (tmp_path / "map.toml").write_text(f'time = "time"\n{keys}\n{"".join(stations)}')
    return {"columns": tmp_path / "map.toml"}


def test_angles_alone(tmp_path):
    path = write_csv(tmp_path / "a.csv", "time,N,S", TIME, VOLTS_DEG, VOLTS_DEG - 7)
    got = Read(path, line_to_line=True, **mapped(tmp_path, "", 'kind = "voltage"\nangle = "{}"'))
    np.testing.assert_allclose(got["S"].phasors[:, 0], np.exp(1j * np.radians(VOLTS_DEG - 7)))
    assert [station.channels[0].has_magnitude for station in got.stations] == [False, False]
    assert "angles without a magnitude" in got.notes


@pytest.fixture
def paired(tmp_path):
    for part, own in (("1", SLOT < 25), ("2", SLOT >= 25)):
        write_csv(tmp_path / f"{part}_ang.csv", "time,N,S", TIME[own], VOLTS_DEG[own], VOLTS_DEG[own] - 7)
        write_csv(tmp_path / f"{part}_mag.csv", "S,time,N", VOLTS[own] / 500, TIME[own], VOLTS[own] / 1e3)
    files = 'files = { angles = "*_ang.csv", magnitudes = "*_mag.csv" }'
    return mapped(tmp_path, files, 'unit = "kV"\nmagnitude = "{0}"\nangle = "{0}"')


@pytest.mark.parametrize("given", ["*.csv", "*_ang.csv", "*_mag.csv"])
def test_magnitudes_and_angles_in_two_files(tmp_path, paired, given):
    got = Read(tmp_path / given, **paired)
    assert_is_the_signal(got["N"], 1)
    np.testing.assert_allclose(got["S"].phasors[:, 0], 2 * PHASORS[:, 0] * np.exp(-1j * np.radians(7)))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (np.s_[1:26], "line 2: 1_mag.csv has .* here"),
        (np.s_[:24], "line 26.*no more"),
        (np.s_[:26], "more rows"),
    ],
)
def test_two_files_must_have_the_same_times(tmp_path, paired, rows, cause):
    write_csv(tmp_path / "1_mag.csv", "time,N,S", TIME[rows], 1.5, 1.5)
    with pytest.raises(InputError, match=cause):
        Read(tmp_path / "1_ang.csv", **paired)


def test_the_far_cells_of_all_sheets_of_an_xls_file_count_together(tmp_path, monkeypatch):
    book = xlwt.Workbook()
    for name in "ab":
        sheet = book.add_sheet(name)
        sheet.write(0, 0, "time")
        sheet.write(65535, 255, 1.5)
    book.save(tmp_path / "a.xls")
    monkeypatch.delattr(workbook, "CalamineWorkbook")  # it would take a gigabyte
    with pytest.raises(InputError, match="span 33,554,432 cells, beyond the 20,000,000"):
        Read(tmp_path / "a.xls")


def channels(path, count):
    header = "time" + "".join(f",P{n}_V_mag,P{n}_V_ang" for n in range(count))
    path.write_text(f"{header}\n{START_S}{',7.5,20' * count}\n")
    return path


def test_too_many_columns_are_refused_before_a_heading_is_read(tmp_path, monkeypatch):
    monkeypatch.delattr(roles, "_heading_of")
    with pytest.raises(InputError, match="100,001 columns, beyond the 100,000"):
        Read(channels(tmp_path / "a.csv", 50_000))


def test_the_work_grows_in_step_with_the_channels(tmp_path):
    """Calls are counted, since time is not repeatable."""
    calls = []
    for count in (2, 40, 160):
        with cProfile.Profile() as profile:
            assert len(Read(channels(tmp_path / "a.csv", count)).names) == count
        calls.append(pstats.Stats(profile).total_calls)
    assert calls[2] < 4.2 * calls[1]
