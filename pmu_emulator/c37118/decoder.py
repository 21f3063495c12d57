"""Bytes in, events out."""

from pmu_emulator.c37118 import fragments
from pmu_emulator.c37118.checksum import SEED
from pmu_emulator.c37118.config_reader import read_configuration
from pmu_emulator.c37118.envelope import HEAD, PREFIX_BYTES, VERSION_2024, VERSIONS, FrameType, read_head
from pmu_emulator.c37118.fragments import MAX_CONFIGURATION_BYTES, Fragments, continuation_index
from pmu_emulator.c37118.frame_reader import FrameReader
from pmu_emulator.c37118.frames import (
    CodecError,
    Command,
    Configuration,
    Discarded,
    Event,
    Frame,
    Header,
    UnknownData,
)
from pmu_emulator.c37118.layout import FrameLayout
from pmu_emulator.c37118.receive_buffer import ReceiveBuffer
from pmu_emulator.c37118.text import read_text

# What one decoder remembers, so that a peer cannot fill memory with configurations.
MAX_STREAMS = 4096
MAX_TOTAL_WEIGHT = 8 << 20  # about 100,000 channels

_UNSUPPORTED = "the stream is IEEE C37.118.2-2024 (version 3), which is not supported; use 2005 or 2011"


class Decoder:
    """Decodes one direction of a connection. No input makes it raise: damage becomes `Discarded`.

    Data frames are read with the latest CFG-2 or CFG-3 of their IDCODE.

    Args:
        configuration: A stored one, for data frames that come without theirs.
    """

    def __init__(self, configuration: Configuration | None = None) -> None:
        self._layouts: dict[int, FrameLayout] = {}  # by IDCODE, the longest unchanged first
        self._readers: dict[bytes, FrameReader] = {}  # by the prefix of their data frames
        self._total_weight = 0
        self._unbuffered_bytes = 0
        self._fragments = Fragments()
        self._buffer = ReceiveBuffer(self._readers, self._is_fragment)
        if configuration is not None:
            self.configure(configuration)

    @property
    def position(self) -> int:
        """How many bytes have been fed."""
        return self._buffer.end + self._unbuffered_bytes

    @property
    def pending_bytes(self) -> int:
        """Bytes that no event has covered yet: part of a frame, or garbage that has not ended."""
        return self._buffer.end - self._buffer.taken

    def configure(self, configuration: Configuration) -> None:
        """Read an IDCODE's data frames with a stored configuration, until the stream brings another.

        Args:
            configuration: The one to use.
        """
        known = self._layouts.get(configuration.idcode)
        if known and known.configuration == configuration:
            return
        layout = FrameLayout(configuration)
        readers = {layout.prefix(version): FrameReader(layout, version) for version in VERSIONS}
        self._forget(configuration.idcode)
        self._layouts[configuration.idcode] = layout
        self._readers.update(readers)
        self._total_weight += _weight(configuration)
        while len(self._layouts) > MAX_STREAMS or (
            self._total_weight > MAX_TOTAL_WEIGHT and len(self._layouts) > 1
        ):
            self._forget(next(iter(self._layouts)))

    def feed(self, data: bytes | bytearray | memoryview) -> list[Event]:
        """Take in the stream's next bytes.

        Args:
            data: The bytes, cut anywhere.

        Returns:
            The events that they complete. Consecutive data frames come as one block.
        """
        buffer = self._buffer
        if buffer.taken == buffer.end and type(data) is bytes:
            # A live stream nearly always brings exactly one data frame.
            reader = self._readers.get(data[:PREFIX_BYTES])
            if reader and (size := len(data)) == reader.frame_bytes and not reader.crc(data, SEED):
                before, read = self._unbuffered_bytes, reader.read
                self._unbuffered_bytes = before + size
                return [read(data, buffer.end + before)]
        buffer.add(data)
        return self._events(final=False)

    def flush(self) -> list[Event]:
        """Say that the input breaks here. Configurations are kept.

        Returns:
            The events for the bytes that were pending.
        """
        return self._events(final=True) if self.pending_bytes else []

    def _events(self, *, final: bool) -> list[Event]:
        events: list[Event] = []
        while (found := self._buffer.take(final=final)) is not None:
            if isinstance(found, Discarded):
                events.append(found)
            elif reader := self._readers.get(found[:PREFIX_BYTES]):
                events.append(reader.read_many(found, self.position - self.pending_bytes - len(found)))
            elif found[1] & 0xF == VERSION_2024:
                events.append(Discarded("unsupported", len(found), 1, _UNSUPPORTED))
            elif self._is_cfg3(found) and continuation_index(found) != fragments.WHOLE:
                events += self._fragment(found)
            else:
                events.append(self._whole(found))
        return events

    def _whole(self, frame: bytes) -> Event:
        kind, version, idcode, stamp = read_head(frame)
        body = frame[HEAD.size : -2]
        if kind == FrameType.DATA:
            return UnknownData(idcode, frame)
        if kind == FrameType.HEADER:
            return Header(idcode, read_text(body), version, stamp)
        if kind == FrameType.COMMAND:
            if len(body) < 2:
                return Discarded("malformed", len(frame), 1, "a command frame holds no command")
            return Command(idcode, int.from_bytes(body[:2]), body[2:], version, stamp)
        try:
            return self._configuration(frame, body[2:] if kind == FrameType.CFG3 else body)
        except CodecError as error:
            return _bad_configuration(len(frame), str(error))

    def _configuration(self, frame: bytes, body: bytes) -> Configuration:
        kind, version, idcode, stamp = read_head(frame)
        level = 1 if kind == FrameType.CFG1 else 2 if kind == FrameType.CFG2 else 3
        configuration = read_configuration(body, level, version, idcode, stamp)
        if level > 1:  # CFG-1 lists what the device could send, not what it does
            self.configure(configuration)
        return configuration

    def _fragment(self, frame: bytes) -> list[Event]:
        index, held = continuation_index(frame), self._fragments
        if index == fragments.FIRST:
            self._fragments = Fragments()
            self._fragments.add(frame)
            return [_bad_configuration(held.size, "its last fragment never came")] if held.size else []
        try:
            if not held.continued_by(frame):
                raise CodecError("a fragment is missing")
            if held.size + len(frame) > MAX_CONFIGURATION_BYTES:
                raise CodecError(f"it is larger than the limit of {MAX_CONFIGURATION_BYTES >> 20} MiB")
        except CodecError as error:
            self._fragments = Fragments()
            return [_bad_configuration(held.size + len(frame), str(error))]
        held.add(frame)
        if index != fragments.LAST:
            return []
        self._fragments = Fragments()
        try:
            return [self._configuration(frame, held.body())]
        except CodecError as error:
            return [_bad_configuration(held.size, str(error))]

    def _is_fragment(self, head: bytes) -> bool:
        """Fragments may have no checksum of their own; they are verified once all are in."""
        return self._is_cfg3(head) and (
            continuation_index(head) == fragments.FIRST or self._fragments.continued_by(head)
        )

    @staticmethod
    def _is_cfg3(head: bytes) -> bool:
        return head[1] >> 4 == FrameType.CFG3 and head[1] & 0xF in VERSIONS

    def _forget(self, idcode: int) -> None:
        if layout := self._layouts.pop(idcode, None):
            self._total_weight -= _weight(layout.configuration)
            for version in VERSIONS:
                del self._readers[layout.prefix(version)]


