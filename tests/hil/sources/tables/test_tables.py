"""CSV and Parquet recordings as other programs and people make them."""

import csv
import random
import re

import numpy as np
import pytest

from hil.errors import InputError
from hil.parsing import csv_table
from hil.sources.tables import ordering, table_source
from tests.hil.procedures.recording.synthetic import START_NS, START_S, Read

CLEAN = """time,station,channel,magnitude,angle_deg,frequency_hz
2024-03-01T12:00:00.00Z,Süd,VA,7200.5,-30.5,50.01
2024-03-01T12:00:00.00Z,Süd,IA,12.25,-40.5,50.01
2024-03-01T12:00:00.02Z,Süd,VA,7201.5,-31.5,50.02
2024-03-01T12:00:00.02Z,Süd,IA,13.25,-41.5,50.02
2024-03-01T12:00:00.04Z,Süd,VA,7202.5,-32.5,50.03
2024-03-01T12:00:00.04Z,Süd,IA,14.25,-42.5,50.03
"""
HEADER, *ROWS = CLEAN.splitlines(keepends=True)


def polar(magnitude, angle_deg):
    return np.asarray(magnitude) * np.exp(1j * np.radians(angle_deg))


@pytest.fixture
def read(tmp_path):
    def read_text(text, name="pmu.csv", codec="utf-8", **options):
        (tmp_path / name).write_bytes(text.encode(codec))
        return Read(tmp_path / name, **options)

    return read_text


def assert_is_clean(got):
    assert got.channels("Süd") == [("VA", "voltage", "A"), ("IA", "current", "A")]
    samples = got["Süd"]
    assert (got.names, samples.station.rate, samples.station.nominal_hz) == (["Süd"], 50, 50)
    assert (samples.time_ns - START_NS).tolist() == [0, 20_000_000, 40_000_000]
    steps = np.arange(3)[:, None]
    np.testing.assert_allclose(samples.phasors, polar(np.add([7200.5, 12.25], steps), [-30.5, -40.5] - steps))
    assert samples.frequency_hz.tolist() == [50.01, 50.02, 50.03]


SAVED = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace(";720", ";7.20"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " , "),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "titles": 'sep=,\nExport of "1 March\nRate,50\n\n' + CLEAN,
    "blank rows": HEADER + "\n  \n,,,,,\n".join(ROWS) + "\n\n",
    "units row": HEADER + ",,,,deg,Hz\n" + "".join(ROWS),
    "total": CLEAN + "Total,,,21644.25,-219,\n",
    "joined files": HEADER + "".join(ROWS[:2]) + HEADER + "".join(ROWS[2:]),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "header in words": "Time,STATION,Channel,Magnitude,Angle (°),Frequency [Hz]\n" + "".join(ROWS),
    "stray spellings": CLEAN.replace("Süd,VA", "SU\u0308D,va.", 1),
    "newest first": HEADER + "".join(ROWS[4:] + ROWS[2:4] + ROWS[:2]),
    "channel by channel": HEADER + "".join(ROWS[::2] + ROWS[1::2]),
    "cut short": CLEAN + "2024-03-01T12:00:00.06Z,Süd,VA,72",
}


@pytest.mark.parametrize("way", SAVED)
def test_however_it_is_saved(read, way):
    assert_is_clean(read(SAVED[way]))


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_unicode_needs_no_option(read, codec):
    assert_is_clean(read(CLEAN, codec=codec))


SETTLED = {
    "--encoding": (CLEAN, {"codec": "cp850"}, {"encoding": "cp850"}),
    "--date-order": (CLEAN.replace("2024-03-01T", "01/03/2024 "), {}, {"date_order": "dmy"}),
    "--start": (CLEAN.replace("2024-03-01T12:00:0", "").replace("Z", ""), {}, {"start": str(START_S)}),
    "--time-zone": (CLEAN.replace("T12", " 13").replace("Z", " CET"), {}, {"time_zone": "Europe/Rome"}),
    "--rate": (re.sub(r"\.\d\dZ", "Z", CLEAN), {}, {"rate": 50, "start": str(START_S)}),
}


@pytest.mark.parametrize("flag", SETTLED)
def test_the_option_that_the_message_names_settles_it(read, flag):
    text, saved, options = SETTLED[flag]
    with pytest.raises(InputError, match=flag):
        read(text, **saved)
    assert_is_clean(read(text, **saved, **options))


