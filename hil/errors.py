"""The errors that reach users. Each message is one line that names the cause."""

from collections.abc import Iterable


class HilError(Exception):
    """Base of every error that the bench raises on purpose."""

    exit_status = 2


class InputError(HilError):
    """Bad usage or a bad file: the user can mend it."""


class BenchError(HilError):
    """An instrument, device or link failed, so nothing can be said about the PMU."""

    exit_status = 3


def listed(labels: Iterable[object], most: int = 8) -> str:
    """For a one-line message."""
    words = [str(label) for label in labels]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")
