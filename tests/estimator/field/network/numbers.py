"""Runs the network with one of its named constants changed by a factor."""

import ast
import sys
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from unittest import mock

# Each imports only those before it.
MODULES = [
    "causes",
    "circuit",
    "instruments",
    "posterior",
    "hypotheses",
    "solver",
    "suspects",
    "misfits",
    "readings",
    "changes",
    "misfit_log",
    "offsets",
    "reconstruction",
    "history",
    "filter",
]


def _source(name):
    return ast.parse(Path(find_spec(name).origin).read_text(encoding="utf-8"))


@contextmanager
def changed(constant, factor):
    """`constant` is "module.NAME". Every number in its value is scaled, but a whole one stays whole."""
    where, name = constant.split(".")
    names = [f"estimator.field.network.{each}" for each in MODULES[MODULES.index(where) :]]
    trees = {each: _source(each) for each in (*names, "estimator.field.voltages")}
    (assignment,) = (
        each
        for each in trees[names[0]].body
        if isinstance(each, ast.Assign | ast.AnnAssign)
        and name in ast.unparse(each).partition(" =")[0].replace(":", " ").split()
    )
    value = assignment.value
    if isinstance(value, ast.Tuple | ast.Dict):
        for number in (each for each in ast.walk(value) if isinstance(each, ast.Constant)):
            if not isinstance(number.value, str):
                number.value = _scaled(number.value, factor)
    elif isinstance(value, ast.Constant):
        value.value = _scaled(value.value, factor)
    else:
        assignment.value = ast.BinOp(value, ast.Mult(), ast.Constant(factor))
    with mock.patch.dict(sys.modules):
        for each, tree in trees.items():
            sys.modules[each] = module = ModuleType(each)
            exec(compile(ast.fix_missing_locations(tree), each, "exec"), vars(module))
        yield


def _scaled(number, factor):
    return (
        round(number * factor) or (number > 0) - (number < 0) if isinstance(number, int) else number * factor
    )
