import json
import pickle
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import tomli_w

from estimator.sase import Sase
from hil.procedures.closed_loop.run import run
from hil.procedures.closed_loop.sweep import sweep
from hil.scenario.files import builtin_scenarios, load_scenario

SASE = {"kind": "sase"}
SILENT = {"loss_percent": 100}
DESIGN_KEYS = {
    "station", "skew_ppm", "skew_sigma_ppm", "offset_us", "offset_sigma_us", "frames_received", "frames_lost",
}  # fmt: skip


def scenario(first=(), **keys):
    pmus = [
        {"station": "A", "bus": 57, "skew_ppm": 20.0, "offset_us": 0.5} | dict(first),
        {"station": "B", "bus": 35, "skew_ppm": -12.0},
        {"station": "C", "bus": 77},
    ]
    return {"grid": "ieee123", "duration_s": 6, "pmu": pmus} | keys


def dropout(kind, start_s, duration_s):
    return {"dropouts": [{"kind": kind, "start_s": start_s, "duration_s": duration_s}]}


def not_passed(result):
    return {check.name: check.verdict for check in result.checks if check.verdict != "pass"}


def first_pmu(result):
    return result.to_json()["pmus"][0]


def saved(folder, keys):
    (folder / "case.toml").write_text(tomli_w.dumps(keys))
    return folder / "case.toml"


def test_the_default_run_passes_and_prints_only_json(cli):
    outcome = cli("run", "--json")
    found = json.loads(outcome.stdout)
    assert (outcome.exit_code, found["verdict"], len(found["pmus"]), len(found["buses"])) == (
        0,
        "pass",
        8,
        123,
    )
    for pmu in found["pmus"]:
        assert pmu.keys() >= DESIGN_KEYS
        assert pmu["frames_received"] + pmu["frames_lost"] == 1800
        assert pmu["tve_percent"] < pmu["raw_tve_percent"] / 3
    assert 75 < sum(pmu["frames_lost"] for pmu in found["pmus"]) < 150


def test_one_pmu_in_holdover_is_found_and_explained():
    alone = scenario(dropout("gps", 10, 5), duration_s=60)
    result = run(alone | {"pmu": alone["pmu"][:1]})
    pmu = first_pmu(result)
    assert result.verdict == "pass"
    assert pmu["skew_ppm"] == pytest.approx(20, abs=0.5)
    assert pmu["raw_tve_percent"] == pytest.approx(100 * 2 * np.pi * 60 * 100e-6, abs=0.3)
    assert (pmu["status"], "Free-running" in pmu["diagnosis"]) == ("holdover", True)


@pytest.mark.parametrize("name", sorted(set(builtin_scenarios()) - {"default", "concentrator"}))
def test_named_scenarios_end_as_they_say(name):
    on_purpose = load_scenario(name).description.startswith("Fails")
    assert run(name).verdict == ("fail" if on_purpose else "pass")


@pytest.mark.parametrize(
    "estimator",
    [
        SASE,
        SASE | {"process_noise": {"load_percent": 5, "skew_ppm": 0.1, "offset_us": 0.1}},
        {"reference": "C"},
        {"known_source": False},
        {"sensor_sigma_percent": 0, "skew_sigma_ppm": 30, "offset_sigma_us": 1},
    ],
)
def test_each_estimator_finds_the_skews_with_their_signs(estimator):
    result = run(scenario(estimator=estimator))
    assert result.verdict == "pass"
    assert [pmu["skew_ppm"] for pmu in result.data["pmus"]] == pytest.approx([20, -12, 0], abs=4)


def test_process_noise_is_stated_for_a_second_whatever_the_rate():
    walk = {"estimator": SASE | {"process_noise": {"offset_us": 10}}}
    # The slope of a random walk of 10 µs in a second is known to about 10 ppm.
    for rate in (30, 120):
        assert first_pmu(run(scenario(rate=rate, duration_s=1, **walk)))["skew_sigma_ppm"] == pytest.approx(
            10, rel=0.15
        )


