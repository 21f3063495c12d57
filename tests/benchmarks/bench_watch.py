"""`pmu-hil watch` as a process of its own: how soon it tells of a step, its CPU time, and its memory."""

import re
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import urlopen

import numpy as np
import psutil
import tomli_w

import hil
from tests.benchmarks.figures import Figure

FLEET, RATE, STEP_US = 200, 60, 30
# Five steps in each half of the run, at different places in the second. Browsers stall in the second half.
STEPS_S = [20.0, 23.2, 26.4, 29.6, 32.8, 40.0, 43.2, 46.4, 49.6, 52.8]
STALL_S, END_S, STALLED_BROWSERS = 38, 58, 20
DAY_S = 86_400


@contextmanager
def watching(*sources):
    """Gives the process, the page's URL, and each console line with the time at which it was read."""
    command = [sys.executable, "-c", "from hil.cli.main import main; main()", "watch", *sources, "--port=0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8", "errors": "replace"}
    with subprocess.Popen(command, **pipes) as process:
        lines = []
        reader = threading.Thread(target=lambda: lines.extend((time.time(), each) for each in process.stdout))
        reader.start()
        try:
            yield psutil.Process(process.pid), re.search(r"http\S+", process.stderr.readline())[0], lines
        finally:
            process.terminate()
            reader.join()


def cpu_s(process):
    return sum(process.cpu_times()[:2])


def browse(url, until_s):
    """Asks as often as the page does, and scrapes too. Gives the longest wait for an answer."""
    longest_s = 0.0
    while (asked_s := time.time()) < until_s:
        urlopen(url + "state").read()
        longest_s = max(longest_s, time.time() - asked_s)
        if int(asked_s) % 5 == 0:
            urlopen(url + "metrics").read()
        time.sleep(0.5)
    return longest_s


def stalled_browser(url):
    """Asks for 10 MB, and reads nothing."""
    connection = socket.create_connection(("127.0.0.1", urlsplit(url).port))
    for path in ("state", "plotly.js", "plotly.js"):
        connection.sendall(f"GET /{path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
    return connection


def _live(pmus):
    stepping = [
        {"station": f"STEP_{number}", "time_faults": [{"start_s": at_s, "step_us": STEP_US}]}
        for number, at_s in enumerate(STEPS_S)
    ]
    scenario = {
        "rate": RATE,
        "frequency": {"wander_hz": 0.02},
        "every_pmu": {"oscillator": "tcxo", "jitter_ms": 10},
        "pmu": [*stepping, {"station": "SOUND", "count": pmus - len(stepping)}],
    }
    with (
        hil.serve(scenario) as served,
        watching(*served.urls) as (process, url, lines),
        ExitStack() as stalled,
    ):
        time.sleep(2)
        first = served.truth("STEP_0").iloc[0]
        zero_s = first["time_ns"].real / 1e9 - first["time_s"].real
        browse(url, zero_s + STEPS_S[0] - 2)
        began_s, began_cpu_s = time.time(), cpu_s(process)
        browse(url, zero_s + STALL_S)
        cores = (cpu_s(process) - began_cpu_s) / (time.time() - began_s)
        for _ in range(STALLED_BROWSERS):
            stalled.enter_context(stalled_browser(url))
        answer_s = browse(url, zero_s + END_S)
        held_mb = process.memory_info().rss >> 20

    def delays_s(words):
        told_s = [
            next((at_s for at_s, line in lines if re.search(f"STEP_{number}: ({words})", line)), np.inf)
            for number in range(len(STEPS_S))
        ]
        return np.array(told_s) - zero_s - STEPS_S

    (free_s, stalled_s), named_s = delays_s("moved|stepped").reshape(2, -1), delays_s("stepped")
    wrong = sum(bool(re.search(r"(fault|warning) +SOUND", line)) for _, line in lines)
    beside = (
        f"mean {free_s.mean():.2f} s; named a step after {named_s.max():.1f} s at most; {wrong} false alarms"
    )
    work = f"The longest from a {STEP_US} µs step to its line on the console, {pmus} PMUs"
    yield Figure(work, free_s.max(), "s", "3 s", free_s.max() <= 3, beside)
    beside = f"mean {stalled_s.mean():.2f} s; another browser waits {answer_s:.2f} s at most"
    work = f"The same with {STALLED_BROWSERS} stalled browsers"
    yield Figure(work, stalled_s.max(), "s", "3 s", stalled_s.max() <= 3, beside)
    work = f"CPU time for {pmus} PMUs at {RATE} frames/s over TCP, with a page open"
    kept_up = not any(" s behind" in line for _, line in lines)  # else it did not do all the work
    beside = f"{held_mb} MB; {'kept up' if kept_up else 'behind'} at a load of {psutil.getloadavg()[0]:.1f}"
    yield Figure(work, cores, "cores", "under 1", cores < 1 and kept_up, beside)


def _day():
    """Something happens every few minutes, so that the logs of events fill too."""
    starts_s = range(60, DAY_S, 600)
    scenario = {
        "duration_s": DAY_S,
        "frequency": {"wander_hz": 0.02},
        "every_pmu": {"oscillator": "tcxo", "loss_percent": 0.1, "channels": ["V1", "I1"]},
        "pmu": [
            {"time_faults": [{"start_s": at_s, "step_us": STEP_US, "duration_s": 60} for at_s in starts_s]},
            {"dropouts": [{"kind": "gps", "start_s": at_s + 200, "duration_s": 20} for at_s in starts_s]},
            {"dropouts": [{"kind": "frames", "start_s": at_s + 400, "duration_s": 20} for at_s in starts_s]},
            {},
        ],
    }
    held = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "day.toml")
        path.write_text(tomli_w.dumps(scenario))
        with watching(str(path)) as (process, url, lines):
            while True:
                try:
                    urlopen(url + "state").read()
                    text = urlopen(url + "metrics").read().decode()
                except OSError:  # the day is over
                    break
                if reached_s := float(re.search(r"^pmu_watch_updated_seconds (.*)", text, re.MULTILINE)[1]):
                    held.append((reached_s, process.memory_info().rss / 2**20))
                time.sleep(1)
    reached_s, held_mb = np.array(held).T
    hours = (reached_s[-1] - reached_s[0]) / 3600
    quarters_mb = [part.max() for part in np.array_split(held_mb, 4)]
    growth = quarters_mb[3] / quarters_mb[1]
    beside = (
        f"by quarters {', '.join(f'{each:.1f}' for each in quarters_mb)} MB; {len(lines)} lines of events"
    )
    work = f"Memory over {hours:.1f} emulated hours of 4 PMUs: the last quarter against the second"
    return Figure(work, growth, "x", "flat", growth <= 1.02, beside)


def measure():
    yield from _live(FLEET)
    yield _day()
