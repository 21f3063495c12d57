"""What a test does when something outside the repository is missing."""

import ctypes
import os
import sys

import pytest

ON_WINE = sys.platform == "win32" and hasattr(ctypes.WinDLL("ntdll"), "wine_get_version")


def unavailable(reason, variable):
    """Skip, or fail if `variable` is set. `CI` does not count: every hosted service sets that."""
    if os.environ.get(variable, "0") not in ("", "0"):
        pytest.fail(f"{reason}, and {variable} is set")
    pytest.skip(reason)


def not_on_wine(lack):
    """A mark for a test that Windows should pass, but that needs something which Wine lacks."""
    return pytest.mark.skipif(ON_WINE, reason=f"on Wine, where {lack}")
