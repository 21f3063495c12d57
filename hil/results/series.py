"""Figures over time, kept as arrays until a table or a CSV file of them is asked for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import NDArray

SeriesName = Literal["skew", "offset", "clock_change", "tve", "raw_tve", "frames", "quality"]


@dataclass(frozen=True)
class Series:
    """Each column is (times, stations), or (times,) where there are no `stations`."""

    start_s: int  # UTC, since 1970
    time_s: NDArray[Any]  # since the start
    columns: Mapping[str, NDArray[Any]]
    stations: Sequence[str] = ()

    def table(self) -> pd.DataFrame:
        import numpy as np
        import pandas as pd

        time_s = np.repeat(self.time_s, max(len(self.stations), 1)).astype(float)
        keys = {"time": pd.to_datetime(self.start_s + time_s, unit="s", utc=True), "time_s": time_s}
        if self.stations:
            keys["station"] = list(self.stations) * len(self.time_s)
        return pd.DataFrame(keys | {name: values.ravel() for name, values in self.columns.items()})
