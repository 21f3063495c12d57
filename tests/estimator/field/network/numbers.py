"""Runs the network with numbers of its `thresholds` changed by a factor."""

import ast
import sys
from contextlib import contextmanager
from importlib import import_module
from importlib.machinery import SourceFileLoader
from pathlib import Path
from unittest import mock

from estimator.field.network import thresholds

SOURCE = Path(thresholds.__file__).read_text(encoding="utf-8")


def _assignments(tree):
    """Those of a plain number to a name."""
    for each in tree.body:
        if isinstance(each, ast.Assign) and isinstance(each.value, ast.Constant):
            yield each.targets[0].id, each.value


def deciding_numbers():
    return [name for name, _ in _assignments(ast.parse(SOURCE.partition("# TOLERANCES")[0]))]


@contextmanager
def changed(**factors):
    """A whole number stays whole."""
    tree, plain = ast.parse(SOURCE), SourceFileLoader.get_code
    for name, number in _assignments(tree):
        scaled = number.value * factors.get(name, 1)
        number.value = max(round(scaled), 1) if isinstance(number.value, int) else scaled

    def get_code(loader, module):
        return compile(tree, loader.path, "exec") if module == thresholds.__name__ else plain(loader, module)

    with mock.patch.dict(sys.modules), mock.patch.object(SourceFileLoader, "get_code", get_code):
        for module in [each for each in sys.modules if each.startswith("estimator.field.network")]:
            del sys.modules[module]
        sys.modules.pop("estimator.field.voltages", None)
        import_module("estimator.field.voltages")
        yield
