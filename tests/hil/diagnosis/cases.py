"""Seeded cases near the boundaries of the verdict, each with its right answer.

The answers come from how a case is made, and never from the product. In every case a sound clock must not
fail. An error of 1 % TVE must not pass. A step of 10 µs and a drift of 1 µs/s must be named where the grid is
quiet, and a quiet grid's sound clocks must pass. `tests/benchmarks/bench_numbers.py` changes the product's
numbers and rules one by one, and asks which of these cases notice.
"""

from tests.hil.diagnosis.cases_at_margins import margins
from tests.hil.diagnosis.cases_of_clocks import clock_faults, hidden_faults, islands, sites, sound_grids
from tests.hil.diagnosis.cases_of_flows import flows
from tests.hil.diagnosis.cases_of_frames import frames
from tests.hil.diagnosis.cases_of_skews import resets, skews

_FAMILIES = (sound_grids, islands, clock_faults, hidden_faults, sites, frames, resets, skews, margins, flows)
CASES = {
    f"{name}, seed {seed}": (case, seed)
    for family in _FAMILIES
    for number, (name, case) in enumerate(family())
    for seed in range(10 * number, 10 * number + case.seeds)
}
# A voltage alone, whose magnitude moves by less than its noise. docs/field-estimator.md has this limit.
STILL_WRONG = ("a cloud of 0.6, noise 0.001, None, seed 590",)
