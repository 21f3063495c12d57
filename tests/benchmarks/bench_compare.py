"""`compare` on an hour of 20 PMUs, beside `inspect` on the same captures; and on 200 live PMUs.

BENCH_SECONDS makes the captures shorter. They take 1.2 GB of temporary files.
"""

import os
import tempfile
import time
import tracemalloc
from pathlib import Path

import tomli_w

import hil
from tests.benchmarks.bench_serve import other_process
from tests.benchmarks.figures import Figure, best_in_turn

SECONDS = int(os.environ.get("BENCH_SECONDS", "3600"))
LIVE_PMUS, LIVE_SECONDS = 200, 40


def _scenario(count, **keys):
    return {"rate": 60, "frequency": {"offset_hz": 0.123}, "pmu": [{"count": count, "delay_ms": 5, **keys}]}


def _captured(folder, name, scenario):
    (folder / "scenario.toml").write_text(tomli_w.dumps(scenario | {"duration_s": SECONDS}))
    hil.record(folder / "scenario.toml", folder / name)
    return folder / name


def _peak_mb(sent, received, duration_s):
    tracemalloc.start()
    hil.compare(sent, received, duration_s=duration_s)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _recorded(sent, received, form):
    def compare():
        result = hil.compare(sent, received)
        assert result.table("stations")["frames_passed"].tolist() == [60 * SECONDS] * 20

    ours_s, reading_s = best_in_turn(compare, lambda: (hil.inspect(sent), hil.inspect(received)), repeats=2)
    work = f"Comparing {SECONDS:,} s of 20 PMUs at 60 frames/s, {form} output"
    beside = f"{ours_s:.1f} s of CPU against {reading_s:.1f} s"
    return Figure(work, ours_s / reading_s, "times inspect", "at most 3", ours_s <= 3 * reading_s, beside)


def _serve(pipe, scenario):
    with hil.serve(scenario) as served:
        pipe.send(served.urls)
        pipe.recv()


def _live():
    """One seed and one start give both sides the same values, though their servers are not in step."""
    scenario = _scenario(LIVE_PMUS) | {"start": "2030-01-01T00:00:00Z"}
    with (
        other_process(_serve, scenario) as inputs,
        other_process(_serve, scenario | {"concentrator": {"idcode": 999}}) as output,
    ):
        sent, received = inputs.recv(), output.recv()
        cpu_s, wall_s = time.process_time(), time.monotonic()
        stations = hil.compare(sent, received, duration_s=LIVE_SECONDS).table("stations")
        cores = (time.process_time() - cpu_s) / (time.monotonic() - wall_s)
    passed, due = stations["frames_passed"].sum(), stations["frames_sent"].sum()
    work = f"Comparing {LIVE_PMUS} live PMUs at 60 frames/s with their concentrator"
    return Figure(
        work,
        cores,
        "cores",
        "under 1",
        bool(cores < 1 and passed == due),
        f"{passed:,} of {due:,} frames passed",
    )


def measure():
    with tempfile.TemporaryDirectory() as name:
        folder, one_stream = Path(name), {"concentrator": {"idcode": 99}}
        sent = _captured(folder, "in.pcap", _scenario(20))
        for form in ("float", "integer"):
            received = _captured(folder, f"{form}.pcap", _scenario(20, number_format=form) | one_stream)
            yield _recorded(sent, received, form)
        short_mb, whole_mb = (_peak_mb(sent, received, duration_s) for duration_s in (SECONDS / 4, None))
        beside = f"{short_mb:.0f} MB for a quarter of it"
        yield Figure(
            "Its peak of allocated memory", whole_mb, "MB", "flat", whole_mb < 1.25 * short_mb, beside
        )
    yield _live()
