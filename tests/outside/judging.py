"""Outside data through the estimator and the diagnosis, wired as in `clock` and `estimate`."""

from dataclasses import dataclass

import numpy as np

from estimator.field import FieldSettings
from estimator.interface import Window
from hil.diagnosis.channels import plan_on_grid, plan_without_grid
from hil.diagnosis.history import History
from hil.diagnosis.kinds import FAULTS
from hil.diagnosis.pipeline import Pipeline
from hil.sources.streams.align import voltage_choice
from hil.sources.streams.samples import Channel, Station


@dataclass(frozen=True)
class Judged:
    history: History
    estimates: list
    diagnoses: list

    @property
    def last(self):
        return self.estimates[-1]

    @property
    def failed(self):
        return [each.station for each in self.diagnoses if each.status in FAULTS]

    @property
    def passed(self):
        return [each.station for each in self.diagnoses if each.status not in FAULTS and not each.in_doubt]

    def of(self, station):
        return self.diagnoses[self.history.stations.index(station)]


def judge(measured, grid=None, *, currents=True, load_sigma=0.5, **settings):
    names, column_of = (
        list(measured.pmus),
        {(c.station, c.name): at for at, c in enumerate(measured.channels)},
    )
    own = {
        name: [c for c in measured.channels if c.station == name and (currents or c.to_bus is None)]
        for name in names
    }
    stations = [Station(name, tuple(map(_channel, own[name]))) for name in names]
    settings, rows, bases = FieldSettings(**settings), range(len(names)), np.ones(len(names))
    if grid is None:
        plan, prior = plan_without_grid(stations, None), None
    else:
        wiring = {
            (c.station, c.name): _terminals(grid, c)
            for name in names
            for c in own[name]
            if c.to_bus is not None
        }
        plan, prior = (
            plan_on_grid(stations, list(measured.pmus.values()), grid, wiring),
            grid.prior(load_sigma),
        )
        rows = [min(grid.rows_of(bus).values()) for bus in measured.pmus.values()]
        bases = grid.base_volts[rows]
    voltage = np.transpose([_voltage(measured, station, column_of) for station in stations]) / bases
    phasors = measured.phasors[:, [column_of[station, name] for station, name, _ in plan.sent]]
    phasors = phasors / [base for *_, base in plan.sent]
    pipeline, estimates = Pipeline(names, measured.nominal_hz, settings, plan, prior=prior, rows=rows), []
    seconds = np.floor(measured.time_s + 1e-9).astype(int)
    for second in np.unique(seconds).tolist():
        now = seconds == second
        unlocked = np.zeros(voltage[now].shape, bool)
        window = plan.completed(
            Window(second, measured.time_s[now] - second, voltage[now], unlocked, phasors[now])
        )
        estimates.append(pipeline.update(window))
    return Judged(pipeline.history, estimates, pipeline.diagnoses())


def voltage_errors(judged, truth, measured, grid):
    """(seconds, rows): estimate over truth at each second's end, as ratio + j angle; and the sigmas."""
    ends = np.searchsorted(measured.time_s, [each.second + each.time_s - 1e-6 for each in judged.estimates])
    true = (truth.voltage_pu(grid) * measured.turn[:, None])[ends]
    errors = np.log([each.voltage_pu for each in judged.estimates] / true)
    sigmas = [
        each.magnitude_sigma_pu / abs(each.voltage_pu) + 1j * each.angle_sigma_rad
        for each in judged.estimates
    ]
    return errors, np.array(sigmas)


def _channel(channel):
    return Channel(channel.name, "voltage" if channel.to_bus is None else "current", channel.phase or "+")


def _terminals(grid, channel):
    ends = grid.terminals(channel.bus, channel.to_bus, channel.circuit)
    return {phase: {terminal: 1.0} for phase, terminal in ends.items()}


def _voltage(measured, station, column_of):
    choice = voltage_choice(station, None)
    columns = [column_of[station.name, station.channels[at].name] for at in choice.columns]
    return measured.phasors[:, columns] @ choice.weights
