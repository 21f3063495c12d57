"""The corrected file against the same frames with a perfect clock."""

import numpy as np
import pytest

import hil
from tests.hil.procedures.diagnosis.captures import answer, by_station
from tests.hil.procedures.diagnosis.formulas import RAD_PER_US, fleet, only


def error_left_us(path, perfect, station):
    with hil.open_sources(path) as sources:
        blocks = [each for each in sources if each.station.name == station]
    names = [each.name for each in blocks[0].station.channels]
    own = [at for at, each in enumerate(perfect.channels) if each.station == station]
    phasors = np.vstack([each.phasors for each in blocks])[:, [names.index(name) for name in ("V1", "I1")]]
    return np.angle(phasors / perfect.phasors[:, own]) / RAD_PER_US, np.concatenate(
        [each.stat for each in blocks]
    )


@pytest.mark.parametrize(
    ("error_us", "words"),
    [
        (lambda t: -15 * (t % 1), "a sawtooth of -15."),
        (lambda t: 50 * (t > 7.41), "the step at 12:00:07.4"),
        (lambda t: 50 * (t > 4.41) * (t < 12.21), "the step at 12:00:04.4"),
        (lambda t: 4 * np.clip(t - 5, 0, 7), "the free run at"),
        (lambda t: 8 * (t % 1) - 3 * np.maximum(t - 6, 0), "the drift at"),
    ],
    ids=["sawtooth", "step", "step undone", "drift that ends", "drift beneath a sawtooth"],
)
def test_what_is_certain_is_taken_out_of_every_channel(tmp_path, error_us, words):
    recording, _ = fleet(4, clock_us=lambda t: only(1, of=4) * error_us(t)).write(tmp_path)
    (row,) = hil.clock(recording, corrected=tmp_path / "better.csv").data["corrections"]
    assert (row["station"], row["left_alone"]) == ("P1", [])
    assert words in "; ".join(row["taken_out"])
    left_us, stat = error_left_us(tmp_path / "better.csv", fleet(4), "P1")
    assert np.abs(left_us).max() < 2
    assert np.count_nonzero(stat & 0x200) == row["frames_changed"] > 0
    left_us, stat = error_left_us(tmp_path / "better.csv", fleet(4), "P0")
    assert (np.abs(left_us).max() < 0.01, stat.any()) == (True, False)


@pytest.mark.parametrize(
    ("count", "error_us"),
    [(2, lambda t: 50 * (t > 7.41)), (4, lambda t: 90 * np.exp(-((t - 9) ** 2)))],
    ids=["either of two", "of no simple shape"],
)
def test_what_is_uncertain_is_left_alone(tmp_path, count, error_us):
    recording, _ = fleet(count, 16, clock_us=lambda t: only(1, of=count) * error_us(t)).write(tmp_path)
    (row,) = hil.clock(recording, corrected=tmp_path / "same.csv").data["corrections"]
    assert (row["frames_changed"], row["taken_out"], len(row["left_alone"])) == (0, [], 1)


def test_the_real_pmu1_loses_its_sawtooth_and_still_does_not_pass(cli, shared_data, tmp_path):
    capture, better = shared_data / "captures/C37.118_1PMU_UDP.pcap", tmp_path / "better.pcap"
    answer(cli, "clock", capture, "--corrected", better)
    result = answer(
        cli, "clock", better, "--frequency", 50, "--ignore-host-clock", "--skew-limit", 5, status=3
    )
    assert abs(by_station(result, "skew_ppm")["PMU1"]) < 0.5
    assert "marked as modified" in by_station(result, "diagnosis")["PMU1"]
    with hil.open_sources(better) as sources:  # and by a plain line through each second's middle
        blocks = list(sources)
    time_ns, phasors = (
        np.concatenate([getattr(each, key) for each in blocks]) for key in ("time_ns", "phasors")
    )
    angle_rad = np.unwrap(np.angle(phasors[:, :3] @ np.exp(2j * np.pi / 3 * np.arange(3))))
    middle = np.abs(time_ns % 10**9 / 1e9 - 0.5) < 0.41
    seconds = [middle & (time_ns // 10**9 == second) for second in np.unique(time_ns // 10**9)[1:-1]]
    slopes = [np.polyfit(time_ns[each] % 10**9 / 1e9, angle_rad[each], 1)[0] for each in seconds]
    assert abs(np.mean(slopes)) / (2e-6 * np.pi * 50) < 0.5
