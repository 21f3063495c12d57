"""Injected time: the same code runs against the wall clock or as fast as the machine can."""

import time
from typing import Protocol

NS_PER_S = 1_000_000_000


class Timeline(Protocol):
    """UTC in nanoseconds since 1970."""

    def now_ns(self) -> int: ...

    def sleep_until(self, deadline_ns: int) -> None: ...


class WallTime:
    """Real time. It reads the system clock once, so a step of that clock cannot disturb a run."""

    def __init__(self, start_ns: int | None = None) -> None:
        self._origin_ns = (time.time_ns() if start_ns is None else start_ns) - time.monotonic_ns()

    def now_ns(self) -> int:
        return self._origin_ns + time.monotonic_ns()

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
