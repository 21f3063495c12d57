import json
import re
import tomllib

import pandapower as pp
import pytest
from pydantic import BaseModel

from hil.errors import InputError
from hil.scenario import Scenario, load_scenario, make_scenario, model
from hil.scenario.emulation import Emulation
from hil.scenario.files import as_toml, builtin_scenarios
from pmu_emulator.phasor_level.settings import PhasorLevelSettings

GRID = 'grid = "ieee123"\n'
PMU = "[[pmu]]\nbus = 57\n"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (GRID + PMU + "skew_pmm = 3", "line 4: pmu[1].skew_pmm: unknown key; did you mean 'skew_ppm'?"),
        (GRID + PMU + "[[pmu]]\nbus = 999", "line 5: pmu[2].bus: grid ieee123 has no bus 999"),
        (GRID + PMU + 'station = "A"\n[[pmu]]\nbus = 35\nstation = "A"', "line 7: pmu[2].station: duplicate"),
        (
            GRID + PMU + 'station = "A"\ncount = 3\n' + PMU + 'station = "A_2"',
            "line 8: pmu[2].station: duplicate station 'A_2', which pmu[1] has too",
        ),
        (GRID + PMU + 'count = 10\nstation = "FOURTEEN_CHARS"', "line 5: pmu[1].station: with its number"),
        (GRID + PMU + "count = 2\nidcode = 65534", "line 5: pmu[1].idcode: with `count`"),
        (GRID + PMU + "count = 1001", "pmu: a run takes at most 1,000"),
        (GRID + (PMU + "count = 9000\n") * 2, "pmu: a scenario has at most 10,000"),
        (GRID + '[every_pmu]\nchannels = ["I1"]\n' + PMU, "line 3: every_pmu.channels: the estimator needs"),
        (GRID + PMU + "[[pmu]]\nbus = 35\nidcode = 1", "line 6: pmu[2].idcode: duplicate idcode 1"),
        (GRID + "rate = 0\n" + PMU, "line 2: rate: 0 frames a second is impossible"),
        (GRID + "rate = 29.97\n" + PMU, "line 2: rate: 29.97 frames a second is impossible"),
        (GRID + PMU + "rate = 100000", "line 4: pmu[1].rate: 100000 frames a second is impossible"),
        (GRID + "duration_s = -1\n" + PMU, "line 2: duration_s: should be greater"),
        (GRID + PMU + "skew_ppm = true", "line 4: pmu[1].skew_ppm: should be a valid number"),
        (GRID + PMU + "skew_ppm = nan", "line 4: pmu[1].skew_ppm: should be a finite number"),
        (GRID + "[[pmu]]\nbus = [57, 35]", "line 3: pmu[1].bus: should be one bus"),
        (GRID + PMU + 'station = "Zürich"', "line 4: pmu[1].station: 'Zürich' does not fit"),
        (
            GRID + PMU + 'dropouts = [{kind = "gsp", start_s = 1, duration_s = 1}]',
            "dropouts[1].kind: should be",
        ),
        (GRID + PMU + "time_faults = [{start_s = 1}]", "time_faults[1]: give step_us"),
        (GRID, "pmu: add at least one"),
        (PMU, "grid: required"),
        ('grid = "ieee132"\n' + PMU, "line 1: grid: "),
        (GRID + "format_version = 2\nnovelty = 1\n" + PMU, "line 2: format_version: this release reads"),
        (GRID + "start = 2026-01-01T00:00:00\n" + PMU, "line 2: start: needs a time zone"),
        (GRID + '[estimator]\nreference = "X"\n' + PMU, "line 3: estimator.reference: no PMU has"),
        (
            GRID + "[estimator]\ncarry = true\n" + PMU,
            'line 3: estimator.carry: is an option of kind = "sase"',
        ),
        (GRID + '[every_pmu]\nstation = "A"\n' + PMU, "line 3: every_pmu.station: belongs in each"),
        (
            GRID + "[loads]\nsteps = [{at_s = 9, percent = 1e4}]\n" + PMU,
            "line 3: loads.steps[1]: the power flow",
        ),
        (GRID + "[loads]\nsteps = [{at_s = 9, percent = 5, bus = 57}]\n" + PMU, "bus 57 has no load"),
        (GRID + '[forecast]\nfile = "none.csv"\n' + PMU, "line 3: forecast.file: "),
    ],
)
def test_bad_input_gets_one_line_with_the_file_the_place_and_the_cause(cli, tmp_path, text, expected):
    path = tmp_path / "bad.toml"
    path.write_text(text, encoding="utf-8")
    outcome = cli("run", path, "--json")
    assert (outcome.exit_code, outcome.stdout, outcome.stderr.count("\n")) == (2, "", 1)
    assert outcome.stderr.startswith(f"error: {path}")
    assert expected in outcome.stderr


def scenario_with_own_grid(folder, *, load_mw=0.5, connected=True):
    net = pp.create_empty_network(f_hz=50)
    source, middle, far = (pp.create_bus(net, 20, name=name) for name in ("source", "middle", "far end"))
    pp.create_ext_grid(net, source)
    pp.create_line_from_parameters(net, source, middle, 1, 0.2, 0.4, 0, 1)
    pp.create_line_from_parameters(net, middle, far, 1, 0.2, 0.4, 0, 1, in_service=connected)
    pp.create_load(net, far, load_mw)
    pp.to_json(net, str(folder / "grid.json"))
    (folder / "own.toml").write_text('grid = "grid.json"\n[[pmu]]\nbus = "far end"\n')
    return folder / "own.toml"


