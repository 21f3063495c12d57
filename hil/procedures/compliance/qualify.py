"""Qualify a PMU, on the ideal bench or on a rig."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from hil.bench.emulated import ALGORITHM_KEY
from hil.bench.interface import Bench, Mode
from hil.errors import BenchError, InputError
from hil.procedures.compliance.campaign import Ambient, Campaign, Request, plan_campaign
from hil.procedures.compliance.definition import Control
from hil.procedures.compliance.device import PmuChoice, ideal_bench
from hil.procedures.compliance.dry_run import plan_result
from hil.procedures.compliance.limits import load_limits
from hil.procedures.compliance.progress import Progress, no_progress
from hil.procedures.compliance.quantities import Limits
from hil.procedures.compliance.report import campaign_result
from hil.procedures.compliance.session import Opener, Session
from hil.procedures.compliance.store import Store
from hil.results.result import Result
from pmu_emulator.waveform_level.algorithm import Algorithm

_POINTS_PER_BATCH = 20  # of a virtual rig, whose instruments take a while to start
_LEAST_SIGNAL_FOR_WORKERS_S = 600  # less signal than this is done before they have started


def qualify(
    rig: str | Path | Mapping[str, Any] | Bench | None = None,
    *,
    pmu_class: str = "P",
    nominal_hz: int = 60,
    rate: int | None = None,
    tests: str | Iterable[str] | None = None,
    quick: bool = False,
    limits: str | Path | None = None,
    algorithm: Algorithm | str | None = None,
    pmu: PmuChoice = None,
    device: str | None = None,
    standard: int | None = None,
    harmonic_phase: str | None = None,
    temperature_c: float | None = None,
    humidity_percent: float | None = None,
    dry_run: bool = False,
    out: str | Path | None = None,
    jobs: int | None = 1,
    scheduler: str | None = None,
    isolated: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Run the tests of IEC/IEEE 60255-118-1, and this project's own, on one PMU.

    Args:
        rig: A rig file, a built-in rig's name, a mapping of a file's keys or an open `Bench`. By default
            the emulated waveform-level PMU is tested on an ideal bench.
        pmu_class: "P" or "M".
        nominal_hz: 50 or 60.
        rate: Frames a second, one of the standard's required rates. By default, one frame a cycle.
        tests: The tests' names, as a list or joined by commas. By default, the whole suite.
        quick: Play only each test's worst-case points. A pass is then no qualification.
        limits: A lab's limits file, which may only tighten the standard's.
        algorithm: A phasor algorithm for the emulated PMU: a function, or "FILE.py:FUNCTION". Not with
            a `rig`.
        pmu: Settings of the emulated PMU, as a mapping or a TOML file. Not with a `rig`.
        device: The station to test, where the rig has several PMUs.
        standard: The edition: 2018, or 2014 for IEEE C37.118.1 as amended. By default 2018, or that of
            the campaign which is resumed.
        harmonic_phase: "cosine" lines up a harmonic's peak with the fundamental's, and "sine" their
            rising zero crossings. By default, the edition's.
        temperature_c: The ambient temperature, for the report.
        humidity_percent: The relative humidity, for the report.
        dry_run: Give the plan and its duration, and measure nothing.
        out: A folder in which to store the campaign. An unfinished campaign there is resumed.
        jobs: Worker processes for a virtual bench. None uses every core if the plan is long enough.
        scheduler: The address of a Dask scheduler, whose workers then run a virtual bench.
        isolated: Run an algorithm that is named by its file or module in another process even with one
            job, so that a crash of its native code is an error that names the point.
        progress: Called with a description and the total seconds of signal. It returns a context
            manager, whose value is called with the seconds of each finished point.

    Returns:
        A result with a check for each limit of each test, and the worst values in its data (`tests`,
        `clock_tests`, `own_tests`). A dry run's result has no verdict.

    Raises:
        InputError: An argument or file is wrong, the PMU is set to another rate or nominal frequency,
            or `out` holds a campaign that cannot be continued.
        BenchError: An instrument or the PMU failed. The points measured so far stay in `out`.
    """
    store = None if out is None else Store(out)
    stored = store.campaign() if store is not None and store.exists and store.has_points else None
    ambient = Ambient(temperature_c, humidity_percent)
    request = Request.of(
        (pmu_class, nominal_hz, rate), tests, quick, standard, harmonic_phase, ambient, stored
    )
    judged_by = load_limits(request.mode, limits, request.edition)
    job = _Job(request, judged_by, store, jobs, scheduler, isolated, progress or no_progress)
    if rig is not None and (algorithm is not None or pmu is not None):
        raise InputError("with a rig, the emulated PMU's settings and algorithm belong in the rig file")
    if device is not None and not isinstance(rig, str | Path | Mapping):
        raise InputError("a device is one of a rig's PMUs, so name the rig too")
    if dry_run and store is not None and store.exists:
        raise InputError(
            f"{out}: holds a campaign, whose report a dry run would replace; choose another folder"
        )
    with nullcontext() if store is None or dry_run else store.locked():
        if rig is None:
            return job.on_ideal_bench(pmu, algorithm, dry_run)
        if isinstance(rig, Bench):
            return plan_result(job.plan(rig)) if dry_run else job.on_open_bench(nullcontext(rig))
        return job.on_rig(rig, device, dry_run)


