"""Every frame counts, in every playing. The PMU and its frames share no code with the product."""

import hashlib
import shutil
from dataclasses import replace

import numpy as np
import pytest

import hil
from tests.hil.procedures.compliance import players
from tests.hil.procedures.compliance.benches import check_of, qualify_on, verdicts
from tests.hil.procedures.compliance.test_verdicts import STAT, patched

HZ = 1920
PLAYER = "[uncertainty]\nhost_clock_ms = 1\n"
SYNC_LOST, INVALID = 0x2000, 0xC000


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    hil.export_campaign(folder, rate=30, tests="voltage,latency", quick=True, sample_rate_hz=HZ)
    (folder / "player.toml").write_text(PLAYER)
    (file,) = map(players.samples_of, players.listed(folder))
    return folder, players.through_hann_pmu(players.joined([file], HZ), HZ)


@pytest.fixture
def judge(exported, tmp_path):
    """Each change makes a new recording, 100 s after the one before."""
    folder = shutil.copytree(exported[0], tmp_path / "campaign", ignore=shutil.ignore_patterns("*.dat"))

    def judged(*changes, suffix=".pcap"):
        paths = []
        for change in changes:
            number = len(list(tmp_path.glob("run*")))
            change(wire := players.Wire(exported[1], players.START_S + 100 * number))
            paths.append(wire.save(tmp_path / f"run{number}{suffix}"))
        return hil.judge_campaign(folder, recordings=paths, ideal_player=True)

    return judged


def sound(wire):
    pass


def in_dips(wire):
    """Of the marks, and not of the point at 80 %."""
    level = abs(wire.table.phasors[:, 0]) / 70
    return (level > 0.83) & (level < 0.87)


def between(first_s, last_s):
    return lambda wire: (wire.time_s >= first_s - 1e-9) & (wire.time_s < last_s - 1e-9)


def adding(column, amount, where):
    def change(wire):
        getattr(wire, column)[where(wire)] += amount

    return change


def losing(where):
    def change(wire):
        wire.sent &= ~where(wire)

    return change


def not_passed(result):
    return {name: verdict for name, verdict in verdicts(result).items() if verdict != "pass"}


def test_every_frame_is_accounted_for_and_the_report_can_be_traced(judge, tmp_path):
    result = judge(sound)
    data, frames = result.to_json(), result.data["frames"]
    # The PMU reported for 69 s, and the marks span 62.
    assert result.verdict == "pass" and frames["received"] == 69 * 30
    assert frames["compared"] + frames["audited_only"] == pytest.approx(62 * 30, abs=1)
    assert frames["not_judged"] == pytest.approx(7 * 30, abs=1)
    digest = hashlib.sha256((tmp_path / "run0.pcap").read_bytes()).hexdigest()
    assert [(each["sha256"], each["frames"], each["points"]) for each in data["recordings"]] == [
        (digest, 2070, 3)
    ]
    assert (data["tested_from"], data["tested_until"]) == (
        "2027-01-15T08:00:05+00:00",
        "2027-01-15T08:01:06+00:00",
    )
    assert "PMU's serial number" in data["left_blank"] and "+" in data["software"]
    assert hil.judge_campaign(tmp_path / "campaign", ideal_player=True).data["report_id"] == data["report_id"]
    assert judge(sound).data["report_id"] != data["report_id"]
    page = replace(result, sections=[s for s in result.sections if hasattr(s, "rows")]).save(tmp_path / "out")
    text = page.read_text("utf-8")
    assert f'@bottom-left {{ content: "Report {data["report_id"]}"' in text and digest in text
    assert text.rindex("<h2>") == text.index("<h2>Sign-off") and "not stated" in text


@pytest.mark.parametrize(
    ("change", "name", "verdict"),
    [
        (adding("late_s", 0.5, in_dips), "latency: latency", "fail"),
        (adding("tag_s", 0.007, in_dips), "stream: time tags off the grid", "fail"),
        (
            adding("damage", 1, lambda wire: in_dips(wire) & (np.arange(2070) % 4 == 0)),
            "stream: completeness",
            "inconclusive",
        ),
        (adding("stat", SYNC_LOST, in_dips), "stream: completeness", "inconclusive"),
        (adding("stat", INVALID, in_dips), "stream: completeness", "inconclusive"),
        (adding("tag_s", -18, between(24, 29)), "stream: time tags jump", "fail"),
        (adding("tag_s", 18, between(16, 99)), "stream: time tags jump", "fail"),
        (adding("tag_s", 18, between(65, 99)), "stream: time tags jump", "fail"),  # it hides the last mark
        (adding("tag_s", 1, between(16, 16.01)), "stream: time tags jump", "fail"),
        (adding("tag_s", -1, between(18.5, 18.51)), "stream: time tags used twice", "fail"),
    ],
)
def test_the_pmus_fault_between_the_points_counts_and_no_playing_mends_it(judge, change, name, verdict):
    assert verdicts(result := judge(change, sound))[name] == result.verdict == verdict


