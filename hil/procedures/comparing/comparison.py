"""Both sides' frames as they are read: held until both have moved on, then judged and forgotten."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from hil.procedures.comparing.matching import FURTHEST_SHIFT_NS
from hil.procedures.comparing.names import NameMap
from hil.procedures.comparing.pair import StationPair
from hil.procedures.comparing.pairing import pair_channels, paired_stations
from hil.procedures.comparing.stamps import RAGGED_NS, TimeSpan, is_near, span_of
from hil.procedures.comparing.timing import OutputTiming, Passage
from hil.procedures.comparing.track import END_OF_TIME, Mask, Times, Track, nearest
from hil.sources.streams.channels import StationNames
from hil.sources.streams.samples import Samples, Station
from pmu_emulator.timing import NS_PER_S

Item = TypeVar("Item")

BATCH_FRAMES = 200_000  # judging costs by the call, so this many are gathered first
_LIVE_BATCH_FRAMES_A_TRACK = 600
# Beyond this many held frames, a station that is this far behind the others is no longer waited for.
MOST_HELD_FRAMES, _PATIENCE_NS = 600_000, 30 * NS_PER_S
_CUT_NS = NS_PER_S // 2  # when watching ends, an input's last frames may be missed and its output's not
_CLOCKS_DIFFER_MS = -20  # on one clock, an output is never seen this long before its input


class Comparison:
    """`together` says that both sides were watched for the same time, as in one capture.

    `has_holes` tells whether a station's recording is known to lack some of what was sent.
    """

    def __init__(
        self,
        names: NameMap,
        tve_limit: float | None,
        together: bool,
        live: bool,
        has_holes: Callable[[Station], bool],
    ) -> None:
        self._live, self._has_holes = live, has_holes
        self._naming = {True: StationNames(), False: StationNames()}
        self.names, self.together, self._tve_limit = names, together, tve_limit
        self.pairs: list[StationPair] = []
        self.ignored: set[str] = set()
        self.was_cut_short = False
        self.outputs: dict[int | None, OutputTiming] = defaultdict(OutputTiming)
        self._tracks: dict[tuple[bool, str, int | None], Track] = {}
        self._ended: set[bool] = set()
        self._settled_ns = self._new_frames = 0

    def tracks(self, is_sent: bool) -> list[Track]:
        return [track for track in self._tracks.values() if track.is_sent == is_sent]

    @property
    def strangers(self) -> list[Track]:
        """The received stations that no sent one is paired with."""
        known = {pair.received for pair in self.pairs}
        return [track for track in self.tracks(False) if track not in known]

    def span_of_side(self, is_sent: bool) -> TimeSpan:
        return span_of(self.tracks(is_sent), is_sent in self._ended)

    @property
    def span(self) -> TimeSpan:
        """What both sides share. An output that falls silent while it is watched does not end it."""
        sent, received = self.span_of_side(True), self.span_of_side(False)
        shared = sent.shared_with(received)
        if self.together and self._ended:
            return shared._replace(last_ns=max(shared.last_ns, sent.last_ns - self.lag_ns))
        return shared

    @property
    def lag_ns(self) -> int:
        """How far the output's end may fall short of the input's, with nothing lost."""
        delays_ns = [pair.account.delay_ns.most for pair in self.pairs]
        periods_ns = [round(track.period_ns) for track in self.tracks(False)]
        return RAGGED_NS + min(max([0, *delays_ns]), _PATIENCE_NS) + max([0, *periods_ns])

    @property
    def clocks_differ(self) -> bool:
        return any((pair.account.delay_ns.quantile_ms(0.05) or 0) < _CLOCKS_DIFFER_MS for pair in self.pairs)

    def add(self, samples: Samples, is_sent: bool, feed: int) -> None:
        station = samples.station
        key = (is_sent, station.name, station.carriage.stream if station.carriage else None)
        if (track := self._tracks.get(key)) is None:
            name = self.name_of(station, is_sent)
            if self.names.ignores(name):
                self.ignored.add(name)
                return
            track = self._tracks[key] = Track(name, station, is_sent, self._settled_ns, self.names.renamed)
            if is_sent:
                self.pairs.append(StationPair(track, self._tve_limit, self._may_have_missed))
        track.feeds.add(feed)
        track.add(samples)
        self._new_frames += len(samples)

    def name_of(self, station: Station, is_sent: bool) -> str:
        """A reader marks repeated names across both sides, and as they connect. Here the first asked for
        keeps its name within its side."""
        if station.carriage is None or not (self.together or self._live):
            return station.name
        pmu = station.carriage.pmu
        return self._naming[is_sent].unique(station.name, pmu.station or station.name, pmu.idcode)

    def _may_have_missed(self, track: Track, time_ns: Times) -> Mask:
        """One stream's silence is its own. When several all fall silent, the recording may have paused."""
        if not len(time_ns) or self._has_holes(track.station):
            return np.ones(len(time_ns), np.bool_)
        sent = self.tracks(True)
        is_silent = np.full(len(time_ns), len({each.stream or each.name for each in sent}) > 1)
        for each in sent:
            if len(held_ns := each.held.time_ns) and is_silent.any():
                is_silent &= ~is_near(held_ns[nearest(held_ns, time_ns)] - time_ns, each.period_ns)
        return is_silent

    def end(self, is_sent: bool) -> None:
        self._ended.add(is_sent)

    def settle(self) -> None:
        """Judge what is ready, if that is worth a turn. Once both sides have ended, judge all."""
        is_last = len(self._ended) == 2
        batch = _LIVE_BATCH_FRAMES_A_TRACK * len(self._tracks) if self._live else BATCH_FRAMES
        if self._new_frames < batch and not is_last:
            return
        self._new_frames = 0
        for track in self._in_turns(self._tracks.values()):
            track.gather()
        until_ns = END_OF_TIME if is_last else self._horizon_ns()
        if until_ns > self._settled_ns:
            self._pair()
            self._judge(until_ns)

    def _in_turns(self, items: Iterable[Item]) -> Iterator[Item]:
        """A thread that computes all but stops one that reads sockets, so it rests as long as it works."""
        for item in items:
            began_s = time.thread_time()
            yield item
            if self._live and len(self._ended) < 2:
                time.sleep(time.thread_time() - began_s)

    def _horizon_ns(self) -> int:
        going = [track.reached_ns for track in self._tracks.values() if track.is_sent not in self._ended]
        has_both = all(self.tracks(side) or side in self._ended for side in (True, False))
        horizon_ns = min(going) - FURTHEST_SHIFT_NS if going and has_both else 0
        if going and sum(len(track.held) for track in self._tracks.values()) > MOST_HELD_FRAMES:
            return max(horizon_ns, sorted(going)[len(going) // 2] - _PATIENCE_NS)
        return horizon_ns

    def _pair(self) -> None:
        single = {pair.sent: pair for pair in self.pairs if pair.received is None}
        for sent, received, how in paired_stations(list(single), self.strangers, self.names):
            single[sent].received, single[sent].paired_by = received, how
        for pair in self._in_turns(self.pairs):
            got, known = pair.received, pair.channels
            if got and len(known.phasors) + len(known.scalars) < len(got.phasors) + len(got.scalars):
                pair.renamed += pair_channels(pair.sent, got, known, self.names)

    def _judge(self, until_ns: int) -> None:
        span, due = self.span, {}
        for track in self._tracks.values():
            track.settled_ns = until_ns
            if not track.is_sent:
                count = track.held.before(until_ns)
                due[track], track.held = track.held[:count], track.held[count:]
        self._settled_ns = until_ns
        watched = self._watched()
        frames: dict[tuple[int | None, bytes], list[Passage]] = defaultdict(list)
        for pair in self._in_turns(self.pairs):
            if pair.received and (passage := pair.judge(due[pair.received], span, watched[pair.sent])):
                frames[pair.received.stream, passage.left_ns.tobytes()].append(passage)
        for (stream, _), passages in frames.items():
            self.outputs[stream].add(passages)
        span = self.span  # the delays may have moved its end
        for pair in self._in_turns(self.pairs):
            pair.count_sent(until_ns - round(pair.sent.period_ns), span)

    def _watched(self) -> dict[Track, TimeSpan]:
        """For each sent station, when its frames would have been seen: while its file or connection ran."""
        sent, has_ended = self.tracks(True), True in self._ended
        spans = {
            feeds: span_of([track for track in sent if track.feeds & feeds], has_ended)
            for feeds in {frozenset(track.feeds) for track in sent}
        }
        output_ns, watched = self.span_of_side(False).last_ns, {}
        for track in sent:
            first_ns, last_ns = spans[frozenset(track.feeds)]
            if self.together and output_ns > track.last_ns + _CUT_NS:
                last_ns = END_OF_TIME
            watched[track] = TimeSpan(min(first_ns, track.first_ns), max(last_ns, track.last_ns))
        return watched
