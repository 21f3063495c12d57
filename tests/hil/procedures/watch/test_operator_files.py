"""The files of examples/watch, with Prometheus' own tool and systemd's."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from hil.procedures.watch.metrics import metrics_text
from tests.hil.procedures.watch.fleets import sound, watched
from tests.requirements import unavailable

FILES = Path(__file__).parents[4] / "examples" / "watch"
RULES, UNIT = FILES / "alerts.yml", FILES / "pmu-hil-watch.service"
QUERIES = [
    target["expr"]
    for panel in json.loads((FILES / "dashboard.json").read_text())["panels"]
    for target in panel["targets"]
]

# A value a minute for 70 minutes, of a watch in which nothing is wrong.
WELL = {
    'pmu_fault_now{station="A"}': "0x70",
    'pmu_events_total{station="A",kind="step",severity="fault"}': "0x70",
    'pmu_events_total{station="A",kind="returned",severity="info"}': "0+1x70",
    'pmu_judged_seconds_total{station="A"}': "0+57x70",
    'pmu_up{station="A"}': "1x70",
    'pmu_locked{station="A"}': "1x70",
    'pmu_data_valid{station="A"}': "1x70",
    'pmu_alarm{station="A",alarm="loss"}': "0x70",
    'pmu_source_up{source="tcp://a"}': "1x70",
    'up{job="pmu-hil"}': "1x70",
    "pmu_watch_updated_seconds": "0+60x70",
    "pmu_watch_problems": "0x70",
}
RISES, FALLS = "0x59 1x10", "1x59 0x10"
TROUBLES = [
    (None, {}),
    ("PmuFault", {"pmu_fault_now": RISES, 'pmu_events_total{station="A",kind="step"': RISES}),
    ("PmuHadFault", {'pmu_events_total{station="A",kind="step"': RISES}),
    ("PmuNotJudged", {"pmu_judged": "0+20x70"}),
    ("PmuSilent", {"pmu_up{": FALLS}),
    ("PmuFlagged", {"pmu_locked": FALLS}),
    ("PmuFlagged", {"pmu_data_valid": FALLS}),
    ("PmuAlarm", {"pmu_alarm": RISES}),
    ("PmuSourceDown", {"pmu_source_up": FALLS}),
    ("PmuWatchDown", {"up{": FALLS}),
    ("PmuWatchDown", {"pmu_watch_updated": "0+60x59 3540x10"}),
    ("PmuWatchProblem", {"pmu_watch_problems": RISES}),
]


def promtool(*words, text=None):
    if not (program := shutil.which("promtool")):
        unavailable("promtool is not installed", "PMU_HIL_REQUIRE_PROMTOOL")
    done = subprocess.run([program, *words], input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def metrics():
    return metrics_text(watched(sound(2), 1)[0]).decode()


def test_each_alert_fires_for_its_trouble_and_for_no_other(tmp_path):
    assert {alert for alert, _ in TROUBLES} == {None, *re.findall(r"alert: (\w+)", RULES.read_text())}
    tests = []
    for alert, changes in TROUBLES:
        series = WELL | {name: changes[it] for name in WELL for it in changes if name.startswith(it)}
        firing = {
            "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
            "eval_time": "70m",
            "exp_samples": [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if alert else [],
        }
        inputs = [{"series": name, "values": values} for name, values in series.items()]
        tests.append({"interval": "1m", "input_series": inputs, "promql_expr_test": [firing]})
    (path := tmp_path / "tests.yml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": tests}))
    promtool("test", "rules", path)


def test_the_metrics_and_the_dashboards_queries_are_well_formed(metrics, tmp_path):
    promtool("check", "metrics", text=metrics)
    rules = [
        {"record": f"panel_{at}", "expr": each.replace("$station", ".*")} for at, each in enumerate(QUERIES)
    ]
    (path := tmp_path / "queries.yml").write_text(json.dumps({"groups": [{"name": "all", "rules": rules}]}))
    promtool("check", "rules", path)


def test_every_metric_that_they_use_is_served(metrics):
    used = set(re.findall(r"\bpmu_\w+", " ".join([RULES.read_text(), *QUERIES])))
    assert used and used <= set(re.findall(r"^# TYPE (\w+)", metrics, re.MULTILINE))


def test_the_units_options_work(cli, tmp_path):
    command = re.search(r"^ExecStart=(.*)", UNIT.read_text().replace("\\\n", ""), re.MULTILINE)[1]
    words = shlex.split(command.replace("${STATE_DIRECTORY}", tmp_path.as_posix()))[1:]
    (scenario := tmp_path / "one.toml").write_text("duration_s = 1\n[[pmu]]")
    assert cli(*(each for each in words if "://" not in each), scenario, "--port", 0).exit_code == 0
    assert (tmp_path / "watch.sqlite").is_file() and (tmp_path / "evidence").is_dir()


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_unit(tmp_path):
    (unit := tmp_path / UNIT.name).write_text(
        UNIT.read_text().replace("/opt/pmu-hil/bin/pmu-hil", sys.executable)
    )
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0 and UNIT.name not in done.stderr, done.stderr
