"""Algorithms as vendors have them: streaming, with a long history, or in C."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hil
from hil.errors import InputError
from hil.procedures.compliance import isolation
from tests.hil.procedures.compliance.benches import check_of

EXAMPLE = Path(__file__).parents[4] / "examples" / "firmware"
ONE_POINT = {"rate": 10, "tests": "latency"}
COMPILER, LIBRARY, ABORTED = (
    ("gcc", "pmu.dll", "(exited with status 3|crashed with exception 0xC0000409)")  # by C library
    if sys.platform == "win32"
    else ("cc", "pmu.so", "was ended by SIGABRT")
)
needs_cc = pytest.mark.skipif(not shutil.which(COMPILER), reason="needs a C compiler")


def built(folder, first_statement=""):
    shutil.copy(EXAMPLE / "firmware.py", folder)
    source = (EXAMPLE / "pmu.c").read_text().replace("    int made = 0,", f"{first_statement} int made = 0,")
    (folder / "pmu.c").write_text(f"#include <stdio.h>\n{source}")
    subprocess.run(
        [COMPILER, "-O1", "-shared", "-fPIC", "pmu.c", "-o", LIBRARY, "-lm"], cwd=folder, check=True
    )
    return f"{folder / 'firmware.py'}:Firmware"


@needs_cc
def test_the_example_in_c_passes_and_its_latency_is_what_it_waited_for(tmp_path):
    algorithm = built(tmp_path)
    result = hil.qualify(rate=60, tests="ramp,unbalance,latency", algorithm=algorithm)
    assert result.verdict == "pass"
    # A cycle of look-ahead, six samples of the anti-alias filter, and the delay.
    assert check_of(result, "latency: latency").value == pytest.approx(1000 * 22 / 960 + 2, abs=0.01)
    fine = {"samples_per_cycle": 1024, "anti_alias": False, "block_samples": 512}
    assert hil.qualify(rate=10, tests="ramp", algorithm=algorithm, pmu=fine).verdict == "pass"


@needs_cc
def test_c_that_prints_or_aborts_spoils_nothing(tmp_path):
    algorithm = built(tmp_path, 'if (!pmu->taken) printf("hello"); if (samples[0] > 115) abort();')

    def run(test):
        command = ["qualify", "--rate", "10", "--tests", test, "--quick", "--json", "--algorithm", algorithm]
        main = "from hil.cli.main import main; main()"
        return subprocess.run([sys.executable, "-c", main, *command], capture_output=True, text=True)

    talking, dying = run("phase"), run("voltage")
    assert json.loads(talking.stdout)["verdict"] == "pass" and "hello" in talking.stderr
    assert (dying.returncode, dying.stdout) == (2, "")
    assert re.search(f"{ABORTED} at voltage, 120 %", dying.stderr)


def test_a_crash_on_windows_is_named_by_the_code_that_its_manuals_use():
    assert isolation._ending(3221225725) == "crashed with exception 0xC00000FD"  # a stack overflow


class Listening:
    """Reports the rated signal, with its time tags `shift_s` off."""

    def __init__(self, keep=id, shift_s=0.0):
        self.keep, self.shift_s = keep, shift_s

    def feed(self, block):
        self.keep(block)
        phasors = np.repeat([70, 5], 3) * np.exp(-2j * np.pi / 3 * np.arange(6))
        tag_s = block.time_s[-1]
        return [(tag_s + self.shift_s, phasors, 60, 0)] if round(960 * tag_s) % 96 == 0 else None


def test_streaming_firmware_gets_every_sample_once_with_its_time():
    blocks = []
    exact = {"noise_percent": 0, "skew_ppm": 0, "block_samples": 48}
    hil.qualify(rate=10, tests="clock", algorithm=Listening(lambda block: blocks.append(block)), pmu=exact)
    blocks = blocks[: [block.first_index for block in blocks].index(0, 1)]  # of the first point
    time_s, samples = (
        np.concatenate([getattr(block, name) for block in blocks]) for name in ("time_s", "samples")
    )
    assert len(time_s) > 12 * 960 and time_s == pytest.approx(np.arange(len(time_s)) / 960)
    assert samples[:, 0] == pytest.approx(70 * np.sqrt(2) * np.cos(120 * np.pi * time_s), abs=2e-3)


@pytest.mark.parametrize(
    ("shift_s", "verdict"), [(0, "pass"), (-0.2, "fail"), (-0.001, "fail"), (0.1, "inconclusive")]
)
def test_streaming_firmware_answers_for_its_own_time_tags(shift_s, verdict):
    firmware = Listening(shift_s=shift_s)
    assert (
        hil.qualify(**ONE_POINT, algorithm=firmware, pmu={"block_samples": 96, "anti_alias": False}).verdict
        == verdict
    )


def test_history_costs_no_latency():
    spans = set()

    def estimate(window):
        spans.add((round(60 * window.time_s[0], 6), round(60 * window.time_s[-1], 6)))
        last_cycle = slice(-16, None)
        return (
            np.sqrt(2) / 16 * np.exp(-120j * np.pi * window.time_s[last_cycle]) @ window.samples[last_cycle],
            60,
            0,
        )

    result = hil.qualify(
        rate=60, tests="latency", algorithm=estimate, pmu={"history_cycles": 30, "lookahead_cycles": 0.5}
    )
    assert spans == {(-30, 0.5)} and result.verdict == "pass"
    assert check_of(result, "latency: latency").value == pytest.approx(1000 * 14 / 960 + 2, abs=0.01)


class Returning:
    def __init__(self, reports):
        self.reports = reports

    def feed(self, block):
        return self.reports


@pytest.mark.parametrize(
    ("algorithm", "pmu", "words"),
    [
        (
            Returning([(0, [1] * 7, 60, 0)]),
            {},
            r"must return a list of \(time tag.*\(at latency, the rated signal\)",
        ),
        (Returning([(1.8e9, [1] * 6, 60, 0)]), {}, "use the seconds of `time_s`"),
        (Returning([]), {"history_cycles": 3}, "keeps its own samples"),
        (None, {"block_samples": 3}, "for a streaming algorithm"),
        (None, {"lookahead_cycles": 1}, "Annex C fixes"),
        (len, {"window_cycles": 2, "history_cycles": 1}, "not both"),
    ],
)
def test_a_broken_contract_is_named(algorithm, pmu, words):
    with pytest.raises(InputError, match=words):
        hil.qualify(**ONE_POINT, algorithm=algorithm, pmu=pmu)
