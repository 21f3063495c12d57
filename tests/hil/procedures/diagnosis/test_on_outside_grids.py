"""`estimate` on truth from OpenDSS and pandapower. bench_field_outside.py has the long form."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hil
from hil.diagnosis.misfits import misfit_notes
from tests.hil.procedures.diagnosis.captures import answer, by_station, refusal
from tests.outside.from_opendss import IEEE123, VILLAGE, opendss_truth
from tests.outside.from_pandapower import pandapower_truth
from tests.outside.judging import judge, voltage_errors
from tests.outside.pmus import Clock, measure

BUSES = ("sub", "mill", "farm", "ridge", "square", "lane", "depot")  # farm has one phase, and lane two


@pytest.fixture(scope="module")
def village():
    return hil.load_grid(VILLAGE)


@pytest.fixture(scope="module")
def steady():
    return opendss_truth(seconds=7, seed=3)


@pytest.fixture(scope="module")
def transmission(tmp_path_factory):
    folder = tmp_path_factory.mktemp("case39")
    truth = pandapower_truth(
        "case39", folder, seconds=10, dispatch=0.1, event_s=6.4, trip_line=(15, 16), seed=3
    )
    return truth, hil.load_grid(truth.grid_file)


def tve_percent(run, truth, measured, grid, seconds=slice(1, None)):
    return 100 * np.sqrt(np.mean(np.abs(voltage_errors(run, truth, measured, grid)[0][seconds]) ** 2))


def scaled(measured, factor, station, names):
    chosen = [each.station == station and each.name.startswith(names) for each in measured.channels]
    assert any(chosen)
    return replace(measured, phasors=measured.phasors * np.where(chosen, factor, 1))


def test_each_phase_is_estimated_from_the_command_line(cli, steady, village, tmp_path):
    measured = measure(steady, BUSES, seed=1, clocks={"farm": Clock(offset_us=-45)})
    recording, currents = measured.write(tmp_path)
    pmus = [word for station, bus in measured.pmus.items() for word in ("--pmu", f"{station}={bus}")]
    options = [
        "--currents",
        currents,
        "--voltages",
        tmp_path / "v.csv",
        "--corrected",
        tmp_path / "better.csv",
    ]
    result = answer(
        cli, "estimate", recording, "--grid", "village", *pmus, *options, "--skew-limit", 5, status=1
    )
    assert [check["name"] for check in result["checks"] if check["verdict"] == "fail"] == ["fault of Pfarm"]
    offset_us, sigma_us = (by_station(result, key)["Pfarm"] for key in ("offset_us", "offset_sigma_us"))
    assert offset_us == pytest.approx(-45, abs=3 * sigma_us)
    assert (result["misfits"], result["corrections"][0]["largest_us"]) == (
        [],
        pytest.approx(abs(offset_us), abs=1),
    )
    rows = pd.DataFrame(result["buses"])
    assert list(zip(rows.bus, rows.phase, strict=True)) == list(
        zip(village.labels, village.phases, strict=True)
    )
    assert list(pd.read_csv(tmp_path / "v.csv").columns) == list(rows.columns)
    true = steady.voltage_pu(village)[-1] * measured.turn[-1]
    assert np.abs(rows.magnitude_pu * np.exp(1j * np.radians(rows.angle_deg)) / true - 1).max() < 0.004


def test_currents_improve_the_voltages_and_the_sigmas_are_honest(steady, village):
    runs = [
        (each, judge(each, village, currents=used, load_sigma=0.3))
        for seed in range(3)
        for used in (True, False)
        for each in [measure(steady, BUSES, seed=seed)]
    ]
    with_currents, without = (
        np.mean([tve_percent(run, steady, each, village) for each, run in runs[k::2]]) for k in (0, 1)
    )
    assert with_currents < min(without, 0.15)
    errors, sigmas = np.concatenate(
        [voltage_errors(run, steady, each, village) for each, run in runs], axis=1
    )
    assert 0.6 < np.std([errors.real / sigmas.real, errors.imag / sigmas.imag]) < 1.3
    assert not any(run.failed or run.last.grid.misfits for _, run in runs)


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"taps": ["rega", "regb", "regc"]}, ["transformer rega", "transformer regb", "transformer regc"]),
        ({"opens": ["capacitor.school"]}, ["capacitor school is open"]),
    ],
    ids=["taps", "capacitor"],
)
def test_the_model_is_blamed_with_its_element_and_the_voltages_recover(village, event, words):
    truth = opendss_truth(seconds=10, seed=3, event_s=5.4, **event)
    run = judge(measured := measure(truth, BUSES, seed=1), village)
    (note,) = misfit_notes(run.history, village)
    assert note.startswith("The model stopped fitting at 00:00:05.4")
    assert all(word in note for word in words), note
    assert run.failed == []
    assert tve_percent(run, truth, measured, village, slice(7, None)) < 0.2


def test_a_tripped_line_is_found_though_the_dispatch_is_off(transmission):
    truth, grid = transmission
    run = judge(measured := measure(truth, truth.covering(13), seed=1), grid)
    assert "line 15-16 is open" in next(misfit_notes(run.history, grid))
    assert run.failed == []
    assert tve_percent(run, truth, measured, grid) < 0.25
    assert np.median(run.estimates[5].offset_sigma_us) < 5


@pytest.mark.parametrize("ends", [(25, 26), (0, 1)])
def test_a_line_whose_current_vanished_is_opened_rather_than_its_neighbour(tmp_path, ends):
    truth = pandapower_truth("case39", tmp_path, seconds=4, dispatch=0.1, event_s=2.4, trip_line=ends)
    grid = hil.load_grid(truth.grid_file)
    run = judge(measured := measure(truth, truth.covering(13)), grid)
    assert [(each.kind, each.name) for each in run.last.grid.misfits] == [
        ("open", "line {}-{}".format(*ends))
    ]
    assert tve_percent(run, truth, measured, grid) < 0.25


def test_without_doubt_of_the_dispatch_the_model_is_still_blamed_first(tmp_path):
    truth = pandapower_truth("case14", tmp_path, seconds=5, dispatch=0.1, seed=3, solves_per_s=0.2)
    measured = measure(truth, truth.covering(), seed=1)
    run = judge(measured, hil.load_grid("case14"), generation_sigma=0.0, load_sigma=0.02)
    assert (run.failed, bool(run.last.grid.misfits)) == ([], True)


@pytest.mark.parametrize("offset_us", [30, -1000, 1e6 / 120])
def test_an_offset_fails_that_pmu_alone(steady, village, offset_us):
    run = judge(measure(steady, BUSES, seed=2, clocks={"square": Clock(offset_us)}), village)
    assert (run.failed, len(run.passed)) == (["Psquare"], 6)
    assert abs(run.last.offset_us[4]) == pytest.approx(abs(offset_us), abs=3 * run.last.offset_sigma_us[4])


def test_of_two_pmus_that_disagree_neither_fails_or_passes(steady, village):
    run = judge(measure(steady, ("mill", "square"), seed=2, clocks={"square": Clock(100)}), village)
    assert (run.failed, run.passed) == ([], [])


@pytest.mark.parametrize(
    ("factor", "names", "words"),
    [
        (-1, "IA_school", "IA_school_1 is reversed"),
        (-1, "I", "is reversed"),
        (0.5, "IA_school", "IA_school_1 does not fit"),
    ],
    ids=["one reversed", "all reversed", "wrong ratio"],
)
def test_a_wrong_current_is_named_and_does_no_harm(steady, village, factor, names, words):
    measured = scaled(measure(steady, BUSES, seed=1), factor, "Psquare", names)
    run = judge(measured, village)
    assert (run.failed, run.of("Psquare").status) == ([], "suspect")
    assert words in run.of("Psquare").text
    assert tve_percent(run, steady, measured, village) < 0.15


def test_a_misassigned_current_is_matched_to_its_branch(steady, village):
    measured = measure(steady, BUSES, seed=1)
    column = {(each.station, each.name): at for at, each in enumerate(measured.channels)}
    measured.phasors[:, column["Psquare", "IA_lane_1"]] = measured.phasors[
        :, column["Psquare", "IA_school_1"]
    ]
    assert "it looks like that of line school" in judge(measured, village).of("Psquare").text


def test_a_current_near_zero_does_no_harm(village):
    truth = opendss_truth(seconds=6, seed=3, event_s=0.0, opens=["load.farm"])
    run = judge(measured := measure(truth, BUSES, seed=1, floor_a=0.02), village)
    assert np.abs(truth.amperes["farm", "mill", 1, "B"]).max() < 1e-3
    assert (run.failed, run.last.grid.misfits) == ([], ())
    assert tve_percent(run, truth, measured, village) < 0.15


def test_a_balanced_model_of_an_unbalanced_feeder_blames_nobody(shared_data):
    truth = opendss_truth(shared_data / IEEE123, seconds=6, seed=3)
    measured = measure(truth, ("57", "35", "77", "109", "93", "29"), seed=1, currents="none")
    grid = hil.load_grid("ieee123")
    run = judge(measured, grid)
    assert (run.failed, np.isnan(run.last.offset_us[3])) == ([], True)  # bus 109 has one phase
    assert "The model does not fit" in next(misfit_notes(run.history, grid))


@pytest.fixture(scope="module")
def small_recording(steady, tmp_path_factory):
    measured = measure(steady, ("mill", "square"), seed=1)
    return replace(measured, time_s=measured.time_s[:30], phasors=measured.phasors[:30]).write(
        tmp_path_factory.mktemp("two")
    )[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("station,channel,to_bus\nNOBODY,IA_sub_1,sub", "line 2 names 'NOBODY'"),
        ("station,channel,to_bus\nPmill,IX,sub", "line 2: Pmill has no current 'IX'"),
        ("station,channel,to_bus\nPmill,IA_sub_1,depot", "no branch from bus mill to bus depot"),
        ("station,channel,to_bus,circuit\nPmill,IA_sub_1,sub,2", "no circuit 2"),
        ("station,channel,to_bus,circuit\nPmill,IA_sub_1,sub,first", "a circuit is 1, 2"),
        ("station,channel,to_bus\nPmill,IA_sub_1,farm", "is phase A, and its branch has phase B"),
        ("station,channel,to_bus\nPmill,IA_sub_1,sub\nPmill,IA_sub_1,ridge", "given twice"),
        ("station,channel,to_bus\nPmill,IA_sub_1,", "there is no to_bus"),
        ("pmu,name\nPmill,IA_sub_1", "no line has the headings"),
    ],
)
def test_a_wrong_currents_file_gets_one_line(cli, small_recording, tmp_path, text, words):
    (currents := tmp_path / "currents.csv").write_text(text)
    options = ["--grid", "village", "--pmu", "Pmill=mill", "--currents", currents]
    assert words in refusal(cli, "estimate", small_recording, *options)


@pytest.mark.parametrize("bare", ["V1", "I1"])
def test_a_channel_with_only_an_angle_is_refused(cli, tmp_path, bare):
    columns = {"t": 1.7e9 + np.arange(60) / 30, "size": 78e3, "V1": 9.0, "I1": 3.0}
    pd.DataFrame(columns).to_csv(tmp_path / "a.csv", index=False)
    phasors = (
        f'{{name = "{name}", kind = "{kind}", angle = "{name}", angle_unit = "deg"'
        + ("}" if name == bare else ', magnitude = "size"}')
        for name, kind in (("V1", "voltage"), ("I1", "current"))
    )
    (tmp_path / "map.toml").write_text(
        f'time = "t"\n[[station]]\nname = "A"\nphasor = [{", ".join(phasors)}]'
    )
    (tmp_path / "wiring.csv").write_text("station,channel,to_bus\nA,I1,1")
    options = ["--columns", tmp_path / "map.toml", "--currents", tmp_path / "wiring.csv", "--pmu", "A=0"]
    words = refusal(cli, "estimate", tmp_path / "a.csv", "--grid", "case14", *options)
    assert f"{bare} of A has only an angle" in words


def test_swapped_phases_are_refused_with_that_cause(cli, steady, tmp_path):
    measured = measure(steady, ("mill",), currents="none")
    recording, _ = replace(measured, phasors=measured.phasors[:, [0, 2, 1]]).write(tmp_path)
    words = refusal(cli, "estimate", recording, "--grid", "village", "--pmu", "Pmill=mill")
    assert "the order of its phases" in words


def test_a_currents_file_is_read_as_a_spreadsheet_saves_it(small_recording, tmp_path):
    plain, saved = tmp_path / "plain.csv", tmp_path / "saved.csv"
    plain.write_text("station,channel,to_bus,circuit\nPmill,IA_sub_1,sub,1\n")
    saved.write_text(
        "Wiring\r\n\r\nTo bus;Station;Channel;Circuit\r\n SUB ;pmill;ia_sub_1;1,0\r\n;;;\r\n", "utf-16"
    )
    one, other, without = (
        json.dumps(hil.estimate(small_recording, "village", {"Pmill": "mill"}, currents=each).data["buses"])
        for each in (plain, saved, None)
    )
    assert one == other != without


def test_two_neighbours_with_one_offset_are_not_taken_for_a_wrong_line(steady, village):
    run = judge(measure(steady, BUSES, seed=2, clocks=dict.fromkeys(("lane", "square"), Clock(100))), village)
    assert (run.failed, run.last.grid.misfits) == (["Psquare", "Plane"], ())