@dataclass(frozen=True)
class _Job:
    request: Request
    limits: Limits
    store: Store | None
    jobs: int | None
    scheduler: str | None
    isolated: bool
    progress: Progress

    def plan(self, bench: Bench) -> Campaign:
        controls: dict[Control, object] = {"antenna": bench.set_antenna, "leap_second": bench.set_leap_second}
        present = [name for name, control in controls.items() if control is not None]
        return plan_campaign(self.request, bench.setup, bench.source.cannot_play, present)

    def on_ideal_bench(self, pmu: PmuChoice, algorithm: Algorithm | str | None, dry_run: bool) -> Result:
        ideal = ideal_bench(self.request.mode, pmu, algorithm)
        setup = ideal.setup()
        campaign = plan_campaign(self.request, setup, lambda _: None, ("antenna", "leap_second"))
        if dry_run:
            return plan_result(campaign)
        session, opener = Session(campaign, self.store), partial(ideal.open, setup)
        session.require_same_algorithm(opener)
        return self._in_batches(session, opener, 1)

    def on_rig(self, rig: str | Path | Mapping[str, Any], device: str | None, dry_run: bool) -> Result:
        from hil.bench.rig import describe_rig, has_time_switch, open_rig

        mode = self.request.mode
        setup, cannot_play = describe_rig(rig, mode, device)
        if dry_run:
            switched = has_time_switch(rig, device)
            return plan_result(
                plan_campaign(self.request, setup, cannot_play, ["antenna"] if switched else [])
            )
        if not setup.modelled_time:
            return self.on_open_bench(open_rig(rig, mode, device))
        with open_rig(rig, mode, device) as bench:
            session = Session(self.plan(bench), self.store)
        return self._in_batches(session, partial(_open_virtual_rig, rig, mode, device), _POINTS_PER_BATCH)

    def on_open_bench(self, opening: AbstractContextManager[Bench]) -> Result:
        if self.scheduler is not None:
            raise InputError("only a virtual bench can be shared out to a scheduler's workers")
        with ExitStack() as afterwards, opening as bench:
            session = Session(self.plan(bench), self.store)
            # The log is taken once the bench is closed, so that it shows the outputs going off.
            afterwards.callback(lambda: session.log(bench.exchanges()))
            with self._running(session) as advance:
                session.run_on(bench, advance)
        return self._result(session)

    def _in_batches(self, session: Session, opener: Opener, size: int) -> Result:
        jobs, isolated = self.jobs, self.isolated and ALGORITHM_KEY in session.campaign.setup.device
        if not _is_picklable(opener):
            if self.scheduler is not None:
                raise InputError("workers cannot be sent this algorithm; name it as FILE.py:FUNCTION")
            jobs, isolated = 1, False
        elif jobs is None and session.campaign.signal_s < _LEAST_SIGNAL_FOR_WORKERS_S:
            jobs = 1
        with self._running(session) as advance:
            session.run_in_batches(opener, size, jobs, self.scheduler, isolated, advance)
        return self._result(session)

    @contextmanager
    def _running(self, session: Session) -> Iterator[Callable[[float], None]]:
        pending_s = sum(point.signal.duration_s for _, point in session.pending)
        try:
            with self.progress(f"Measuring {len(session.pending)} points", pending_s) as advance:
                yield advance
        except BenchError as error:
            if self.store is not None and (saved := len(session.observations)):
                error.args = (
                    f"{error} ({saved} points are saved in {self.store.folder}; run again to resume)",
                )
            raise

    def _result(self, session: Session) -> Result:
        return campaign_result(session.evidence(), self.limits)


def _open_virtual_rig(
    rig: str | Path | Mapping[str, Any], mode: Mode, device: str | None, _start_s: int
) -> AbstractContextManager[Bench]:
    from hil.bench.rig import open_rig

    return open_rig(rig, mode, device)


def _is_picklable(opener: Opener) -> bool:
    """A lambda, or a function typed into a notebook, cannot be found by another process."""
    try:
        return b"__main__" not in pickle.dumps(opener)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