@pytest.mark.parametrize("jump_s", [-18, 18])
def test_without_arrivals_the_marks_show_a_jump(judge, jump_s):
    result = judge(adding("tag_s", jump_s, between(20, 99)), sound, suffix=".bin")
    assert check_of(result, "stream: time tags jump").value == pytest.approx(18, abs=0.01)


@pytest.mark.parametrize(
    "mishap",
    [
        losing(between(16, 16.01)),
        losing(between(20, 38)),
        adding("stat", SYNC_LOST, between(0, 6)),  # it had not locked yet
    ],
)
@pytest.mark.parametrize("suffix", [".pcap", ".bin"])
def test_what_may_be_the_benchs_fault_is_counted_and_mended_by_a_flawless_playing(judge, mishap, suffix):
    first = judge(mishap, suffix=suffix)
    assert first.verdict == "inconclusive" and "Play again: P60-30-01.cfg." in first.notes
    again = judge(sound)
    assert again.verdict == "pass" and any(
        "A flawless playing makes up for 1" in note for note in again.notes
    )


@pytest.mark.parametrize(
    "episode",
    [
        adding("damage", 1, between(16, 16.01)),
        adding("stat", SYNC_LOST, between(18, 20)),
        adding("stat", INVALID, between(30, 30.1)),
    ],
)
def test_one_flagged_or_corrupt_episode_stands_until_the_lab_owns_to_it(judge, tmp_path, episode):
    def owned():
        player.write_text(PLAYER + '[bench_faults]\n"P60-30-01.cfg of run0.pcap" = "a loose cable"')
        return judge()

    player = tmp_path / "campaign" / "player.toml"
    judge(episode)
    assert owned().verdict == "inconclusive"
    player.write_text(PLAYER)
    assert "[bench_faults]" in check_of(result := judge(sound), "stream: completeness").detail
    assert result.verdict == "inconclusive"
    assert (result := owned()).verdict == "pass" and any("a loose cable" in note for note in result.notes)


def test_no_bench_fault_excuses_a_failure(judge, tmp_path):
    faults = '[bench_faults]\n"P60-30-01.cfg of run0.pcap" = "a loose cable"\nother = "a typing error"'
    (tmp_path / "campaign" / "player.toml").write_text(PLAYER + faults)
    result = judge(adding("tag_s", 0.007, in_dips), sound)
    assert result.verdict == "fail" and any("'other', which is no playing" in note for note in result.notes)


@pytest.mark.parametrize("stray", [lambda frame: frame[:20], lambda frame: b"DIP!\r\n"])
def test_stray_bytes_between_sound_frames_bar_a_pass(exported, judge, tmp_path, stray):
    frames = [frame for frame, _ in players.Wire(exported[1]).frames()]
    frames[500:600] = [stray(frame) + frame for frame in frames[500:600]]
    (path := tmp_path / "stray.bin").write_bytes(b"".join(frames))
    result = hil.judge_campaign(tmp_path / "campaign", recordings=path, ideal_player=True)
    assert verdicts(result)["stream: completeness"] == "inconclusive" and result.data["frames"]["corrupt"]


def test_a_frame_that_the_recorder_cut_short_is_not_the_pmus(exported, judge, tmp_path):
    frames = [frame for frame, _ in players.Wire(exported[1], players.START_S - 100).frames()]
    (path := tmp_path / "cut.bin").write_bytes(
        b"".join([*frames[:500], frames[500][:30], *frames[600:900]])[:-9]
    )
    hil.judge_campaign(tmp_path / "campaign", recordings=path, ideal_player=True)
    assert judge(sound).verdict == "pass"


def test_tags_that_are_a_second_ahead_are_not_called_within_the_limit(judge):
    check = check_of(judge(adding("tag_s", 1, between(0, 99))), "latency: latency")
    assert check.verdict == "inconclusive" and "before their time tags" in check.detail
    assert "within" not in check.detail


def test_playings_that_each_lose_frames_do_not_add_up_to_a_pass(judge):
    result = judge(*(losing(lambda wire, n=n: np.arange(2070) % 1000 == n) for n in (300, 470, 600, 770)))
    assert verdicts(result)["stream: completeness"] == result.verdict == "inconclusive"
    assert result.data["frames"]["lost"] == 8 and any("8 lost" in note for note in result.notes)


