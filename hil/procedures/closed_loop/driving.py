"""Changes to a scenario that is being served, and the truth of what it has sent."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np

from hil.errors import InputError
from hil.parsing.toml import parse_model
from hil.scenario.emulation import Emulation
from hil.scenario.model import SOURCE_KEYS, ChangeableKeys
from pmu_emulator.c37118 import CodecError, encode
from pmu_emulator.phasor_level.meter import TrueFrames
from pmu_emulator.phasor_level.schedule import Change
from pmu_emulator.phasor_level.settings import ChannelName, Dropout, FrequencyStep
from pmu_emulator.phasor_level.signal import Phasors
from pmu_emulator.phasor_level.wire import pmu_config
from pmu_emulator.serving.base import BaseServer
from pmu_emulator.serving.outlet import Outlet
from pmu_emulator.timing import NS_PER_S

if TYPE_CHECKING:
    import pandas as pd

_CHANNELS: tuple[str, ...] = get_args(ChannelName)
_TRUTH_A_PAUSE_S = 30  # so that a long table holds no frame up
_MOST_NAMED = 12


class Controls:
    """Everything is checked before anything is changed, so a refused call leaves the streams as they were."""

    def __init__(self, world: Emulation, server: BaseServer, outlets: Sequence[Outlet]) -> None:
        self._world, self._server, self._outlets = world, server, outlets
        self._ended_s: list[float] | None = None  # how far each stream came

    def column_of(self, station: str) -> int:
        stations = self._world.stations
        if station not in stations:
            close = get_close_matches(str(station).upper(), stations, n=1)
            known = ", ".join(stations[:_MOST_NAMED]) + (", ..." if len(stations) > _MOST_NAMED else "")
            hint = f"did you mean {close[0]!r}? " if close else ""
            raise InputError(f"no PMU has the station {station!r}; {hint}There are {known}")
        return stations.index(station)

    def stream_of(self, column: int) -> int:
        return 0 if self._world.one_stream else column

    def reached_s(self, stream: int | None = None) -> float:
        """How far a stream has been sent; by default, the furthest."""
        with self._server.paused():
            if self._ended_s is not None:
                return max(self._ended_s) if stream is None else self._ended_s[stream]
            outlets = self._outlets if stream is None else [self._outlets[stream]]
            reached_s = (self._server.reached_ns(outlets) - self._world.start_ns) / NS_PER_S
            return min(max(reached_s, 0.0), self._world.duration_s or np.inf)

    def end(self) -> None:
        self._ended_s = [self.reached_s(stream) for stream in range(len(self._outlets))]

    def set_keys(self, column: int, keys: Mapping[str, Any]) -> float:
        where = f"PMU {self._world.stations[column]}"
        given = parse_model(_plain(keys), ChangeableKeys, where).given()
        if not given:
            raise InputError(f"{where}: give at least one key to change")
        for key in given:
            if cause := self._why_fixed(key):
                raise InputError(f"{where}: {key}: {cause}")
        return self._change(column, given, adds=False)

    def add_dropout(self, column: int, kind: str, duration_s: float) -> float:
        keys = _plain({"kind": kind, "start_s": 0, "duration_s": duration_s})
        dropout = parse_model(keys, Dropout, f"PMU {self._world.stations[column]}: dropout")
        return self._change(column, {"dropouts": (dropout,)}, adds=True)

    def set_frequency(self, hz: float, ramp_hz_s: float | None) -> float:
        step = parse_model(
            _plain({"at_s": 0, "hz": hz, "ramp_hz_s": ramp_hz_s}), FrequencyStep, "set_frequency"
        )
        with self._from_the_next_frame(range(len(self._outlets))) as at_s:
            self._world.frequency.add(step.model_copy(update={"at_s": at_s}))
        return at_s

    def truth(self, column: int) -> pd.DataFrame:
        import pandas as pd

        meter, end_s = self._world.meters[column], self.reached_s(self.stream_of(column))
        blocks: list[TrueFrames] = []
        for first_s in np.arange(0, end_s, _TRUTH_A_PAUSE_S).tolist():
            with self._server.paused():
                blocks += meter.truth(first_s, min(first_s + _TRUTH_A_PAUSE_S, end_s))
        tables = [_columns(block) for block in blocks or [_NO_FRAMES]]
        return pd.DataFrame({name: np.concatenate([each[name] for each in tables]) for name in tables[0]})

    def _why_fixed(self, key: str) -> str | None:
        if key in ("station", "idcode"):
            return "cannot change while the PMU is served"
        if key in SOURCE_KEYS and self._world.scenario.grid is not None:
            return "is for a scenario without a grid; here the power flow gives it"
        if key == "rate" and self._world.one_stream:
            return "cannot change in one stream"
        return None

    def _change(self, column: int, keys: Mapping[str, Any], *, adds: bool) -> float:
        with self._from_the_next_frame([self.stream_of(column)]) as at_s:
            if self._world.one_stream and keys.keys() & {"channels", "number_format", "analogs", "digitals"}:
                self._check_room(column, keys, at_s)
            self._world.schedules[column].add(Change(at_s, keys, adds, planned=False))
        return at_s

    def _check_room(self, column: int, keys: Mapping[str, Any], at_s: float) -> None:
        world = self._world
        pmus = [meter.configuration_at(at_s).pmus[0] for meter in world.meters]
        pmus[column] = pmu_config(
            world.schedules[column].at(at_s).model_copy(update=keys), world.signals[column]
        )
        try:
            encode(replace(world.streams[0].configuration, pmus=tuple(pmus)))
        except CodecError as error:
            raise InputError(f"PMU {world.stations[column]}: that does not fit the stream: {error}") from None

    @contextmanager
    def _from_the_next_frame(self, streams: Sequence[int]) -> Iterator[float]:
        devices = {self._outlets[stream]: self._world.streams[stream] for stream in streams}
        with self._server.paused():
            if self._ended_s is not None or all(outlet.closed for outlet in devices):
                raise InputError("the serving has ended, so nothing can be changed")
            at_ns = self._server.reached_ns(list(devices))
            yield max((at_ns - self._world.start_ns) / NS_PER_S, 0.0)
            self._server.rewind(devices, at_ns)


class ServedPmu:
    """One PMU of a scenario that is being served.

    Attributes:
        station: Its name.
        url: The SOURCE that carries it.
    """

    def __init__(self, controls: Controls, column: int, station: str, url: str) -> None:
        self._controls, self._column = controls, column
        self.station, self.url = station, url

    def set(self, **keys: Any) -> float:
        """Change keys of the PMU's `[[pmu]]` table, from the next frame on.

        Args:
            **keys: Any of its terminal, clock, sensor, link or wire keys. A list such as `time_faults`
                replaces the former one, and its times count from now.

        Returns:
            When the change takes effect, in seconds since the scenario's start.

        Raises:
            InputError: A key or a value is wrong, and nothing was changed; or the serving has ended.
        """
        return self._controls.set_keys(self._column, keys)

    def dropout(self, kind: Literal["gps", "frames", "link"], duration_s: float) -> float:
        """Begin a dropout now, besides those that are planned.

        Args:
            kind: "gps" loses the time source, "frames" sends nothing, and "link" cuts the connection.
            duration_s: How long it lasts, in the scenario's time.

        Returns:
            When it begins, in seconds since the scenario's start.

        Raises:
            InputError: An argument is wrong, or the serving has ended.
        """
        return self._controls.add_dropout(self._column, kind, duration_s)


_NO_FRAMES = TrueFrames(
    np.empty(0),
    np.empty(0, np.int64),
    np.empty(0),
    Phasors(*np.empty((2, 0), np.complex128), *np.empty((2, 0))),
)


def _columns(frames: TrueFrames) -> dict[str, Any]:
    true = frames.phasors
    return {
        "time_ns": frames.stamp_ns,
        "time_s": frames.time_s,
        "volts": np.abs(true.volts),
        "amperes": np.abs(true.amperes),
        "angle_deg": np.angle(true.volts, deg=True),
        "frequency_hz": true.frequency_hz,
        "rocof_hz_s": true.rocof_hz_s,
        "clock_error_us": 1e6 * frames.clock_error_s,
        **dict(zip(_CHANNELS, true.channels(_CHANNELS).T, strict=True)),
    }


def _plain(value: Any) -> Any:
    """Without numpy's types, which a test often has in hand."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
