"""Tables that take many slabs, batches and files. All of these are made small here."""

import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from hil.errors import InputError
from hil.parsing import csv_table, text
from hil.parsing.csv_slab import Slab
from hil.sources.opening import ReadOptions, open_sources
from hil.sources.tables import ordering, survey, table_source
from tests.hil.procedures.recording.synthetic import START_NS, START_S, Read

RATE = 30
SLOT = np.arange(20 * RATE)
TIME_NS = START_NS + np.rint(SLOT * 1e9 / RATE).astype(np.int64)
TIME = pd.to_datetime(TIME_NS).round("ms")
VOLTS, HZ = 7200.5 + SLOT, 60.05
# Only the later angles show that these are degrees.
DEG = (np.where(SLOT < 30, 0, 360) * (HZ - 60) * (SLOT - 30) / RATE + 180) % 360 - 180
STAT = np.where(SLOT < 100, 0, 0x2000)
PARTS = {"V_mag": VOLTS, "V_ang": DEG, "frequency": HZ, "status": STAT}
WIDE = pd.DataFrame({"time": TIME} | {f"{s}_{part}": PARTS[part] for s in "NS" for part in PARTS})
LONG = pd.concat(
    pd.DataFrame({"time": TIME, "station": s, "channel": c, "mag": VOLTS, "ang": DEG, "f": HZ, "stat": STAT})
    for s in "NS"
    for c in ("VA", "VB")
).sort_index(kind="stable")
VALUES = WIDE.melt("time", var_name="signal", ignore_index=False).sort_index(kind="stable")
VALUES = VALUES[~VALUES.signal.str.endswith("status") | VALUES.index.isin([0, 100])]


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(csv_table, "_MOST_SLAB_BYTES", 6000)
    monkeypatch.setattr(text, "_SAMPLE_BYTES", 1000)
    monkeypatch.setattr(table_source, "BATCH_BYTES", 6000)
    monkeypatch.setattr(survey, "ENOUGH_FRAMES", 90)


def saved(path, table):
    if path.suffix == ".csv":
        table.to_csv(path, index=False, lineterminator="\n")
    else:
        table.to_parquet(path, index=False, row_group_size=100)
    return path


def assert_is_the_fleet(got, time_ns=TIME_NS):
    assert [(each.name, each.rate, each.nominal_hz) for each in got.stations] == [(s, RATE, 60) for s in "NS"]
    assert [(each.data_frames, each.lost_frames) for each in got.health] == [(len(SLOT), 0)] * 2
    for samples in (got["N"], got["S"]):
        np.testing.assert_array_equal(samples.time_ns, time_ns)
        np.testing.assert_array_equal(samples.stat, STAT)
        for phasor in samples.phasors.T:
            np.testing.assert_allclose(phasor, VOLTS * np.exp(1j * np.radians(DEG)))


