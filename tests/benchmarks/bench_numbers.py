"""Multiplies and divides each number of the clock verdict by 2.5, and seeks a stored case that then fails.

`needed_by.json` remembers the last one found for each, which is tried first. A number that no case needs is
listed: give it a case, or delete its rule. Those of the timestamps are held by `test_stamps.py`.
"""

import ast
import json
import multiprocessing
import sys
import warnings
from importlib.machinery import SourceFileLoader
from pathlib import Path

from tests.benchmarks.figures import Figure

ROOT = Path(__file__).parents[2]
FILES = ("estimator/field/thresholds.py", "hil/diagnosis/limits.py")
NEEDED_BY = ROOT / "tests/hil/diagnosis/needed_by.json"
FACTOR = 2.5


def _assignments(tree):
    """Those of a plain number to a name."""
    for each in tree.body:
        if isinstance(each, ast.Assign) and isinstance(each.value, ast.Constant):
            yield each.targets[0].id, each.value


def numbers():
    return [
        name
        for file in FILES
        for name, _ in _assignments(ast.parse((ROOT / file).read_text(encoding="utf-8")))
    ]


def _first_wrong(name, factor, cases):
    """In a new process, which imports the product with that one number changed."""
    plain = SourceFileLoader.get_code

    def get_code(loader, module):
        if Path(loader.path) not in [ROOT / file for file in FILES]:
            return plain(loader, module)
        tree = ast.parse(loader.get_source(module))
        for value in (value for each, value in _assignments(tree) if each == name):
            value.value = (
                max(round(value.value * factor), 1) if isinstance(value.value, int) else value.value * factor
            )
        return compile(tree, loader.path, "exec")

    assert "estimator.field.thresholds" not in sys.modules
    SourceFileLoader.get_code = get_code
    warnings.simplefilter("ignore")
    from tests.hil.diagnosis.answers import wrong_answers
    from tests.hil.diagnosis.cases import CASES, STILL_WRONG

    for case in CASES if cases is None else [each for each in CASES if any(words in each for words in cases)]:
        try:
            if case not in STILL_WRONG and any(wrong_answers(*CASES[case])):
                return case
        except (ArithmeticError, IndexError, ValueError):
            return case
    return None


def first_wrong(name, factor, cases=None):
    """`cases` are parts of the names of those to try; None is all."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["numpy", "scipy.sparse.csgraph", "scipy.special"])
    with context.Pool(1) as pool:
        return pool.apply(_first_wrong, (name, factor, cases))


def case_that_needs(name, known):
    if name in known and first_wrong(name, known[name][0], [known[name][1]]):
        return known[name]
    return next(
        ([factor, case] for factor in (FACTOR, 1 / FACTOR) if (case := first_wrong(name, factor))), None
    )


def measure():
    known = json.loads(NEEDED_BY.read_text(encoding="utf-8"))
    found = {name: case_that_needs(name, known) for name in numbers()}
    needed = {name: each for name, each in found.items() if each}
    lines = (f" {json.dumps(name)}: {json.dumps(each, ensure_ascii=False)}" for name, each in needed.items())
    NEEDED_BY.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    beside = f"of {len(found)}; not needed: {', '.join(found.keys() - needed.keys()) or 'none'}"
    yield Figure(
        "Numbers that a stored case needs", len(needed), "", "all", len(needed) == len(found), beside
    )