def test_carry_keeps_the_state_and_so_suits_a_clock_that_never_resets():
    free = scenario(every_pmu=dropout("gps", 0, 6), estimator=SASE)
    assert not_passed(run(free))["voltage TVE"] == "fail"
    assert run(free | {"estimator": SASE | {"carry": True}}).verdict == "pass"


def test_gt_is_told_the_clocks_and_judges_only_voltages():
    result = run(scenario({"offset_us": 500.0}, estimator={"kind": "gt"}))
    assert (result.verdict, first_pmu(result)["skew_ppm"]) == ("pass", None)
    assert not [check for check in result.checks if "skew" in check.name]


def test_skews_are_judged_relative_to_a_reference():
    result = run(scenario(estimator={"reference": "B"}))
    assert (result.verdict, first_pmu(result)["true_skew_ppm"]) == ("pass", pytest.approx(32))


def test_an_estimator_that_ignores_clocks_fails():
    result = run(scenario({"skew_ppm": 200.0}, estimator={"kind": "blse"}))
    failed = dict.fromkeys(["voltage TVE", "A skew error", "B skew error"], "fail")
    assert not_passed(result) == failed | {"C skew error": "inconclusive"}


@pytest.mark.parametrize(
    ("limits", "names"),
    [
        ({"tve_percent": 0.001}, ["voltage TVE"]),
        ({"skew_error_ppm": 1e-5}, ["A skew error", "B skew error", "C skew error"]),
        ({"missing_frames_percent": 30}, ["A missing frames"]),
        ({"converged_s": 2}, ["A convergence"]),
    ],
)
def test_a_limit_that_is_too_tight_fails(limits, names):
    result = run(scenario(dropout("frames", 0, 2), limits=limits))
    assert not_passed(result) == dict.fromkeys(names, "fail")


def test_an_overconfident_estimator_fails_on_consistency_alone(monkeypatch):
    honest = Sase.update
    monkeypatch.setattr(Sase, "update", lambda *args: replace(honest(*args), skew_sigma_ppm=np.full(3, 1e-3)))
    assert not_passed(run(scenario(estimator=SASE))) == {f"{name} skew consistency": "fail" for name in "ABC"}


def test_a_bus_that_is_not_estimated_fails(monkeypatch):
    def forgetful(*args, honest=Sase.update):
        estimate = honest(*args)
        estimate.voltage_pu[5] = np.nan
        return estimate

    monkeypatch.setattr(Sase, "update", forgetful)
    assert not_passed(run(scenario(estimator=SASE))) == {"voltage TVE": "fail"}


def test_one_bad_window_in_a_long_run_fails_and_stays_in_the_plot():
    step = {"time_faults": [{"start_s": 300, "step_us": 500.0, "duration_s": 1}]}
    keys = scenario(step, duration_s=700, rate=10, estimator=SASE, limits={"skew_error_ppm": 15})
    result = run(keys)
    assert not_passed(result) == {"voltage TVE": "fail"}
    assert "ends at 301 s" in result.checks[0].detail
    series = next(each for each in result.sections if each.title == "TVE over time").draw.args[1]
    assert (len(series.tve_percent), series.tve_percent.max()) == (350, result.checks[0].value)
    assert run(keys | {"limits": {"skew_error_ppm": 15, "tve_from_s": 301}}).verdict == "pass"


def test_an_estimate_that_is_right_by_luck_is_inconclusive():
    result = run(scenario({"skew_ppm": 0.0, "angle_noise_deg": 50.0}, estimator=SASE))
    assert abs(first_pmu(result)["skew_error_ppm"]) < 5
    assert not_passed(result) == {"A skew error": "inconclusive"}


@pytest.mark.parametrize("kind", ["field", "sase", "blse", "gt"])
def test_silent_pmus_fail_and_no_check_passes(kind):
    result = run(scenario(every_pmu=SILENT, estimator={"kind": kind}))
    assert (result.verdict, len(not_passed(result))) == ("fail", len(result.checks))


