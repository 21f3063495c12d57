"""A scenario file as a source: the capture that a client of its PMUs would make, as fast as it is read."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hil.scenario.emulation import Emulation
from hil.scenario.files import load_scenario
from hil.sources.captures import Chunk, Flow
from hil.sources.reading.capture_source import CaptureSource
from hil.sources.reading.part import DeviceBytes
from pmu_emulator.c37118 import Configuration, Stamp, encode
from pmu_emulator.device import LONGEST_DELAY_NS, Frames, Output, Reconfigured
from pmu_emulator.timing import NS_PER_S

_STEP_BYTES = 2**20
_LONGEST_STEP_S = 60


class ScenarioSource(CaptureSource):
    """`duration_s` can shorten the scenario. Arrival times are the true times of departure."""

    def _wires(self, duration_s: float | None) -> Iterator[DeviceBytes]:
        (path,) = self.paths
        world = Emulation(load_scenario(path))
        world.duration_s = length_s = min(duration_s or np.inf, world.scenario.duration_s)
        streams, start_ns = world.streams, world.start_ns
        self._warnings += [
            f"{path} is a scenario: its PMUs are emulated, with seed {world.seed}.",
            *world.notes,
        ]
        if duration_s is not None and duration_s > length_s:
            self._warnings.append(f"It ends at its duration_s, {length_s:g} s.")
        for number, stream in enumerate(streams):
            yield from _captured(number, [Reconfigured(start_ns, stream.configuration)])
        bytes_a_second = sum(each.configuration.frame_bytes * each.configuration.rate for each in streams)
        step_ns = int(np.clip(_STEP_BYTES / bytes_a_second, 1, _LONGEST_STEP_S)) * NS_PER_S
        end_ns = start_ns + round(length_s * NS_PER_S)
        for until_ns in (*range(start_ns + step_ns, end_ns, step_ns), end_ns + LONGEST_DELAY_NS):
            self.progress = min(1.0, (until_ns - start_ns) / (end_ns - start_ns))
            for number, stream in enumerate(streams):
                yield from _captured(number, stream.advance(until_ns))


def _captured(device: int, outputs: Sequence[Output]) -> Iterator[DeviceBytes]:
    """A cut link leaves a gap."""
    for output in outputs:
        if isinstance(output, Reconfigured):
            output = Frames([output.at_ns], [_announced(output.configuration, output.at_ns)])
        if isinstance(output, Frames):
            ends = np.cumsum([len(frame) for frame in output.frames])
            chunk = Chunk(
                Flow.synthetic(device), b"".join(output.frames), ends, np.array(output.send_ns, np.int64)
            )
            yield DeviceBytes(device, chunk)


def _announced(configuration: Configuration, at_ns: int) -> bytes:
    return encode(replace(configuration, stamp=Stamp.at(at_ns, configuration.time_base)))
