"""One run at a time on an instrument, whichever rig file names it."""

import hashlib
import os
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from hil.errors import BenchError, InputError
from hil.instruments.address import parse_address

_GATE_WAIT_S = 30.0
_RETRY_S = 0.05


class BenchBusyError(BenchError):
    """Another run holds one of the instruments."""


@contextmanager
def locked(addresses: Mapping[str, str], wait_s: float = 0.0) -> Iterator[None]:
    """`addresses` is by instrument. The system releases the locks of a process that dies."""
    by_key: dict[str, str] = {}
    for name, address in addresses.items():
        if (other := by_key.setdefault(lock_key(address), name)) != name:
            raise InputError(f"the sources {other} and {name} are the same instrument")
    deadline_s = time.monotonic() + wait_s
    with ExitStack() as locks:
        for key, name in sorted(by_key.items()):  # one order for all, so that two runs cannot deadlock
            lock = _lock(f"pmu-hil-{hashlib.sha256(key.encode()).hexdigest()[:16]}.lock", 0)
            try:
                while not _taken(lock):
                    if time.monotonic() >= deadline_s:
                        raise BenchBusyError(f"{name} ({addresses[name]}) is in use by another run")
                    time.sleep(_RETRY_S)
            except OSError as error:
                raise BenchError(f"{name} cannot be locked: {error}") from None
            locks.callback(_give_back, lock)
        yield


def lock_key(address: str) -> str:
    try:
        return parse_address(address).lock_key
    except ValueError:  # a plug-in's own form of address
        return address.lower()


def _taken(lock: BaseFileLock) -> bool:
    with _gate():
        try:
            lock.acquire()
        except Timeout:
            return False
        return True


def _give_back(lock: BaseFileLock) -> None:
    with suppress(OSError), _gate():
        lock.release()
        Path(lock.lock_file).unlink()
    lock.release()


def _gate() -> BaseFileLock:
    """Held for an instant, so that no run locks a file that another is deleting. Only its file stays."""
    return _lock("pmu-hil.lock", _GATE_WAIT_S)


def _lock(name: str, wait_s: float) -> BaseFileLock:
    return FileLock(_folder() / name, timeout=wait_s, mode=0o666, thread_local=False)


def _folder() -> Path:
    # The temporary folder may be a user's own, or a job's; this one is common to them all.
    common = Path(os.environ.get("PUBLIC", "C:/Users/Public") if sys.platform == "win32" else "/tmp")
    return common if common.is_dir() else Path(tempfile.gettempdir())
