"""Whether each PMU's timestamps hold against their arrival, the other PMUs' and the receiver's clock.

Phase angles show a clock's error only within one cycle. Errors of whole frames and seconds show here.
What a network or the receiver's own clock can explain never fails a PMU.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from hil.diagnosis.stamp_history import StampHistory
from hil.diagnosis.stamp_jumps import StampJump
from hil.sources.streams.samples import Samples

_FAR_AHEAD_S = 0.5  # more than an ordinary computer's clock is off, or than paths differ
_FAR_BEHIND_S = 0.9  # short of a whole second, which must show, and beyond most concentrators' wait
_PROMPT_S = 0.25  # a latency from 0 to this says that PMU and receiver keep one time
_LONGEST_WAIT_S = 5.0  # of a concentrator
_SAME_S = 0.1  # two paths' delays, or two measures of one step
_EARLY_S = 0.02  # a frame at 50 frames/s: a lead this small is in doubt if frames come before their stamps
_SAME_TIME_S = 3.0  # for events that are noted once a second
_RECEIVER_GAIN = 600e-6  # NTP slews a clock by 500 ppm at most
_OWN_GAIN = 100e-6  # against other PMUs, with the receiver's clock cancelled
_REPLAY_GAIN = 0.1  # no clock is this far off: the frames are not sent in real time
_MANY_STRAYS, _MANY_STRAYS_SHARE = 3, 1e-4
_LONGEST_CONVERTED_GAP_S = 3600  # `record` closes longer gaps when it makes up arrivals for raw frames
_MOST_JUMPS_TOLD = 4

StampStatus = Literal["stepped", "offset", "suspect"]


@dataclass(frozen=True)
class StampFinding:
    """Something wrong, or in doubt, about one station's timestamps.

    Attributes:
        status: "stepped" and "offset" fail; "suspect" is inconclusive.
        text: A clause in lower case, with the time and the size.
        start_s: When it began, in Unix seconds by the station's stamps.
        size_s: Positive where the stamps are ahead; 0 for stray stamps.
    """

    status: StampStatus
    text: str
    start_s: float
    size_s: float


class StampCheck:
    """Watches the timestamps of some stations, in flat memory.

    Args:
        stations: Their names. Blocks of any other station are ignored.
        ignore_host_clock: The receiver's clock may be off UTC. Its pace still counts.
        one_receiver: All arrival times are from one clock. They are not if several captures are read.
    """

    def __init__(
        self, stations: Iterable[str], *, ignore_host_clock: bool = False, one_receiver: bool = True
    ) -> None:
        self._histories = {name: StampHistory() for name in stations}
        self._ignore_host_clock, self._one_receiver = ignore_host_clock, one_receiver
        self._fleet: _Fleet | None = None

    def add(self, samples: Samples) -> None:
        """Take one block. Each station's blocks come in their order of arrival."""
        if (history := self._histories.get(samples.station.name)) and len(samples):
            history.add(samples)
            self._fleet = None

    def latency_ms(self, station: str) -> float | None:
        """The median of arrival less timestamp; None without arrival times, or with made-up ones."""
        latency = self._histories[station].latency
        median_s = latency.median_s
        return None if median_s is None or (latency.is_made_up and abs(median_s) < 1e-5) else median_s * 1e3

    def findings(self, station: str) -> list[StampFinding]:
        """What the frames so far show of this station, failures first. Empty if nothing is in doubt."""
        own = self._histories[station]
        found = list(_strays(own))
        if not own.frames:
            return found
        fleet = self._fleet = self._fleet or _Fleet(list(self._histories.values()), self._one_receiver)
        seen = _joined(own.jumps.jumps())
        if fleet.is_replayed(own):  # then the latency falls across any gap
            seen = [jump for jump in seen if jump.size_s < 0]
        jumps = [_jump(jump, own, fleet) for jump in seen]
        jumps = sorted(jumps, key=_is_doubt)[:_MOST_JUMPS_TOLD] or list(_missed_leap(own, fleet))
        found += jumps
        if all(map(_is_doubt, jumps)):  # a jump explains the offset that follows it
            has_arrivals = math.isfinite(own.latency.lowest_s)
            if has_arrivals:
                found += _runaway(own, fleet)
                found += self._offset(own, fleet)
            if not has_arrivals or own.latency.is_made_up:
                found += _span(own, fleet)
        return sorted(found, key=_is_doubt)

    def _offset(self, own: StampHistory, fleet: "_Fleet") -> list[StampFinding]:
        """The first that applies: against the others, against the receiver, against its own past."""
        lowest_s = own.latency.lowest_s
        peers = fleet.peers(own)
        vouched = not self._ignore_host_clock and 0 <= lowest_s <= _PROMPT_S
        candidates = [*_lead(own, fleet.lowest_s[peers], vouched)]
        if len(peers) and not vouched:
            behind_s = min(
                lowest_s - _upper_median(fleet.lowest_s[peers]),
                own.latency.recent_s - _upper_median(fleet.recent_s[peers]),
            )
            if behind_s > _FAR_BEHIND_S:
                text = (
                    f"its stamps are {_span_text(behind_s)} behind the other PMUs', or its frames that late"
                )
                candidates.append(StampFinding("suspect", text, own.first_s, -behind_s))
        leap_s = 0 if math.isnan(own.leap_at_s) else 1  # the receiver may or may not repeat that second
        if not self._ignore_host_clock and not -_FAR_AHEAD_S - leap_s <= lowest_s <= _FAR_BEHIND_S + leap_s:
            side = "behind" if lowest_s > 0 else "ahead of"
            text = (
                f"its stamps are {_span_text(lowest_s)} {side} the clock that timed their arrival; "
                "if that clock is the wrong one, give --ignore-host-clock"
            )
            candidates.append(StampFinding("suspect", text, own.first_s, -lowest_s))
        rise_s = own.latency.recent_s - lowest_s
        if len(peers):
            rise_s -= _upper_median(fleet.recent_s[peers] - fleet.lowest_s[peers])
        if rise_s > _FAR_BEHIND_S and not fleet.is_replayed(own):
            text = (
                f"its frames come {_span_text(rise_s)} later than at {_when(own.latency.lowest_stamp_s, own)}"
                ": its clock fell back, or the network or the receiver's clock changed"
            )
            candidates.append(StampFinding("suspect", text, own.latency.lowest_stamp_s, -rise_s))
        return candidates[:1]


