"""One flow's bytes in the order in which they were sent, each once."""

from heapq import heappop, heappush

import numpy as np

from hil.sources.captures.flows import Chunk, Flow
from hil.sources.captures.network import SYN, Segments
from hil.sources.captures.packets import NO_TIME, Fields, Indexes

_SEQUENCE_SPACE = 1 << 32
_MAX_WINDOW = 1 << 24  # a segment further off than this is of a new connection whose SYN was not captured
_REASSEMBLY_TIMEOUT_NS = 30 * 10**9  # for a retransmission to fill a hole
_REMEMBERED_BYTES = 16 << 10  # an older retransmission at the start of a file is read again, as duplicates
_BOOKKEEPING_BYTES = 150  # what holding a segment costs besides its payload


class Payloads:
    """A UDP flow's datagrams as they came."""

    def __init__(self, flow: Flow) -> None:
        self.flow = flow
        self.held_bytes = 0
        self._chunks: list[Chunk] = []
        self._runs: list[tuple[bytes, Indexes, Indexes]] = []  # packets' payloads, sizes and times
        self._after_gap = False
        self._latest = b""  # the end of what has been handed on
        self.is_in_a_new_file = False  # and has brought no new bytes there yet

    def add(self, segments: Segments, rows: Indexes) -> None:
        buffer, starts, ends = segments.buffer, segments.starts[rows], segments.ends[rows]
        sizes = ends - starts
        if len(rows) > 1 and sizes.min() == sizes.max() > 0:  # a frame a packet, as most PMUs send
            data = Fields(buffer).rows(starts, int(sizes[0])).tobytes()
        else:
            data = b"".join([buffer[a:b] for a, b in zip(starts.tolist(), ends.tolist(), strict=True)])
        self._runs.append((data, sizes, segments.time_ns[rows]))

    def give_up(self, now_ns: int | None = None, acknowledged: int | None = None) -> None:
        """Stop waiting for missing bytes: for all of them, or those that cannot come any more."""

    def take(self) -> list[Chunk]:
        self._close_chunk()
        chunks, self._chunks = self._chunks, []
        return chunks

    def _close_chunk(self) -> None:
        if not self._runs:
            return
        data, sizes, times = zip(*self._runs, strict=True)
        ends, time_ns = np.concatenate(sizes).cumsum(), np.concatenate(times)
        is_timed = NO_TIME not in time_ns
        self._chunks.append(
            Chunk(self.flow, b"".join(data), ends, time_ns if is_timed else None, self._after_gap)
        )
        self._latest = (self._latest + self._chunks[-1].data[-_REMEMBERED_BYTES:])[-_REMEMBERED_BYTES:]
        self._runs, self._after_gap, self.is_in_a_new_file = [], False, False


class TcpPayloads(Payloads):
    def __init__(self, flow: Flow) -> None:
        super().__init__(flow)
        self._next: int | None = None  # the sequence number that is due, counted on past 2^32
        self._early: list[tuple[int, int, bytes]] = []  # a heap of (sequence number, time, payload)

    def add(self, segments: Segments, rows: Indexes) -> None:
        sequence, is_syn = segments.sequence[rows], segments.flags[rows] & SYN != 0
        after = (sequence + segments.ends[rows] - segments.starts[rows]) % _SEQUENCE_SPACE
        # Runs in which each segment follows the last are nearly all there is, and are taken whole.
        breaks = np.flatnonzero((sequence[1:] != after[:-1]) | is_syn[1:] | is_syn[:-1]) + 1
        for first, last in zip([0, *breaks.tolist()], [*breaks.tolist(), len(rows)], strict=True):
            while first < last and (self._early or is_syn[first] or self._ahead(int(sequence[first])) != 0):
                self._add_one(segments, int(rows[first]))
                first += 1
            if first < last:
                super().add(segments, rows[first:last])
                self._next = int(after[last - 1])

    def give_up(self, now_ns: int | None = None, acknowledged: int | None = None) -> None:
        while self._early:
            sequence, time_ns, _ = self._early[0]
            assert self._next is not None
            # What the receiver has acknowledged will not be sent again: the capture missed it.
            missed = acknowledged is not None and (acknowledged - sequence) % _SEQUENCE_SPACE < _MAX_WINDOW
            if not (missed or now_ns is None or now_ns - time_ns > _REASSEMBLY_TIMEOUT_NS):
                return
            self._jump_to(sequence)
            self._release(time_ns)

    def _ahead(self, sequence: int) -> int | None:
        if self._next is None:
            return None
        return (sequence - self._next + _SEQUENCE_SPACE // 2) % _SEQUENCE_SPACE - _SEQUENCE_SPACE // 2

    def _add_one(self, segments: Segments, row: int) -> None:
        is_syn = bool(segments.flags[row] & SYN)
        sequence, time_ns = int(segments.sequence[row]) + is_syn, int(segments.time_ns[row])
        ahead = self._ahead(sequence)
        payload = segments.buffer[segments.starts[row] : segments.ends[row]]
        if (
            ahead is None
            or abs(ahead) > _MAX_WINDOW
            or (is_syn and ahead)
            or self._begins_anew(ahead, payload)
        ):
            self.give_up()
            self._jump_to(sequence)
            ahead = 0
        assert self._next is not None
        heappush(self._early, (self._next + ahead, time_ns, payload))
        self.held_bytes += len(payload) + _BOOKKEEPING_BYTES
        self._release(time_ns)

    def _begins_anew(self, ahead: int, payload: bytes) -> bool:
        """Separate captures may number one flow's bytes alike, which must not pass for retransmission."""
        if not self.is_in_a_new_file or self._runs or ahead >= 0 or len(payload) < 2:  # one is a keep-alive
            return False
        return -ahead > len(self._latest) or not self._latest[ahead:].startswith(payload[:-ahead])

    def _release(self, now_ns: int) -> None:
        """Hand on the held segments that are due. A reader gets none before those ahead of it."""
        assert self._next is not None
        while self._early and self._early[0][0] <= self._next:
            sequence, time_ns, payload = heappop(self._early)
            self.held_bytes -= len(payload) + _BOOKKEEPING_BYTES
            if fresh := payload[self._next - sequence :]:
                now_ns = max(now_ns, time_ns)
                self._runs.append((fresh, np.array([len(fresh)]), np.array([now_ns])))
                self._next += len(fresh)

    def _jump_to(self, sequence: int) -> None:
        self._close_chunk()
        self._after_gap = self._next is not None
        self._next = sequence