def test_a_mark_that_may_group_thousands(read):
    text = f"time;V_mag;V_ang_deg\n{START_S};7.200;3\n"
    with pytest.raises(InputError, match="--decimal"):
        read(text)
    assert abs(read(text, decimal="comma")["pmu"].phasors[0, 0]) == pytest.approx(7200)
    assert abs(read(text, decimal="point")["pmu"].phasors[0, 0]) == pytest.approx(7.2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        (HEADER, "no data"),
        (CLEAN.replace("7201.5", "#VALUE!"), "line 4, column 'magnitude'"),
        (CLEAN.replace("7201.5", "-9999"), "line 4.*negative"),
        (CLEAN.replace("7201.5", "7201,5"), "line 4: 7 cells.*decimal comma"),
        (CLEAN.replace("7201.5,", ""), "line 4: 5 cells"),
        (CLEAN.replace("7201.5", '"7201.5'), "line 4"),
        (CLEAN.replace("Süd", "", 1), "line 2: the station is empty"),
        (CLEAN.replace("2024-03-01T12:00:00.04Z", ""), "line 6.*empty"),
        (CLEAN.replace("angle_deg", "x"), "needs a magnitude and an angle"),
        (CLEAN.replace("time", "x"), "no column is named time"),
        (CLEAN.replace("magnitude", "magnitude_pu"), "'pu' cannot be used"),
        (CLEAN.replace("magnitude", "magnitude_kv"), "a current cannot be in 'kv'"),
        (CLEAN.replace("channel", "x"), "station or channel column"),
        (f"time,mag,angle_deg,mag,angle_deg\n{START_S},1,2,3,4\n", "hold the same thing"),
        (f"time,VA_mag,VA_ang,VB_ang\n{START_S},1,20,30\n", "'VB_ang' has no magnitude"),
        ("time,V_mag,V_ang\n2024-03-01T12:00Z,#REF!,#REF!\n2024-03-01T12:01Z,1,20\n", "line 2.*#REF!"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_refusals_name_the_place_and_cause(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    "options", [{"angle_unit": "rad"}, {"voltage_unit": "kV"}, {"nominal_hz": 60}, {"rate": 25}]
)
def test_an_option_that_contradicts_the_file_is_refused(read, options):
    with pytest.raises(InputError, match="--" + next(iter(options)).split("_")[0]):
        read(CLEAN.replace("magnitude", "magnitude_v"), **options)


def one_phasor(angles, header="time,V_Magnitude,V_Angle"):
    return header + "".join(f"\n{START_S}.{2 * k:02d},7.25,{angle}" for k, angle in enumerate(angles))


@pytest.mark.parametrize("angles", [[0.5, -3.1, 3.1], [3, 6, 9, 12], [700, 701]])
def test_angles_that_could_be_radians_are_never_guessed(read, angles):
    with pytest.raises(InputError, match="--angle-unit"):
        read(one_phasor(angles))
    np.testing.assert_allclose(
        read(one_phasor(angles), angle_unit="deg")["pmu"].phasors[:, 0], polar(7.25, angles)
    )
    got = read(one_phasor(angles), angle_unit="rad", voltage_unit="kV", line_to_line=True)
    np.testing.assert_allclose(got["pmu"].phasors[:, 0], 7250 / 3**0.5 * np.exp(1j * np.array(angles)))


def test_what_is_assumed_is_said(read):
    notes = read(one_phasor([179, -179])).notes
    assert "read as degrees" in notes
    assert "read as volts" in notes
    assert "radians would" in read(one_phasor([3.1, -3.1], "time,V_mag,V_ang_deg")).notes
    assert "beyond 2π" in read(one_phasor([179, -179], "time,V_mag,V_ang_rad")).notes
    assert read(CLEAN).notes == ""


@pytest.mark.parametrize(
    ("header", "cells", "station", "channel"),
    [
        ("SUB_1_V1_Magnitude,SUB_1_V1_Angle", "5000,36.87", "SUB_1", "V1"),
        ("Bus 7 VA-Mag [kV],Bus 7 VA-Ang [rad]", "5,0.6435", "Bus 7", "VA"),
        ("VA (kV),VA (deg)", "5,36.87", "WEST", "VA"),
        ("VA（kV）,VA（deg）", "5,36.87", "WEST", "VA"),
        ("VA,VA_angle", "5000,36.87", "WEST", "VA"),
        ("voltage_kv,angle_deg", "5,36.87", "WEST", "voltage"),
        ("Voltage Magnitude,Voltage Phase Angle", "5000,36.87", "WEST", "Voltage"),
        ("mag_VA,angle_VA", "5000,36.87", "WEST", "VA"),
        ("EAST.vm_kv,EAST.va_degree", "5,36.87", "EAST", "V"),
        ("VA_re,VA_im", "4000,3000", "WEST", "VA"),
        ("magnitude,phase", "5000,36.87", "WEST", "V"),
        ("pmu,phase,vm_kv,va_deg", "P9,A,5,36.87", "P9", "V_A"),
        ("station,channel,magnitude,unit,angle_deg", "P9,X,5,kV,36.87", "P9", "X"),
    ],
)
def test_headings(read, header, cells, station, channel):
    got = read(f"Date,Time,{header}\n2024-03-01,12:00:00,{cells}\n", name="WEST_raw_data.csv")
    assert [entry[:2] for entry in got.channels(station)] == [(channel, "voltage")]
    assert got[station].time_ns.tolist() == [START_NS]
    assert got[station].phasors[0, 0] == pytest.approx(4000 + 3000j, rel=1e-5)


def test_a_concentrators_export(read):
    got = read(
        "Timestamp,SUB_1_V1_Magnitude,SUB_1_V1_Angle,SUB_1_Line2_I1_Magnitude,SUB_1_Line2_I1_Angle,"
        "SUB_1_Frequency,SUB_1_dFdt,SUB_1_Status,WEST_V1_Magnitude,WEST_V1_Angle,WEST_Frequency\n"
        "2024-03-01 12:00:00.000,132790.5,-112.5,412.5,-130,60.012,0.5,0000,132001,-115,60.011\n"
        "2024-03-01 12:00:00.033,132790.5,-112.5,412.5,-130,60.013,0.5,2000,NaN,NaN,NaN\n"
        "2024-03-01 12:00:00.067,132790.5,-112.5,412.5,-130,60.014,0.5,C000,132003,-116,60.013\n"
        "2024-03-01 12:00:00.100,132790.5,-112.5,412.5,-130,60.015,0.5,0000,132004,-117,60.014\n"
    )
    assert [entry[:2] for entry in got.channels("SUB_1")] == [("V1", "voltage"), ("Line2_I1", "current")]
    assert (got["SUB_1"].time_ns - START_NS).tolist() == [0, 33_333_333, 66_666_667, 100_000_000]
    assert got["SUB_1"].stat.tolist() == [0, 0x2000, 0xC000, 0]
    assert got["SUB_1"].rocof_hz_s.tolist() == [0.5] * 4
    assert got["WEST"].frequency_hz.tolist() == [60.011, 60.013, 60.014]
    assert [(entry.rate, entry.lost_frames, entry.uneven_frames) for entry in got.health] == [
        (30, 0, 0),
        (30, 1, 0),
    ]
    assert "rounded to 0.001 s" in got.notes


JSIS = """Time,Bus1.VPM,Bus1.VPA,Line 1,Line 1,Bus1.F
T,VPM,VPA,IPM,IPA,F
sec,kV,deg,A,rad,Hz
Time,Bus voltage,Bus angle,Line current,Line angle,Frequency
0.5,132.5,-2.5,1412.5,-0.25,60.01
0.55,132.6,-2.4,1412.6,-0.15,60.02
"""


def test_jsis(read):
    samples = read(JSIS, name="SUB1_20240301_120000.csv")["SUB1"]
    assert (samples.time_ns - START_NS).tolist() == [500_000_000, 550_000_000]
    np.testing.assert_allclose(samples.phasors[0], [polar(132_500, -2.5), 1412.5 * np.exp(-0.25j)])
    assert [channel.kind for channel in samples.station.channels] == ["voltage", "current"]
    assert (samples.station.rate, samples.station.nominal_hz) == (20, 60)
    assert "0 was taken as a whole second" in read(JSIS, name="SUB1.csv").notes


def rounded(slots, rate, digits):
    rows = (f"{START_S + k / rate + 1e-6:.{digits}f},{100 + k},0\n" for k in slots)
    return "time,V_mag,V_ang_deg\n" + "".join(rows)


@pytest.mark.parametrize(("rate", "digits"), [(50, 0), (50, 1), (30, 2), (60, 2), (120, 2)])
def test_stamps_that_a_spreadsheet_rounded(read, rate, digits):
    text = rounded(range(3 * rate), rate, digits)
    with pytest.raises(InputError, match=r"rounded.*--rate"):
        read(text)
    got = read(text, rate=rate)
    np.testing.assert_allclose(got["pmu"].time_ns - START_NS, np.arange(3 * rate) / rate * 1e9, atol=1)
    assert "rounded" in got.notes


def test_rounded_stamps_are_not_restored_over_a_lost_frame_or_at_a_wrong_rate(read):
    with pytest.raises(InputError, match="cannot be restored"):
        read(rounded([k for k in range(150) if k != 70], 50, 0), rate=50)
    with pytest.raises(InputError, match="cannot be restored"):
        read(rounded(range(150), 50, 0), rate=60)


def test_stamps_in_exponent_form_need_their_start(read):
    text = "time,V_mag,V_ang_deg\n" + "".join(f"1.70929E+09,{100 + k},0\n" for k in range(9))
    with pytest.raises(InputError, match="--start"):
        read(text, rate=50)
    got = read(text, rate=50, start="2024-03-01T12:00:00Z")
    assert (got["pmu"].time_ns - START_NS).tolist() == [20_000_000 * k for k in range(9)]


@pytest.mark.parametrize("rate", [1, 10, 25, 30, 60, 120, 240])
def test_the_rate_shows_through_heavy_loss(read, rate):
    slots = [0, *sorted(random.Random(rate).sample(range(1, 299), 200)), 299]
    text = rounded(slots, rate, 4)
    (health,) = (read(text, rate=rate) if rate in (1, 10) else read(text)).health
    assert (health.rate, health.lost_frames) == (rate, 98)


def test_rows_in_any_order_over_many_blocks(read, monkeypatch):
    monkeypatch.setattr(csv_table, "_MOST_SLAB_BYTES", 3000)
    monkeypatch.setattr(ordering, "BATCH_BYTES", 12_000)
    monkeypatch.setattr(table_source, "BATCH_BYTES", 12_000)
    rows = [
        f"{START_S + k // 50}.{k % 50 * 2:02d},{station},{channel},{k + 1},0\n"
        for station in "AB"
        for channel in ("VA", "VB")
        for k in range(400)
    ]
    for _ in range(2):
        got = read("time,station,channel,magnitude,angle_deg\n" + "".join(rows))
        for station in "AB":
            assert got[station].phasors.real.tolist() == [[k + 1] * 2 for k in range(400)]
        seconds = [samples.time_ns[0] // 10**9 for samples in got.blocks]
        assert seconds == sorted(seconds)
        random.Random(1).shuffle(rows)


def test_a_parquet_file_from_pandas(tmp_path):
    import pandas as pd

    (tmp_path / "a.csv").write_text(CLEAN, encoding="utf-8")
    table = pd.read_csv(tmp_path / "a.csv", parse_dates=["time"])
    table.to_parquet(tmp_path / "aware.parquet")
    table.set_index(table.pop("time").dt.tz_localize(None).rename(None)).to_parquet(
        tmp_path / "naive.parquet"
    )
    assert_is_clean(Read(tmp_path / "aware.parquet"))
    assert_is_clean(Read(tmp_path / "naive.parquet"))
    (tmp_path / "cut.parquet").write_bytes((tmp_path / "aware.parquet").read_bytes()[:-20])
    with pytest.raises(InputError, match="damaged or unfinished"):
        Read(tmp_path / "cut.parquet")


def test_epfl(shared_data):
    path = shared_data / "epfl" / "epfl_2014-08-04_phaseA_6s.csv"
    got, rows = Read(path), list(csv.DictReader(path.read_text().splitlines()))
    assert got.names == ["PC-2", "EL-L", "EL-G", "EL-E", "EL-A"]
    for name in got.names:
        own = [row for row in rows if row["node_name"] == name]
        assert got[name].time_ns.tolist() == [
            int(r["timestamp_unix_s"].replace(".", "")) * 10**7 for r in own
        ]
        volts = [float(row["vm_volt"]) * np.exp(1j * float(row["va_rad"])) for row in own]
        np.testing.assert_allclose(got[name].phasors[:, 0], volts)
    assert {station.nominal_hz for station in got.stations} == {50}
    power_kva = np.mean(got["PC-2"].phasors[:, 0] * got["PC-2"].phasors[:, 1].conj()) / 1e3
    assert power_kva == pytest.approx(63.5 - 6.2j, abs=0.1)  # as the data's description gives it


def test_lbnl(shared_data):
    paths = sorted((shared_data / "lbnl" / "2017-09-23T182149").glob("*.csv"))
    got = Read(*paths)
    assert got.names == ["B90", "FG", "FL"]
    for name, path in zip(got.names, paths, strict=True):
        rows, samples = list(csv.DictReader(path.read_text().splitlines())), got[name]
        assert [phase for _, _, phase in got.channels(name)] == list("ABCABC")
        assert (samples.station.rate, samples.time_ns.tolist()) == (120, [int(row[""]) for row in rows])
        power_w = (samples.phasors[:, 3] * samples.phasors[:, 0].conj()).real
        np.testing.assert_allclose(power_w, [float(row["Active-Power-1 [W]"]) for row in rows], rtol=1e-6)
