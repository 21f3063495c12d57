"""Who does what when `clock` has several jobs.

    workers: parse slabs of a CSV file -> a reader: decodes, checks stamps, aligns -> this process: judges

The last two stages each see all the data in order, so no verdict can depend on the number of jobs.
"""

import multiprocessing
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, closing, suppress
from functools import partial

from hil.diagnosis.fleet_reading import FleetMessage, FleetRequest, read_fleet
from hil.errors import InputError
from hil.procedures.parallel import Workers, worker_count
from hil.procedures.producer import produced_apart
from hil.sources.client.address import is_url
from hil.sources.reading.files import list_files

WORTH_A_READER_BYTES = 8 * 2**20  # less is read in the time that a process takes to start


def fleet_messages(
    request: FleetRequest, jobs: int | None, scheduler: str | None
) -> AbstractContextManager[Iterator[FleetMessage]]:
    others = worker_count(jobs) - 1
    if others and not multiprocessing.current_process().daemon and _is_long(request):
        return produced_apart(partial(_read, request, others, scheduler))
    return closing(_read(request, 1, scheduler))


def _read(request: FleetRequest, jobs: int, scheduler: str | None) -> Generator[FleetMessage]:
    with Workers(jobs, scheduler) as workers:
        yield from read_fleet(request, workers.map)


def _is_long(request: FleetRequest) -> bool:
    names = [str(spec) for spec in request.specs]
    with suppress(InputError, OSError):  # opening them says what is wrong
        if not any(map(is_url, names)):
            return sum(path.stat().st_size for path in list_files(names).paths) >= WORTH_A_READER_BYTES
    return False
