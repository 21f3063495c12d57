"""A history's figures over time, for `Result.series`."""

from collections.abc import Sequence

import numpy as np

from hil.diagnosis.findings import Diagnosis
from hil.diagnosis.history import History
from hil.results.series import Series, SeriesName


def clock_series(history: History, diagnoses: Sequence[Diagnosis]) -> dict[SeriesName, Series]:
    """A row is the end of a span. A figure that the diagnosis withholds is withheld here too."""
    if not history.spans:
        return {}
    time_s = np.array([span.end_s - history.first_second for span in history.spans])
    low_us, high_us = np.stack([(span.low_us, span.high_us) for span in history.spans], axis=1)
    known = [each.skew_known for each in diagnoses[: len(history.stations)]]
    skew, skew_sigma, offset, offset_sigma, change, change_sigma = np.stack(
        [span.at_end for span in history.spans], axis=1
    )
    skew, skew_sigma, offset, offset_sigma = np.where(known, [skew, skew_sigma, offset, offset_sigma], np.nan)
    columns: dict[SeriesName, dict[str, np.ndarray]] = {
        "skew": {"skew_ppm": skew, "skew_sigma_ppm": skew_sigma},
    }
    if history.compares_clocks:
        columns["clock_change"] = {
            "change_us": change,
            "lowest_us": low_us,
            "highest_us": high_us,
            "change_sigma_us": change_sigma,
        }
    if np.isfinite(offset).any():
        columns["offset"] = {"offset_us": offset, "offset_sigma_us": offset_sigma}
    return {
        name: Series(history.first_second, time_s, each, history.stations) for name, each in columns.items()
    }