class _Fleet:
    """All the stations' figures as arrays, so that each can be compared with thousands."""

    def __init__(self, histories: list[StampHistory], one_receiver: bool) -> None:
        heard = [each for each in histories if each.frames]
        self._index = {each: index for index, each in enumerate(heard)}
        records = [each.latency for each in heard]
        self.first_s, self.last_s, self.leap_at_s = np.array(
            [(each.first_s, each.last_s, each.leap_at_s) for each in heard]
        ).T
        self.lowest_s, self.recent_s, self.gain, self._from_s, self._to_s = np.array(
            [(r.lowest_s, r.recent_s, r.usual_gain(), r.first_arrival_s, r.last_arrival_s) for r in records]
        ).T
        self._set_back = np.array([record.receiver_was_set_back for record in records])
        self.receiver_was_set_back = bool(self._set_back.any())
        self._made_up = np.array([record.is_made_up for record in records])
        self._comparable = np.isfinite(self.gain) & one_receiver

    def is_replayed(self, own: StampHistory) -> bool:
        return bool(abs(self.gain[self._index[own]]) > _REPLAY_GAIN)

    def others(self, own: StampHistory) -> NDArray[np.bool_]:
        return np.asarray(np.arange(len(self._index)) != self._index[own])

    def companions(self, own: StampHistory) -> NDArray[np.intp]:
        """Others that the same clock received, when this one's latency was least."""
        latency = own.latency
        at_s = latency.lowest_stamp_s + latency.lowest_s
        there = (self._from_s - _SAME_TIME_S <= at_s) & (at_s <= self._to_s + _SAME_TIME_S)
        if latency.receiver_was_set_back:
            there &= self._set_back
        if latency.has_jitter:
            there &= ~self._made_up
        return np.flatnonzero(there & self._comparable & self.others(own))

    def peers(self, own: StampHistory) -> NDArray[np.intp]:
        """Those of the companions that come in real time."""
        companions = self.companions(own)
        return np.compress(np.abs(self.gain[companions]) < _REPLAY_GAIN, companions)


