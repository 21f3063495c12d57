"""How a file takes the place of an older one, so that nothing that stops the writing costs both."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def whole_or_not_at_all(path: Path, overwrite: bool) -> Iterator[Path]:
    """Gives a hidden draft to write. It gets the final name only if the block ends without an error."""
    draft = _beside(path, "part")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())  # some file systems report a full disk only now
        if not overwrite and os.path.lexists(path):
            raise FileExistsError(errno.EEXIST, "another program has made it meanwhile")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def kept_until_replaced(paths: list[Path]) -> Iterator[Callable[[], None]]:
    """Sets old files aside. Call what it gives once the new ones hold something; or else the old return."""
    aside = {path: _beside(path, "old") for path in paths}

    def discard() -> None:
        while aside:
            aside.popitem()[1].unlink(missing_ok=True)

    new = [path for path in paths if not path.exists()]
    try:
        for path, old in aside.items():
            if path not in new:
                path.replace(old)
        yield discard
    finally:
        for path, old in aside.items():
            if old.exists():
                old.replace(path)
            elif path in new:
                path.unlink(missing_ok=True)


def _beside(path: Path, ending: str) -> Path:
    return path.with_name(f".{path.name[:50]}.{os.urandom(4).hex()}.{ending}")
