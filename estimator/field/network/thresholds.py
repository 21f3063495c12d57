"""The network's numbers, each with its origin. Those of the standard for transformers are in `instruments`.

A *chosen* number was set on feeders and grids from OpenDSS and pandapower.
`tests/benchmarks/bench_network_numbers.py` changes each that decides a verdict, and shows which stored case
then gets a wrong answer.
"""

import math
from statistics import NormalDist

# NUMBERS THAT DECIDE A VERDICT

# What a sound grid and sound instruments may do. All are sigmas.
SUPPLY_SIGMA_PU = 0.03  # chosen: the usual range of a supply voltage
SUPPLY_UNBALANCE = 0.003  # chosen: between the source's phases, or between several sources
PHASE_UNBALANCE = 0.015  # EN 50160 allows 2 %: of one phase against the positive sequence
SET_POINT_SHARE = 0.1  # chosen: a generator whose power is 10 % off its plan has a voltage about 1 % off
LOAD_MODEL_SIGMA = 0.015  # derived: half of a load is off the forecast, at a voltage that is 3 % off
STRAY_CURRENT = 2e-4  # chosen: of a PMU's largest current; an error stops shrinking with the reading
USUAL_CHANGE = 0.1  # chosen: of their prior, that loads move in two seconds, and fixed errors with the flows
OWN_VARIANCE_SHARE = 0.05  # chosen: the least that one phase's error does not share with its site's others
WORST_FACTOR = 4  # chosen: two classes down; beyond that a transformer is a bad channel

# The usual size of each fault. All are chosen.
SMALL_FAULT = 0.02  # of a reading; three steps of a tap; as an angle, 50 µs
ELEMENT_CHANGE = 0.5  # of a branch's admittance, or of a node's power
GROSS_FACTOR = 5.0  # for a gross one; to the tangent, a line that opens is several times its admittance

# Judging.
CLEAR_RATIO = 20.0  # "strong" on Jeffreys's scale: the odds by which one explanation must beat another
OFFSET_SIGMAS = 4.2  # derived: 0.01 false alarms an hour, if a test of fixed errors counts once in 10 s
VARIANCE_SLACK = 1.4  # chosen: noise is learned from a few frames, and a posterior is reused while it is near
DOUBTFUL_SIGMAS = 3.3  # derived: one sound PMU in a thousand
MOST_OFFSETS = 0.34  # chosen: of the PMUs; if more disagree with a model, it or the others may be wrong
WINDOWS_TO_ACCUSE = 3  # chosen: a sudden change takes two to be explained
SUDDEN_FACTOR = 2.0  # chosen: times the χ² of the windows just before
SETTLING_S = 3  # chosen: after a change the grid swings, so no clock is suspected, nor a second change
GROSS_SIGMAS = 30.0  # chosen: of a misfit that no steps should be taken towards,
GROSS_SHARE = 0.15  # chosen: and the share of its χ² that one fault must make, unlike poor instruments
REVERSAL_MIN_CHI2_SHARE = 0.8  # chosen: prefer a reversal if it removes this much of what dropping would

# These follow.
CLEAR_ODDS = math.log(CLEAR_RATIO)
INTERVAL_SIGMAS = NormalDist().inv_cdf(0.975)  # of a 95 % interval

# TOLERANCES AND THE BREADTH OF SEARCHES. They trade time for precision.

FREE_RAD = 1.0  # the sigma of an angle that may be anything
WIDEST_RAD = FREE_RAD / OFFSET_SIGMAS  # a sigma beyond this says nothing of an offset
OPEN_REMAINDER = 1e-4  # of an open branch's admittance, so that the power flow stays regular
SETTLED_STEP = 2e-3  # pu and rad; the next step would be a thirtieth of it at most
LONGEST_STEP = 0.3  # pu and rad, across a branch
MOST_STEPS = 12
STALE_CHANGE = 0.1  # relative, of the currents or of a branch, since the tangent was taken
STALE_BRANCH = 0.03  # pu or rad across a branch, likewise
SAME_VARIANCE = 1.25  # within this factor, a factorisation is used again
SHORTLIST = 12  # of one kind of fault: the likeliest by a rough test get the exact one,
TRIED = 3  # and so many of those are solved for
MOST_FAULTS = 12  # that one search may find
RETRY_S = 5  # between searches for a fault, and between steps back to the stated sigmas
FUTILE_RETRY_S = 60  # likewise, for a suspect that could not be proved while all else fits
MOST_FIRST_SECONDS = 8  # that are kept for good, each for the PMUs that began in it
COLUMNS_AT_ONCE = 32
MOST_SPARSE_ROWS = 40  # that one cause may reach
MOST_EXACT_STATES = 1500  # beyond that, the voltages' sigmas come from random draws,
DRAWS = 192  # which leave a sigma 5 % uncertain,
REDRAW_S = 10  # and take seconds
# For a misfit that no fault explains, the likeliest of these is taken: a factor on the grid's sigmas, and an
# error of every voltage and of every current.
INFLATIONS = (
    (1, 0.0, 0.0), (2, 0.0, 0.0), (4, 0.0, 0.0), (10, 0.0, 0.0),
    (4, 0.002, 0.02), (4, 0.006, 0.06), (4, 0.02, 0.2), (4, 0.06, 0.6),
)  # fmt: skip

# THE VOLTAGES AND THE WORDING ALONE

RECENT_SHARE = 0.35  # of a window, over which a fit follows a swinging grid
STATED_WEIGHT = 0.03  # of one observed cause; it keeps a learned scale from reaching zero
SETTLED_SCALE = 1.15  # as a factor on a variance
MAGNITUDE_WALK_PU = 1e-3  # in a second, while no PMU reports
SAME_CURRENT = 0.1  # relative: a channel that reads so near another branch's current, or none, looks like it
