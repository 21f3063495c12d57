"""A campaign while it runs: points are measured, kept as they finish, and taken up again after a break."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate, groupby

from hil.bench.emulated import ALGORITHM_KEY
from hil.bench.interface import Bench, Capture, Mode, Setup, UnconfirmedError
from hil.errors import BenchError, HilError, InputError
from hil.procedures.compliance.campaign import Campaign, Resumption
from hil.procedures.compliance.evidence import Evidence
from hil.procedures.compliance.isolation import WorkerDiedError, isolated_map
from hil.procedures.compliance.observation import Observation, observe
from hil.procedures.compliance.plan import Point, is_near_nominal
from hil.procedures.compliance.store import Store
from hil.procedures.compliance.unconfirmed import unconfirmed_audits
from hil.procedures.parallel import parallel_map, worker_count

# Opens a bench of its own for the points that begin so many seconds into the campaign.
Opener = Callable[[int], AbstractContextManager[Bench]]


_Work = tuple[int, Sequence[tuple[int, Point]]]  # when a batch begins, and its numbered points


def stored_observations(store: Store, campaign: Campaign) -> dict[int, Observation]:
    """Always from the raw frames, so that nothing worked out earlier is taken on trust."""
    points = {index: campaign.points[index] for index in store.finished(campaign)}
    return {
        index: observe(point, store.load(campaign, index), campaign.mode, campaign.setup)
        for index, point in points.items()
    }


def stored_evidence(store: Store, campaign: Campaign, observations: Sequence[Observation]) -> Evidence:
    unconfirmed = list(unconfirmed_audits(store, campaign, observations))
    return Evidence(campaign, observations, store.exchanges(), unconfirmed=unconfirmed)


class Session:
    def __init__(self, campaign: Campaign, store: Store | None) -> None:
        self.campaign, self._store = campaign, store
        self._seen: dict[int, Observation] = {}
        self._exchanges = ""
        self._resumption: Resumption | None = None
        self.notes: list[str] = []
        if store is None:
            return
        stored = store.campaign() if store.exists or store.has_points else None
        if stored is not None and stored.playlist is not None:
            raise InputError(f"{store.folder}: holds an exported campaign; choose another folder")
        if stored is not None and store.has_points:
            self._resume(store, stored)
        else:
            store.save_plan(campaign)

    @property
    def observations(self) -> list[Observation]:
        return [self._seen[index] for index in sorted(self._seen)]

    def evidence(self) -> Evidence:
        if self._store is None:
            return Evidence(self.campaign, self.observations, self._exchanges, self.notes)
        return replace(stored_evidence(self._store, self.campaign, self.observations), notes=self.notes)

    @property
    def pending(self) -> list[tuple[int, Point]]:
        return [(index, point) for index, point in enumerate(self.campaign.points) if index not in self._seen]

    def run_on(self, bench: Bench, advance: Callable[[float], None]) -> None:
        for index, point in self.pending:
            try:
                self._keep(index, *_measure(bench, point, self.campaign.mode, self.campaign.setup))
            except UnconfirmedError as error:
                self._keep_unconfirmed(error)
                raise
            advance(point.signal.duration_s)

    def require_same_algorithm(self, opener: Opener) -> None:
        """A digest misses what an algorithm imports or closes over, so a stored point is measured again."""
        if self._store is None or not self._seen or ALGORITHM_KEY not in self.campaign.setup.device:
            return
        index, campaign = max(self._seen), self.campaign
        with opener(sum(point.signal.duration_s for point in campaign.points[:index])) as bench:
            capture, _ = _measure(bench, campaign.points[index], campaign.mode, campaign.setup)
        if _data_frames(capture) != _data_frames(self._store.load(campaign, index)):
            raise InputError(
                f"{self._store.folder}: the algorithm no longer gives the frames stored there, so this "
                "is another device; choose another folder"
            )

    def run_in_batches(
        self,
        opener: Opener,
        size: int,
        jobs: int | None,
        scheduler: str | None,
        isolated: bool,
        advance: Callable[[float], None],
    ) -> None:
        """The plan alone fixes the batches and their start times, so the results do not depend on `jobs`."""
        starts_s = list(accumulate((point.signal.duration_s for point in self.campaign.points), initial=0))
        groups = [list(group) for _, group in groupby(self.pending, lambda pair: pair[0] // size)]
        batches: list[_Work] = [(starts_s[group[0][0]], group) for group in groups]
        work = partial(_run_batch, opener, self.campaign.mode, self.campaign.setup, self._store is not None)
        guarded = isolated and scheduler is None
        for done in (
            _guarded(work, batches, jobs) if guarded else parallel_map(work, batches, jobs, scheduler)
        ):
            self.log(done.exchanges)
            for index, capture, seen in done.points:
                self._keep(index, capture, seen)
                advance(seen.point.signal.duration_s)
            if isinstance(done.error, UnconfirmedError):
                self._keep_unconfirmed(done.error)
            if done.error is not None:
                raise done.error

    def log(self, exchanges: str) -> None:
        if self._store is None:
            self._exchanges += exchanges.rstrip("\n") + "\n" if exchanges else ""
        else:
            self._store.log(exchanges)

    def _keep(self, index: int, capture: Capture | None, seen: Observation) -> None:
        first = next(iter(self._seen.values()), seen)
        for key, value in seen.identity.items():
            if first.identity.get(key, value) != value:
                raise InputError(
                    f"this is not the device with which the campaign began: its {key} was "
                    f"{first.identity[key]!r}, and is now {value!r}; start anew in another folder"
                )
        if self._store is not None and capture is not None:
            self._note_resumption(self._store)
            self._store.save(self.campaign, index, capture)
        self._seen[index] = seen

    def _keep_unconfirmed(self, error: UnconfirmedError) -> None:
        if self._store is not None:
            _, point = self.pending[0]
            for capture in error.captures:
                self._store.save_unconfirmed(f"{point.test} at {point.label}", str(error), capture.pmu)

    def _resume(self, store: Store, stored: Campaign) -> None:
        total, planned = len(stored.points), self.campaign
        if stored.lacks_points_near_nominal:
            planned = replace(
                planned, points=tuple(each for each in planned.points if not is_near_nominal(each))
            )
        if differing := stored.differences(planned):
            raise InputError(
                f"{store.folder}: holds a campaign with another {' and '.join(differing)}, "
                "which would be lost; choose another folder"
            )
        # New firmware need not change what a device says of itself, so old points must not stand in for it.
        can_change_unseen = not stored.setup.modelled_time or ALGORITHM_KEY in stored.setup.device
        if can_change_unseen and len(store.finished(stored)) == total:
            raise InputError(
                f"{store.folder}: holds a finished campaign; choose another folder to measure again, "
                "or read this one with `pmu-hil campaign judge`"
            )
        self._seen = stored_observations(store, stored)
        self._resumption = Resumption(self.campaign.started, self.campaign.software, len(self._seen))
        self.campaign = stored
        if not self.pending:
            self.notes.append(
                f"Nothing was measured now: this campaign, begun {stored.started}, is finished."
            )

    def _note_resumption(self, store: Store) -> None:
        """Only once a point is to be added, so that a refused device leaves no trace."""
        if self._resumption is not None:
            self.campaign = replace(self.campaign, resumed=(*self.campaign.resumed, self._resumption))
            self._resumption = None
            store.save_plan(self.campaign)


@dataclass
class _Batch:
    points: list[tuple[int, Capture | None, Observation]] = field(default_factory=list)
    exchanges: str = ""
    error: HilError | None = None


def _data_frames(capture: Capture) -> list[bytes]:
    return [frame for frame in capture.pmu.chunks if frame[1] >> 4 == 0]  # SYNC's frame type


def _guarded(work: Callable[[_Work], _Batch], batches: list[_Work], jobs: int | None) -> Iterator[_Batch]:
    """Never in this process. If one of several workers dies, a single one goes on, to learn where."""
    finished = 0
    if len(batches) > 1 and worker_count(jobs) > 1:
        with suppress(BenchError):
            for done in parallel_map(work, batches, jobs):
                finished += 1
                yield done
    try:
        yield from isolated_map(work, batches[finished:]) if finished < len(batches) else ()
    except WorkerDiedError as death:
        points = [point for _, point in batches[finished + death.place][1]]
        place = f"{'at' if len(points) == 1 else 'at or after'} {points[0].test}, {points[0].label}"
        raise InputError(f"the algorithm's process {death} {place}") from None


def _run_batch(
    opener: Opener,
    mode: Mode,
    setup: Setup,
    keeps_frames: bool,
    batch: _Work,
) -> _Batch:
    """An error is handed back beside the points that came before it, so that those are not lost."""
    done, bench = _Batch(), None
    try:
        with opener(batch[0]) as bench:
            for index, point in batch[1]:
                capture, seen = _measure(bench, point, mode, setup)
                done.points.append((index, capture if keeps_frames else None, seen))
    except HilError as error:
        if isinstance(error, InputError) and ALGORITHM_KEY in setup.device and bench is not None:
            point = batch[1][len(done.points)][1]
            error.args = (f"{error} (at {point.test}, {point.label})",)
        done.error = error
    done.exchanges = bench.exchanges() if bench else ""
    return done


def _measure(bench: Bench, point: Point, mode: Mode, setup: Setup) -> tuple[Capture, Observation]:
    capture = bench.measure(point.signal, point.antenna_off_s, point.leap_at_s)
    return capture, observe(point, capture, mode, setup)
