"""When a capture begins and ends, and whose traffic it holds, from its two ends alone."""

import zlib
from collections.abc import Generator, Hashable, Iterable, Iterator
from contextlib import closing, suppress
from itertools import chain, takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hil.errors import InputError
from hil.sources.captures import pcap, pcapng
from hil.sources.captures.network import Dissector, flow_of
from hil.sources.captures.packets import NO_TIME, CutShortError, DamagedFileError, Packets
from hil.sources.captures.reader import GZIP_MAGIC, CaptureReader, Kind, slabs_of_file
from hil.sources.captures.recognition import opens_like_a_frame
from pmu_emulator.c37118 import Configuration, DataBlock, Decoder, Header, UnknownData
from pmu_emulator.timing import NS_PER_S

_END_BYTES = 192 << 10  # three frames or packets of the largest size
_LONGEST_FILE_S = 366 * 86_400
_MOST_GUESSES = 50
_FRAMES_AT_AN_END = 5  # their median ignores two wild stamps
_PCAP_HEADER_BYTES = 24


class Extent(NamedTuple):
    first_ns: int
    last_ns: int
    senders: frozenset[Hashable]  # flows, and IDCODEs with their hosts


def extent_of(path: Path, kind: Kind) -> Extent | None:
    """None for a capture with no packets. Packets count by their arrival, raw frames by their stamps."""
    if kind in ("hex", "xml"):
        return _of_frames([b"".join(chunk.data for chunk in CaptureReader(str(path)).chunks(path))])
    head, tail, is_packed = _ends(path)
    if kind == "raw":
        return _of_frames([head, tail])
    batches = _packets(kind, head, [head])
    if tail:
        batches += (not is_packed and _last_packets(kind, head, tail, batches)) or _walked(path, kind, head)
    if not batches:
        return None
    times = np.concatenate([packets.time_ns for packets in batches])
    return Extent(int(times[0]), int(times[-1]), frozenset(chain.from_iterable(map(_senders, batches))))


def repeated_packets(
    former: tuple[Path, Kind], later: tuple[Path, Kind], since_ns: int, until_ns: int
) -> int:
    """How many packets the later capture begins with that the former ends with. Both hold that time."""
    end = [packet for packet in _digests(*former, since_ns) if packet[0] >= since_ns]
    with closing(_digests(*later, since_ns)) as packets:
        start = list(takewhile(lambda packet: packet[0] <= until_ns, packets))
    end = end[end.index(start[0]) :] if start and start[0] in end else []
    return len(end) if start[: len(end)] == end else 0


def _digests(path: Path, kind: Kind, since_ns: int) -> Generator[tuple[int, int]]:
    """Each packet's time and checksum, from the batch that reaches a time."""
    with closing(slabs_of_file(path)) as slabs, suppress(DamagedFileError):
        head = next(slabs)
        for packets in _batches(kind, head, chain([head], slabs)):
            if packets.time_ns.max() >= since_ns:
                places = zip(packets.starts.tolist(), packets.ends.tolist(), strict=True)
                sums = (zlib.crc32(packets.buffer[start:end]) for start, end in places)
                yield from zip(packets.time_ns.tolist(), sums, strict=True)


def _ends(path: Path) -> tuple[bytes, bytes, bool]:
    """The first and last bytes, and whether the file is gzipped. A short file is all head."""
    try:
        with path.open("rb") as file:
            head = file.read(2 * _END_BYTES + 1)
            if not head.startswith(GZIP_MAGIC):
                if len(head) <= 2 * _END_BYTES:
                    return head, b"", False
                file.seek(-_END_BYTES, 2)
                return head[:_END_BYTES], file.read(), False
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    head = tail = b""
    with closing(slabs_of_file(path)) as slabs, suppress(DamagedFileError):
        for slab in slabs:
            head, tail = head or slab[:_END_BYTES], (tail + slab)[-_END_BYTES:]
    return head, tail, True


