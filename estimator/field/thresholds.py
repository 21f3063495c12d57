"""The numbers that decide a clock's verdict, each with its origin.

A *derived* number follows from the standard or from the false-alarm rate. A *chosen* one was set on the
recordings of ONS and ISO New England and on simulated grids. `tests/benchmarks/bench_numbers.py` changes each
in turn, and shows which stored case then gets a wrong verdict.
"""

import math
from functools import cache
from statistics import NormalDist

TVE_LIMIT = 0.01  # IEEE C37.118.1: as an angle, 10 mrad
FALSE_ALARMS_PER_HOUR = 0.01  # chosen: of one sound PMU, in each family of tests, if its noise were Gaussian


def threshold_sigmas(tests_per_second: float) -> float:
    """The two-sided threshold at which so many tests keep to the false-alarm rate."""
    return -NormalDist().inv_cdf(FALSE_ALARMS_PER_HOUR / (2 * 3600 * tests_per_second))


@cache
def chi_squared_limit(freedom: int, tests_per_second: float) -> float:
    from scipy.special import chdtri  # slow to load, and a process that only screens needs none

    return float(chdtri(max(freedom, 1), FALSE_ALARMS_PER_HOUR / (3600 * tests_per_second)))


def us_per_rad(frequency_hz: float) -> float:
    """Negative: a clock that is ahead reports too small an angle."""
    return -1e6 / (2 * math.pi * frequency_hz)


def budget_us(nominal_hz: float) -> float:
    """The clock error that alone makes 1 % TVE: 26.5 µs at 60 Hz."""
    return TVE_LIMIT * abs(us_per_rad(nominal_hz))


# Screening. All are chosen, but for the two resolutions.
RESOLUTION = 1e-4  # C37.118.2 sends integer angles in steps of 0.1 mrad
TABLE_RESOLUTION_DEG = 0.1  # the coarsest angles that exports hold; 4.6 µs at 60 Hz
LIVE_RANGE = 5.0  # a voltage this many times above or below its usual size is a dead line, or garbage
DEAD_SHARE = 0.01  # of the fleet's usual voltage: a line that is switched off picks up less than this,
DEAD_NOISE_SHARE = 0.05  # and keeps this share of the fleet's noise in volts, which a low voltage does not
RANDOM_NOISE = 0.2  # of a frame: its angle then says nothing
WHITE_NOISE_SHARE = 0.6  # noise over movement is 1 for white noise, and far less for a swing
RESET_SMEAR_S = 0.1  # a PMU's filter smears the reset of its clock over this time on each side
WILD_SIGMAS = 6.0  # a Gaussian gets there once in 5e8 frames, but the scale rests on one second
SOUND_SHARE = 0.7  # of the differences, for that scale; a lower one would miss the jumps of rounded values
LONGEST_BRIDGED_S = 0.2  # a straight line across a gap this long follows the grid's swings

# Relating.
BLOCKS = 10  # chosen: in a second, so that a pulse of three frames fills one at 30 frames/s
MEMORY_S = 64  # chosen: relations and skews are learned from this much of the past
LEAST_SECONDS = 4  # chosen: a second difference needs three, and its scatter one more
LONG_LAG_S = 4  # chosen: relations are fitted to second differences over 1 s and over this
NEIGHBOURS = 4  # chosen: the sites that each PMU is related to, besides its own and a distant one
SITE_SHARE = 0.04  # chosen: one site's angles part by less than this share of the fleet's usual; on ONS it
# gives 96 sites for 87 substations
ANGLE_OVER_MAGNITUDE = 10.0  # chosen: a line's X / R, by which angles move more than magnitudes
LINE_ANGLE_RAD = 0.05  # chosen: the sigma of the angle across a line, at a PMU's largest current
CHANCE_ACTIVITY = 2.5  # derived: white noise alone exceeds this activity in 2 % of comparisons
SHORT_SAMPLE_S = 8.0  # chosen: a scatter learned from t seconds is widened by 1 + this / t
FILTER_US_PER_HZ = 5.0  # chosen: PMUs' filters differ off nominal frequency; 0.3 ms of group delay
ISLAND_SLIP_US = 1000.0  # chosen: 22 degrees of unsteady slip; ONS's disturbance moved areas by a fifth of it
CRYSTAL_WANDER_PPM = 3.0  # chosen: a free-running crystal keeps its rate to within this for a minute
FASTEST_CRYSTAL_PPM = 1000.0  # chosen: ten times a cheap crystal's tolerance, and 60 mHz

# Judging.
FAULT_SIGMAS = threshold_sigmas(2 * BLOCKS)  # derived: 5.3, for about so many comparisons in a second
WITNESS_SIGMAS = 2.0  # chosen: a second site must see a fault by this much, and a pass rules one out by it
LEAST_FAULT_US = 7.0  # chosen: on ONS the flows move sound angles by up to 6 µs with little else to show
HEAVY_TAILS = 3.0  # chosen: the grid's part of a sigma counts this much before a clock is blamed
UNSEEN_WALK_US = 0.3  # chosen: in a second, what the power flow may do to an angle beneath the noise
UNSEEN_RAMP_US_S = 0.1  # chosen: and steadily, where no line explains it; 1.3 degrees in ten minutes
DISSENT_SHARE = 0.1  # chosen: witnesses that differ by this share of a change have seen the grid, not a clock
QUORUM_SITES = 4  # chosen: so many that agree vouch for each other; a large substation can look like three

# Segmenting. All are chosen.
SECONDS_TO_NAME = 2  # whole seconds after its start, to tell a step from a drift
STEADY_S = 4  # after which a fault has stopped changing
SHAPE_SIGMAS = 4.0  # by which a shape must fit better to replace a simpler one
RETURNED_SHARE = 0.2  # of its peak, within which an error counts as undone
BASELINE_S = 16  # before a fault, which show how the angle wanders; and over which a drift's rate is measured
WILDEST_WALK_US = 13.0  # in a second, of loads; half of 1 % TVE, so more hides the second anyway

# The skew. All are chosen.
SMALLEST_RESET_PPM = 1.0  # a locked clock may be off by 1 µs anyway
LONGEST_RESET_GAP_S = 0.35  # that is bridged within the two seconds around a reset
LEAST_RESET_SHARE = 0.4  # of those seconds' frames, and of a harmonic's response, that must be left
RESETS_TO_COMPARE = 5  # on each side of a change of the sawtooth; one kink of the grid's angle spoils three
WILD_SECOND = 3.0  # times the usual power of its residuals; it is then weighted down
HARMONICS_FREEDOM = 20.0  # of the Student distribution with which the harmonics agree
SIGNATURE_PRIOR = 0.01  # of each smear and each swing, against the sharp sawtooth's 1
NEGLIGIBLE_BELIEF = 0.03  # of the likeliest signature's: outside a 95 % interval, however wide its own
SMEAR_DOUBT = 0.15  # a real filter is none of those listed: the share of a sawtooth that it may leave
RESIDUE_PPM = 0.07  # sound PMUs of ISO New England leave patterns of this size in every second
MOST_WEIGHT = 4.0  # times the median PMU's, so that a quiet PMU cannot become the fleet's mean
