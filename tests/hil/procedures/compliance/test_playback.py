"""Export, play, judge. The files are read back by the `comtrade` package."""

import json
import shutil
from dataclasses import replace

import comtrade
import numpy as np
import pytest

import hil
from hil.bench.interface import Mode
from hil.errors import InputError
from tests.hil.procedures.compliance import faulty_algorithms as faulty
from tests.hil.procedures.compliance import players
from tests.hil.procedures.compliance.benches import check_of, verdicts

HZ, MODE = 1920, Mode("P", 60, 30)
SMALL = {"rate": 30, "tests": "voltage,ramp", "quick": True}  # four points, in two files
WIDE = {"rate": 30, "tests": "frequency,phase_modulation,phase_step,unbalance,clock", "quick": True}
CERTIFIED = """
[player]
highest_hz = {highest_hz}
[uncertainty]
magnitude_percent = {magnitude_percent}
phase_deg = 0.01
time_us = 1
frequency_hz = 1e-4
rocof_hz_s = 0.01
"""


def exported(factory, plan, file_length_s):
    folder = factory.mktemp("export")
    hil.export_campaign(folder, **plan, sample_rate_hz=HZ, file_length_s=file_length_s)
    return folder, [players.samples_of(path) for path in players.listed(folder)]


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return exported(tmp_path_factory, SMALL, 26)


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    return exported(tmp_path_factory, WIDE, 80)


@pytest.fixture(scope="module")
def table(small):
    """The first file plays from 3 s to 29 s, with points at 8 and 18 s; the second from 30 s to 54 s."""
    return players.through_hann_pmu(players.joined(small[1], HZ), HZ)


def fresh(folder, tmp_path):
    return shutil.copytree(folder, tmp_path / "campaign", ignore=shutil.ignore_patterns("*.dat"))


@pytest.fixture
def folder(small, tmp_path):
    return fresh(small[0], tmp_path)


def judged(folder, *tables, ideal_player=True, name="run", **form):
    paths = [each.save(folder.parent / f"{name}{at}.csv", **form) for at, each in enumerate(tables)]
    options = hil.ReadOptions(angle_unit="deg", voltage_unit="V")
    return hil.judge_campaign(folder, recordings=paths, ideal_player=ideal_player, options=options)


def replays(result):
    return {each["point"]: each["reason"] for each in result.to_json()["replay"]}


def raw_frames(path, frames):
    path.write_bytes(b"".join(frame for frame, _ in frames))
    return path


def test_the_files_hold_the_signals_in_the_form_that_players_take(small):
    record = comtrade.load(str(players.listed(small[0])[0]))
    assert (record.rev_year, record.ft, record.frequency, record.cfg.sample_rates) == (
        "1999",
        "BINARY",
        60,
        [[HZ, 26 * HZ]],
    )
    assert {(channel.uu, channel.pors) for channel in record.cfg.analog_channels} == {("V", "S"), ("A", "S")}
    time_s = np.arange(7 * HZ)[:, np.newaxis] / HZ
    at_80_percent = (
        np.sqrt(2) * np.repeat([56, 5], 3) * np.cos(120 * np.pi * time_s - np.tile([0, 2, 4], 2) * np.pi / 3)
    )
    assert (
        abs(small[1][0][5 * HZ : 12 * HZ] - at_80_percent) <= np.sqrt(2) * np.repeat([84, 5], 3) / 65_000
    ).all()
    assert np.allclose(np.array(record.analog).T, small[1][0], rtol=0, atol=1e-4)
    assert [len(samples) / HZ for samples in small[1]] == [26, 24]
    assert "whole second" in (small[0] / "operator.html").read_text("utf-8")


def test_the_reference_pmus_figures_are_those_of_the_direct_route(wide, tmp_path):
    frames = players.through_reference_pmu(players.joined(wide[1][::-1], HZ), HZ, MODE)
    result = hil.judge_campaign(
        fresh(wide[0], tmp_path), recordings=raw_frames(tmp_path / "run.bin", frames), ideal_player=True
    )
    direct = hil.qualify(**WIDE)
    assert verdicts(result) == verdicts(direct) and result.verdict == "pass"
    # The two runs differ in their noise, and a step falls between two samples.
    tolerance = {"%": 0.02, "Hz": 1e-4, "Hz/s": 0.03, "ms": 2000 / HZ, "µs": 0.05, "ppm": 0.01}
    for ours, theirs in zip(result.checks, direct.checks, strict=True):
        slack = 0.5 if ours.kind == "overshoot" else tolerance[ours.unit]
        assert ours.value == pytest.approx(theirs.value, abs=slack), ours.name
    assert any("--ideal-player" in note for note in result.notes)
    assert any("whole seconds" in note for note in result.notes)


def test_an_independent_pmu_passes(wide, tmp_path):
    result = judged(fresh(wide[0], tmp_path), players.through_hann_pmu(players.joined(wide[1], HZ), HZ))
    assert result.verdict == "pass" and replays(result) == {}
    # Its window passes 1 - sinc(0.1) / 0.99 less of a 2 Hz modulation, whose deviation is 0.2 Hz.
    assert check_of(result, "phase_modulation: FE").value == pytest.approx(
        0.2 * (1 - np.sinc(0.1) / 0.99), rel=0.1
    )


