"""From SOURCEs to windows, and what `clock` and `estimate` both ask of their arguments."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from estimator.interface import Window
from hil.diagnosis.channels import ChannelPlan
from hil.diagnosis.stamps import StampCheck
from hil.errors import BenchError, InputError, listed
from hil.sources.opening import Sources, fleet_batches
from hil.sources.streams.align import voltage_choice
from hil.sources.streams.fleet_block import FleetBlock
from hil.sources.streams.samples import Station
from hil.sources.streams.windows import Aligner
from pmu_emulator.timing import NS_PER_S

Specs = str | Path | Sequence[str | Path]
Progress = Callable[[float], None]

# Nobody waits for a file's windows, so they stay open this much longer. Whether a straggler gets into its
# window then does not depend on where the file, or a block, happens to end.
_HOLD_OF_FILES_S = 10


def as_list(specs: Specs) -> list[str | Path]:
    return [specs] if isinstance(specs, str | Path) else list(specs)


def named(name: str, stations: Sequence[str], role: str) -> str:
    """The station that the user means; letter case matters only where it tells two apart."""
    alike = [each for each in stations if each.casefold() == name.strip().casefold()]
    if name in stations or len(alike) == 1:
        return name if name in stations else alike[0]
    shown = ", ".join(stations[:12]) + (", ..." if len(stations) > 12 else "")
    raise InputError(f"{role} names {name!r}, which is not among the stations: {shown or 'there are none'}")


def check_figures(frequency_hz: float | None, skew_limit_ppm: float | None) -> None:
    for flag, value in (("--frequency", frequency_hz), ("--skew-limit", skew_limit_ppm)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{flag} must be a number above zero, not {value:g}")


def check_frequency(frequency_hz: float | None, nominal_hz: float) -> None:
    if frequency_hz is not None and abs(frequency_hz - nominal_hz) > 5:
        raise InputError(
            f"--frequency {frequency_hz:g} is more than 5 Hz from the PMUs' nominal {nominal_hz:g} Hz"
        )


def stated_nominal_hz(stations: Sequence[Station]) -> float | None:
    stated = {station.nominal_hz: station.name for station in stations if station.nominal_hz}
    if len(stated) > 1:
        which = " and ".join(f"{name} at {hz:g} Hz" for hz, name in stated.items())
        raise InputError(f"the PMUs must watch one grid, but there are {which}")
    return next(iter(stated), None)


def clock_groups(same_clock: Sequence[Sequence[str]], stations: Sequence[str]) -> tuple[tuple[int, ...], ...]:
    groups = []
    for group in same_clock:
        names = group.split(",") if isinstance(group, str) else group
        groups.append(
            tuple(dict.fromkeys(stations.index(named(name, stations, "--same-clock")) for name in names))
        )
        if len(groups[-1]) < 2:
            raise InputError(f"--same-clock takes two or more stations, as A,B; not {','.join(names)!r}")
    return tuple(groups)


@dataclass(frozen=True)
class NotJudged:
    """Input that is in no window. What is None is not known; with no station, it may be anybody's."""

    station: str | None
    start_s: float | None
    end_s: float | None
    frames: int | None
    reason: str
    bars_pass: bool  # it was never looked at. The stamps of frames that were left out have been


