"""A rig as the bench that the compliance tests know."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from hil.bench.bus_waveform import BusWaveform
from hil.bench.interface import Bench, Capture, Mode, Playable, Received, Setup, UnconfirmedError
from hil.bench.reports import Reports
from hil.bench.rig.description import PROBE_S, device_of, facts_of, setup_of
from hil.bench.rig.file import RigLike, find_rig, load_rig
from hil.bench.rig.model import RigFile, RigPmu, Wire
from hil.bench.rig.programs import obstacle, staircase_loss_percent
from hil.bench.rig.site import USUAL_MODE, open_site
from hil.bench.rig.sources import SignalSources
from hil.bench.rig.terminal_signal import TerminalSignal, demands_of
from hil.bench.rig.time_switch import Operator, TimeSwitch
from hil.bench.rig.witness import confirm_lock, confirm_presence, confirm_same_second, confirm_second, heard
from hil.bench.signal import Signal
from hil.errors import BenchError
from hil.sources.quality import is_locked
from pmu_emulator.timing import NS_PER_S


@dataclass(frozen=True)
class _RigSource:
    rig: RigFile
    pmu: RigPmu
    sources: SignalSources

    def cannot_play(self, signal: Playable) -> str | None:
        return obstacle(self.rig, demands_of(signal, self.rig, self.pmu))

    def play(self, signal: Playable) -> int:
        return self.sources.start(demands_of(signal, self.rig, self.pmu))

    def stop(self) -> None:
        self.sources.stop()


@dataclass(frozen=True)
class _RigBench(Bench):
    """It gives nothing to judge unless the signal is known to have been played."""

    source: _RigSource = field(kw_only=True)
    switch: TimeSwitch | None = field(kw_only=True)
    stations: Mapping[str, Setup] = field(kw_only=True)

    @property
    def setups(self) -> Mapping[str, Setup]:
        return self.stations

    def cannot_play_each(self, signals: Mapping[str, Playable]) -> str | None:
        demands: dict[Wire, TerminalSignal] = {}
        for station, wanted in self._demands(signals).items():
            if shared := wanted.keys() & demands.keys():
                return (
                    f"{min(map(str, shared))} feeds {station} and another PMU, so they cannot have two buses"
                )
            demands |= wanted
        return obstacle(self.source.rig, demands)

    def measure_each(self, signals: Mapping[str, Playable]) -> dict[str, Capture]:
        rig, sources, demands = self.source.rig, self.source.sources, self._demands(signals)
        try:
            origin_ns = sources.start(
                {wire: each for wanted in demands.values() for wire, each in wanted.items()}
            )
            streams = self.listener.collect(
                origin_ns + max(each.duration_s for each in signals.values()) * NS_PER_S
            )
        finally:
            sources.stop()
        sources.confirm()
        captures = {}
        for station, stream in zip(self.stations, streams, strict=True):
            signal, wires, locked = signals[station], list(demands[station]), True
            assert isinstance(signal, BusWaveform)
            reports = self._witnessed(Capture(origin_ns, stream), rig.pmu_named(station), demands[station])
            if not all(rig.source_named(wire.source).capabilities.reports_lock for wire in wires):
                played_pu = signal.at((reports.time_ns - origin_ns) / NS_PER_S - signal.lead_s)
                still = {name: phasors * played_pu.conj() for name, phasors in reports.phasors.items()}
                locked = confirm_lock(replace(reports, phasors=still), wires, origin_ns)
            loss_percent = max(staircase_loss_percent(rig, *each) for each in demands[station].items())
            captures[station] = Capture(
                origin_ns, stream, loss_percent=loss_percent, sources_are_locked=locked
            )
        return captures

    def measure(
        self, signal: Playable, antenna_off_s: tuple[int, int] | None = None, leap_at_s: int | None = None
    ) -> Capture:
        assert isinstance(signal, Signal)
        rig, captures = self.source.rig, list[Capture]()
        try:
            reports = self._played(signal, captures, antenna_off_s)
            if rig.may_drift_unseen:
                # Only on a plain nominal sine are the PMU's own errors too steady to pass for drift.
                plain = replace(signal, frequency_hz=signal.nominal_hz, change=None)
                if plain != signal:
                    reports = self._played(replace(plain, duration_s=PROBE_S), captures)
                confirm_lock(reports, rig.wires_to(self.source.pmu.station), captures[-1].origin_ns)
        except BenchError as error:
            if not captures:
                raise
            unconfirmed = UnconfirmedError(*error.args)
            unconfirmed.captures = captures
            raise unconfirmed from error
        return captures[0]

    def _demands(self, signals: Mapping[str, Playable]) -> dict[str, dict[Wire, TerminalSignal]]:
        rig = self.source.rig
        return {
            station: demands_of(signal, rig, rig.pmu_named(station)) for station, signal in signals.items()
        }

    def _played(
        self, signal: Signal, captures: list[Capture], antenna_off_s: tuple[int, int] | None = None
    ) -> Reports:
        """What came back is added to `captures` before anything is confirmed."""
        capture = super().measure(signal) if antenna_off_s is None else self._holdover(signal, antenna_off_s)
        captures.append(capture)
        if antenna_off_s is not None:
            self._confirm_switch(capture)
        self.source.sources.confirm()
        return self._witnessed(capture, self.source.pmu, demands_of(signal, self.source.rig, self.source.pmu))

    def _witnessed(self, capture: Capture, pmu: RigPmu, demands: Mapping[Wire, TerminalSignal]) -> Reports:
        rig, origin_ns = self.source.rig, capture.origin_ns
        wanted = {str(wire.input): abs(each.phasor) * pmu.ratio(wire.input) for wire, each in demands.items()}
        witnesses = [heard(capture.pmu, pmu)]
        if capture.reference is not None and rig.timing.reference is not None:
            witnesses.append(heard(capture.reference, rig.pmu_named(rig.timing.reference)))
        for reports in witnesses:
            confirm_presence(reports, wanted, origin_ns)
        if rig.timing.pps:
            confirm_second(witnesses[-1], wanted, origin_ns)
        if len(witnesses) > 1:
            confirm_same_second(witnesses[0], witnesses[1], wanted, origin_ns)
        return witnesses[0]

    def _holdover(self, signal: Signal, antenna_off_s: tuple[int, int]) -> Capture:
        """The time source stays away to the signal's end, and comes back once the outputs are off."""
        assert self.switch is not None and antenna_off_s[1] == signal.duration_s
        self.switch.stand_by()
        try:
            return super().measure(signal, antenna_off_s)
        finally:
            self.switch.give_back()

    def _confirm_switch(self, capture: Capture) -> None:
        assert self.switch is not None
        pmu = self.source.pmu
        reports = heard(capture.pmu, pmu)
        if not self.switch.confirms and is_locked(reports.stat, reports.time_quality).all():
            raise BenchError(
                f"{pmu.station} never flagged the loss of its time source: either it hides that, or "
                f"{pmu.switch_name} did not act; give the switch a `query`, which tells them apart"
            )

    def _without_antenna(self, origin_ns: int, from_s: int, until_s: int) -> list[Sequence[Received]]:
        assert self.switch is not None
        before = self.listener.collect(origin_ns + from_s * NS_PER_S)
        self.switch.take_away()
        return [before, self.listener.collect(origin_ns + until_s * NS_PER_S)]


