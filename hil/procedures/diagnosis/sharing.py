"""Who does what when `clock` has several jobs.

    threads, or a Dask cluster     parse a CSV file, a slab of time each
    this process                   decodes, checks the stamps, aligns and screens
    a second process               relates the clocks, and follows their faults

The last two each see all the data in order, so no verdict can depend on the number of jobs. Judging is not
shared by time, since a clock is held against its first second and a fault may last for hours.
"""

import multiprocessing
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from estimator.field.clocks.frames import FrameMaker
from estimator.field.settings import FieldSettings
from estimator.interface import Window
from hil.diagnosis.channels import ChannelPlan
from hil.diagnosis.history import History
from hil.errors import InputError
from hil.procedures.consumer import consumed_apart
from hil.procedures.parallel import worker_count
from hil.sources.client.address import is_url
from hil.sources.reading.files import list_files

WORTH_A_PROCESS_BYTES = 16 * 2**20  # less is judged in the time that a process takes to start


@dataclass(frozen=True)
class PipelineStart:
    """Any windows so far are void. Those that follow are for a pipeline with these arguments."""

    stations: list[str]
    nominal_hz: float
    settings: FieldSettings
    plan: ChannelPlan


def is_shared(specs: Sequence[str | Path], jobs: int | None) -> bool:
    names = [str(spec) for spec in specs]
    if worker_count(jobs) == 1 or multiprocessing.current_process().daemon or any(map(is_url, names)):
        return False
    with suppress(InputError, OSError):  # opening them says what is wrong
        return sum(path.stat().st_size for path in list_files(names).paths) >= WORTH_A_PROCESS_BYTES
    return False


def history_of(messages: Iterator[PipelineStart | Window], is_shared: bool) -> History:
    return consumed_apart(_judged, _screened(messages)) if is_shared else _judged(messages)


def _screened(messages: Iterable[PipelineStart | Window]) -> Iterator[PipelineStart | Window]:
    for each in messages:
        if isinstance(each, PipelineStart):
            maker = FrameMaker(len(each.stations), each.plan.measurements, each.nominal_hz)
        elif np.isfinite(each.voltage_pu).any():
            with np.errstate(invalid="ignore", divide="ignore"):  # NaN is "missing"
                screened = maker.screened(each)
            yield screened
            continue
        yield each


def _judged(messages: Iterator[PipelineStart | Window]) -> History:
    from hil.diagnosis.pipeline import Pipeline  # in a second process, it loads while the files are opened

    with threadpool_limits(1):
        for each in messages:
            if isinstance(each, PipelineStart):
                pipeline = Pipeline(each.stations, each.nominal_hz, each.settings, each.plan)
            else:
                pipeline.update(each)
    return pipeline.history
