"""The numbers by which findings become a status. The tests' own are in `estimator/field/thresholds.py`."""

from estimator.field.thresholds import SMALLEST_RESET_PPM, TVE_LIMIT, threshold_sigmas

# Derived.
CERTAIN_SIGMAS = threshold_sigmas(1 / 10)  # 4.2, for a figure that is new about every ten seconds
HEALTHY_WITHIN_PPM = 2 * SMALLEST_RESET_PPM  # a locked clock may be 1 µs off either way
NOISY = TVE_LIMIT / 2  # of one frame: half of what the standard allows for every error together

# Chosen.
JUDGED_SHARE = 0.8  # of its seconds, and of its frames, for a pass
LEAST_DATA_SHARE = 0.05  # of the frames that were due; with fewer, a PMU counts as having no data
LONGEST_HIDDEN_S = 30  # in a row, for a pass: about as long as a large disturbance rings
LONGEST_SILENCE_S = 5  # at the end of the data, for a pass
LARGEST_JITTER_US = 1.5  # three times a locked receiver's
OUTLIER_SHARE = 0.005  # of its frames, for a bad sensor
FEWEST_OUTLIERS = 5  # likewise, so that one burst in a short recording is none