TABLES = {
    "wide.csv": (WIDE, {}),
    "wide.parquet": (WIDE, {}),
    "long.csv": (LONG, {}),
    "long.parquet": (LONG, {}),
    "values.csv": (VALUES, {}),
    "newest first.csv": (WIDE[::-1], {}),
    "whole seconds.csv": (WIDE.assign(time=TIME_NS // 10**9), {"rate": RATE}),
    "relative.csv": (WIDE.assign(time=np.round(5 + SLOT / RATE, 3)), {"start": str(START_S)}),
}


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("seed", range(2))
def test_a_recording_may_be_cut_between_any_rows(tmp_path, name, seed):
    (table, options), random = TABLES[name], np.random.default_rng(seed)
    cuts = [0, 1, *sorted(random.choice(range(2, len(table)), 4, replace=False)), len(table)]
    paths = [saved(tmp_path / f"{n} {name}", table[a:b]) for n, (a, b) in enumerate(pairwise(cuts))]
    assert_is_the_fleet(Read(*random.permutation(paths), **options))


def test_a_later_file_shows_the_order_of_day_and_month(tmp_path):
    time = TIME + pd.Timedelta(days=11, hours=11, minutes=59, seconds=50)
    table = WIDE.assign(time=time.strftime("%m/%d/%Y %H:%M:%S.%f"))
    paths = saved(tmp_path / "a.csv", table[:200]), saved(tmp_path / "b.csv", table[200:])
    assert_is_the_fleet(Read(*paths), TIME_NS + (time[0] - TIME[0]).value)


@pytest.mark.parametrize("name", ["wide.csv", "long.csv", "long.parquet"])
def test_rows_in_order_are_read_once_as_they_are_needed(tmp_path, monkeypatch, name):
    path, slabs, read = saved(tmp_path / name, TABLES[name][0]), [], Slab.read
    monkeypatch.delattr(ordering, "Spool")
    monkeypatch.setattr(Slab, "read", lambda slab: slabs.append(slab.stop - slab.start) or read(slab))
    open_sources(path, options=ReadOptions(angle_unit="deg")).close()
    assert sum(slabs) < 0.6 * path.stat().st_size
    slabs.clear()
    assert_is_the_fleet(Read(path))
    assert sum(slabs) < 1.15 * path.stat().st_size


def test_slabs_may_be_parsed_elsewhere_and_ahead(tmp_path):
    def mapper(function, items):
        function, items = pickle.loads(pickle.dumps((function, list(items))))
        counts.append(len(items))
        return iter(pickle.loads(pickle.dumps(list(map(function, items)))))

    counts, path = [], saved(tmp_path / "a.csv", LONG)
    blocks = [
        b for step in table_source.TableSource([path], ReadOptions(), None, mapper).steps() for b in step
    ]
    np.testing.assert_array_equal(np.concatenate([block.time_ns for block in blocks]), TIME_NS)
    np.testing.assert_allclose(np.abs(np.vstack([block.phasors for block in blocks])).T, [VOLTS] * 4)
    assert counts[0] > 10


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_stations_one_after_the_other_are_sorted(tmp_path, suffix):
    assert_is_the_fleet(Read(saved(tmp_path / f"a{suffix}", LONG.sort_values("station", kind="stable"))))


def edited(tmp_path, table, edit, codec="utf-8"):
    lines = table.to_csv(index=False, lineterminator="\n").splitlines(keepends=True)
    edit(lines)
    (tmp_path / "a.csv").write_bytes("".join(lines).encode(codec))
    return tmp_path / "a.csv"


@pytest.mark.parametrize("odd", ["\n", ",,,,,,,,\n", "# a comment\n", "# Süd\n", None])
def test_odd_lines_far_down_are_skipped_and_counted(tmp_path, odd):
    def edit(lines):
        lines.insert(300, odd or lines[0])

    assert_is_the_fleet(Read(edited(tmp_path, WIDE, edit, "cp1252")))
    with pytest.raises(InputError, match="line 503, column 'S_V_mag': -1 is negative"):
        Read(edited(tmp_path, WIDE.assign(S_V_mag=np.where(SLOT == 500, -1, VOLTS)), edit))


def test_a_quoted_line_break_may_fall_between_slabs(tmp_path):
    assert_is_the_fleet(Read(saved(tmp_path / "a.csv", WIDE.assign(remark="one\n" + "two" * 30))))


def test_a_row_far_out_of_place_comes_late_and_is_not_lost(tmp_path):
    got = Read(edited(tmp_path, WIDE, lambda lines: lines.insert(505, lines.pop(100))))
    assert sorted(got["N"].time_ns) == TIME_NS.tolist()
    assert (got.health[0].reordered_frames, "came late: 1." in got.notes) == (1, True)


def test_a_station_that_joins_late_has_its_own_rate(tmp_path):
    joins = LONG[(LONG.station == "N") | ((LONG.index >= 300) & (LONG.index % 3 == 0))]
    got = Read(saved(tmp_path / "a.csv", joins))
    assert [(each.rate, each.data_frames) for each in got.health] == [(RATE, 600), (10, 100)]


def test_a_station_that_begins_with_one_frame_gets_its_rate_later(tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "MOST_HELD_PHASORS", 500)
    got = Read(saved(tmp_path / "a.csv", LONG[(LONG.station == "N") | ~LONG.index.isin(range(1, 300))]))
    assert (got.health[1].rate, got.health[1].data_frames) == (RATE, 301)


LATE_FAULTS = {
    "cannot be restored": (WIDE.assign(time=TIME_NS // 10**9).drop(500), {"rate": RATE}),
    "degrees or radians": (WIDE.assign(S_V_ang=np.where(SLOT < 500, DEG, 400)), {}),
    "'C000' is hexadecimal, but 40": (WIDE.assign(S_status=np.where(SLOT < 500, "40", "C000")), {}),
}


@pytest.mark.parametrize("cause", LATE_FAULTS)
def test_later_rows_that_contradict_the_first_are_refused(tmp_path, cause):
    table, options = LATE_FAULTS[cause]
    with pytest.raises(InputError, match=cause):
        Read(saved(tmp_path / "a.csv", table), **options)


def test_finer_stamps_later_on_are_not_moved(tmp_path):
    time = TIME.where(SLOT < 400, TIME + pd.Timedelta(microseconds=50))
    got = Read(saved(tmp_path / "a.csv", WIDE.assign(time=time)))
    np.testing.assert_array_equal(got["N"].time_ns, np.where(SLOT < 400, TIME_NS, time.asi8))


def test_a_file_that_is_damaged_in_its_middle_does_not_end_the_folder(tmp_path):
    table = WIDE.assign(S_V_mag=np.where(SLOT == 300, "#REF!", VOLTS))
    for first in (0, 200, 400):
        saved(tmp_path / f"{first}.csv", table[first : first + 200])
    with open_sources(tmp_path) as sources:
        frames = np.concatenate([each.time_ns for each in sources if each.station.name == "N"])
        (unread,) = sources.unread
    assert (unread.source, "#REF!" in unread.reason) == (str(tmp_path / "200.csv"), True)
    assert {*TIME_NS[:200], *TIME_NS[400:]} <= set(frames) < set(TIME_NS)


def test_our_own_parquet_file_keeps_a_devices_coarse_stamps(tmp_path):
    whole_ns = TIME_NS // 10**9 * 10**9
    ours = pd.DataFrame({"station": "N", "time": pd.to_datetime(whole_ns, utc=True), "channel": "VA"})
    ours = ours.assign(magnitude=VOLTS, angle_deg=DEG, rate=RATE, format_version=1)
    np.testing.assert_array_equal(Read(saved(tmp_path / "a.parquet", ours))["N"].time_ns, whole_ns)
