"""Plays a replay buffer as devices for the servers."""

from binascii import crc_hqx
from collections.abc import Iterator, Sequence
from itertools import count, groupby

from hil.procedures.recording.packets.replay_buffer import BufferedFrame, RecordedStream, ReplayBuffer
from hil.scenario.faults import Faults
from pmu_emulator.c37118 import Configuration
from pmu_emulator.c37118.checksum import SEED
from pmu_emulator.device import Frames, Output, Reconfigured
from pmu_emulator.phasor_level.overlay import StreamOverlay
from pmu_emulator.timing import NS_PER_S

_SAME_EPOCH_S = 60


class Player:
    """Nothing is sent before `start`. But for faults, stamps only ever move by whole seconds."""

    def __init__(
        self, buffer: ReplayBuffer, *, loop: bool = False, now: bool = False, faults: Faults | None = None
    ) -> None:
        self._buffer, self._loop, self._now, self._faults = buffer, loop, now, faults
        self.devices = [
            RecordedDevice(track, faults.stream_overlay() if faults else None) for track in buffer.tracks
        ]

    def check_faults(self) -> list[str]:
        """Refuse faults that the recording never reaches. Returns notes."""
        if self._faults is None or self._loop:
            return []
        first = min(self._buffer.tracks, key=lambda track: track.first_at_ns)
        end_ns = first.stamp_ns(first.first_frame) % NS_PER_S + self._buffer.length_ns
        return self._faults.check_reached(end_ns / NS_PER_S + self._buffer.skipped_s)

    def start(self, earliest_ns: int) -> int | None:
        """Returns when the recording ends, unless it loops."""
        start_ns, tracks = earliest_ns, self._buffer.tracks
        epochs_ns = [track.stamp_ns(track.first_frame) - track.first_at_ns for track in tracks]
        shifts_s = [0] * len(tracks)
        if self._now:
            common_ns = epochs_ns[0]
            start_ns += (common_ns - earliest_ns) % NS_PER_S
            # Clocks that roughly agree keep their difference; it may be what the user studies.
            agreed_ns = [
                common_ns if abs(each - common_ns) < _SAME_EPOCH_S * NS_PER_S else each for each in epochs_ns
            ]
            shifts_s = [round((start_ns - epoch_ns) / NS_PER_S) for epoch_ns in agreed_ns]
        if self._faults:
            first = min(range(len(tracks)), key=lambda place: tracks[place].first_at_ns)
            at_ns = tracks[first].first_at_ns
            self._faults.origin.begin(epochs_ns[first] + at_ns + shifts_s[first] * NS_PER_S, start_ns + at_ns)
        for device, shift_s in zip(self.devices, shifts_s, strict=True):
            device.play(self._laps(device.track, start_ns, shift_s))
        return None if self._loop else start_ns + self._buffer.length_ns + 1

    def _laps(self, track: RecordedStream, start_ns: int, first_shift_s: int) -> Iterator[BufferedFrame]:
        loop_period_s, last_ns = self._buffer.loop_period_s, start_ns
        for lap in count() if self._loop else (0,):
            for entry in self._buffer.entries(track):
                shift_s = first_shift_s + lap * loop_period_s
                shift_s += -entry.skipped_s if self._now else lap * self._buffer.skipped_s
                last_ns = max(last_ns, start_ns + lap * loop_period_s * NS_PER_S + entry.at_ns)
                frame = _shifted(entry.frame, shift_s) if shift_s else entry.frame
                yield BufferedFrame(last_ns, entry.configuration, entry.skipped_s, frame)


def _shifted(frame: bytes, seconds: int) -> bytes:
    body = frame[:6] + ((int.from_bytes(frame[6:10]) + seconds) % 2**32).to_bytes(4) + frame[10:-2]
    return body + crc_hqx(body, SEED).to_bytes(2)


class RecordedDevice:
    def __init__(self, track: RecordedStream, overlay: StreamOverlay | None) -> None:
        self.track, self._overlay = track, overlay
        self._configuration = 0
        self.play(iter(()))

    @property
    def configuration(self) -> Configuration:
        return self.track.configurations[0]

    @property
    def header(self) -> str:
        return self.track.header or "A recording, replayed by pmu-hil."

    def play(self, frames: Iterator[BufferedFrame]) -> None:
        self._coming, self._next = frames, next(frames, None)

    def advance(self, until_ns: int) -> Sequence[Output]:
        # A clock that a fault puts far ahead sends a frame up to a period early.
        end_ns = until_ns + round(self.track.period_ns) if self._overlay else until_ns
        due = []
        while self._next is not None and self._next.at_ns < end_ns:
            due.append(self._next)
            self._next = next(self._coming, None)
        outputs: list[Output] = []
        for index, same in groupby(due, lambda entry: entry.configuration):
            send_ns, _, _, frames = zip(*same, strict=True)
            configuration = self.track.configurations[index]
            if self._overlay:
                self._overlay.put(configuration, send_ns, frames)
                continue
            if index != self._configuration:
                self._configuration = index
                outputs.append(Reconfigured(send_ns[0], configuration))
            outputs.append(Frames(send_ns, frames))
        return self._overlay.take(until_ns) if self._overlay else outputs
