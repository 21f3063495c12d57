"""`pmu-hil watch`: how soon it tells of a step, its CPU time, and an emulated day and week."""

import re
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import urlopen

import numpy as np
import psutil
import tomli_w

import hil
from hil.procedures.watch.feed import Delivery, open_feed
from hil.procedures.watch.monitor import Monitor
from hil.procedures.watch.settings import WatchSettings
from hil.procedures.watch.store import StateStore
from hil.sources.opening import ReadOptions
from tests.benchmarks.figures import Figure
from tests.hil.procedures.watch.fleets import START_S, Pmu, sound
from tests.hil.procedures.watch.test_memory import (
    events_of_clock,
    events_of_watch,
    last_words,
    ring_with_faults,
)

FLEET, RATE, STEP_US = 200, 60, 30
# Five steps in each half of the run, at different places in the second. Browsers stall in the second half.
STEPS_S = [20.0, 23.2, 26.4, 29.6, 32.8, 40.0, 43.2, 46.4, 49.6, 52.8]
STALL_S, END_S, STALLED_BROWSERS = 38, 58, 20
DAY_S, BURST_S, BURST_EVERY_S = 86_400, 20, 600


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
        tempfile.TemporaryDirectory() as state,
        watching(*served.urls, "--state", state) as (process, url, lines),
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
        stored_mb = sum(each.stat().st_size for each in Path(state).iterdir()) / 1e6

    def delays_s(words):
        told_s = [
            next((at_s for at_s, line in lines if re.search(f"STEP_{number}: ({words})", line)), np.inf)
            for number in range(len(STEPS_S))
        ]
        return np.array(told_s) - zero_s - STEPS_S

    (free_s, stalled_s), named_s = delays_s("moved|stepped").reshape(2, -1), delays_s("stepped")
    wrong = sum(bool(re.search(r"(fault|warning) +SOUND(?!.*frames come)", line)) for _, line in lines)
    beside = (
        f"mean {free_s.mean():.2f} s; named a step after {named_s.max():.1f} s at most; {wrong} false alarms"
    )
    work = f"The longest from a {STEP_US} µs step to its line on the console, {pmus} PMUs"
    yield Figure(work, free_s.max(), "s", "3 s", free_s.max() <= 3, beside)
    beside = f"mean {stalled_s.mean():.2f} s; another browser waits {answer_s:.2f} s at most"
    work = f"The same with {STALLED_BROWSERS} stalled browsers"
    yield Figure(work, stalled_s.max(), "s", "3 s", stalled_s.max() <= 3, beside)
    work = f"CPU time for {pmus} PMUs at {RATE} frames/s over TCP, with --state and a page open"
    kept_up = not any(" s behind" in line for _, line in lines)  # else it did not do all the work
    beside = f"{held_mb} MB, and a store of {stored_mb:.0f} MB; "
    beside += f"{'kept up' if kept_up else 'behind'} at a load of {psutil.getloadavg()[0]:.1f}"
    yield Figure(work, cores, "cores", "under 1", cores < 1 and kept_up, beside)


def _day():
    """Five sound PMUs on case39, whose loads wander by 2 % and whose frequency by 30 mHz."""
    scenario = {
        "grid": "case39",
        "duration_s": DAY_S,
        "frequency": {"wander_hz": 0.03},
        "loads": {"sigma_percent": 2, "wander_percent": 2, "wander_s": 600},
        "every_pmu": {"channels": ["V1", "I1"], "oscillator": "ocxo"},
        "pmu": [{"bus": bus} for bus in (2, 7, 15, 22, 27)],
    }
    monitor, false = Monitor(WatchSettings()), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "day.toml")
        path.write_text(tomli_w.dumps(scenario))
        with open_feed([str(path)], None, ReadOptions(), None) as feed:
            # Four seconds at a time, for speed. No suspicion is over sooner.
            while group := list(islice(feed.deliveries, 4)):
                delivery = replace(group[-1], blocks=[block for each in group for block in each.blocks])
                false += [each for each in monitor.add(delivery) if each.severity != "info"]
    pmus = monitor.snapshot().pmus
    least, beside = min(it.judged_percent for it in pmus), f"at the end {', '.join(it.status for it in pmus)}"
    yield Figure("The least judged of 5 sound PMUs, over a day", least, "%", "95 %", least >= 95, beside)
    beside = "; ".join(each.line() for each in false[:5])
    yield Figure("False warnings and faults in that day", len(false), "", "1", len(false) <= 1, beside)


def _week():
    """To save time, frames come for only 20 s of every ten minutes. Each time, something happens."""
    pmus = [
        Pmu("STEPS", error_us=lambda t: STEP_US * ((t + BURST_EVERY_S - 10) % (12 * BURST_EVERY_S) < 3600)),
        Pmu("UNLOCKS", stat=lambda t: 0x2000 * (abs(t % BURST_EVERY_S - 6) < 1)),
        Pmu("SAGS", gain=lambda t: 1 - 0.2 * (abs(t % BURST_EVERY_S - 6) < 2)),
        *sound(2),
    ]
    held, count = [], 0
    with tempfile.TemporaryDirectory() as folder, StateStore(Path(folder)) as store:
        monitor = Monitor(WatchSettings())
        for start_s in range(0, 7 * DAY_S, BURST_EVERY_S):
            for second in range(start_s, start_s + BURST_S):
                blocks = [pmu.frames(second) for pmu in pmus]
                store.note(news := monitor.add(Delivery(START_S + second + 1, second, blocks)))
                count += len(news)
            store.save(monitor.memory())
            stored = sum(each.stat().st_size for each in Path(folder).iterdir())
            held.append((psutil.Process().memory_info().rss / 1e6, stored / 1e6))
    memory_mb, store_mb = np.array([day.max(axis=0) for day in np.array_split(held, 7)]).T
    beside = f"by days {', '.join(f'{each:.1f}' for each in memory_mb)} MB; {count} events"
    growth = memory_mb[-1] / memory_mb[1]
    yield Figure("Memory on the seventh day, against the second", growth, "x", "flat", growth <= 1.02, beside)
    beside = f"by days {', '.join(f'{each:.1f}' for each in store_mb)} MB"
    yield Figure("The store after that week", store_mb[-1], "MB", "40 MB", store_mb[-1] <= 40, beside)


def _beside_clock(seeds=range(1, 11)):
    same = 0
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            seconds, _, restarts = ring_with_faults(seed)
            expected = events_of_clock(seconds, Path(folder, "ring.parquet"))
            same += last_words(events_of_watch(seconds, restarts, Path(folder))).keys() == expected.keys()
    work = f"Of {len(seeds)} fleets with five faults, changes and restarts, those with the events of `clock`"
    return Figure(work, same, "", "all", same == len(seeds))


def measure():
    yield from _live(FLEET)
    yield _beside_clock()
    yield from _week()
    yield from _day()
