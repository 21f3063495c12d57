"""The headings of published PMU files are read as meant, and no guess about them passes unnoticed."""

import numpy as np
import pandas as pd
import pytest

from hil.errors import InputError
from hil.sources.tables import ordering, signal_table
from tests.hil.procedures.recording.synthetic import START_S, Read
from tests.hil.sources.tables.saved_signal import (
    AMPS,
    HZ,
    PHASORS,
    RATE,
    SLOT,
    STAT,
    TIME,
    VOLTS,
    VOLTS_DEG,
    I,
    V,
    assert_is_the_signal,
    write_csv,
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "P1.csv"


def three_phases(path, stems, more="", *more_columns):
    header = "".join(f",{stem} Magnitude,{stem} Angle" for stem in stems)
    parts = [part for k in range(len(stems)) for part in (VOLTS, (VOLTS_DEG - 120 * k + 180) % 360 - 180)]
    return write_csv(path, f"Time{header}{more}", TIME, *parts, *more_columns)


@pytest.mark.parametrize(
    ("names", "phases"),
    [
        ("VR,VY,VB,IR,IY,IB,VP,VN,VZ", "ABCABC+-0"),
        ("UR,US,UT,IR,IS,IT", "ABCABC"),
        ("V_R,V_Y,V_B", "ABC"),
        ("R Phase Voltage,Y Phase Voltage,B Phase Voltage", "ABC"),
    ],
)
def test_phases_by_other_letters_are_one_device(path, names, phases):
    names = names.split(",")
    got = Read(three_phases(path, [f"BAY1_{name}" for name in names], ",Status", STAT))
    assert got.names == ["BAY1"]
    kinds = ["current" if name[0] == "I" else "voltage" for name in names]
    assert got.channels("BAY1") == list(zip(names, kinds, phases, strict=True))
    assert got["BAY1"].stat.tolist() == STAT.tolist()


@pytest.mark.parametrize(
    ("stems", "more", "cause"),
    [
        (["BAY1_X", "BAY1_W"], ",Status", "may name a station or a channel"),
        (["BAY1_VA", "BAY1_Strom"], "", "'BAY1_Strom Magnitude' may name a station or a channel"),
        (["Red_V", "Yellow_V", "Blue_V"], "", "Red, Yellow, Blue lie 120° apart"),
        (["NORTH_VA", "MILL_VA"], ",N1_Status", "'N1_Status' belongs to none of the stations"),
    ],
)
def test_a_guess_that_could_split_a_device_or_drop_its_status_is_refused(path, stems, more, cause):
    with pytest.raises(InputError, match=f"{cause}.*Understood: the time in 'Time'.*pmu-hil columns"):
        Read(three_phases(path, stems, more, *[STAT] * bool(more)))


def test_the_other_guesses_are_noted(path):
    got = Read(three_phases(path, ["NORTH_VA", "MILL_VA"], ",Status,GPS Locked", STAT, 0))
    assert got["NORTH"].stat.tolist() == got["MILL"].stat.tolist() == STAT.tolist()
    assert "read as 2 stations, each with a clock of its own: NORTH, MILL" in got.notes
    assert "'Status' names no station, and was taken to hold for all" in got.notes
    assert "'GPS Locked' may hold status" in got.notes
    notes = Read(three_phases(path, ["P_X", "P_W"], ",P_Frequency", HZ)).notes
    assert "'P_X Magnitude', 'P_W Magnitude' were read as voltages" in notes


def test_every_status_of_a_station_counts_but_not_a_breakers(path):
    got = Read(three_phases(path, ["VA", "VB"], ",Breaker Status,VA Status,VB Status", "OPEN", 0x40, STAT))
    assert got["P1"].stat.tolist() == (STAT | 0x40).tolist()


HEADERS = {
    "default tags": "P1-PM1:V,P1-PA1:VH,P1-PM2:I,P1-PA2:IH,P1:F,P1:S",
    "tags with a vendor": "P1-PM1:ABBV,P1-PA1:ABBVH,P1-PM2:ABBI,P1-PA2:ABBIH,P1:ABBF,P1:ABBS",
    "a vendor that ends in D": "P1-PM1:GEDV,P1-PA1:GEDVH,P1-PM2:GEDI,P1-PA2:GEDIH,P1:GEDF,P1:GEDS",
    "acronyms": "[7] P1-PM1:VPHM,[8] P1-PA1:VPHA,P1-PM2:IPHM,P1-PA2:IPHA,P1:FREQ,P1:FLAG",
    "labelled tags": "P1-BUS_V1_500:MAG,P1-BUS_V1_500:ANG,P1-LINE_I1:MAG,P1-LINE_I1:ANG,P1:FREQ,P1:FLAG",
    "signal references": "P1-PM1 (V),P1-PA1,P1-PM2 (A),P1-PA2,P1-FQ,P1-SF",
    "_M and _A": "VP_M,VP_A,IP_M,IP_A,F,STAT",
    "Portuguese": "VA_mod_(V),VA_ang_(graus),IA_mod_(A),IA_ang_(graus),Frequência,Status",
}


@pytest.mark.parametrize("way", HEADERS)
def test_headers(path, way):
    got = Read(write_csv(path, f"Tempo,{HEADERS[way]}", TIME, *V, *I, HZ, STAT))
    assert_is_the_signal(got["P1"])
    assert (got["P1"].frequency_hz.tolist(), got["P1"].stat.tolist()) == (HZ.tolist(), STAT.tolist())
    assert "not used" not in got.notes


def test_tags_keep_devices_apart_with_their_analogs_digitals_and_common_flags(path):
    header = (
        "Timestamp,N-PM1:V,N-PA1:VH,N-PM2:V,N-PA2:VH,N-PM3:V,N-PA3:VH,N:S,N:AV1,N:D1,M-PM1:PSQV,M-PA1:PSQVH"
    )
    got = Read(write_csv(path, header, TIME, *V, *V, *V, 2**18 + 0x40, -AMPS, SLOT, *V))
    assert [phase for name in "NM" for _, _, phase in got.channels(name)] == [None, None, None, "+"]
    assert (set(got["N"].stat.tolist()), set(got["M"].stat.tolist())) == ({0x2040}, {0})
    assert (got["N"].analogs[:, 0].tolist(), got["N"].digitals[:, 0].tolist()) == ([*-AMPS], [*SLOT])


def test_polar_beside_rectangular(path):
    parts = PHASORS[:, 0].real, PHASORS[:, 0].imag
    assert_is_the_signal(
        Read(write_csv(path, "time,VA_real,VA_imag,VA_mag,VA_ang", TIME, *parts, *V))["P1"], 1
    )


def test_iso_new_englands_four_rows(path):
    names = ["Sub:1:Ln:1", "Sub:1:Ln:1-11", "Sub:2:L1"]
    rows = ["Time" + "".join(f",{name}" * 5 for name in names), "T" + ",F,VM,VA,IM,IA" * 3]
    rows += ["sec" + ",HZ,KV,DEG,AMP,DEG" * 3, ",Line" * 15]
    creeping_s = np.round(np.round(SLOT / RATE, 3) - SLOT * 1e-5, 4)
    whole = [HZ, VOLTS / 1e3, VOLTS_DEG, *I]
    gappy = [np.where(SLOT == 7, np.nan if k else 0, column) for k, column in enumerate(whole)]
    write_csv(path, "\n".join(rows), creeping_s, *gappy, *whole, *whole)
    got = Read(path, start=str(START_S))
    assert (got.names, [entry.lost_frames for entry in got.health]) == (names, [1, 0, 0])
    assert_is_the_signal(got["Sub:2:L1"])
    assert "creep by up to" in got.notes
    assert Read(path)["Sub:2:L1"].time_ns[0] % 10**9 == 0


def test_a_title_above_vm_and_va_is_no_row_of_stations(path):
    assert_is_the_signal(Read(write_csv(path, "Exported,by,us\ntime,vm,va", TIME, *V))["P1"], 1)


def test_isone(shared_data):
    path = shared_data / "isone" / "case3_first_110s.csv"
    got, published = Read(path), pd.read_csv(path, skiprows=4, header=None).to_numpy()
    assert [entry.lost_frames for entry in got.health] == [np.count_nonzero(published[:, 1] == 0)] + [0] * 34
    last = got["Sub:12:Ln:28"]
    np.testing.assert_allclose(abs(last.phasors), published[:, [-4, -2]] * [1e3, 1])
    np.testing.assert_allclose(np.diff(last.time_ns), 1e9 / 30, atol=1)


def test_a_western_code_page_is_read_with_a_note(path):
    got = Read(write_csv(path, "time,Süd VA (V),Süd VA (°)", TIME, *V, codec="cp1252"))
    assert_is_the_signal(got["Süd"], 1)
    assert "cp1252" in got.notes
    write_csv(path, "time,Север VA (V),Север VA (°)", TIME, *V, codec="cp1251")
    with pytest.raises(InputError, match="--encoding"):
        Read(path)
    assert Read(path, encoding="cp1251").names == ["Север"]


def value_rows(names, **constants):
    columns = zip(names, (*V, *I, HZ), strict=True)
    return pd.concat(
        pd.DataFrame({"time": TIME, **constants, **name, "value": values}) for name, values in columns
    )


SIGNALS = [{"signal": f"P1_{name}"} for name in ("VA_mag", "VA_ang", "IA_mag", "IA_ang", "freq")]
VALUE_ROWS = {
    "signal by signal": value_rows(SIGNALS),
    "shuffled": value_rows(SIGNALS)
    .sample(frac=1, random_state=1)
    .sort_values("signal", key=lambda names: ~names.str.contains("VA"), kind="stable"),
    "tags": value_rows([{"PointTag": tag} for tag in HEADERS["default tags"].split(",")[:5]]),
    "units": value_rows(
        [
            {"name": n, "unit": u}
            for n, u in zip(["VA", "VA", "IA", "IA", "f"], ["V", "deg", "A", "deg", "Hz"], strict=True)
        ]
    ),
    "stations": pd.concat(
        value_rows(
            [{"channel": c, "quantity": q} for c in ("VA", "IA") for q in ("magnitude", "angle")]
            + [{"channel": "", "quantity": "frequency"}],
            station=station,
        )
        for station in ("P1", "P2")
    ),
}


@pytest.mark.parametrize("way", VALUE_ROWS)
def test_a_row_for_each_value(path, way, monkeypatch):
    monkeypatch.setattr(signal_table, "_BLOCK_CELLS", 100)
    VALUE_ROWS[way].to_csv(path, index=False)
    got = Read(path)
    assert_is_the_signal(got["P1"])
    assert got["P1"].frequency_hz.tolist() == HZ.tolist()


def test_a_status_stored_on_change_holds_and_a_bad_quality_is_missing(path, monkeypatch):
    monkeypatch.setattr(ordering, "BATCH_BYTES", 1400)
    rows = value_rows(SIGNALS, quality="Good").reset_index(drop=True)
    rows.loc[5, "quality"] = "Bad"
    changes = pd.DataFrame({"time": TIME[[0, 20]], "signal": "P1_status", "value": ["0000", "A000"]})
    pd.concat([rows, changes]).to_csv(path, index=False)
    got = Read(path)
    assert got["P1"].stat.tolist() == [0] * 20 + [0xA000] * 40
    assert np.argwhere(np.isnan(got["P1"].phasors)).tolist() == [[5, 0]]
    assert "quality is not good, read as missing: 1" in got.notes


def test_rows_of_values_in_parquet(tmp_path):
    value_rows(SIGNALS).to_parquet(tmp_path / "a.parquet", index=False)
    assert_is_the_signal(Read(tmp_path / "a.parquet")["P1"])
