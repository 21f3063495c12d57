import errno
import json
import socket
from _thread import interrupt_main

import pytest

import hil
from hil.procedures.watch.events import Announcement, EventFile
from hil.procedures.watch.settings import WatchSettings
from hil.procedures.watch.watch import Keeping, watch

SCENARIO = """
duration_s = 12
[[pmu]]
station = "NORTH"
time_faults = [{ start_s = 7, step_us = 40 }]
[[pmu]]
count = 3
"""


@pytest.fixture
def scenario(tmp_path):
    path = tmp_path / "step.toml"
    path.write_text(SCENARIO)
    return path


def test_events_go_to_the_console_and_are_appended_to_the_file(cli, scenario, tmp_path):
    log = tmp_path / "events.jsonl"
    log.write_text('{"cut short')
    outcome = cli("watch", scenario, "--port", 0, "--events", log, "--reference", "NOBODY")
    assert outcome.exit_code == 0 and "NORTH: stepped by +" in outcome.stdout
    assert "http://127.0.0.1:" in outcome.stderr and outcome.stderr.count("'NOBODY'") == 1
    kept, *lines = log.read_text().splitlines()
    events = [json.loads(line) for line in lines]
    assert kept == '{"cut short' and [each["kind"] for each in events[:4]] == ["joined"] * 4
    assert events[4]["time"] <= "2026-01-01T00:00:10.000+00:00"
    assert events[-1]["start"] == "2026-01-01T00:00:07.000+00:00"
    assert (events[-1]["kind"], events[-1]["size"]) == ("step", pytest.approx(40, abs=3))


def test_a_capture_with_one_pmu_far_ahead_accuses_only_that_one(cli, scenario):
    ahead = "stamp_faults = [{ start_s = 0, seconds = 18 }]"
    scenario.write_text(SCENARIO.replace("time_faults = [{ start_s = 7, step_us = 40 }]", ahead))
    outcome = cli("watch", scenario, "--port", 0, "--json")
    statuses = {pmu["station"]: pmu["status"] for pmu in json.loads(outcome.stdout)["pmus"]}
    assert statuses.pop("NORTH") == "offset" and set(statuses.values()) <= {"healthy", "unverified"}
    assert "sent nothing" not in outcome.stderr


@pytest.mark.parametrize(
    ("option", "value", "cause"),
    [
        ("--events", "step.toml", "something other than events"),
        ("--events", "absent/events.jsonl", "cannot be written"),
        ("--events", ".", "not an ordinary file"),
        ("--speed", "0", "above zero"),
        ("--wait", "-1", "from 0 to 10 s"),
        ("--same-clock", "NORTH", "two or more"),
        ("--loss-limit", "-1", "0 for no alarm"),
        ("--state", "step.toml", "cannot be used"),
        ("--forget", "NORTH", "needs --state"),
        ("--evidence", "step.toml", "cannot be used"),
        ("--webhook", "localhost/hook", "such as https://"),
        ("--frequency", "50", "nominal 60 Hz"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_lost(cli, scenario, monkeypatch, option, value, cause):
    monkeypatch.chdir(scenario.parent)
    outcome = cli("watch", scenario, "--port", 0, option, value)
    assert outcome.exit_code == 2 and cause in outcome.stderr
    assert scenario.read_text() == SCENARIO


def test_a_file_that_can_no_longer_be_written_is_a_problem_and_no_crash(tmp_path):
    log = EventFile(path := tmp_path / "events.jsonl")
    path.unlink()
    path.mkdir()
    log.add([Announcement(0, "A", "joined", "info", "is sending")])
    assert "could not be written" in log.problem


def test_a_console_on_a_full_disk_ends_nothing(scenario, tmp_path):
    def on_event(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    notices, log = [], tmp_path / "events.jsonl"
    watch([str(scenario)], WatchSettings(), Keeping(log), on_event=on_event, on_notice=notices.append)
    assert '"kind": "step"' in log.read_text() and sum("No space left" in each for each in notices) == 1


def test_a_step_with_a_new_channel_is_found_and_is_still_there_after_a_restart(cli, scenario, tmp_path):
    change = "changes = [{ at_s = 7, analogs = { MW = 1.0 }, offset_us = 200 }]"
    scenario.write_text(SCENARIO.replace("time_faults = [{ start_s = 7, step_us = 40 }]", change))
    for steps_told in (1, 0):
        outcome = cli("watch", scenario, "--port", 0, "--state", tmp_path / "state", "--json")
        north = json.loads(outcome.stdout)["pmus"][0]
        assert (north["station"], north["status"], north["fault_now"]) == ("NORTH", "stepped", True)
        assert outcome.stderr.count("NORTH: stepped by +") == steps_told


def test_a_name_cannot_drive_the_terminal():
    assert "A\\x1b[2J\\n: is" in Announcement(0, "A\x1b[2J\n", "joined", "info", "is sending").line()


def test_a_source_that_is_out_holds_up_no_other_and_ctrl_c_ends_normally():
    events = {}

    def on_event(event):
        events[event.kind] = event.station
        if events.keys() >= {"joined", "source_down"}:
            interrupt_main()

    with socket.socket() as closed, hil.serve({"pmu": [{"station": "NORTH"}]}) as served:
        closed.bind(("127.0.0.1", 0))
        out = f"tcp://127.0.0.1:{closed.getsockname()[1]}?id=1"
        result = watch(
            [out, *served.urls], WatchSettings(), on_event=on_event, on_notice=print, duration_s=60
        )
    assert events == {"source_down": out, "joined": "NORTH"}
    assert result.verdict is None and "connection refused" in result.notes[0]