@pytest.mark.parametrize(
    "network",
    [
        adding("late_s", 0.035, between(16, 16.01)),  # the next frame overtakes it
        adding("late_s", -0.02, between(16, 99)),  # the recorder's clock is set
        adding("stat", INVALID, lambda wire: abs(wire.table.phasors[:, 0]) < 7),  # no file is playing
        adding("tag_s", -500, between(0, 2)),  # nor here
    ],
)
def test_what_is_no_fault_bars_no_pass(judge, network):
    assert not_passed(judge(network)) == {}


def test_a_stall_that_ends_in_a_loss_is_no_jump(judge):
    def stalled(wire):
        held = between(14, 20)(wire)
        wire.late_s[held], wire.sent = 24 - wire.time_s[held], ~between(20, 24)(wire)

    assert not [name for name in not_passed(judge(stalled)) if "time tags" in name]


def test_tags_that_are_off_the_grid_are_called_that_and_nothing_else(judge):
    result = judge(adding("tag_s", 1 / 60, between(0, 99)))
    assert result.verdict == "fail" and "stream: time tags off the grid" in verdicts(result)
    assert not result.data["replay"] and not [name for name in verdicts(result) if "completeness" in name]


def test_a_historians_tick_is_not_off_the_grid(exported, judge, tmp_path):
    def verdict(name, time_s):
        path = replace(exported[1], time_s=time_s).save(tmp_path / name, decimals=7)
        result = hil.judge_campaign(tmp_path / "campaign", recordings=path, ideal_player=True)
        return verdicts(result).get("stream: time tags off the grid") or verdicts(result)["voltage: TVE"]

    assert verdict("historian.csv", np.rint(exported[1].time_s * 65536) / 65536) == "pass"
    assert verdict("late.csv", exported[1].time_s + 7e-6) == "fail"


def test_what_no_limit_covers_is_reported(judge):
    def odd(wire):
        wire.table.frequency_hz[abs(wire.table.phasors[:, 0]) < 0.83 * 70] = 0
        wire.stat[:] = 0x0180  # within 10 ms
        wire.late_s[480] += 0.035

    result = judge(odd)
    assert result.verdict == "pass"
    assert any("frequency is off by 60 Hz at 80 %" in note for note in result.notes)
    assert any("1 frames came after a later one" in note for note in result.notes)
    assert any("STAT claims sync, yet" in note for note in result.notes)


def test_the_marks_stay_within_the_range_of_p_class(exported):
    level = abs(exported[1].phasors[between(5, 67)(exported[1]), :3]) / 70
    assert 0.799 < level.min() < level.max() < 1.201


def test_a_recording_that_was_not_read_to_its_end_is_left_out(judge, tmp_path):
    judge(adding("late_s", 0.5, in_dips))
    next((tmp_path / "campaign").glob("recorded/*/*.json")).unlink()
    assert judge().verdict == "inconclusive" and judge().data["frames"]["received"] == 0


def test_a_comparison_sees_the_stream(judge, tmp_path):
    judge(sound)
    before = shutil.copytree(tmp_path / "campaign", tmp_path / "before")
    judge(adding("tag_s", 0.007, in_dips))
    assert hil.compare_campaigns(before, tmp_path / "campaign", ideal_player=True).verdict == "fail"


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda frame, at: (frame, at + 500_000_000), "latency: latency"),
        (
            lambda frame, at: (patched(frame, 13, bytes([frame[13] ^ 64])), at),
            "stream: time tags off the grid",
        ),
        (
            lambda frame, at: (patched(frame, 6, (int.from_bytes(frame[6:10]) + 18).to_bytes(4)), at),
            "stream: time tags jump",
        ),
        (lambda frame, at: (patched(frame, STAT, b"\x20\x00"), at), "stream: completeness"),
        (lambda frame, at: (frame[:-1] + bytes([frame[-1] ^ 1]), at), "stream: completeness"),
        (lambda frame, at: (bytes(300) + frame, at), "stream: completeness"),
    ],
)
def test_on_a_live_bench_the_frames_before_the_judged_time_count_too(change, name, tmp_path):
    def tamper(frames):
        return [change(*each) if index == 12 else each for index, each in enumerate(frames)]

    result = qualify_on("latency", tamper=tamper, out=tmp_path)
    assert name in not_passed(result) and hil.judge_campaign(tmp_path).checks == result.checks


def test_a_leap_second_that_was_not_made_is_reported():
    def tamper(frames):
        return [*frames[:2], *((patched(frame, 10, b"\x10"), at) for frame, at in frames[2:])]

    assert any("flag a leap second" in note for note in qualify_on("voltage", tamper=tamper).notes)
