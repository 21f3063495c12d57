"""Injected time: the same code runs against the wall clock or as fast as the machine can."""

import time
from typing import Protocol

NS_PER_S = 1_000_000_000
_LONGEST_TICK_NS = 20_000_000
_MOST_TICKS = 20  # a third of a second at worst
_UNPAUSED_NS = 100_000  # ample for two readings of the clocks, and far less than a time slice


class Timeline(Protocol):
    """UTC in nanoseconds since 1970."""

    def now_ns(self) -> int: ...

    def sleep_until(self, deadline_ns: int) -> None: ...


def _system_lead_ns() -> int:
    """How far the system clock is ahead of `perf_counter_ns`.

    Between ticks it is up to 15.6 ms behind on Windows, so it is read as it ticks. If this thread was
    paused just then, the next tick is tried. A reading is never early, so the greatest lead is the best.
    """
    leads_ns = []
    for _ in range(_MOST_TICKS):
        start_ns = before_stale_ns = after_ns = time.perf_counter_ns()
        stale_ns = now_ns = time.time_ns()
        while now_ns == stale_ns:
            if after_ns - start_ns > _LONGEST_TICK_NS and time.time_ns() == stale_ns:  # frozen, by a test
                return now_ns - after_ns
            before_now_ns = after_ns
            now_ns, after_ns = time.time_ns(), time.perf_counter_ns()
            if now_ns == stale_ns:
                before_stale_ns = before_now_ns
        leads_ns.append(now_ns - after_ns)
        if after_ns - before_stale_ns < _UNPAUSED_NS:
            break
    return max(leads_ns)


class WallTime:
    """Real time. It reads the system clock once, so a step of that clock cannot disturb a run.

    It counts on by `perf_counter_ns`, since `monotonic_ns` ticks only every 15.6 ms on Windows.
    """

    def __init__(self, start_ns: int | None = None) -> None:
        self._origin_ns = _system_lead_ns() if start_ns is None else start_ns - time.perf_counter_ns()

    def now_ns(self) -> int:
        return self._origin_ns + time.perf_counter_ns()

    def sleep_until(self, deadline_ns: int) -> None:
        time.sleep(max(0, deadline_ns - self.now_ns()) / NS_PER_S)


class VirtualTime:
    """Time that passes only when somebody waits."""

    def __init__(self, start_ns: int) -> None:
        self._now_ns = start_ns

    def now_ns(self) -> int:
        return self._now_ns

    def sleep_until(self, deadline_ns: int) -> None:
        self._now_ns = max(self._now_ns, deadline_ns)


class ScaledTime:
    """Time that runs `speed` times as fast as the wall clock, and stands still until `start`."""

    def __init__(self, start_ns: int, speed: float) -> None:
        self.speed = speed
        self._start_ns = start_ns
        self._wall: WallTime | None = None

    @property
    def is_running(self) -> bool:
        return self._wall is not None

    def start(self) -> None:
        self._wall = self._wall or WallTime(0)

    def now_ns(self) -> int:
        return self._start_ns + (round(self._wall.now_ns() * self.speed) if self._wall else 0)

    def sleep_until(self, deadline_ns: int) -> None:
        time.sleep(max(0, deadline_ns - self.now_ns()) / self.speed / NS_PER_S)
