"""`estimate` with real instrument transformers, line-to-line channels and offsets that are hard to bound."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hil
from estimator.field.network.instruments import class_sigmas
from hil.diagnosis.line_to_line import pair_of
from hil.sources.streams.samples import Channel
from tests.benchmarks.bench_estimate import simulated
from tests.hil.procedures.diagnosis.captures import answer, by_station, refusal
from tests.outside.feeders import write_feeder
from tests.outside.from_opendss import opendss_truth
from tests.outside.from_pandapower import pandapower_truth
from tests.outside.judging import judge, voltage_errors
from tests.outside.pmus import Clock, measure

BUSES = ("sub", "n2", "n4", "n6", "n8", "n10")
STATED = {"voltage_class": 0.5, "current_class": 0.5}


def feeder_of(folder, **keys):
    path = write_feeder(folder, 1, **keys)
    return opendss_truth(path, seconds=7, seed=1, solves_per_s=1), hil.load_grid(path)


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    return feeder_of(tmp_path_factory.mktemp("four_wire"))


@pytest.fixture(scope="module")
def three_wire(tmp_path_factory):
    return feeder_of(tmp_path_factory.mktemp("three_wire"), three_wire=True)


def estimated(measured, grid, folder, **keys):
    recording, currents = measured.write(folder)
    return hil.estimate(recording, grid, measured.pmus, currents=currents, skew_limit_ppm=5, **keys)


def last_errors(result, truth, measured, grid):
    """Each voltage's, as ratio + j angle; and its angle's sigma."""
    rows = pd.DataFrame(result.data["buses"])
    voltage = (rows.magnitude_pu * np.exp(1j * np.radians(rows.angle_deg))).to_numpy()
    return np.log(voltage / truth.voltage_pu(grid)[-1] / measured.turn[-1]), np.radians(rows.angle_sigma_deg)


def not_passed(result):
    faults = [check for check in result.checks if check.kind == "fault"]
    return {check.name: str(check.verdict) for check in faults if check.verdict != "pass"}


@pytest.mark.parametrize(("of_voltage", "minutes"), [(True, 20), (False, 30)])
def test_a_class_is_an_even_spread_within_its_limits(of_voltage, minutes):
    assert class_sigmas(0.5, of_voltage) == pytest.approx(
        np.array([0.005, np.radians(minutes / 60)]) / 3**0.5
    )


@pytest.mark.parametrize("alike", [False, True])
def test_with_the_class_stated_all_pass_and_the_intervals_hold(feeder, alike):
    truth, grid = feeder
    offsets, voltages = [], []
    for seed in range(5):
        measured = measure(truth, BUSES, seed=seed, currents="one", accuracy_class=0.5, phases_alike=alike)
        run = judge(measured, grid, **STATED)
        assert (len(run.passed), run.last.grid.misfits, run.last.grid.instrument_factors) == (6, (), (1, 1))
        errors, sigmas = (each[-1] for each in voltage_errors(run, truth, measured, grid))
        offsets.append(run.last.offset_us / run.last.offset_sigma_us)
        voltages.append([errors.real / sigmas.real, errors.imag / sigmas.imag])
    assert 0.7 < np.sqrt(np.mean(np.square(offsets))) < 1.3
    assert 0.6 < np.sqrt(np.mean(np.square(voltages))) < 1.4


@pytest.mark.parametrize(("alike", "accuracy_class"), [(False, 0.5), (True, 0.5), (False, 1)])
def test_instruments_worse_than_assumed_are_said_to_be_and_nothing_else_is_blamed(
    feeder, tmp_path, alike, accuracy_class
):
    measured = measure(feeder[0], BUSES, seed=2, accuracy_class=accuracy_class, phases_alike=alike)
    result = estimated(measured, feeder[1], tmp_path)
    assert (result.verdict, result.data["misfits"]) == ("pass", [])
    assert any("transformers that are worse than assumed" in note for note in result.notes)


@pytest.mark.parametrize("alike", [False, True])
def test_an_offset_of_60_us_fails_alone_among_class_05_transformers(feeder, alike):
    clocks = {"n4": Clock(60)}
    measured = measure(feeder[0], BUSES, seed=3, accuracy_class=0.5, phases_alike=alike, clocks=clocks)
    run = judge(measured, feeder[1], **STATED)
    assert (run.failed, len(run.passed)) == (["Pn4"], 5)


def test_classes_are_given_for_all_or_for_one_on_the_command_line(cli, feeder, tmp_path):
    recording, _ = measure(feeder[0], ("n2", "n3", "n4"), currents="none").write(tmp_path)
    command = [
        "estimate",
        recording,
        "--grid",
        feeder[0].grid_file,
        *(f"--pmu=Pn{bus}=n{bus}" for bus in "234"),
    ]
    sigmas = by_station(
        answer(cli, *command, "--voltage-class", "0.2S", "--voltage-class", "pn3=3"), "offset_sigma_us"
    )
    of_one_phase_us = np.radians(2) / 3**0.5 / (2e-6 * np.pi * 60)  # class 3: evenly within 120 minutes
    assert of_one_phase_us / 3**0.5 < sigmas["Pn3"] < of_one_phase_us
    assert max(sigmas["Pn2"], sigmas["Pn4"]) < 10
    for value, words in [("0", "above 0"), ("fine", "takes a class"), ("X=1", "not among the stations")]:
        assert words in refusal(cli, *command, "--current-class", value)


def test_run_tells_the_estimator_its_scenarios_classes():
    pmus = [{"bus": bus, "voltage_class": 1, "current_class": 1} for bus in (57, 35, 77, 109)]
    result = hil.run({"grid": "ieee123", "duration_s": 5, "pmu": pmus})
    assert min(pmu["offset_sigma_us"] for pmu in result.data["pmus"]) > 10  # 4 with the default class


@pytest.mark.parametrize("offset_us", [0, 80])
def test_an_offset_behind_a_transformer_is_named_and_is_in_the_voltages_sigma(feeder, tmp_path, offset_us):
    truth, grid = feeder
    measured = measure(
        truth, ("n2", "n3", "n4", "plant"), currents="none", clocks={"plant": Clock(offset_us)}
    )
    result = estimated(measured, grid, tmp_path)
    sigma_us = by_station(result.data, "offset_sigma_us")["Pplant"]
    assert not_passed(result).get("fault of Pplant") == ("inconclusive" if offset_us else None)
    assert result.not_judged.startswith("a fixed offset of Pplant,")
    errors, sigmas = last_errors(result, truth, measured, grid)
    assert (np.abs(errors.imag) < 3 * sigmas).all()
    assert sigmas[grid.rows_of("plant")["A"]] > 0.7 * sigma_us * 2e-6 * np.pi * 60

    (row,) = result.data["unbounded_offsets"]
    assert any("Its current in transformer works would narrow it" in note for note in result.notes)
    wired = measure(truth, ("n2", "n3", "n4", "plant"), clocks={"plant": Clock(offset_us)})
    kept = [each.to_bus is None or each.bus == "plant" for each in wired.channels]
    wired = replace(wired, channels=np.array(wired.channels)[kept].tolist(), phasors=wired.phasors[:, kept])
    settled = estimated(wired, grid, tmp_path)
    assert by_station(settled.data, "offset_sigma_us")["Pplant"] == pytest.approx(
        row["settled_sigma_us"], rel=0.25
    )
    assert not_passed(settled) == ({"fault of Pplant": "fail"} if offset_us else {})


def test_of_two_pmus_the_one_that_is_not_the_reference_has_the_offset(feeder, tmp_path):
    truth, grid = feeder
    for wrong, right in (("n2", "n6"), ("n6", "n2")):
        measured = measure(truth, ("n2", "n6"), clocks={wrong: Clock(80)})
        result = estimated(measured, grid, tmp_path, reference=f"P{right}")
        assert not_passed(result) == {f"fault of P{wrong}": "fail"}
        assert by_station(result.data, "offset_us")[f"P{wrong}"] == pytest.approx(80, abs=15)
        errors, sigmas = last_errors(result, truth, measured, grid)
        assert (np.abs(errors.imag) < 4 * sigmas).all()
        assert np.median(sigmas) < 0.003


def test_an_offset_that_an_unstated_phase_error_half_cancels_is_still_named():
    truth, grid, buses = simulated("case30", 9005)
    measured = measure(
        truth,
        buses,
        seed=2038298878,
        accuracy_class=0.5,
        phases_alike=True,
        currents="one",
        clocks={8: Clock(-40)},
    )
    assert judge(measured, grid, currents=False).last.grid.unbounded[buses.index(8)]


def test_an_offset_that_is_null_says_why(feeder, tmp_path):
    result = estimated(measure(feeder[0], ("n2",)), feeder[1], tmp_path)
    assert np.isnan(by_station(result.data, "offset_us")["Pn2"])
    assert any("offset is unknown, since no other sound clock" in note for note in result.notes)


@pytest.mark.parametrize("divided", [False, True])
def test_line_to_line_channels_on_a_three_wire_feeder(three_wire, tmp_path, divided):
    truth, grid = three_wire
    measured = measure(truth, BUSES, seed=1, line_to_line=True, clocks={"n6": Clock(50)})
    result = estimated(measured, grid, tmp_path, options=hil.ReadOptions(line_to_line=divided))
    assert (not_passed(result), result.data["misfits"]) == ({"fault of Pn6": "fail"}, [])
    assert np.abs(last_errors(result, truth, measured, grid)[0]).mean() < 0.003


@pytest.mark.parametrize("pairs", [("AB", "BC", "CA"), ("AB", "CB"), ("CA",)])
def test_line_to_line_channels_on_a_balanced_model(tmp_path, pairs):
    truth = pandapower_truth("case14", tmp_path, seconds=3, solves_per_s=0.3)
    measured, grid = measure(truth, truth.covering(), currents="none"), hil.load_grid("case14")
    turn = dict(zip("ABC", np.exp(-2j * np.pi / 3 * np.arange(3)), strict=True))
    first, *others = measured.channels
    measured = replace(
        measured,
        channels=[*(replace(first, name=f"V{pair}", phase="AB") for pair in pairs), *others],
        phasors=np.c_[
            np.outer(measured.phasors[:, 0], [turn[a] - turn[b] for a, b in pairs]), measured.phasors[:, 1:]
        ],
    )
    result = estimated(measured, grid, tmp_path)
    assert result.data["misfits"] == []
    assert abs(last_errors(result, truth, measured, grid)[0][grid.index_of(first.bus)]) < 0.015


@pytest.mark.parametrize(
    ("name", "pair"),
    [
        ("VAB", "AB"),
        ("Bus V_CA", "CA"),
        ("U L2-L3", "BC"),
        ("U12", "AB"),
        ("V YB", "BC"),
        ("UTR", "CA"),
        ("V1", None),
    ],
)
def test_the_two_phases_are_read_from_a_channels_name(name, pair):
    assert pair_of(Channel(name, "voltage", None)) == (pair and tuple(pair))


@pytest.mark.parametrize("seed", [0, 2])
def test_run_on_a_three_wire_feeder_blames_nothing(tmp_path, seed):
    grid, pmus = write_feeder(tmp_path, seed, three_wire=True), ["sub", "n2", "n5", "n8", "n10"]
    result = hil.run(
        {"grid": str(grid), "seed": seed, "duration_s": 5, "pmu": [{"bus": bus} for bus in pmus]}
    )
    assert not [note for note in result.notes if "does not fit" in note]
