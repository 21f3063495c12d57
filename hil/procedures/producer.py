"""A generator in a process of its own, which runs a bounded way ahead of its consumer."""

import multiprocessing
import pickle
import queue
import signal
import socket
import sys
import threading
import traceback
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, BinaryIO, TypeVar

from hil.errors import BenchError, InputError
from hil.procedures.parallel import WORKER_DIED, start_worker

Item = TypeVar("Item")

_ITEMS_AHEAD = 4


@dataclass(frozen=True)
class _End:
    error: Exception | None = None


@contextmanager
def produced_apart(produce: Callable[[], Generator[Item]]) -> Iterator[Iterator[Item]]:
    """Gives the items of `produce()`, and then its error, if any. It and they must pickle.

    The process starts at once, and ends with the `with` block.
    """
    ours, theirs = socket.socketpair()
    process = multiprocessing.get_context("spawn").Process(target=_produce, args=(produce, theirs))
    with ours, theirs, ours.makefile("rb") as file:
        process.start()
        try:
            yield _received(file, theirs)
        finally:
            process.terminate()
            process.join()


def _received(file: BinaryIO, theirs: socket.socket) -> Iterator[Any]:
    theirs.close()  # or the process's death would not end the file
    while True:
        try:
            item = pickle.load(file)
        except (EOFError, ConnectionError, pickle.UnpicklingError):
            raise BenchError(WORKER_DIED) from None
        if not isinstance(item, _End):
            yield item
        elif item.error:
            raise item.error
        else:
            return


def _produce(produce: Callable[[], Generator[Any]], link: socket.socket) -> None:
    start_worker()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # so that its files and workers are closed
    outbox, end = queue.Queue[bytes](_ITEMS_AHEAD), _End()
    threading.Thread(target=_send, args=(outbox, link), daemon=True).start()
    try:
        with closing(produce()) as items:
            for item in items:
                outbox.put(pickle.dumps(item, pickle.HIGHEST_PROTOCOL))
    except InputError as error:
        end = _End(InputError(str(error)))  # its subclasses need not pickle
    except Exception as error:
        error.add_note(traceback.format_exc())
        end = _End(error)
    outbox.put(pickle.dumps(end))
    outbox.join()


def _send(outbox: queue.Queue[bytes], link: socket.socket) -> None:
    with suppress(OSError):  # the consumer has left
        while True:
            link.sendall(outbox.get())
            outbox.task_done()
