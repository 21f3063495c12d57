"""A national fleet's recording, and the faults that it showed in small."""

import numpy as np
import pandas as pd
import pytest

import hil
from hil.diagnosis.kinds import FAULTS
from hil.diagnosis.stretches import judged_percent, stretches_of
from tests.hil.procedures.diagnosis.captures import answer, by_station
from tests.hil.procedures.diagnosis.formulas import fleet, only
from tests.outside import ons
from tests.outside.feeders import cloud, write_feeder
from tests.outside.from_opendss import opendss_truth
from tests.outside.from_pandapower import pandapower_truth
from tests.outside.judging import judge
from tests.outside.pmus import measure


def with_status(diagnoses, *statuses):
    return [each.station for each in diagnoses if each.status in statuses]


def test_no_clock_of_a_national_grid_fails_and_faults_in_it_are_named(shared_data):
    recording = ons.recording(shared_data)
    early = recording.played(0, 40)
    quiet = recording.played(40, ons.QUIET_S, after=early)
    whole = recording.played(ons.QUIET_S, ons.SECONDS, after=quiet)
    for run, least in ((quiet, 170), (whole, 140)):
        diagnoses = run.diagnoses()
        assert with_status(diagnoses, *FAULTS) == []
        assert sum(not each.in_doubt for each in diagnoses) >= least
    live = [(pmu, each) for pmu, each in enumerate(diagnoses) if each.status != "no_data"]
    assert np.mean([judged_percent(stretches_of(whole.history, *each)) for each in live]) >= 90
    assert np.array(recording.stations)[whole.history.last.clocks.neighbourhood.island > 0].tolist() == [
        "UFRR-PMU_Boa_Vista_RR"
    ]
    assert "switched off" in diagnoses[recording.stations.index("LT 525 ITA - NOVA STA RITA C2")].text

    for substation, error_us in (
        ("IVAIPORA ELS", lambda t: 10.0 * (t > 45.4)),
        ("TUCURUI", lambda t: -2 * np.clip(t - 41, 0, 15)),
    ):
        failed = with_status(
            recording.played(40, ons.QUIET_S, [substation], error_us, early).diagnoses(), *FAULTS
        )
        assert set(recording.substations[np.isin(recording.stations, failed)]) == {substation}
    hidden = recording.played(
        ons.QUIET_S, 90, ["COLINAS"], lambda t: 30 * np.clip(t - 60, 0, 1), quiet
    ).diagnoses()
    assert all(each.in_doubt for each in hidden if each.station.startswith("LT 500 COLINAS"))


def test_filler_is_lost_with_or_without_its_mark(cli, shared_data, tmp_path):
    marked = sorted((shared_data / "faults/fleet").glob("filled_*.csv"))
    for path in marked:
        pd.read_csv(path).iloc[:, :-1].to_csv(tmp_path / path.name, index=False)
    marks = pd.read_csv(marked[1]).Faltante.notna().sum()
    for files in (marked, sorted(tmp_path.iterdir())):
        result = answer(cli, "clock", *files, "--nominal", 60, "--skew-limit", 5)
        assert list(by_station(result, "frames_lost").values()) == [0, marks, 0, 0]


def test_an_island_is_named_and_frozen_is_frozen(cli, shared_data):
    result = answer(
        cli, "clock", shared_data / "faults/fleet/island_and_frozen.parquet", "--skew-limit", 5, status=1
    )
    assert by_station(result, "status") == dict.fromkeys("ABCD", "healthy") | {
        "ISLAND": "unverified",
        "STUCK": "bad_sensor",
    }
    assert [by_station(result, "island")[each] for each in ("A", "ISLAND")] == [0, 1]
    assert "frozen" in by_station(result, "diagnosis")["STUCK"]


def test_a_cloud_fails_nobody_and_nothing_is_corrected(shared_data, tmp_path):
    result = hil.clock(
        shared_data / "faults/grids/cloud.parquet", skew_limit_ppm=5, corrected=tmp_path / "same.csv"
    )
    assert result.verdict != "fail"
    assert result.data["corrections"] == []