def _weight(configuration: Configuration) -> int:
    """A measure of the memory that a configuration takes."""
    names = []
    for pmu in configuration.pmus:
        names += [pmu.station, *(each.name for each in pmu.phasors), *(each.name for each in pmu.analogs)]
        names += [name for word in pmu.digitals for name in word.names]
    return sum(64 + len(name) for name in names) + 512 * len(configuration.pmus)


def _bad_configuration(size: int, cause: str) -> Discarded:
    return Discarded("malformed", size, 1, f"a configuration frame cannot be used: {cause}")


def decode(data: bytes, configuration: Configuration | None = None) -> list[Frame]:
    """Decode bytes that hold whole frames and nothing else.

    Args:
        data: The bytes.
        configuration: A stored one, for data frames that come without theirs.

    Returns:
        The frames. Consecutive data frames come as one block.

    Raises:
        CodecError: A frame is damaged or incomplete, or has no configuration.
    """
    decoder = Decoder(configuration)
    frames: list[Frame] = []
    for event in decoder.feed(data) + decoder.flush():
        if isinstance(event, Discarded):
            raise CodecError(event.detail)
        if isinstance(event, UnknownData):
            raise CodecError(f"no configuration describes the data frames of IDCODE {event.idcode}")
        frames.append(event)
    if decoder._fragments.size:
        raise CodecError("the last fragment of a CFG-3 is missing")
    return frames