@contextmanager
def open_rig(rig: RigLike, mode: Mode | None = None, device: str | None = None) -> Iterator[Bench]:
    """Lock and prepare the bench. However the block is left, the outputs go off.

    `device` is the station to test, where the rig has several. `mode` configures a virtual rig's PMUs.
    """
    file, path, mode = load_rig(rig), find_rig(rig), mode or USUAL_MODE
    pmu = device_of(file, device)
    setup = setup_of(file, path.parent, pmu, mode)
    with open_site(file, path, mode) as site:
        site.sources.open()
        setup = replace(setup, facts=facts_of(file, site.sources.identities))
        with (
            site.time_switch(pmu) as switch,
            site.listen([pmu.station, *filter(None, [file.timing.reference])]) as listener,
        ):
            yield _RigBench(
                setup=setup,
                stations={pmu.station: setup},
                source=_RigSource(file, pmu, site.sources),
                listener=listener,
                set_antenna=None
                if switch is None
                else lambda on: switch.give_back() if on else switch.take_away(),
                switch=switch,
                exchanges=site.sources.log.text,
            )


@contextmanager
def open_stations(rig: RigLike, mode: Mode, stations: Sequence[str]) -> Iterator[Bench]:
    """As `open_rig`, for `measure_each` on these PMUs. A reference PMU and the time switches take no part."""
    file, path = load_rig(rig), find_rig(rig)
    pmus = [file.pmu_named(station) for station in stations]
    setups = {pmu.station: setup_of(file, path.parent, pmu, mode) for pmu in pmus}
    with open_site(file, path, mode) as site:
        site.sources.open()
        facts, timing = (
            facts_of(file, site.sources.identities),
            file.timing.model_copy(update={"reference": None}),
        )
        with site.listen(stations) as listener:
            yield _RigBench(
                setup=replace(setups[stations[0]], facts=facts, timing=timing.kind),
                stations=setups,
                source=_RigSource(file, pmus[0], site.sources),
                listener=listener,
                switch=None,
                exchanges=site.sources.log.text,
            )


def describe_rig(
    rig: RigLike, mode: Mode | None = None, device: str | None = None
) -> tuple[Setup, Callable[[Signal], str | None]]:
    """The bench's set-up and what it cannot play, without touching an instrument."""
    file = load_rig(rig)
    pmu = device_of(file, device)
    setup = setup_of(file, find_rig(rig).parent, pmu, mode or USUAL_MODE)
    return setup, lambda signal: obstacle(file, demands_of(signal, file, pmu))


def has_time_switch(rig: RigLike, device: str | None = None) -> bool:
    """Whether the opened bench will be able to take the PMU's time source away."""
    file = load_rig(rig)
    if (keys := device_of(file, device).time_switch) is None:
        return file.virtual is not None
    return not keys.operator or Operator.is_present()