def test_stretches_divide_each_pmus_time(tmp_path):
    measured = fleet(seconds=30, clock_us=lambda t: 50 * only(2) * (t > 8.49) * (t < 20.19))
    measured.phasors[12 * 30 : 15 * 30, :2] = np.nan
    result = hil.clock(measured.write(tmp_path)[0], skew_limit_ppm=5)
    table = result.table("stretches")
    for key in ("start", "end"):
        table[key] = (
            pd.to_datetime(table[key], format="ISO8601") - pd.Timestamp("2025-03-01T12:00Z")
        ).dt.total_seconds()
    own = {
        name: rows[["start", "end", "state"]].to_numpy().tolist() for name, rows in table.groupby("station")
    }
    assert own["P0"] == [[0, 12, "sound"], [12, 15, "unjudged"], [15, 30, "sound"]]
    assert own["P1"] == [[0, 30, "sound"]]
    assert [each for each in own["P2"] if each[2] == "faulty"] == [[8.5, 20.2, "faulty"]]
    assert (own["P2"][0], own["P2"][-1][1:]) == ([0, 8, "sound"], [30, "sound"])
    pmus = result.table("pmus").set_index("station")
    assert (pmus.judged_percent["P0"], pmus.judged_percent["P1"]) == (90, 100)
    assert sorted(pmus.neighbours["P1"]) == ["P0", "P2", "P3", "P4"]
    assert result.plot("timeline").axes[0].get_yticklabels()[0].get_text() == "P2"


def test_no_event_is_dropped_for_being_the_thirteenth(tmp_path):
    stairs = fleet(3, 250, rate=10, clock_us=lambda t: 40 * only(1, of=3) * ((t - 0.45) // 9))
    result = hil.clock(stairs.write(tmp_path)[0])
    assert [each["kind"] for each in result.data["pmus"][1]["events"][:26]] == ["step"] * 26


@pytest.mark.parametrize(("early_ppm", "verdict"), [(3.0, "pass"), (7.0, "fail")])
def test_a_skew_is_judged_in_every_minute_and_not_only_in_the_last(tmp_path, early_ppm, verdict):
    fading = fleet(
        3, 260, rate=10, clock_us=lambda t: early_ppm * only(1, of=3) * (1 - t / 400) * (t % 1 - 0.45)
    )
    result = hil.clock(fading.write(tmp_path)[0], skew_limit_ppm=5)
    assert (result.verdict, abs(result.data["pmus"][1]["skew_ppm"]) < 4) == (verdict, True)


@pytest.mark.parametrize(("step_us", "status"), [(40, "suspect"), (4000, "stepped")])
def test_angles_alone_blame_a_clock_only_for_what_no_flow_makes(tmp_path, step_us, status):
    time_s, names = np.arange(600) / 30, list("ABCD")
    angle_deg = np.random.default_rng(4).normal(0, 0.01, (600, 4)) + np.array([0, 5, 9, 14])
    angle_deg[time_s > 10.4, 2] -= 360 * 60 * step_us * 1e-6
    pd.DataFrame(angle_deg, columns=names).assign(t=1.7e9 + time_s).to_csv(tmp_path / "a.csv", index=False)
    stations = (
        f'[[station]]\nname = "{name}"\nphasor = [{{name = "V1", angle = "{name}", angle_unit = "deg"}}]\n'
        for name in names
    )
    (tmp_path / "map.toml").write_text('time = "t"\n' + "".join(stations))
    options = hil.ReadOptions(columns=tmp_path / "map.toml", nominal_hz=60)
    result = hil.clock(tmp_path / "a.csv", options=options)
    assert result.table("pmus").status.tolist() == ["healthy", "healthy", status, "healthy"]


def test_a_stiff_bus_is_not_blamed_for_a_cloud_whose_magnitudes_show_late(tmp_path):
    truth = opendss_truth(write_feeder(tmp_path, 1), seed=1, seconds=26, course=cloud(12, ramp_s=6))
    for seed in range(701, 705):
        assert judge(measure(truth, ["plant", "source", "n7", "n9"], seed=seed), currents=False).failed == []


def test_noisy_voltages_that_jump_at_a_trip_fail_nobody(tmp_path):
    keys = {"event_s": 15.41, "trip_line": (25, 26), "dispatch": 0.1, "solves_per_s": 0.2}
    truth = pandapower_truth("case39", tmp_path, seed=104, **keys)
    for seed in range(801, 805):
        measured = measure(truth, [8, 9, 13, 36, 14, 2, 20, 4, 12, 28, 7, 33, 11], seed=seed)
        assert judge(measured, currents=False).failed == []
