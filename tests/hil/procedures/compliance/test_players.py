"""A player's drift and resampling are not laid to the PMU, and hide nothing of it."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

import hil
from hil.bench.player.errors import Drift, PlayerError
from hil.bench.player.marks import Mark
from hil.procedures.compliance.judging import judge_tests
from tests.hil.procedures.compliance import formula_reports as formulas
from tests.hil.procedures.compliance import players
from tests.hil.procedures.compliance.benches import check_of, verdicts

HZ = 1920
PLAYER = """
format_version = {version}
player = {{ highest_hz = 3100{keys} }}
uncertainty = {{ magnitude_percent = 0.05, phase_deg = 0, time_us = 1, frequency_hz = 0, rocof_hz_s = 0 }}
"""


def describe(folder, keys='sample_rate_hz = "file"', version=1, more=""):
    (folder / "player.toml").write_text(PLAYER.format(keys=keys and f", {keys}", version=version) + more)
    return folder


def copied(folder, tmp_path):
    return shutil.copytree(folder, tmp_path / "campaign", ignore=shutil.ignore_patterns("*.dat"))


def judged(folder, table):
    return hil.judge_campaign(folder, recordings=players.Wire(table).save(folder / "run.bin"))


@pytest.fixture(scope="module")
def two_files(tmp_path_factory):
    """They play from 3 to 39 s, and from 40 to 71 s."""
    folder = tmp_path_factory.mktemp("export")
    hil.export_campaign(folder, rate=30, tests="phase,clock", quick=True, sample_rate_hz=HZ, file_length_s=36)
    files = [players.samples_of(path) for path in players.listed(folder)]
    return describe(folder), players.through_hann_pmu(players.joined(files, HZ), HZ), len(files[0]) / HZ + 4


def shifted(table, early_us):
    return table.times(np.exp(2e-6j * np.pi * 60 * early_us)[:, np.newaxis])


def in_file_s(two_files):
    time_s = two_files[1].time_s
    return time_s - np.where(time_s < two_files[2], 3, two_files[2])


@pytest.mark.parametrize(("ppm", "verdict"), [(0.1, "pass"), (2, "inconclusive"), (-40, "inconclusive")])
def test_an_error_that_starts_afresh_with_each_file_is_the_players(two_files, tmp_path, ppm, verdict):
    result = judged(copied(two_files[0], tmp_path), shifted(two_files[1], ppm * in_file_s(two_files)))
    assert result.verdict == verdict
    if verdict != "pass":
        assert "an error that grows through each file" in check_of(result, "phase: TVE").detail
        assert any(f"grows through each file, by {abs(ppm)} µs a second" in note for note in result.notes)


@pytest.mark.parametrize(
    "early_us",
    [
        lambda time_s, in_file_s: 0.7 * (time_s - 3),  # it runs free, and carries on
        lambda time_s, in_file_s: 60.0 * (time_s > 19),  # it steps
        lambda time_s, in_file_s: 60 + 0.5 * in_file_s,  # it is off, on a drifting player
    ],
)
def test_the_pmus_own_clock_still_fails(two_files, tmp_path, early_us):
    table = shifted(two_files[1], early_us(two_files[1].time_s, in_file_s(two_files)))
    assert judged(copied(two_files[0], tmp_path), table).verdict == "fail"


def replayed(folder, table):
    recording = players.Wire(table, players.START_S + 1000).save(folder / "again.bin")
    return hil.judge_campaign(folder, recordings=recording)


@pytest.mark.parametrize(("until_s", "verdict"), [(99, "pass"), (39.5, "inconclusive")])
def test_playing_again_mends_a_drift_only_if_it_was_seen_to_start_afresh(
    two_files, tmp_path, until_s, verdict
):
    folder, table = copied(two_files[0], tmp_path), two_files[1]
    drifting = shifted(table, 2 * in_file_s(two_files) * (table.time_s < until_s))
    assert judged(folder, drifting).verdict == "inconclusive"
    hil.judge_campaign(folder, recordings=drifting.save(folder / "copy.csv"))  # it is no second playing
    assert replayed(folder, table).verdict == verdict


@pytest.fixture(scope="module")
def three_files(tmp_path_factory):
    """With the number of the file that each report is of. The first plays from 3 s, and has five marks."""
    folder = tmp_path_factory.mktemp("export")
    plan = {"rate": 30, "tests": "frequency,voltage,current,phase", "quick": True}
    hil.export_campaign(folder, **plan, sample_rate_hz=HZ, file_length_s=46)
    files = [players.samples_of(path) for path in players.listed(folder)]
    table = players.through_hann_pmu(players.joined(files, HZ, pauses_s=[3]), HZ)
    return describe(folder), table, np.minimum((table.time_s - 1.5) // 49, 2).clip(0).astype(int), files


def test_a_dropped_sample_fails_nothing_and_passes_once_the_lab_owns_to_it(three_files, tmp_path):
    folder, (first, *others) = copied(three_files[0], tmp_path), three_files[3]
    dropped = np.vstack([np.delete(first, 19 * HZ, axis=0), first[-1:]])
    result = judged(folder, players.through_hann_pmu(players.joined([dropped, *others], HZ, [3]), HZ))
    assert result.verdict == "inconclusive" and len(result.data["replay"]) == 3
    assert "521 µs, a whole number of samples" in check_of(result, "stream: time error").detail
    assert replayed(folder, three_files[1]).verdict == "inconclusive"
    describe(folder, more='bench_faults = { "P60-30-01.cfg of run.bin" = "a buffer ran dry" }')
    assert hil.judge_campaign(folder).verdict == "pass"


@pytest.mark.parametrize(
    ("early_us", "stated_ppm", "verdict"),
    [
        (lambda time_s, file: np.array([-300, -80, -700])[file], 0, "inconclusive"),  # a software trigger
        (lambda time_s, file: 0.3 * time_s, 0.3, "inconclusive"),  # one list, on the stated drift
        (lambda time_s, file: 0.3 * time_s, 0, "fail"),
        (lambda time_s, file: 60.0 * (file > 0), 0, "fail"),  # the PMU's clock steps in one pause
        (lambda time_s, file: 60 * np.sin(time_s / 13), 0, "fail"),  # it wanders
        (lambda time_s, file: 1e6 / HZ * (abs(time_s - 25) < 5), 0, "fail"),  # it slips and recovers
    ],
)
def test_what_follows_the_files_is_not_laid_to_the_pmu(three_files, tmp_path, early_us, stated_ppm, verdict):
    folder, (_, table, file, _) = copied(three_files[0], tmp_path), three_files
    player = folder / "player.toml"
    player.write_text(player.read_text().replace("time_us = 1", f"time_us = 1, drift_ppm = {stated_ppm}"))
    assert judged(folder, shifted(table, early_us(table.time_s, file))).verdict == verdict


def test_a_wrong_magnitude_fails_however_the_player_drifts(two_files, tmp_path):
    table = shifted(two_files[1], 40 * in_file_s(two_files)).times(1.012)
    assert verdicts(judged(copied(two_files[0], tmp_path), table))["phase: TVE"] == "fail"


@pytest.mark.parametrize("ppm", [0.15, 5, -100])
def test_steps_and_ramps_on_a_drifting_player_fail_nothing(ppm):
    """The points are 10 s apart in their file."""
    campaign, observations = formulas.planned("ramp,phase_step"), []
    for at, point in enumerate(campaign.points):
        early_us = ppm * 10 * (at + 1)

        def drifted(r, early_us=early_us):
            r.ahead_us -= early_us
            r.fe += r.point.swept * early_us / 1e6 * (r.point.test == "ramp")

        seen = formulas.observed(point, drifted, formulas.SETUP)
        observations.append(replace(seen, player=PlayerError(abs(ppm), abs(early_us))))
    assert "fail" not in {each.verdict for each in judge_tests(campaign, observations, formulas.LIMITS)}


def test_a_drift_that_fades_as_the_player_warms_is_followed():
    times_s = np.arange(2, 300, 10)
    early_us = times_s - times_s**2 / 650
    marks = [
        Mark(0, int(at) * 10**9, 0, 0, 2e-6 * np.pi * 60 * us)
        for at, us in zip(times_s, early_us, strict=True)
    ]
    drift = Drift.of(marks, 60)
    assert [drift.gathered_us(0, int(at) * 10**9) for at in times_s] == pytest.approx(early_us, abs=1.5)


def test_tags_that_jump_in_the_pause_between_two_files_bar_a_pass(two_files, tmp_path):
    wire = players.Wire(two_files[1])
    wire.tag_s[wire.time_s > two_files[2] - 0.5] += 18
    result = hil.judge_campaign(copied(two_files[0], tmp_path), recordings=wire.save(tmp_path / "run.pcap"))
    assert verdicts(result)["stream: time between files"] == result.verdict == "inconclusive"


def test_a_drift_that_the_lab_states_enters_the_uncertainty(two_files, tmp_path):
    folder = copied(two_files[0], tmp_path)
    text = (folder / "player.toml").read_text()
    (folder / "player.toml").write_text(text.replace("time_us = 1", "time_us = 1, drift_ppm = 2"))
    assert verdicts(judged(folder, two_files[1]))["phase: TVE"] == "inconclusive"


@pytest.fixture(scope="module")
def harmonics(tmp_path_factory):
    """Orders 2, 3, 4, 5, 7, 15 and 17 from files of 2,700 samples a second, on a player of 3,840."""
    folder = tmp_path_factory.mktemp("export")
    hil.export_campaign(folder, rate=30, tests="harmonics", quick=True, sample_rate_hz=2700)
    played = players.resampled(players.samples_of(*players.listed(folder)), 2700, 3840)
    return folder, players.through_hann_pmu(players.joined([played], 3840), 3840), played


def test_a_tone_that_resampling_shrinks_is_not_run(harmonics, tmp_path):
    seventeenth = harmonics[2][65 * 3840 : 66 * 3840, 0]
    share = abs(np.fft.rfft(seventeenth)[1020] / np.fft.rfft(seventeenth)[60]) / 0.01
    assert share == pytest.approx(0.61, abs=0.01)
    folder = describe(copied(harmonics[0], tmp_path), "sample_rate_hz = 3840")
    result = judged(folder, harmonics[1])
    assert set(verdicts(result).values()) == {"inconclusive"} and result.data["tests"][0]["points"] == 5
    assert "leaves 68 % of 900 Hz; export with --sample-rate 3840" in result.data["tests"][0]["not_run"]
    for version in (1, 2):
        unknown = hil.judge_campaign(describe(folder, "", version))
        assert (
            unknown.verdict == "inconclusive"
            and "lacks sample_rate_hz" in unknown.data["tests"][0]["not_run"]
        )
    assert hil.judge_campaign(describe(folder, 'sample_rate_hz = "file"', 2)).data["tests"][0]["points"] == 7


@pytest.mark.parametrize(("keys", "verdict"), [("sample_rate_hz = 3840", "inconclusive"), ("", "fail")])
def test_a_rocof_that_spurs_can_explain_does_not_fail(harmonics, tmp_path, keys, verdict):
    table = harmonics[1].rows(slice(None))
    table = players.Table(table.time_s, table.phasors, table.frequency_hz, table.rocof_hz_s + 0.5)
    assert (
        verdicts(judged(describe(copied(harmonics[0], tmp_path), keys), table))["harmonics: RFE"] == verdict
    )


def test_the_export_takes_the_players_own_rate(tmp_path):
    player = describe(tmp_path, "sample_rate_hz = 1250") / "player.toml"
    hil.export_campaign(tmp_path / "files", rate=30, tests="voltage", quick=True, player=player)
    assert "\n1250,32500" in (tmp_path / "files" / "P60-30-01.cfg").read_text()
    assert (tmp_path / "files" / "player.toml").read_text() == player.read_text()


def test_tones_that_sampled_values_cannot_hold_are_not_applicable(tmp_path):
    """At 16 samples a cycle, the seventh is the last harmonic."""
    describe(tmp_path, more="pmu = { input_rate_hz = 960 }\n")
    plan = {"rate": 30, "tests": "harmonics", "quick": True}
    hil.export_campaign(tmp_path, **plan, sample_rate_hz=HZ)
    table = players.through_hann_pmu(players.joined([players.samples_of(*players.listed(tmp_path))], HZ), HZ)
    result = judged(tmp_path, table)
    assert result.verdict == "pass" and result.data["tests"][0]["not_run"] is None
    assert "harmonic 15 to harmonic 50 cannot exist" in result.data["not_applicable"]["harmonics"]
    assert hil.judge_campaign(describe(tmp_path)).verdict == "inconclusive"


@pytest.fixture(scope="module")
def check_file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    hil.export_campaign(folder, rate=30, tests="voltage", quick=True, sample_rate_hz=4320)
    return describe(folder), players.samples_of(folder / "first" / "CHECK.cfg")


def checked(check_file, tmp_path, played, rate_hz=4320, early_us=lambda time_s: 0 * time_s, **options):
    table = players.through_hann_pmu(players.joined([played], rate_hz), rate_hz)
    recording = players.Wire(shifted(table, early_us(table.time_s - 3))).save(tmp_path / "check.bin")
    return hil.check_player(check_file[0], recording, **options)


def test_the_check_file_passes_a_sound_player_from_the_command_line(check_file, tmp_path, cli):
    assert checked(check_file, tmp_path, check_file[1]).verdict == "pass" and len(check_file[1]) < 90 * 4320
    outcome = cli("campaign", "check-player", check_file[0], "--recording", tmp_path / "check.bin", "--json")
    printed = json.loads(outcome.stdout)
    assert (outcome.exit_code, printed["start_error_us"], printed["drift_ppm"]) == pytest.approx(
        (0, 0, 0), abs=0.05
    )


def test_it_shows_a_start_error_of_whole_cycles_and_a_drift(check_file, tmp_path):
    late = np.roll(check_file[1], 73, axis=0)  # a cycle and a sample
    result = checked(check_file, tmp_path, late, early_us=lambda time_s: 0.5 * time_s)
    assert (result.data["start_error_us"], result.data["drift_ppm"]) == pytest.approx(
        (73e6 / 4320, 0.5), abs=0.2
    )
    assert list(verdicts(result).values()) == ["inconclusive", "fail", "pass"]
    assert "may last 13 s at most" in result.checks[1].detail
    assert checked(check_file, tmp_path, late, reference_us=1).checks[0].verdict == "fail"


def test_it_shows_resampling_and_a_file_that_was_cut_short(check_file, tmp_path):
    result = checked(check_file, tmp_path, players.resampled(check_file[1], 4320, 4800), 4800)
    assert verdicts(result)["spur from resampling"] == "fail"
    loudest = max(result.data["probes"], key=lambda probe: probe["spur_percent"])
    assert 4800 in loudest["rates_hz"]
    assert checked(check_file, tmp_path, check_file[1][: 20 * 4320]).verdict == "inconclusive"
