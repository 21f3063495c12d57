"""Windows in, a diagnosis out. `clock`, `estimate`, `run` and `watch` differ only in where windows come from.

sources -> blocks of the whole fleet -> windows         `reading`
        -> screening -> each clock's error and sigma    `estimator.field.clocks`
        -> stretches and events                         `history`, `stretches`
        -> diagnoses -> checks -> result                `findings`, `checks`, `report`
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

from estimator.field import Event, FieldEstimate, FieldEstimator, FieldSettings
from estimator.field.estimator import ClockEstimator
from estimator.field.thresholds import ISLAND_SLIP_US
from estimator.interface import Window
from estimator.prior import GridPrior
from hil.diagnosis.channels import ChannelPlan
from hil.diagnosis.findings import Diagnosis, diagnose
from hil.diagnosis.history import History
from hil.diagnosis.stamps import StampCheck
from hil.sources.streams.windows import Aligner


class Intake(Protocol):
    """What made the windows, and so knows of the frames that are not in them."""

    @property
    def aligner(self) -> Aligner: ...

    @property
    def stamps(self) -> StampCheck: ...


class Pipeline:
    """With a `prior`, `rows` gives each station's row in the grid."""

    def __init__(
        self,
        stations: Sequence[str],
        nominal_hz: float,
        settings: FieldSettings | None = None,
        plan: ChannelPlan | None = None,
        intake: Intake | None = None,
        *,
        prior: GridPrior | None = None,
        rows: Sequence[int] | None = None,
    ) -> None:
        plan, rows = plan or ChannelPlan(), range(len(stations)) if rows is None else rows
        make = ClockEstimator if prior is None else FieldEstimator
        self._estimator = make(prior, rows, nominal_hz, settings, channels=plan.measurements)
        self._angles_alone = set(plan.angles_alone if not (settings and settings.frequency_hz) else ())
        self.history = History(
            stations, nominal_hz, intake.stamps if intake else None, intake.aligner if intake else None, plan
        )

    def update(self, window: Window) -> FieldEstimate:
        estimate = self._estimator.update(window)
        if self._angles_alone:
            events = tuple(
                tuple(map(_unblamed, own)) if pmu in self._angles_alone else own
                for pmu, own in enumerate(estimate.clocks.events)
            )
            estimate = replace(estimate, clocks=replace(estimate.clocks, events=events))
        self.history.add(window, estimate)
        return estimate

    def relinearise(self, prior: GridPrior) -> None:
        self._estimator.relinearise(prior)

    def diagnoses(self) -> list[Diagnosis]:
        return diagnose(self.history)


def _unblamed(event: Event) -> Event:
    """With no magnitude and no current, nothing tells a flow from a clock, but a size that no flow makes."""
    if event.kind not in ("step", "drift", "free_running"):
        return event
    size_us = max((error_us for _, error_us in event.course), key=abs, default=event.size)
    return replace(event, kind="suspect", size=size_us) if abs(size_us) < ISLAND_SLIP_US else event
