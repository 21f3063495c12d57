"""A stream whose frames are not known ahead: they are handed over, and leave at once."""

from collections.abc import Sequence
from functools import partial

from pmu_emulator.c37118 import Configuration
from pmu_emulator.device import Frames, LinkDown, Output
from pmu_emulator.phasor_level.overlay import StreamOverlay
from pmu_emulator.serving.server import Server
from pmu_emulator.serving.transports import Transport


class PushedStream:
    """The pushing thread writes to the sockets itself, since waking the serving thread can take 5 ms.

    Faults need the time between pushes. It is that of the last push, carried on by the wall clock.
    """

    def __init__(
        self,
        server: Server,
        configuration: Configuration,
        transport: Transport,
        header: str,
        overlay: StreamOverlay | None = None,
    ) -> None:
        self.configuration, self.header = configuration, header
        self._server, self._overlay = server, overlay
        self._ahead_ns: int | None = None  # the stream's time less the server's
        self._next_look_ns: int | None = None
        self.outlet = server.add(self, transport)

    @property
    def is_delaying(self) -> bool:
        """A fault holds back frames that a client waits for."""
        return bool(self.outlet.listeners) and self._overlay is not None and self._overlay.has_frames

    def advance(self, until_ns: int) -> Sequence[Output]:
        return ()

    def push(self, configuration: Configuration, frames: Sequence[bytes], at_ns: int) -> None:
        """From any thread."""
        with self._server.paused():
            if self._overlay is None:
                if (
                    configuration is not self.outlet.configuration
                    and configuration != self.outlet.configuration
                ):
                    self.outlet.reconfigure(configuration)
                for frame in frames:
                    self.outlet.send(frame)
            else:
                now_ns = self._server.timeline.now_ns()
                ahead_ns = at_ns - now_ns
                self._ahead_ns = ahead_ns if self._ahead_ns is None else max(self._ahead_ns, ahead_ns)
                self._overlay.put(configuration, [now_ns + self._ahead_ns] * len(frames), frames)
                self._send_due()
            if self.outlet.unsent_bytes:
                self._server.wake()

    def _send_due(self) -> None:
        assert self._overlay is not None and self._ahead_ns is not None
        now_ns = self._server.timeline.now_ns()
        for output in self._overlay.take(now_ns + self._ahead_ns + 1):
            if isinstance(output, Frames):
                for frame in output.frames:
                    self.outlet.send(frame)
            elif isinstance(output, LinkDown):
                self.outlet.set_link(False)
                self._server.call_at(output.end_ns - self._ahead_ns, partial(self.outlet.set_link, True))
            else:
                self.outlet.reconfigure(output.configuration)
        if (next_ns := self._overlay.next_ns) is not None:
            look_ns = next_ns - self._ahead_ns
            if self._next_look_ns is None or not now_ns < self._next_look_ns <= look_ns:
                self._next_look_ns = look_ns
                self._server.call_at(look_ns, self._send_due)
