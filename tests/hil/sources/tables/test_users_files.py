"""One signal, as users' tools export it: each file is read right, or refused with the cause."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from hil.errors import InputError
from tests.hil.procedures.recording.synthetic import START_NS, START_S, Read

RATE, SKEW_PPM = 30, -15.5
SLOT = np.arange(8 * RATE)
TIME_NS = START_NS + np.rint(SLOT * 1e9 / RATE).astype(np.int64)
TIME = pd.to_datetime(TIME_NS, utc=True)
NEW_YORK = TIME.tz_convert("America/New_York").tz_localize(None)
NOISE = np.random.default_rng(1).normal(0, 2e-5, (2, len(SLOT)))
RAD = -0.57 - 2 * np.pi * 60 * SKEW_PPM * 1e-6 * (SLOT % RATE) / RATE + NOISE[0]
VOLTS, DEG = 7200 * (1 + NOISE[1]), np.degrees(RAD)
PLAIN = pd.DataFrame({"time": TIME, "V_mag": VOLTS, "V_ang_deg": DEG})
INDEXED = PLAIN.set_index("time").rename_axis(None)
SECONDS, FRACTION_NS = np.divmod(TIME_NS, 10**9)
START = str(START_S)


def table(header, *columns):
    return header + "\n" + pd.DataFrame(dict(enumerate(columns))).to_csv(index=False, header=False)


def timed(header, *times):
    return table(f"{header},V_mag,V_ang_deg", *times, VOLTS, DEG)


def with_ms(pattern):
    return [text[:-3] for text in TIME.strftime(pattern)]


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "P1.csv").write_text(text, encoding="utf-8", newline="")
        return tmp_path / "P1.csv"

    return save


def assert_is_the_signal(samples, slots=SLOT):
    np.testing.assert_allclose(samples.time_ns - TIME_NS[slots], 0, atol=1000)
    np.testing.assert_allclose(samples.phasors[:, 0], (VOLTS * np.exp(1j * RAD))[slots], rtol=1e-6)


READ = {
    "pandas: row numbers": PLAIN.to_csv(),
    "pandas: a time index": INDEXED.to_csv(),
    "pandas: read and saved again": pd.read_csv(io.StringIO(INDEXED.to_csv())).to_csv(),
    "pandas: reset_index": INDEXED.reset_index().to_csv(),
    "float seconds": timed("time", TIME_NS / 1e9),
    "Excel: German": PLAIN.assign(time=with_ms("%d.%m.%Y %H:%M:%S,%f")).to_csv(sep=";", decimal=","),
    "Excel: times kept as text": timed("time", TIME.strftime('="%Y-%m-%dT%H:%M:%S.%fZ"')),
    "milliseconds after a colon": timed("time", with_ms("%Y/%m/%d %H:%M:%S:%f")),
    "milliseconds apart": timed("Date,Time,ms", TIME.date, TIME.strftime("%H:%M:%S"), FRACTION_NS // 10**6),
    "SOC and a fraction": timed("SOC,FRACSEC", SECONDS, FRACTION_NS / 1e9),
    "an offset in the heading": timed("Time UTC-05:00", NEW_YORK),
    "units before the role": table("time,VA_kV_mag,VA_kV_ang", TIME, VOLTS / 1e3, DEG),
    "kV rms, radians": table("time,V_mag_kV_rms,V_rad_angle", TIME, VOLTS / 1e3, RAD),
    "a rating is no unit": table("time,V 20 kV Magnitude,V 20 kV Angle", TIME, VOLTS, DEG),
    "kV L-N": table("time,V mag (kV L-N),V ang (deg)", TIME, VOLTS / 1e3, DEG),
    "kV L-L": table("time,V mag (kV L-L),V ang (deg)", TIME, VOLTS * 3**0.5 / 1e3, DEG),
    "spaces": PLAIN.assign(time=TIME_NS).to_csv(sep=" ", index=False),
    "shuffled": PLAIN.sample(frac=1, random_state=1).to_csv(),
    "halves swapped": pd.concat([PLAIN[100:], PLAIN[:100]]).to_csv(),
    "no last newline": PLAIN.to_csv(float_format="%.7f").rstrip(),
}


@pytest.mark.parametrize("way", READ)
def test_read_without_options(saved, way):
    got = Read(saved(READ[way]))
    assert_is_the_signal(got["P1"])
    assert (got.health[0].rate, got.health[0].lost_frames, got.health[0].reordered_frames) == (RATE, 0, 0)


SETTLED = {
    "a zone in the heading": (timed("time_est", NEW_YORK), "--time-zone", "-05:00"),
    "local time": (timed("Local Time", NEW_YORK), "--time-zone", "America/New_York"),
    "Excel: US dates": (timed("time", with_ms("%m/%d/%Y %H:%M:%S.%f")), "--date-order", "mdy"),
    "Excel: whole seconds": (timed("time", SECONDS), "--rate", RATE),
    "radians": (table("time,V_mag,V_ang", TIME, VOLTS, RAD), "--angle-unit", "rad"),
}


@pytest.mark.parametrize("way", SETTLED)
def test_the_commands_name_the_option_and_then_find_the_skew(saved, cli, tmp_path, way):
    text, flag, value = SETTLED[way]
    path, copy = saved(text), tmp_path / "copy.parquet"
    for command in (["inspect"], ["clock", "--frequency", 60], ["record", "--to", copy]):
        refused = cli(*command, path)
        assert (refused.exit_code, refused.stderr.count("\n"), flag in refused.stderr) == (2, 1, True)
    assert cli("record", path, "--to", copy, flag, value).exit_code == 0
    assert_is_the_signal(Read(copy)["P1"])
    (pmu,) = json.loads(cli("clock", path, "--frequency", 60, flag, value, "--json").stdout)["pmus"]
    assert pmu["skew_ppm"] == pytest.approx(SKEW_PPM, abs=0.2)


REFUSED = {
    "no column is named time": (PLAIN.drop(columns="time").to_csv(), {"start": START}),
    "against --rate": (timed("time", SLOT), {"start": START, "rate": RATE}),
    "oldest row first": (PLAIN.assign(time=SECONDS)[::-1].to_csv(), {"rate": RATE}),
    "named station": (pd.concat([PLAIN, PLAIN.assign(V_ang_deg=DEG + 1)]).to_csv(), {}),
    "not UTC": (timed("time [GPS s]", TIME_NS / 1e9 - 315_964_782), {}),
    "LabVIEW": (timed("time", TIME_NS / 1e9 + 2_082_844_800), {}),
    "name it ms": (timed("SOC,FRACSEC", SECONDS, FRACTION_NS // 1000), {}),
    "'peak' cannot": (table("time,V_peak_mag,V_peak_ang", TIME, VOLTS * 2**0.5, DEG), {}),
    "separate cells": (PLAIN.to_csv(sep=" ", index=False), {}),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refused(saved, cause):
    text, options = REFUSED[cause]
    with pytest.raises(InputError, match=cause):
        Read(saved(text), **options)


@pytest.mark.parametrize("decimals", ["%.7f", "%.8e", None])
def test_a_last_line_cut_at_any_byte_gives_no_wrong_value(saved, decimals):
    text = PLAIN[:40].to_csv(float_format=decimals)
    for cut in range(1, 30):
        got = Read(saved(text[:-cut]))
        known = got["P1"][np.isfinite(got["P1"].phasors[:, 0])]
        assert_is_the_signal(known, SLOT[: max(39, len(known))])
        assert len(known) == 40 or got.notes.count("cut short") + got.notes.count("missing") == 1


@pytest.mark.parametrize("mark", ["", "NaN", "<NA>", "#NV", "-nan(ind)", "-9999"])
def test_marks_for_no_value(saved, mark):
    got = Read(saved(PLAIN.assign(V_ang_deg=np.where(SLOT % 7 == 3, np.nan, DEG)).to_csv(na_rep=mark)))
    assert_is_the_signal(got["P1"], SLOT[SLOT % 7 != 3])
    assert got.health[0].lost_frames == np.count_nonzero(SLOT % 7 == 3)


def test_repeated_rows_are_duplicates_and_other_values_are_pointed_out(saved):
    got = Read(saved(pd.concat([PLAIN, PLAIN[50:90]]).to_csv()))
    assert (got.health[0].duplicate_frames, "other values" in got.notes) == (40, False)
    assert "other values: 5" in Read(saved(pd.concat([PLAIN, PLAIN[50:55].assign(V_mag=1)]).to_csv())).notes


def test_line_to_line_is_for_the_channels_that_are(saved):
    path = saved(table("time,VA_mag,VA_ang,VAB_mag,VAB_ang", TIME, VOLTS, DEG, VOLTS * 3**0.5, DEG + 30))
    assert "'VAB' seems line to line" in Read(path).notes
    np.testing.assert_allclose(abs(Read(path, line_to_line=True)["P1"].phasors.T), [VOLTS, VOLTS])


def test_a_station_named_last(saved):
    path = saved(table("time,V_mag_PMU1,V_ang_PMU1,V_mag_PMU2,V_ang_PMU2", TIME, VOLTS, DEG, VOLTS, DEG))
    assert Read(path).names == ["PMU1", "PMU2"]


def test_hexadecimal_status_without_its_leading_zeros(saved):
    got = Read(saved(PLAIN.assign(Status=np.where(SLOT < 9, 0, 2000)).to_csv()))
    assert set(got["P1"].stat.tolist()) == {0, 0x2000}


def test_the_frequency_shows_a_wrong_angle_unit(saved):
    turned_rad = 10 + 2 * np.pi * 0.03 * SLOT / RATE + NOISE[0]
    wrapped_rad = np.angle(np.exp(1j * (turned_rad - 1)))

    def drifting(heading, angle):
        return saved(table(f"time,V_mag,{heading},frequency", TIME, VOLTS, angle, 60.03 + 50 * NOISE[1]))

    for heading, angle, unit in [
        ("V_ang", turned_rad, "rad"),
        ("V_ang_deg", wrapped_rad, "rad"),
        ("V_ang_rad", np.degrees(wrapped_rad), "deg"),
    ]:
        with pytest.raises(InputError, match=f"by its frequency.*--angle-unit {unit}"):
            Read(drifting(heading, angle))
    assert "by its frequency" not in Read(drifting("V_ang", np.degrees(wrapped_rad))).notes
    assert "by its frequency" not in Read(drifting("V_ang", turned_rad), angle_unit="rad").notes
    assert "by its frequency" in Read(drifting("V_ang", turned_rad), angle_unit="deg").notes