@pytest.mark.parametrize(
    "silence", [SILENT, dropout("link", 0, 60), {"corrupt_percent": 100}, {"delay_ms": 2500}]
)
def test_a_pmu_that_never_got_through_does_not_pass_with_a_perfect_clock(silence):
    result = run(scenario({"skew_ppm": 0.0} | silence))
    assert not_passed(result) == {
        "A missing frames": "fail",
        "A skew error": "inconclusive",
        "A skew consistency": "inconclusive",
    }
    assert [first_pmu(result)[key] for key in ("skew_ppm", "offset_us", "converged_s")] == [None] * 3


@pytest.mark.parametrize("start_s", [0, 3, 5])
def test_a_window_without_data_is_inconclusive_unless_allowed(start_s):
    keys = scenario(every_pmu=dropout("frames", start_s, 1))
    assert not_passed(run(keys)) == {"empty windows": "inconclusive"}
    assert run(keys | {"limits": {"empty_windows": 1}}).verdict == "pass"


@pytest.mark.parametrize("kind", ["frames", "link"])
@pytest.mark.parametrize("estimator", [{}, {"reference": "A"}, {"kind": "gt"}])
def test_a_pmu_that_dies_late_is_inconclusive_unless_allowed(kind, estimator):
    keys = scenario(dropout(kind, 8, 99), duration_s=12, estimator=estimator)
    result = run(keys)
    assert not_passed(result)["A missing frames"] == result.verdict == "inconclusive"
    assert "fell silent at 8.0 s" in result.checks[2].detail
    assert "A missing frames" not in not_passed(run(keys | {"limits": {"final_silence_s": 5}}))


def test_a_holdover_to_the_end_is_judged_like_any_other_time():
    keys = scenario(dropout("gps", 4, 99), duration_s=12)
    pmu = first_pmu(followed := run(keys))
    assert (followed.verdict, pmu["true_offset_us"]) == ("pass", pytest.approx(0.5 + 7 * 20))
    assert pmu["offset_us"] == pytest.approx(pmu["true_offset_us"], abs=3)
    misled = run(keys | {"estimator": SASE})
    assert (misled.verdict, any("no holdover" in note for note in misled.notes)) == ("fail", True)


@pytest.mark.parametrize("kind", ["field", "sase"])
def test_one_frame_a_second_shows_no_skew_so_a_perfect_clock_does_not_pass(kind):
    keys = {"grid": "ieee123", "rate": 1, "duration_s": 9, "estimator": {"kind": kind}, "pmu": [{"bus": 57}]}
    assert run(keys).verdict == "inconclusive"


@pytest.mark.parametrize("keys", [{"duration_s": 1}, {"rate": 120}, {"nominal_hz": 50}])
def test_one_pmu_is_enough(keys):
    result = run(scenario(pmu=[{"bus": 57, "skew_ppm": 20}], **keys))
    assert (result.verdict, first_pmu(result)["skew_ppm"]) == ("pass", pytest.approx(20, abs=5))


def test_a_grid_that_the_pmus_cannot_see_fails_and_says_so():
    result = run({"grid": "case39", "duration_s": 2, "pmu": [{"bus": 3}]})
    assert (result.checks[0].verdict, "add PMUs" in result.checks[0].detail) == ("fail", True)


def test_every_frame_is_accounted_for():
    pmu = first_pmu(run(scenario(dropout("frames", 5, 9) | {"duplicate_percent": 20, "reorder_percent": 20})))
    assert (pmu["frames_received"], pmu["frames_lost"], pmu["frames_used"]) == (150, 30, 150)


def test_the_wait_for_late_frames_is_bounded():
    late = first_pmu(run(scenario({"delay_ms": 510}, estimator={"wait_s": 0.2})))
    assert late["frames_used"] == 6 * 21  # those stamped up to 0.69 s


@pytest.mark.parametrize("kind", ["insert", "delete"])
def test_a_leap_second_changes_nothing(kind):
    leaping = run(scenario(leap_second={"at_s": 3, "kind": kind}, estimator=SASE))
    assert leaping.checks == run(scenario(estimator=SASE)).checks


