"""Ten minutes of killed PMUs and stalled clients. BENCH_SECONDS makes it shorter."""

import os

from tests.benchmarks.figures import Figure
from tests.benchmarks.soak import soak

SECONDS = int(os.environ.get("BENCH_SECONDS", "600"))
KINDS = ["tcp", "udp", "tcp", "tcp-udp", "tcp", "udp-spontaneous"] * 8
# A PMU then lives for over two minutes: long enough for a stalled client's backlog to fill.
TURN_S = 3


def measure():
    outcome = soak(KINDS, max(1, SECONDS // TURN_S), TURN_S)
    work = f"{len(KINDS)} PMUs for {SECONDS} s, with {outcome.kills} killed and restarted"
    beside = f"{outcome.due:,} due, {outcome.received:,} received, {outcome.lost:,} counted as lost"
    yield Figure(
        f"{work}: unaccounted for", outcome.unaccounted, "frames", "0", not outcome.unaccounted, beside
    )
    beside = f"{outcome.stalled_clients} clients stalled; {outcome.dropped_clients} were dropped for it"
    yield Figure(
        "Lost while the PMU lived", outcome.unexplained, "frames", "0", not outcome.unexplained, beside
    )
    leaked = {what: count for what, count in outcome.leaks.items() if count}
    yield Figure(
        "Leaked sockets, threads and PMUs", sum(leaked.values()), "", "0", not leaked, ", ".join(leaked)
    )
    half = len(outcome.memory_mb) // 2
    growth_mb = outcome.memory_mb[-1] - outcome.memory_mb[half]
    yield Figure(
        "Memory gained in the second half", growth_mb, "MB", "", None, f"of {outcome.memory_mb[-1]:.0f}"
    )
