"""A function that consumes a long series, in a process of its own, a bounded way behind the series' maker."""

import multiprocessing
import pickle
import socket
import sys
import threading
import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain
from typing import Any, BinaryIO, TypeVar

from hil.errors import BenchError
from hil.procedures.parallel import WORKER_DIED, start_worker

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Items are sent in parcels, since each wakes a thread. Enough may wait to even out the bursts of both sides.
_PARCEL_BYTES, _MOST_PARCELS_AHEAD = 2**20, 32


def consumed_apart(consume: Callable[[Iterator[Item]], Outcome], items: Iterable[Item]) -> Outcome:
    """As `consume(iter(items))`. The function, its outcome and the items must pickle, and none is None."""
    ours, theirs = socket.socketpair()
    # A fork saves loading the libraries again, but can deadlock if other threads run, or on macOS.
    may_fork = sys.platform == "linux" and threading.active_count() == 1
    context = multiprocessing.get_context("fork") if may_fork else multiprocessing.get_context("spawn")
    process = context.Process(target=_consume, args=(consume, theirs))
    with ours, ours.makefile("rb") as file, ThreadPoolExecutor(1) as sender:
        with theirs:  # or the process's death would not end the file
            process.start()
        try:
            sent: deque[Future[None]] = deque()
            for parcel in _parcels(items):
                sent.append(sender.submit(ours.sendall, parcel))
                if len(sent) > _MOST_PARCELS_AHEAD and sent.popleft().exception():
                    break  # it has left, and its answer says why
            return _answer(file)  # type: ignore[no-any-return]
        finally:
            process.kill()
            process.join()


def _parcels(items: Iterable[Any]) -> Iterator[bytes]:
    parts: list[bytes] = []
    size = 0
    for item in chain(items, [None]):
        parts.append(pickle.dumps(item, pickle.HIGHEST_PROTOCOL))
        if (size := size + len(parts[-1])) >= _PARCEL_BYTES or item is None:
            yield b"".join(parts)
            parts, size = [], 0


def _answer(file: BinaryIO) -> Any:
    try:
        outcome, error = pickle.load(file)
    except (EOFError, ConnectionError, pickle.UnpicklingError):
        raise BenchError(WORKER_DIED) from None
    if error:
        raise error
    return outcome


def _consume(consume: Callable[[Iterator[Any]], Any], link: socket.socket) -> None:
    start_worker()
    answer: tuple[Any, Exception | None]
    with link, link.makefile("rb") as file:
        try:
            answer = consume(iter(lambda: pickle.load(file), None)), None
        except Exception as error:
            error.add_note(traceback.format_exc())
            answer = None, error
        link.sendall(pickle.dumps(answer, pickle.HIGHEST_PROTOCOL))