@pytest.mark.parametrize("kind", ["field", "sase"])
def test_the_estimator_follows_a_forecast(tmp_path, kind):
    (tmp_path / "day.csv").write_text(
        "time,bus,p_kw\n2026-06-01T12:00:00Z,76,80\n2026-06-01T12:00:03Z,76,1500\n"
    )
    keys = scenario(forecast={"file": "day.csv"}, loads={"sigma_percent": 2}, estimator={"kind": kind})
    result = run(saved(tmp_path, keys | {"limits": {"tve_percent": 0.2}}))
    assert (result.verdict, result.facts["First frame"]) == ("pass", "2026-06-01T12:00:00+00:00")


def test_an_event_after_the_end_is_pointed_out():
    assert any("99 s" in note for note in run(scenario(dropout("gps", 99, 1))).notes)


def test_real_time_gives_the_same_result():
    faults = dropout("link", 0.5, 0.3) | {"jitter_ms": 300, "corrupt_percent": 5, "reorder_percent": 10}
    keys = scenario(faults, duration_s=2, estimator={"wait_s": 0.1})
    assert run(keys, realtime=True).to_json() == run(keys).to_json()


def test_the_seed_decides_the_result():
    first, again, other = (first_pmu(run(scenario(), seed=seed)) for seed in (5, 5, 6))
    assert first == again != other


def test_progress_adds_up_to_the_duration():
    told = []
    run(scenario(every_pmu=dropout("frames", 2, 2)), progress=told.append)
    assert told == [1, 1, 3, 1]


def test_reports_keep_station_names_as_text_and_can_repeat_the_run(cli, tmp_path):
    name = "<b>&$x^$</b>"
    path = saved(tmp_path, scenario({"station": name} | dropout("gps", 1, 2), limits={"tve_percent": 0.001}))
    outcome = cli("run", path, "--seed", 41, "--out", tmp_path / "out")
    html = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert (outcome.exit_code, name in outcome.stdout, name in html) == (1, True, False)
    assert all(words in html for words in ("Skew convergence", "TVE over time", "seed = 41"))
    cases = ElementTree.parse(tmp_path / "out" / "junit.xml").iter("testcase")
    assert f"{name} skew error" in [case.get("name") for case in cases]


def test_a_report_can_be_drawn_with_no_data_at_all(tmp_path):
    result = pickle.loads(pickle.dumps(run(scenario(every_pmu=SILENT))))
    assert "FAIL" in result.save(tmp_path).read_text(encoding="utf-8")


def test_an_inconclusive_run_exits_with_3(cli, tmp_path):
    assert cli("run", saved(tmp_path, scenario(every_pmu=dropout("frames", 3, 1)))).exit_code == 3


def test_a_sweep_is_the_same_on_any_number_of_jobs():
    # Each worker would take seconds to import pandapower; the studies' tests send such a grid to theirs.
    keys = scenario(grid="village", pmu=[{"bus": "mill", "skew_ppm": 20.0}, {"bus": "depot"}])
    one, two = (sweep(keys, 4, seed=10, jobs=jobs).to_json() for jobs in (1, 2))
    assert (one, one["verdict"]) == (two, "pass")
    assert [each["seed"] for each in one["seeds"]] == [10, 11, 12, 13]
    assert one["seeds"][2]["tve_percent"] == pytest.approx(run(keys, seed=12).checks[0].value)


@pytest.mark.parametrize(
    ("keys", "status"), [({"limits": {"tve_percent": 0.001}}, 1), ({"every_pmu": dropout("frames", 3, 1)}, 3)]
)
def test_a_sweep_of_seeds_that_do_not_pass_does_not_pass(cli, tmp_path, keys, status):
    outcome = cli(
        "run", saved(tmp_path, scenario(**keys)), "--seeds", 2, "--jobs", 1, "--json", "--out", tmp_path
    )
    assert len((tmp_path / "seeds.csv").read_text(encoding="utf-8").splitlines()) == 3
    assert (outcome.exit_code, json.loads(outcome.stdout)["checks"][0]["value"]) == (status, 100)


@pytest.mark.parametrize(
    "options", [("--jobs", 2), ("--seeds", 2, "--realtime"), ("--seeds", 10**9), ("--seed", 2**64)]
)
def test_options_that_cannot_be_obeyed_are_refused(cli, options):
    outcome = cli("run", *options)
    assert (outcome.exit_code, outcome.stderr.count("\n")) == (2, 1)
