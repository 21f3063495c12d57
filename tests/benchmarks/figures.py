"""What a benchmark reports."""

import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    work: str
    value: float
    unit: str
    target: str
    met: bool | None  # None where the figure is only listed
    beside: str = ""


def best_seconds(work, repeats=5):
    """The quickest of several runs: other load on the machine only ever adds time."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return min(seconds)