def test_a_grid_file_is_found_beside_the_scenario(tmp_path):
    world = Emulation(load_scenario(scenario_with_own_grid(tmp_path)))
    assert world.base_volts == {"PMU_1": pytest.approx(20e3 / 3**0.5)}
    assert world.devices[0].configuration.pmus[0].nominal_hz == 50


@pytest.mark.parametrize(
    ("fault", "cause"), [({"connected": False}, "island"), ({"load_mw": 5e3}, "converge")]
)
def test_an_islanded_or_collapsing_grid_is_refused(cli, tmp_path, fault, cause):
    outcome = cli("run", scenario_with_own_grid(tmp_path, **fault))
    assert (outcome.exit_code, outcome.stderr.count("\n")) == (2, 1)
    assert re.search(f"own.toml, line 1: grid: .*{cause}", outcome.stderr)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_files_saved_on_windows_read_the_same(tmp_path, encoding):
    text = builtin_scenarios()["starter"].read_text()
    (tmp_path / "saved.toml").write_text(text, encoding=encoding, newline="\r\n")
    assert load_scenario(tmp_path / "saved.toml").model_dump() == load_scenario("starter").model_dump()


def test_a_pmu_takes_its_own_keys_then_every_pmus_then_the_scenarios():
    pmus = [{"bus": 1}, {"bus": 2, "rate": 60, "loss_percent": 0, "station": "OWN", "idcode": 9}]
    scenario = make_scenario({"grid": "x", "rate": 10, "every_pmu": {"loss_percent": 5}, "pmu": pmus})
    filled = [(pmu.station, pmu.idcode, pmu.rate, pmu.loss_percent) for pmu in scenario.pmus()]
    assert filled == [("BUS_1", 1, 10, 5), ("OWN", 9, 60, 0)]


def test_counted_pmus_and_those_that_share_a_bus_are_numbered():
    pmus = [
        {"bus": 1},
        {"bus": 1},
        {"bus": 2, "count": 2},
        {"bus": 1, "count": 2, "station": "X", "idcode": 70},
    ]
    world = Emulation(make_scenario({"grid": "two_node", "pmu": pmus}))
    assert world.stations == ["BUS_1", "BUS_1_2", "BUS_2_1", "BUS_2_2", "X_1", "X_2"]
    assert [device.configuration.idcode for device in world.devices] == [1, 2, 3, 4, 70, 71]
    assert [world.grid.labels[bus] for bus in world.truth.buses] == [1, 1, 2, 2, 1, 1]


@pytest.mark.parametrize(("given", "seconds"), [(0.2, 1), (2.5, 3), (60.0, 60)])
def test_a_duration_is_rounded_up_to_whole_windows(given, seconds):
    scenario = make_scenario({"grid": "x", "duration_s": given, "rate": 30.0, "pmu": [{"bus": 1}]})
    assert (scenario.duration_s, scenario.rate) == (seconds, 30)


@pytest.mark.parametrize("name", builtin_scenarios())
def test_the_listing_in_a_report_repeats_the_scenario(name):
    scenario = load_scenario(name)
    again = make_scenario(tomllib.loads(as_toml(scenario, seed=77)))
    assert again.model_dump() == scenario.model_dump() | {"seed": 77}
    assert again.pmus() == scenario.pmus()


def test_a_mistyped_name_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'holdover'"):
        load_scenario("holdovr")


def test_the_starter_names_every_key_and_its_comments_can_be_switched_on():
    text = builtin_scenarios()["starter"].read_text()
    tables = [each for each in vars(model).values() if isinstance(each, type) and issubclass(each, BaseModel)]
    assert not {key for table in tables for key in table.model_fields if not re.search(rf"\b{key}\b", text)}
    switched_on = tomllib.loads(re.sub(r"(?m)^# (?=\w+ = |\[)", "", text))
    assert set(Scenario.model_validate(switched_on).pmu[0].model_fields_set) > set(
        PhasorLevelSettings.model_fields
    )


def test_the_named_scenarios_show_every_option_of_a_pmu():
    shown = [load_scenario(name) for name in builtin_scenarios()]
    used = {key for scenario in shown for pmu in scenario.pmus() for key in pmu.model_fields_set}
    in_the_starter_only = {"stat", "leap_late_s", "leap_missed", "voltage_class", "current_class"}
    assert used >= set(PhasorLevelSettings.model_fields) - in_the_starter_only


def test_list_describes_every_scenario(cli):
    listed = json.loads(cli("scenario", "list", "--json").stdout)["scenarios"]
    assert [each["name"] for each in listed if each["description"]] == list(builtin_scenarios())


def test_new_writes_a_file_and_never_overwrites_one(cli, tmp_path):
    path = tmp_path / "mine.toml"
    assert cli("scenario", "new", path).exit_code == 0
    again = cli("scenario", "new", path, "--from", "holdover")
    assert (again.exit_code, "exists" in again.stderr) == (2, True)
    assert load_scenario(path).pmu[0].station == "FEEDER_57"