class Reading:
    """One pass over the sources. The counts and notes are final when the windows have ended.

    Args:
        batches: The sources' blocks, if they are not to be taken straight from them.
    """

    def __init__(
        self,
        specs: list[str | Path],
        sources: Sources,
        base_volts: Mapping[str, float],
        channel: str | None,
        plan: ChannelPlan,
        ignore_host_clock: bool,
        batches: Iterable[list[FleetBlock]] | None = None,
    ) -> None:
        self._batches = fleet_batches(sources) if batches is None else batches
        self._sources = sources
        self._specs, self._channel, self._plan = specs, channel, plan
        self.stations, self.is_live = list(base_volts), sources.live
        one_receiver = sources.live or len(sources.parts) == 1
        self.aligner = Aligner(
            base_volts,
            channel=channel,
            channels=plan.sent,
            hold_s=0 if sources.live else _HOLD_OF_FILES_S,
            one_receiver=one_receiver,
            accept_modified=True,
        )
        self.stamps = StampCheck(base_volts, ignore_host_clock=ignore_host_clock, one_receiver=one_receiver)
        self.voltages: dict[str, str] = {}  # which of its channels each station is judged by

    def windows(self, progress: Progress | None) -> Iterator[Window]:
        for window in self._all_windows():
            yield self._plan.completed(window)
            if progress:
                progress(1)

    @property
    def share_read(self) -> float | None:
        """Of files, from 0 to 1."""
        return None if self._sources.live else self._sources.progress

    @property
    def all_stations(self) -> tuple[Station, ...]:
        """Those that were not read too."""
        return self._sources.stations

    def require_frames(self) -> None:
        if not any(self.aligner.used_frames.values()):
            cause = (
                "no frame has a usable voltage: they are missing, zero or marked invalid or sorted by arrival"
            )
            raise (BenchError if self._sources.live else InputError)(
                " ".join([f"{cause}.", *self._sources.notes])
            )

    @property
    def names(self) -> list[str]:
        return [str(spec) if self._sources.live else Path(spec).name for spec in self._specs]

    @property
    def title(self) -> str:
        first, *others = self.names
        return first + (f" and {len(others)} more" if others else "")

    def frame_counts(self) -> dict[str, tuple[int, int]]:
        """Received and lost, by station."""
        received, lost = Counter[str](), Counter[str]()
        for health in self._sources.health():
            for station in health.stations:
                received[station.name] += health.frames_received
                lost[station.name] += health.lost_frames
        return {name: (received[name], lost[name]) for name in received}

    def notes(self) -> list[str]:
        notes = [*self._sources.notes, *self._plan.notes]
        for what, counts in self._left_out().items():
            if some := [f"{count} of {name}" for name, count in counts.items() if count]:
                notes.append(f"{what}: {listed(some)}.")
        return notes

    def not_judged(self) -> list[NotJudged]:
        """All input that is in no window, but for single frames with a stray or repeated stamp."""
        found = []
        for each in self._sources.unread:
            start_s, end_s = (None if ns is None else ns / NS_PER_S for ns in (each.start_ns, each.end_ns))
            reason = f"{each.source if self.is_live else Path(each.source).name}: {each.reason}"
            for name in each.stations or [None]:
                found.append(NotJudged(name, start_s, end_s, each.frames, reason, bars_pass=True))
        for reason, counts in (
            ("frames that came late, or were stamped behind the others'", self.aligner.late_frames),
            ("frames that were stamped ahead of the others'", self.aligner.early_frames),
        ):
            for column, spans in counts.spans.items():
                found += [NotJudged(self.stations[column], *span, None, reason, False) for span in spans]
        return found

    def _left_out(self) -> dict[str, Mapping[str, int]]:
        return {
            "Frames that were late, or stamped behind the others', were left out": self.aligner.late_frames,
            "Frames stamped ahead of the other PMUs' were left out": self.aligner.early_frames,
            "Single frames with a stray timestamp were set aside": self.aligner.stray_frames,
            "Frames with the instant of an earlier one were left out": self.aligner.duplicate_frames,
        }

    def _all_windows(self) -> Iterator[Window]:
        unheard = set(self.stations)
        for blocks in self._batches:
            for station in (each for block in blocks if unheard for each in block.stations):
                if station.name in unheard:
                    unheard.remove(station.name)
                    self.voltages[station.name] = voltage_choice(station, self._channel).description
            self.stamps.add(*blocks)
            yield from self.aligner.add(*blocks)
        yield from self.aligner.finish()
