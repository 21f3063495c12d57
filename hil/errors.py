"""The errors that reach users. Each message is one line that names the cause."""


class HilError(Exception):
    """Base of every error that the bench raises on purpose."""

    exit_status = 2


class InputError(HilError):
    """Bad usage or a bad file: the user can mend it."""


class BenchError(HilError):
    """An instrument, device or link failed, so nothing can be said about the PMU."""

    exit_status = 3