@pytest.mark.parametrize(
    ("pmu", "name"),
    [
        ({"offset_us": 40}, "voltage: TVE"),
        ({"offset_us": -1e6 / 60}, "ramp: TVE"),
        ({"phase_order": "ACB"}, "voltage: TVE"),
        ({"algorithm": faulty.rated_voltage}, "voltage: TVE"),
        ({"algorithm": faulty.tagged_at_the_end, "window_cycles": 4}, "ramp: FE"),
        ({"algorithm": faulty.Counting(faulty.lost_after_25_s)}, "ramp: FE"),
    ],
)
def test_a_defective_pmu_is_found_and_failed(small, folder, pmu, name):
    frames = players.through_reference_pmu(players.joined(small[1], HZ), HZ, MODE, anti_alias=False, **pmu)
    result = hil.judge_campaign(folder, recordings=raw_frames(folder / "run.bin", frames), ideal_player=True)
    assert verdicts(result)[name] == "fail"


def test_later_recordings_add_to_the_campaign(folder, table):
    first = judged(folder, table.rows(table.time_s < 22))
    assert first.verdict == "inconclusive" and not first.data["complete"]
    assert replays(first) == {"120 %": "cut short", "+1 Hz/s": "missing", "-1 Hz/s": "missing"}
    assert "Play again: P60-30-01.cfg, P60-30-02.cfg." in first.notes
    assert judged(folder, table.rows(table.time_s > 13), name="later").verdict == "pass"
    assert hil.judge_campaign(folder, ideal_player=True).verdict == "pass"


def test_a_recording_in_pieces_is_joined_in_any_order(folder, table):
    assert judged(folder, table.rows(table.time_s >= 20), table.rows(table.time_s < 20)).verdict == "pass"


def test_a_file_that_is_stopped_for_another_fails_nothing(small, folder):
    """The second file's marks then fall where the first one's would have."""
    samples = players.joined([small[1][0][: 19 * HZ], small[1][1]], HZ, pauses_s=(3, 1))
    result = judged(folder, players.through_hann_pmu(samples, HZ))
    assert result.verdict == "inconclusive" and replays(result) == {"120 %": "cut short"}


def test_a_player_that_starts_off_the_second_or_slips_fails_nothing(small, folder, table):
    slipping = np.delete(small[1][0], np.s_[18 * HZ : 18 * HZ + 397], axis=0)
    samples = players.joined([slipping, small[1][1]], HZ, pauses_s=(3, 1.61))
    reasons = replays(result := judged(folder, players.through_hann_pmu(samples, HZ)))
    assert result.verdict == "inconclusive" and list(reasons) == ["120 %", "+1 Hz/s", "-1 Hz/s"]
    assert "slipped" in reasons["120 %"] and "after a whole second" in reasons["+1 Hz/s"]
    again = judged(folder, table, start_s=players.START_S + 100)
    assert again.verdict == "pass" and any("3 points also had a playing" in note for note in again.notes)


def test_playing_again_mends_lost_frames_but_wipes_out_no_failure(folder, table, tmp_path):
    gappy = table.rows(table.time_s != 11)
    assert replays(judged(folder, gappy)) == {"80 %": "frames were missing, repeated or flagged"}
    assert judged(folder, table, start_s=players.START_S + 100).verdict == "pass"
    assert judged(folder, gappy.times(np.where(gappy.time_s == 12, 1.02, 1)[:, np.newaxis])).verdict == "fail"
    assert judged(folder, table, start_s=players.START_S + 200).verdict == "fail"


def test_the_recording_of_another_plan_or_device_gives_no_pass(folder, table, wide, tmp_path):
    other = judged(shutil.copytree(wide[0], tmp_path / "wide"), table)
    assert set(verdicts(other).values()) == {"inconclusive"} and any(
        "No whole point" in note for note in other.notes
    )
    judged(folder, table.rows(table.time_s < 30))
    with pytest.raises(InputError, match="its Station is 'OTHER', but was 'VENDOR' in run0"):
        judged(folder, table, station="OTHER", name="other")
    with pytest.raises(InputError, match="is set to 60 Hz and 15 frames/s"):
        judged(folder, table.rows(np.s_[::2]))


def test_a_table_with_rounded_times_and_no_frequency_shows_what_it_can(folder, table):
    assert verdicts(judged(folder, table, decimals=3, frequency=False)) == {
        "voltage: TVE": "pass", "ramp: TVE": "pass", "ramp: FE": "inconclusive", "ramp: RFE": "inconclusive",
    }  # fmt: skip


@pytest.mark.parametrize("gain", [1, 1.05])
def test_without_the_players_uncertainty_nothing_passes_or_fails(folder, table, gain):
    result = judged(folder, table.times(gain), ideal_player=False)
    assert set(verdicts(result).values()) == {"inconclusive"}
    assert any("player.toml lacks highest_hz, magnitude_percent" in note for note in result.notes)