def _lead(own: StampHistory, peers_s: NDArray[np.float64], vouched: bool) -> Iterator[StampFinding]:
    """The others may merely be delayed. That is ruled out by the size, or by the receiver's agreeing."""
    if not len(peers_s):
        return
    own_s, usual_s = own.latency.lowest_s, -_upper_median(-peers_s)
    lead_s = usual_s - own_s
    too_soon = own_s < 0 <= usual_s <= _PROMPT_S
    if lead_s < (_EARLY_S if too_soon else _FAR_BEHIND_S if vouched else _FAR_AHEAD_S):
        return
    if vouched and (lead_s > _LONGEST_WAIT_S or len(peers_s) == 1):
        return
    agreeing = int((np.abs(peers_s - usual_s) < _FAR_AHEAD_S).sum())
    outvoted = agreeing >= 2 and 2 * agreeing > len(peers_s) and not 0 <= own_s <= _FAR_BEHIND_S
    no_wait = lead_s > _LONGEST_WAIT_S or abs(lead_s - max(round(lead_s), 1)) < _SAME_S
    text = f"its stamps lead the other PMUs' by {_span_text(lead_s)}"
    if (too_soon and own_s < -_PROMPT_S) or (outvoted and no_wait):
        yield StampFinding("offset", text, own.first_s, lead_s)
    else:
        yield StampFinding(
            "suspect", f"{text}, unless their frames take that much longer", own.first_s, lead_s
        )


def _runaway(own: StampHistory, fleet: _Fleet) -> Iterator[StampFinding]:
    if (ramp := own.latency.ramp()) is None:
        return
    start_s, gain, gained_s = ramp
    companions = fleet.companions(own)
    shared = _upper_median(fleet.gain[companions]) if len(companions) else gain
    if min(abs(gain), abs(shared)) > _REPLAY_GAIN:
        return
    if abs(gain) > _RECEIVER_GAIN or min(abs(gain), abs(gain - shared)) > _OWN_GAIN:
        text = (
            f"its stamps {'gain' if gain > 0 else 'lose'} {_span_text(gain)} a second against their arrival "
            f"since {_when(start_s, own)}, {_span_text(gained_s)} in all"
        )
        yield StampFinding("suspect", text, start_s, gained_s)


def _joined(jumps: list[StampJump]) -> list[StampJump]:
    """A table is read second by second, so a step back of several seconds shows as a repeat of each."""
    joined: list[StampJump] = []
    for jump in jumps:
        last = joined[-1] if joined else None
        if last and last.evidence == jump.evidence == "values" and abs(jump.start_s - last.start_s) < 1.5:
            joined[-1] = replace(jump, size_s=last.size_s + jump.size_s, sure=last.sure or jump.sure)
        else:
            joined.append(jump)
    return joined


def _jump(jump: StampJump, own: StampHistory, fleet: _Fleet) -> StampFinding:
    sure, way = jump.sure, "forward" if jump.size_s > 0 else "back"
    moved = f"{way} by {_span_text(jump.size_s)} at {_when(jump.start_s, own)}"
    text = {
        "arrival": f"its stamps jumped {moved}, and their arrival did not",
        "outage": f"its stamps moved {moved} against their arrival, during a gap in its frames",
        "values": f"its stamps ran {moved}, and came again with other values",
        "order": f"its stamps ran {moved}",
    }[jump.evidence]
    # A receiver that is set back while frames are lost looks the same. Only the other PMUs can tell.
    if jump.evidence == "outage" or (jump.size_s > 0 and fleet.receiver_was_set_back):
        peers = fleet.peers(own)
        beyond_s = _upper_median(-fleet.lowest_s[peers]) if len(peers) else math.inf
        sure &= -own.latency.lowest_s - beyond_s > _FAR_AHEAD_S
    if own.latency.is_made_up and jump.size_s > _LONGEST_CONVERTED_GAP_S:
        sure = False
    if abs(jump.size_s + 1) < _SAME_S and _may_be_a_leap(jump.start_s, within_s=1 + _SAME_S):
        sure, text = False, f"{text}: a leap second without its flags, if one was due"
    elif not sure:
        text += ", which the network or the recording may explain"
    return StampFinding("stepped" if sure else "suspect", text, jump.start_s, jump.size_s)


