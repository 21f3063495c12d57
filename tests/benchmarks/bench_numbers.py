"""Changes each number of the clock verdict, takes out each rule, and seeks a stored case that then fails.

`needed_by.json` remembers the case found for each, which is tried first. What no case needs is listed: give
it a case, or delete it. The timestamps' numbers are held by `test_stamps.py`.
"""

import json
import multiprocessing
import sys
import warnings
from collections import Counter
from importlib.machinery import SourceFileLoader
from pathlib import Path

from tests.benchmarks.figures import Figure
from tests.benchmarks.mutants import NUMBERS_IN, ROOT, mutants

NEEDED_BY = ROOT / "tests/hil/diagnosis/needed_by.json"
_LONGEST_S = 200  # for all cases; a rule that ends a loop is needed too


def _first_wrong(file, source, first, most):
    """In a new process, which imports the product with that one file changed."""
    plain = SourceFileLoader.get_code

    def get_code(loader, module):
        return (
            compile(source, loader.path, "exec")
            if Path(loader.path) == ROOT / file
            else plain(loader, module)
        )

    assert "estimator.field.thresholds" not in sys.modules
    SourceFileLoader.get_code = get_code
    warnings.simplefilter("ignore")
    from tests.hil.diagnosis.answers import wrong_answers
    from tests.hil.diagnosis.cases import CASES, STILL_WRONG

    for case in [each for each in dict.fromkeys([*first, *CASES]) if each in CASES.keys() - STILL_WRONG][
        :most
    ]:
        try:
            if any(wrong_answers(*CASES[case])):
                return case
        except (ArithmeticError, LookupError, NameError, TypeError, ValueError):
            return case
    return None


def case_that_needs(mutant, first, most=None):
    """Of the `most` that are tried, beginning with `first`."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["numpy", "scipy.sparse.csgraph", "scipy.sparse.linalg", "scipy.special"])
    for source in mutant.sources:
        with context.Pool(1) as pool:
            try:
                if case := pool.apply_async(_first_wrong, (mutant.file, source, first, most)).get(_LONGEST_S):
                    return case
            except multiprocessing.TimeoutError:
                return first[0]
    return None


def measure():
    known, found = json.loads(NEEDED_BY.read_text(encoding="utf-8")), {}
    likeliest = [case for case, _ in Counter(known.values()).most_common()]
    for mutant in mutants():
        own = [known[mutant.name]] if mutant.name in known else []
        found[mutant] = (own and case_that_needs(mutant, own, 1)) or case_that_needs(mutant, likeliest)
    needed = {mutant.name: case for mutant, case in found.items() if case}
    NEEDED_BY.write_text(json.dumps(needed, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
    for what, are_numbers in (("Numbers", True), ("Rules", False)):
        names = [each.name for each in found if (each.file in NUMBERS_IN) == are_numbers]
        others = [name for name in names if name not in needed]
        beside = f"of {len(names)}; not needed: {'; '.join(others) or 'none'}"
        yield Figure(
            f"{what} that a stored case needs", len(names) - len(others), "", "all", not others, beside
        )
