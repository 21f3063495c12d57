"""One run at a time on an instrument, whichever rig file names it."""

import hashlib
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from hil.errors import BenchError, InputError
from hil.instruments.address import parse_address
from hil.rig.model import Source


class BenchBusyError(BenchError):
    """Another run holds one of the instruments."""


@contextmanager
def locked(sources: Sequence[Source], wait_s: float = 0.0) -> Iterator[None]:
    """The system releases the locks of a process that dies."""
    by_key: dict[str, Source] = {}
    for source in sources:
        other = by_key.setdefault(parse_address(str(source.address)).lock_key, source)
        if other is not source:
            raise InputError(f"the sources {other.name} and {source.name} are the same instrument")
    with ExitStack() as locks:
        for key, source in sorted(by_key.items()):  # one order for all, so that two runs cannot deadlock
            path = _folder() / f"pmu-hil-{hashlib.sha256(key.encode()).hexdigest()[:16]}.lock"
            try:
                locks.enter_context(FileLock(path, timeout=wait_s, mode=0o666, thread_local=False))
            except Timeout:
                raise BenchBusyError(f"{source.name} ({source.address}) is in use by another run") from None
            except OSError as error:
                raise BenchError(f"{source.name} cannot be locked: {path}: {error.strerror}") from None
        yield


def _folder() -> Path:
    # The temporary folder may be a user's own, or a job's; this one is common to them all.
    common = Path("/tmp")
    return common if common.is_dir() else Path(tempfile.gettempdir())