def _batches(kind: Kind, head: bytes, slabs: Iterable[bytes]) -> Iterator[Packets]:
    with suppress(CutShortError):
        batches = pcap.read_pcap(head, slabs) if kind == "pcap" else pcapng.read_pcapng(slabs)
        yield from (packets for packets in batches if len(packets.starts))


def _packets(kind: Kind, head: bytes, slabs: Iterable[bytes]) -> list[Packets]:
    """Up to any damage."""
    found: list[Packets] = []
    with suppress(DamagedFileError):
        found.extend(_batches(kind, head, slabs))
    return found


def _walked(path: Path, kind: Kind, head: bytes) -> list[Packets]:
    """The last packets, by way of all the others."""
    last: list[Packets] = []
    with closing(slabs_of_file(path)) as slabs, suppress(DamagedFileError):
        for packets in _batches(kind, head, slabs):
            last = [packets]
    return last


def _last_packets(kind: Kind, head: bytes, tail: bytes, first: list[Packets]) -> list[Packets]:
    """Records have no mark, so guess where one starts: from the right place, all that follow make sense."""
    if not first or (first_ns := int(first[0].time_ns[0])) == NO_TIME:
        return []
    if kind == "pcap":
        order, header = pcap.MAGICS[head[:4]][0], head[:_PCAP_HEADER_BYTES]
        lowest, highest = first_ns // NS_PER_S, first_ns // NS_PER_S + _LONGEST_FILE_S
    else:
        order, header = pcapng.BYTE_ORDERS[head[8:12]], head[: int(first[0].starts[0]) - pcapng.PACKET_HEAD]
        lowest = highest = pcapng.PACKET
    words = np.ndarray(len(tail) - 3, f"{order}u4", tail, strides=(1,))
    for guess in np.flatnonzero((words >= lowest) & (words <= highest))[:_MOST_GUESSES].tolist():
        found = _packets(kind, head, [header + tail[guess:]])
        if found and found[-1].ends[-1] > len(found[-1].buffer) - _END_BYTES // 2:
            since_s = (found[-1].time_ns - first_ns) / NS_PER_S
            if len(since_s) > 1 and since_s.min() > -1 and since_s.max() < _LONGEST_FILE_S:
                return found
    return []


def _senders(packets: Packets) -> Iterator[Hashable]:
    segments = Dissector().segments(packets)
    spans = zip(segments.keys, segments.starts.tolist(), segments.ends.tolist(), strict=True)
    heads = {(key, segments.buffer[start : min(start + 6, end)]) for key, start, end in spans if end > start}
    for key, head in heads:
        yield key
        if opens_like_a_frame(head):
            yield flow_of(key).source[0], head[4:]


def _of_frames(ends: list[bytes]) -> Extent | None:
    stamps: list[list[int]] = []
    idcodes: set[Hashable] = set()
    for data in filter(None, ends):
        stamps.append([])
        for event in Decoder().feed(data):
            if isinstance(event, Configuration | Header):
                idcodes.add(event.idcode)
            elif isinstance(event, DataBlock | UnknownData):
                size = int.from_bytes(event.raw[2:4])
                stamps[-1] += [_rough_ns(event.raw[at : at + 14]) for at in range(0, len(event.raw), size)]
                idcodes.add(int.from_bytes(event.raw[4:6]))
    if not (stamps := list(filter(None, stamps))):
        return Extent(0, 0, frozenset(idcodes))  # configurations alone go before all data
    first, last = sorted(stamps[0][:_FRAMES_AT_AN_END]), sorted(stamps[-1][-_FRAMES_AT_AN_END:])
    return Extent(first[len(first) // 2], last[len(last) // 2], frozenset(idcodes))


def _rough_ns(head: bytes) -> int:
    """The time base may be in another file. Taking the largest keeps the order of the stamps."""
    return int.from_bytes(head[6:10]) * NS_PER_S + (int.from_bytes(head[11:14]) * NS_PER_S >> 24)
