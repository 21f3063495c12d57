"""A full M-class campaign exported, played into the reference PMU and judged, beside the direct route."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import hil
from hil.bench.interface import Mode
from tests.benchmarks.figures import Figure
from tests.hil.procedures.compliance import players
from tests.hil.procedures.compliance.test_defects import DEFECTS

MODE = Mode("M", 60, 60)
PLAN = {"pmu_class": MODE.pmu_class, "nominal_hz": MODE.nominal_hz, "rate": MODE.rate}
# The rate at which the emulated PMU reads its terminals, so that this test's player adds no images.
PLAYED_HZ = 7680
MEASURED = """
import json, sys, time
import hil
result = eval(sys.argv[1])
if result.checks:
    result.save(sys.argv[2])
peak = [line for line in open("/proc/self/status") if line.startswith("VmHWM")][0].split()[1]
print(json.dumps([time.process_time(), int(peak) / 1000, result.to_json()]))
"""


def in_a_process(call, out=""):
    """Its CPU seconds, start-up included; its peak memory in MB; its result."""
    command = [sys.executable, "-c", MEASURED, call, str(out)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def record(folder, path):
    start_s = players.START_S
    with path.open("wb") as recording:
        for cfg in reversed(players.listed(folder)):
            samples = players.samples_of(cfg)
            frames = players.through_reference_pmu(samples, PLAYED_HZ, MODE, start_s)
            recording.write(b"".join(frame for frame, _ in frames))
            start_s += len(samples) // PLAYED_HZ + 17


def is_caught(pmu, name):
    settings = dict(pmu)
    mode = Mode(settings.pop("class", "P"), 60, 30)
    with tempfile.TemporaryDirectory() as place:
        folder, plan = Path(place), {"pmu_class": mode.pmu_class, "rate": 30, "quick": True}
        hil.export_campaign(folder, **plan, tests=name.partition(":")[0], sample_rate_hz=PLAYED_HZ)
        samples = players.joined([players.samples_of(cfg) for cfg in players.listed(folder)], PLAYED_HZ)
        frames = players.through_reference_pmu(samples, PLAYED_HZ, mode, **settings)
        (folder / "player.toml").write_text("[uncertainty]\nhost_clock_ms = 0\n")
        result = hil.judge_campaign(
            folder, recordings=players.capture(folder / "run.pcap", frames), ideal_player=True
        )
    return any(check.name == name and check.verdict == "fail" for check in result.checks)


def defects_caught():
    # The last two count their time from each point's start, which a file does not tell the PMU.
    shown = {
        defect: entry
        for defect, entry in DEFECTS.items()
        if not entry[1].startswith(("holdover", "leap_second"))
        and defect not in ("at the end", "after the ramp")
    }
    missed = [defect for defect, (pmu, name, _, _) in shown.items() if not is_caught(pmu, name)]
    beside = f"missed: {', '.join(missed)}" if missed else ""
    return Figure(
        "Defects that fail their check by this route",
        len(shown) - len(missed),
        "defects",
        str(len(shown)),
        not missed,
        beside,
    )


def measure():
    yield defects_caught()
    for quick in (True, False):
        with tempfile.TemporaryDirectory() as folder:
            cpu_s, peak_mb, sheet = in_a_process(f"hil.export_campaign({folder!r}, **{PLAN}, quick={quick})")
        size = f"{sheet['duration_s']} s in {len(sheet['files'])} files, {sheet['bytes'] / 1e6:.0f} MB"
        work = f"Export of a {'quick' if quick else 'full'} campaign, {MODE}"
        yield Figure(work, cpu_s, "CPU s", "60 s", cpu_s < 60, f"{size}; peak memory {peak_mb:.0f} MB")

    with tempfile.TemporaryDirectory() as name:
        folder, recording = Path(name), Path(name) / "run.bin"
        hil.export_campaign(folder, **PLAN, sample_rate_hz=PLAYED_HZ)
        record(folder, recording)
        call = f"hil.judge_campaign({name!r}, recordings={str(recording)!r}, ideal_player=True)"
        cpu_s, peak_mb, played = in_a_process(call, folder / "report")
        beside = f"{recording.stat().st_size / 1e6:.0f} MB of frames; peak memory {peak_mb:.0f} MB"
        recording.write_bytes(4 * recording.read_bytes())
        beside += f", and {in_a_process(call, folder / 'report')[1]:.0f} MB for four times as many"
    yield Figure(
        "Judging it, report saved", cpu_s, "CPU s", "60 s", cpu_s < 60 and not played["replay"], beside
    )

    direct = {check.name: check for check in hil.qualify(**PLAN).checks}
    pairs = [(check, direct[check["name"]]) for check in played["checks"] if check["value"] is not None]
    share, name = max(
        (abs(ours["value"] - theirs.value) / theirs.limit, theirs.name)
        for ours, theirs in pairs
        if theirs.limit
    )
    same = sum(ours["verdict"] == theirs.verdict for ours, theirs in pairs)
    beside = f"{name}; {same} of {len(pairs)} verdicts are the same"
    yield Figure(
        "Largest difference from the direct route",
        100 * share,
        "% of the limit",
        "5 %",
        share < 0.05 and same == len(pairs),
        beside,
    )
