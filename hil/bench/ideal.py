"""The bench that needs no rig: a faultless source, and an emulated PMU in accelerated time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hil.bench.emulated import chosen_algorithm, emulated_pmu, identity
from hil.bench.interface import Bench, Mode, Playable, Setup, Uncertainty
from hil.bench.listening import DeviceTap
from hil.bench.signal import Floats
from hil.errors import InputError
from pmu_emulator.timing import NS_PER_S, Timeline, VirtualTime
from pmu_emulator.waveform_level.algorithm import Algorithm
from pmu_emulator.waveform_level.settings import WaveformLevelSettings

_EPOCH_S = 1_767_225_600  # 2026 begins; any fixed second makes a campaign repeatable
_RATED_VOLTAGE_V, _RATED_CURRENT_A = 70.0, 5.0


class IdealSource:
    """Plays any signal exactly, from the next whole second."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._signal: Playable | None = None
        self._origin_ns = 0

    def cannot_play(self, signal: Playable) -> str | None:
        return None

    def play(self, signal: Playable) -> int:
        self._signal, self._origin_ns = signal, -(-self._timeline.now_ns() // NS_PER_S) * NS_PER_S
        return self._origin_ns

    def stop(self) -> None:
        self._signal = None

    def waveform(self, origin_ns: int, time_s: Floats) -> Floats:
        if self._signal is None:
            return np.zeros((len(time_s), 6))
        return self._signal.waveform(time_s + (origin_ns - self._origin_ns) // NS_PER_S)


@dataclass(frozen=True)
class IdealBench:
    """A recipe, which a worker process can take and open for itself."""

    mode: Mode
    settings: WaveformLevelSettings = field(default_factory=WaveformLevelSettings)
    folder: Path | None = None  # where the settings' algorithm is looked for
    algorithm: Algorithm | None = None

    def setup(self) -> Setup:
        return Setup(
            "Ideal virtual source",
            "pps",
            Uncertainty(),
            _RATED_VOLTAGE_V,
            _RATED_CURRENT_A,
            modelled_time=True,
            device=identity(self.settings, self.folder, self.algorithm),
        )

    @contextmanager
    def open(self, setup: Setup, start_s: int = 0) -> Iterator[Bench]:
        """The PMU is switched on `start_s` into the campaign, which also seeds its noise."""
        algorithm = chosen_algorithm(self.settings, self.folder, self.algorithm)
        if self.settings.algorithm and identity(self.settings, self.folder, algorithm) != setup.device:
            raise InputError(
                f"algorithm {self.settings.algorithm!r}: its file has changed since the campaign began"
            )
        timeline = VirtualTime((_EPOCH_S + start_s) * NS_PER_S)
        source = IdealSource(timeline)
        pmu = emulated_pmu(
            self.settings,
            self.mode,
            source.waveform,
            timeline.now_ns(),
            rated_voltage_v=setup.rated_voltage_v,
            rated_current_a=setup.rated_current_a,
            algorithm=algorithm,
        )
        yield Bench(
            setup,
            source,
            DeviceTap(pmu, timeline),
            lambda connected: pmu.set_antenna(connected, timeline.now_ns()),
            set_leap_second=pmu.set_leap_second,
        )
