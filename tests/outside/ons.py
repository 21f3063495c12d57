"""Two minutes of Brazil's grid, from its operator ONS and the MedFasee network: 219 terminals.

Model-labelled: no clock is at fault. The grid is quiet for 59 s, and a national disturbance follows.
"""

import copy
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from estimator.field import Measurement
from estimator.interface import Window
from hil.diagnosis.channels import ChannelPlan
from hil.diagnosis.pipeline import Pipeline

FILE = "ons/2024-05-08.parquet"
RATE, QUIET_S, SECONDS = 60, 59, 120
# Terminals whose names follow another scheme, by the substation whose voltage they share.
_SAME_SUBSTATION = {
    "SPALP_440_LTSPMRD_1": "ALTA PAULISTA",
    "SPSTCH_500_LTRJSTAD_1": "C. PAULISTA",
    "SPSTCH_500_LTSPSTCA_1": "C. PAULISTA",
}


@dataclass(frozen=True)
class Recording:
    stations: list
    substations: np.ndarray  # of each station, from its name; the product is not told
    volts: np.ndarray  # (frames, stations)
    amperes: np.ndarray  # NaN for a station without a current

    def pipeline(self):
        plan = ChannelPlan()
        for pmu, station in enumerate(self.stations):
            plan.add(station, "I1", 1.0, Measurement(pmu, "current"))
        return Pipeline(self.stations, 60, plan=plan)

    def played(self, start_s, end_s, substations=(), error_us=np.zeros_like, after=None):
        """These seconds, with the substations' clocks ahead by a function of time. `after` is not changed."""
        pipeline, within_s = copy.deepcopy(after) if after else self.pipeline(), np.arange(RATE) / RATE
        for second in range(start_s, end_s):
            frames = slice(second * RATE, (second + 1) * RATE)
            ahead_us = np.outer(error_us(second + within_s), np.isin(self.substations, substations))
            turn = np.exp(-2e-6j * np.pi * 60 * ahead_us)
            locked = np.zeros(turn.shape, bool)
            pipeline.update(
                Window(second, within_s, self.volts[frames] * turn, locked, self.amperes[frames] * turn)
            )
        return pipeline


def recording(data_folder):
    rows = pd.read_parquet(data_folder / FILE)
    phasor = rows.magnitude.astype(float) * np.exp(1j * np.radians(rows.angle_deg.astype(float)))
    rows["phasor"] = phasor.where(~rows.missing & (rows.magnitude > 0))
    table = rows.pivot(index="time", columns=["channel", "station"], values="phasor")
    stations = list(table["V1"].columns)
    places = [
        _SAME_SUBSTATION.get(name) or re.sub(r"^LT (\d+ )?(kV )?", "", name).split(" - ")[0]
        for name in stations
    ]
    volts, amperes = (table[name].reindex(columns=stations).to_numpy(complex) for name in ("V1", "I1"))
    return Recording(stations, np.array(places), volts, amperes)
