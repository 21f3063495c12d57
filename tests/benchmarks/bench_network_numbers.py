"""Changes each of the network's numbers that decide a verdict, and runs the stored case that needs it.

The tolerances should decide nothing, so they are all tightened at once, and fresh cases are compared.
"""

from tests.benchmarks.figures import Figure
from tests.estimator.field.network.cases import FAMILIES, wrong_in
from tests.estimator.field.network.needed import NUMBERS
from tests.estimator.field.network.numbers import changed

FRESH = [(family, seed) for family in FAMILIES for seed in range(5000, 5010)]
TIGHTER = {
    **dict.fromkeys(("OPEN_REMAINDER", "SETTLED_STEP", "LONGEST_STEP", "STALE_CHANGE", "STALE_BRANCH"), 0.4),
    **dict.fromkeys(("MOST_STEPS", "SHORTLIST", "TRIED", "MOST_FAULTS", "MOST_SPARSE_ROWS"), 2.5),
    **dict.fromkeys(("RETRY_S", "FUTILE_RETRY_S"), 0.4),
    "SAME_VARIANCE": 0.88,
}


def is_needed(name):
    factor, *case = NUMBERS[name]
    if wrong_in(*case):
        return False
    with changed(**{name: factor}):
        return bool(wrong_in(*case))


def measure():
    idle = [name for name in NUMBERS if not is_needed(name)]
    beside = f"of {len(NUMBERS)}; not needed: {', '.join(idle) or 'none'}"
    yield Figure("Numbers that a stored case needs", len(NUMBERS) - len(idle), "", "all", not idle, beside)
    wrong = {case for case in FRESH if wrong_in(*case)}
    with changed(**TIGHTER):
        still_wrong = {case for case in FRESH if wrong_in(*case)}
    beside = (
        f"of {len(FRESH)}; {len(wrong - still_wrong)} come right, and {len(still_wrong - wrong)} go wrong"
    )
    yield Figure("Answers that tighter tolerances change", len(wrong ^ still_wrong), "", "", None, beside)
