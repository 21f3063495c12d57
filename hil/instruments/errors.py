"""The bench faults that callers treat differently from the rest."""

from hil.errors import BenchError


class UnreachableError(BenchError):
    """An instrument did not answer at all when the rig was opened."""


class UnsafeBenchError(BenchError):
    """Outputs may still be live."""