@pytest.mark.parametrize(
    ("gain", "magnitude_percent", "highest_hz", "verdict"),
    [
        (1.007, 0.2, 3000, "pass"),
        (1.009, 0.2, 3000, "inconclusive"),
        (1.013, 0.2, 3000, "fail"),
        (1, 0, 61, "inconclusive"),
    ],
)
def test_the_players_file_guards_the_limits(folder, table, gain, magnitude_percent, highest_hz, verdict):
    (folder / "player.toml").write_text(
        CERTIFIED.format(highest_hz=highest_hz, magnitude_percent=magnitude_percent)
    )
    assert judged(folder, table.times(gain), ideal_player=False).verdict == verdict


def test_the_players_calibration_and_the_pmus_ratios_are_taken_out(small, folder):
    samples = players.joined(small[1], HZ)
    played = np.column_stack([np.roll(samples[:, at], 1 if at < 3 else 2) for at in range(6)]) * [
        1,
        1.03,
        1,
        1,
        1,
        1,
    ]
    table = players.through_hann_pmu(played, HZ).times(np.repeat([2000, 400], 3))
    text = (
        CERTIFIED.format(highest_hz=3000, magnitude_percent=0.05)
        + "[pmu]\nvoltage_ratio = 2000\ncurrent_ratio = 400\n"
    )
    (folder / "player.toml").write_text(text)
    assert judged(folder, table, ideal_player=False).verdict == "fail"
    for name in ("VA", "VB", "VC", "IA", "IB", "IC"):
        gain, late = 1.03 if name == "VB" else 1, 1 if name[0] == "V" else 2
        text += f"[calibration.{name}]\ngain = {gain}\ndelay_us = {late * 1e6 / HZ}\n"
    (folder / "player.toml").write_text(text)
    result = hil.judge_campaign(folder)
    assert result.verdict == "pass" and check_of(result, "voltage: TVE").value < 0.01


def test_latency_needs_a_capture_on_a_clock_that_follows_utc(tmp_path_factory, tmp_path):
    folder, files = exported(tmp_path_factory, {"rate": 60, "tests": "latency"}, 300)
    frames = players.through_reference_pmu(
        players.joined(files, HZ), HZ, replace(MODE, rate=60), anti_alias=False
    )

    def latency(recording):
        result = hil.judge_campaign(folder, recordings=recording, ideal_player=True)
        return check_of(result, "latency: latency")

    assert "no arrival times" in latency(raw_frames(tmp_path / "run.bin", frames)).detail
    assert "not known to follow UTC" in latency(players.capture(tmp_path / "run.pcap", frames)).detail
    (folder / "player.toml").write_text("[uncertainty]\nhost_clock_ms = 1\n")
    assert (latency(()).verdict, latency(()).value) == ("pass", pytest.approx(1000 / 60 + 2, abs=0.01))
    assert (
        latency(
            players.capture(tmp_path / "late.pcap", [(frame, at + 20_000_000) for frame, at in frames])
        ).verdict
        == "fail"
    )


def test_the_commands(cli, tmp_path, table):
    folder = tmp_path / "files"
    plan = ("--rate", 30, "--tests", "voltage,ramp", "--quick", "--sample-rate", HZ, "--file-length", 26)
    printed = json.loads(cli("qualify", *plan, "--export", folder, "--json").stdout)
    assert [(each["duration_s"], each["points"]) for each in printed["files"]] == [(26, 2), (24, 2)]
    recording = (
        "--recording",
        table.save(tmp_path / "run.csv"),
        "--angle-unit",
        "deg",
        "--voltage-unit",
        "V",
    )
    assert cli("campaign", "judge", folder, *recording).exit_code == 3
    assert cli("campaign", "judge", folder, "--ideal-player").exit_code == 0
    assert cli("campaign", "compare", folder, folder, "--ideal-player").exit_code == 0
    for again in (("--export", folder), ("--out", folder)):
        outcome = cli("qualify", *plan[:5], *again)
        assert outcome.exit_code == 2 and "campaign" in outcome.stderr
    next(folder.glob("recorded/*/*.npz")).write_bytes(b"PK")
    assert "is damaged" in cli("campaign", "judge", folder).stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--file-length", 20), "from 28 s, which the longest point needs"),
        (("--sample-rate", 500), "from 1000"),
        (("--volts", 0), "rated voltage"),
        (("--settle", -1), "settling time"),
        (("--tests", "holdover"), "nothing to export: holdover is not run"),
        (("--algorithm", "x.py:f"), "measures nothing"),
    ],
)
def test_a_bad_export_gets_one_line(cli, tmp_path, arguments, words):
    outcome = cli("qualify", "--tests", "latency", *arguments, "--export", tmp_path)
    assert outcome.exit_code == 2 and words in outcome.stderr and not list(tmp_path.iterdir())


def test_harmonics_beyond_the_sample_rate_are_left_out_and_said_to_be(tmp_path):
    sheet = hil.export_campaign(tmp_path / "none", tests="harmonics", sample_rate_hz=4800, dry_run=True)
    assert "18 of 49 points were not run" in sheet.notes[1] and not (tmp_path / "none").exists()
