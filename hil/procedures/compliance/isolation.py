"""Keeps a user's native code from taking the command with it, or from writing into its output."""

import ctypes
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_FIRST_WINDOWS_EXCEPTION = 0x8000_0000  # NTSTATUS; 0xC0000005 is an access violation


class WorkerDiedError(Exception):
    """The message says how, and `place` is that of the item on which it was working."""

    def __init__(self, place: int, how: str) -> None:
        super().__init__(how)
        self.place = place


def isolated_map(function: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
    """Like `map`, in one other process. Raises WorkerDiedError if that ends before it has finished."""
    context = multiprocessing.get_context("spawn")
    receiving, sending = context.Pipe(duplex=False)
    worker = context.Process(target=_work, args=(function, items, sending), daemon=True)
    worker.start()
    sending.close()
    try:
        for place in range(len(items)):
            try:
                yield receiving.recv()
            except EOFError:
                worker.join()
                raise WorkerDiedError(place, _ending(worker.exitcode or 0)) from None
        worker.join()
    finally:
        worker.kill()
        worker.join()
        receiving.close()


def _work(function: Callable[[Any], Any], items: Sequence[Any], sending: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    for item in items:
        sending.send(function(item))


def _ending(exit_code: int) -> str:
    if exit_code < 0:
        return f"was ended by {signal.Signals(-exit_code).name}"
    if exit_code >= _FIRST_WINDOWS_EXCEPTION:
        return f"crashed with exception 0x{exit_code:X}"
    return f"exited with status {exit_code}"


@contextmanager
def native_output_to_stderr() -> Iterator[None]:
    """C code writes to descriptor 1, whatever `sys.stdout` is. Workers started meanwhile inherit this."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        with suppress(OSError, AttributeError):
            ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)
        os.dup2(original, 1)
        os.close(original)