def _missed_leap(own: StampHistory, fleet: _Fleet) -> Iterator[StampFinding]:
    at_s = own.midnight_s
    if not own.last_s > at_s + _SAME_TIME_S or abs(own.leap_at_s - at_s) < _SAME_TIME_S:
        return
    others_leapt = _may_be_a_leap(at_s, within_s=0) and (np.abs(fleet.leap_at_s - at_s) < _SAME_TIME_S).any()
    if own.announced_leap or others_leapt:
        witness = "it announced" if own.announced_leap else "other PMUs made"
        text = f"its stamps ran straight through the leap second that {witness} at {_when(at_s, own)}"
        yield StampFinding("stepped", f"{text}, and are 1 s off since", at_s, 1.0)


def _span(own: StampHistory, fleet: _Fleet) -> Iterator[StampFinding]:
    """Without arrival times, only when a station's frames begin and end tells of an offset."""
    others = fleet.others(own)
    if others.sum() < 2:
        return
    first_s, last_s = _upper_median(fleet.first_s[others]), _upper_median(fleet.last_s[others])
    alike = (np.abs(fleet.first_s - first_s) < _SAME_TIME_S) & (np.abs(fleet.last_s - last_s) < _SAME_TIME_S)
    shift_s = own.first_s - first_s
    shifted = abs(shift_s) > _FAR_BEHIND_S and abs(own.last_s - last_s - shift_s) < _SAME_S
    apart = own.first_s > last_s or own.last_s < first_s
    same_start = np.abs(fleet.first_s - own.first_s) < _SAME_S
    if (
        (shifted or apart)
        and 2 * (alike & others).sum() > others.sum()
        and 2 * same_start.sum() <= len(others)
    ):
        side = "after" if shift_s > 0 else "before"
        text = f"its stamps begin and end {_span_text(shift_s)} {side} the other PMUs'"
        yield StampFinding("suspect", f"{text}: its clock may be that far off", own.first_s, shift_s)


def _strays(own: StampHistory) -> Iterator[StampFinding]:
    count = own.strays.count + own.strays.in_doubt
    if count >= max(_MANY_STRAYS, _MANY_STRAYS_SHARE * own.frames):
        text = f"{count:,} of its {count + own.frames:,} stamps are far from those around them"
        yield StampFinding("suspect", text, own.first_s if own.frames else 0.0, 0.0)


def _is_doubt(finding: StampFinding) -> bool:
    return finding.status == "suspect"


def _upper_median(values: NDArray[np.float64]) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _instant(time_s: float) -> datetime:
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=round(time_s, 3))


def _may_be_a_leap(time_s: float, within_s: float) -> bool:
    """ITU-R TF.460 puts leap seconds at the end of a month of UTC."""
    midnight_s = round(time_s / 86_400) * 86_400
    return abs(time_s - midnight_s) <= within_s and _instant(midnight_s).day == 1


def _when(time_s: float, own: StampHistory) -> str:
    return f"{_instant(time_s):%H:%M:%S} ({time_s - own.first_s:.0f} s)"


def _span_text(seconds: float) -> str:
    """The size alone, in a unit that suits it."""
    size = abs(seconds)
    for unit, length, least in (("years", 365.25 * 86_400, 2), ("days", 86_400, 2), ("s", 1, 0.9995)):
        if size >= least * length:
            return f"{size / length:,.{0 if size / length >= 100 else 2}f}".removesuffix(".00") + f" {unit}"
    return f"{size * 1e3:.3g} ms"
