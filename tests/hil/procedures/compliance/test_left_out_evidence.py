"""What could be left out of a recording, player.toml or a reference's reports, and so give a pass."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import hil
from tests.hil.procedures.compliance import players
from tests.hil.procedures.compliance.benches import check_of
from tests.hil.procedures.compliance.formula_reports import SETUP, judged
from tests.hil.procedures.compliance.test_timing import with_reference

HZ = 1920
CERTIFIED = """
player = {{ highest_hz = 3000 }}
uncertainty = {{ magnitude_percent = {}, time_us = {}, phase_deg = 0, frequency_hz = 0, rocof_hz_s = 0 }}
"""


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    hil.export_campaign(folder, rate=30, tests="voltage", quick=True, sample_rate_hz=HZ)
    files = [players.samples_of(path) for path in players.listed(folder)]
    return folder, players.through_hann_pmu(players.joined(files, HZ), HZ)


@pytest.fixture
def folder(exported, tmp_path):
    return shutil.copytree(exported[0], tmp_path / "campaign")


def verdict(folder, recording, ideal_player=True):
    return hil.judge_campaign(folder, recordings=[recording], ideal_player=ideal_player).verdict


@pytest.mark.parametrize(("heading", "flag"), [("STAT", "0x2000"), ("Time Quality", "11")])
def test_a_copy_without_the_flags_is_no_new_playing(exported, folder, tmp_path, heading, flag):
    table = exported[1]
    header, *rows = table.save(tmp_path / "flagged.csv").read_text().splitlines()
    lines = [f"{header},VENDOR_{heading}", *(f"{row},{flag}" for row in rows)]
    (tmp_path / "flagged.csv").write_text("\n".join(lines) + "\n")
    assert verdict(folder, tmp_path / "flagged.csv") == "inconclusive"
    assert verdict(folder, table.save(tmp_path / "copy.csv", decimals=3)) == "inconclusive"
    assert verdict(folder, table.save(tmp_path / "again.csv", start_s=players.START_S + 100)) == "pass"


def test_a_player_that_claims_to_be_exact_proves_nothing(exported, folder, tmp_path):
    recording = exported[1].save(tmp_path / "run.csv")
    for budget, expected in [((0, 1), "inconclusive"), ((0.1, 0), "inconclusive"), ((0.1, 1), "pass")]:
        (folder / "player.toml").write_text(CERTIFIED.format(*budget))
        assert verdict(folder, recording, ideal_player=False) == expected


@pytest.mark.parametrize(("own_ms", "expected"), [(8.0, "pass"), (-8.0, "pass"), (8.7, "fail")])
def test_a_steps_delay_counts_from_when_it_reached_each_input(own_ms, expected):
    """The currents' amplifiers are 2 ms slower than the voltages', and the limit is 8.33 ms."""
    setup = replace(SETUP, delays_us={"IA": 2000, "IB": 2000, "IC": 2000})

    def late(r):
        r.channels = ("VA", "VB", "VC") if own_ms > 0 else ("IA", "IB", "IC")
        r.share = np.clip(0.5 + (r.since_s - (own_ms + 2 * (own_ms < 0)) / 1000) / 0.02, 0, 1)

    check = judged("magnitude_step", late, setup=setup)["delay"]
    assert check.value == pytest.approx(abs(own_ms), abs=0.3)
    assert (check.verdict == "fail") == (expected == "fail")


def test_a_restless_reference_widens_the_guard_band():
    """Its sawtooth of 40 µs is 1.5 % of TVE: half goes into the fit's mean, and half is left over."""
    check = check_of(with_reference("voltage", {"skew_ppm": 40}), "voltage: TVE")
    assert check.value < 1 and check.verdict == "inconclusive"
