import itertools
import time

import pytest

from pmu_emulator.timing import WallTime


def test_wall_time_is_finer_than_the_clocks_of_windows(monkeypatch):
    """There the system clock and the monotonic one tick every 15.6 ms."""
    tick_ns, true_ns = 15_625_000, itertools.count(10**18 + 7_000_000, 10_000)
    for coarse in ("time_ns", "monotonic_ns"):
        monkeypatch.setattr(time, coarse, lambda: next(true_ns) // tick_ns * tick_ns)
    monkeypatch.setattr(time, "perf_counter_ns", lambda: next(true_ns) - 10**18)
    wall = WallTime()
    assert max(abs(wall.now_ns() - next(true_ns)) for _ in range(2000)) < 100_000


@pytest.mark.parametrize("pause_at", range(12))
def test_a_pause_while_the_clock_is_read_does_not_set_it_back(monkeypatch, pause_at):
    """A busy computer runs something else for 8 ms, just as its system clock is about to tick."""
    tick_ns, calls = 15_625_000, itertools.count()

    def true_ns():
        call = next(calls)
        return 10**18 - 70_000 + 10_000 * call + (8_000_000 if call > pause_at else 0)

    monkeypatch.setattr(time, "time_ns", lambda: true_ns() // tick_ns * tick_ns)
    monkeypatch.setattr(time, "perf_counter_ns", lambda: true_ns() - 10**18)
    wall = WallTime()
    assert min(abs(wall.now_ns() - true_ns()) for _ in range(2)) < 100_000  # the pause may fall in one


def test_a_frozen_system_clock_is_taken_as_it_stands(monkeypatch):
    monkeypatch.setattr(time, "time_ns", lambda: 10**18)
    monkeypatch.setattr(time, "perf_counter_ns", itertools.count(0, 100_000).__next__)
    assert 0 <= WallTime().now_ns() - 10**18 < 25_000_000
