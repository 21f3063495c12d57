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

from hil.diagnosis import stamp_limits as limits
from hil.diagnosis.latency import Reals
from hil.diagnosis.stamp_history import DAY_S, StampHistory
from hil.diagnosis.stamp_jumps import StampJump
from hil.sources.streams.gathering import Block

_MOST_JUMPS_TOLD = 4  # one by one; the rest are one finding

StampStatus = Literal["stepped", "offset", "suspect"]


@dataclass(frozen=True)
class StampFinding:
    """Something wrong, or in doubt, about one station's timestamps.

    Attributes:
        status: "stepped" and "offset" fail; "suspect" is inconclusive.
        text: A clause in lower case, with the time and the size.
        start_s: When it began, in Unix seconds by the station's stamps.
        end_s: When the stamps were right again, or else the end of its frames. Never before `start_s`.
        size_s: Positive where the stamps are ahead; 0 where there is no one size.
    """

    status: StampStatus
    text: str
    start_s: float
    end_s: float
    size_s: float


class StampCheck:
    """Watches the timestamps of some stations, in flat memory. How blocks are cut changes no finding.

    Args:
        stations: Their names. Frames of any other station are ignored.
        ignore_host_clock: The receiver's clock may be off UTC. Its pace still counts.
        one_receiver: All arrival times are from one clock. They are not if captures of one time are read.
    """

    def __init__(
        self, stations: Iterable[str], *, ignore_host_clock: bool = False, one_receiver: bool = True
    ) -> None:
        self._columns = {name: column for column, name in enumerate(stations)}
        self._history = StampHistory(list(self._columns))
        self._ignore_host_clock, self._one_receiver = ignore_host_clock, one_receiver
        self._summary: _Fleet | None = None

    def add(self, *blocks: Block) -> None:
        """Take blocks. Each station's come in their order of arrival."""
        self._history.add(blocks)
        self._summary = None

    def latency_ms(self, station: str) -> float | None:
        """The median of arrival less timestamp; None without arrival times, or with made-up ones."""
        median_s = self._fleet.latency.median_s(self._columns[station])
        is_made_up = self._fleet.is_made_up[self._columns[station]] and abs(median_s) < limits.MADE_UP_S
        return None if math.isnan(median_s) or is_made_up else median_s * 1e3

    def findings(self, station: str) -> list[StampFinding]:
        """What the frames so far show of this station, failures first. Empty if nothing is in doubt."""
        own = _StationStamps(self._fleet, self._columns[station], self._ignore_host_clock)
        return sorted(own.findings(), key=_is_doubt)

    @property
    def _fleet(self) -> "_Fleet":
        self._summary = self._summary or _Fleet(self._history, self._one_receiver)
        return self._summary


class _Fleet:
    """All the stations' figures as arrays, so that each can be compared with thousands."""

    def __init__(self, history: StampHistory, one_receiver: bool) -> None:
        history.catch_up()
        self.history, self.latency = history, history.latency
        self.jumps, self.strays = history.jumps.jumps(), history.strays.count + history.strays.in_doubt
        self.lowest_s, self.recent_s = self.latency.lowest.real, history.jumps.recent_floors_s()
        self.gain, self.ramps = self.latency.usual_gains(), self.latency.ramps()
        self.is_made_up, self.has_jitter = self.latency.is_made_up, self.latency.has_jitter
        self.is_comparable = np.isfinite(self.gain) & one_receiver
        self.is_replayed = np.abs(self.gain) > limits.REPLAY_GAIN


class _StationStamps:
    """One station against the rest.

    Its companions are the others that the same clock received when its own latency was least.
    Its peers are those of them that come in real time.
    """

    def __init__(self, fleet: _Fleet, own: int, ignore_host_clock: bool) -> None:
        self._fleet, self._own, self._trusts_host = fleet, own, not ignore_host_clock
        history, latency = fleet.history, fleet.latency
        self._first_s, self._last_s = np.nan_to_num([history.first_s[own], history.last_s[own]]).tolist()
        self._lowest_s, self._lowest_at_s = float(latency.lowest[own].real), float(latency.lowest[own].imag)
        arrived_s = self._lowest_at_s + self._lowest_s
        there = latency.first_arrival_s - limits.SIDE_S <= arrived_s
        there &= fleet.is_comparable & (arrived_s <= latency.last_arrival_s + limits.SIDE_S)
        if history.was_set_back[own]:
            there &= history.was_set_back
        if fleet.has_jitter[own]:
            there &= ~fleet.is_made_up
        there[own] = False
        self._companions, self._peers = np.flatnonzero(there), np.flatnonzero(there & ~fleet.is_replayed)

    def findings(self) -> Iterator[StampFinding]:
        fleet, own = self._fleet, self._own
        strays, frames = int(fleet.strays[own]), int(fleet.history.frames[own])
        if strays >= max(limits.FEW_FRAMES, limits.STRAY_SHARE * frames):
            yield self._throughout(
                f"{strays:,} of its {strays + frames:,} stamps are far from those around them", 0
            )
        if not frames:
            return
        yield from (jumps := self._jumps() or list(self._missed_leap()))
        if all(map(_is_doubt, jumps)):  # a jump explains the offset that follows it
            if has_arrivals := math.isfinite(self._lowest_s):
                yield from self._runaway()
                yield from [*self._lead(), *self._lag()][:1]
            if not has_arrivals or fleet.is_made_up[own]:
                yield from self._span()

    def _jumps(self) -> list[StampFinding]:
        """Each lasts until the jumps so far add up to nothing."""
        jumps = self._fleet.jumps.get(self._own, [])
        if self._fleet.is_replayed[self._own]:  # then the latency falls across any gap
            jumps = [jump for jump in jumps if jump.size_s < 0]
        found: list[StampFinding] = []
        errors_s = np.cumsum([jump.size_s for jump in jumps])
        end_s = last_s = self._last_s - float(errors_s[-1:].min(initial=0))
        for jump, error_s in zip(jumps[::-1], errors_s[::-1], strict=True):
            if abs(error_s) < limits.EXACT_S:
                end_s = jump.start_s + max(jump.size_s, 0)
            found.insert(0, self._jump(jump, max(float(end_s), jump.start_s)))
        found.sort(key=_is_doubt)
        if rest := found[_MOST_JUMPS_TOLD:]:
            start_s = min(each.start_s for each in rest)
            text = f"its stamps moved at least {len(rest)} more times from {self._when(start_s)} on"
            found[_MOST_JUMPS_TOLD:] = [
                StampFinding(rest[0].status, text, start_s, max(last_s, start_s), 0.0)
            ]
        return found

    def _jump(self, jump: StampJump, end_s: float) -> StampFinding:
        fleet, sure, way = self._fleet, jump.sure, "forward" if jump.size_s > 0 else "back"
        moved = f"{way} by {_span_text(jump.size_s)} at {self._when(jump.start_s)}"
        text = {
            "arrival": f"its stamps jumped {moved}, and their arrival did not",
            "outage": f"its stamps moved {moved} against their arrival, during a gap in its frames",
            "values": f"its stamps ran {moved}, and came again with other values",
            "order": f"its stamps ran {moved}",
        }[jump.evidence]
        # A receiver that is set back while frames are lost looks the same. Only the other PMUs can tell.
        if jump.evidence == "outage" or (jump.size_s > 0 and fleet.history.was_set_back.any()):
            sure &= -_upper_median(-fleet.lowest_s[self._peers]) - self._lowest_s > limits.PATH_S
        if fleet.is_made_up[self._own] and jump.size_s > limits.LONGEST_CONVERTED_GAP_S:
            sure = False
        if abs(jump.size_s + 1) < limits.STEADY_S and _may_be_a_leap(jump.start_s, 1 + limits.STEADY_S):
            sure, text = False, f"{text}: a leap second without its flags, if one was due"
        elif not sure:
            text += ", which the network or the recording may explain"
        return StampFinding("stepped" if sure else "suspect", text, jump.start_s, end_s, jump.size_s)

    def _missed_leap(self) -> Iterator[StampFinding]:
        history = self._fleet.history
        at_s, announced = float(history.midnight_s[self._own]), history.announced_leap[self._own]
        if not self._last_s > at_s + limits.SIDE_S:
            return
        leapt = np.abs(history.leap_at_s - at_s) < limits.SIDE_S
        if not leapt[self._own] and (announced or (_may_be_a_leap(at_s, 0) and leapt.any())):
            witness = "it announced" if announced else "other PMUs made"
            text = f"its stamps ran straight through the leap second that {witness} at {self._when(at_s)}"
            yield self._since(at_s, f"{text}, and are 1 s off since", 1, "stepped")

    def _runaway(self) -> Iterator[StampFinding]:
        start_s, gain, gained_s = self._fleet.ramps[self._own].tolist()
        if math.isnan(gain):
            return
        shared = _upper_median(self._fleet.gain[self._companions]) if len(self._companions) else gain
        is_own = abs(gain) > limits.RECEIVER_GAIN or min(abs(gain), abs(gain - shared)) > limits.OWN_GAIN
        if is_own and min(abs(gain), abs(shared)) <= limits.REPLAY_GAIN:
            text = (
                f"its stamps {'gain' if gain > 0 else 'lose'} {_span_text(gain)} a second against their "
                f"arrival since {self._when(start_s)}, {_span_text(gained_s)} in all"
            )
            yield self._since(start_s, text, gained_s)

    @property
    def _is_vouched_for(self) -> bool:
        """By the receiver, whose clock agrees with its stamps."""
        return self._trusts_host and 0 <= self._lowest_s <= limits.PATH_S

    def _lead(self) -> Iterator[StampFinding]:
        """The others may merely be delayed. That is ruled out by the size, or by the receiver's agreeing."""
        own_s, peers_s = self._lowest_s, self._fleet.lowest_s[self._peers]
        usual_s = -_upper_median(-peers_s)
        lead_s, too_soon = usual_s - own_s, own_s < 0 <= usual_s <= limits.PATH_S
        if self._is_vouched_for:
            is_odd = len(peers_s) > 1 and limits.NEARLY_A_SECOND_S < lead_s < limits.LONGEST_WAIT_S
        else:
            is_odd = lead_s > (limits.CYCLE_S if too_soon else limits.PATH_S)
        if not is_odd:
            return
        agreeing = np.count_nonzero(np.abs(peers_s - usual_s) < limits.PATH_S)
        outvoted = 2 * agreeing > len(peers_s) > 1 and not 0 <= own_s <= limits.NEARLY_A_SECOND_S
        no_wait = lead_s > limits.LONGEST_WAIT_S or abs(lead_s - max(round(lead_s), 1)) < limits.STEADY_S
        text = f"its stamps lead the other PMUs' by {_span_text(lead_s)}"
        # A receiver that steps just after this station's first frame gives it a lead that does not last.
        lasts = (
            self._fleet.recent_s[self._own]
            < -_upper_median(-self._fleet.recent_s[self._peers]) - limits.PATH_S
        )
        if lasts and (too_soon or (outvoted and no_wait)):
            yield replace(self._throughout(text, lead_s), status="offset")
        else:
            yield self._throughout(f"{text}, unless their frames take that much longer", lead_s)

    def _lag(self) -> Iterator[StampFinding]:
        """Against the others, against the receiver, and against its own past."""
        fleet, lowest_s, recent_s = self._fleet, self._lowest_s, float(self._fleet.recent_s[self._own])
        peers_lowest_s, peers_recent_s = fleet.lowest_s[self._peers], fleet.recent_s[self._peers]
        behind_s = min(lowest_s - _upper_median(peers_lowest_s), recent_s - _upper_median(peers_recent_s))
        if behind_s > limits.NEARLY_A_SECOND_S and not self._is_vouched_for:
            text = f"its stamps are {_span_text(behind_s)} behind the other PMUs', or its frames that late"
            yield self._throughout(text, -behind_s)
        # The receiver may or may not repeat a leap second.
        leap_s = int(np.isfinite(fleet.history.leap_at_s[self._own]))
        if self._trusts_host and not -limits.PATH_S - leap_s <= lowest_s <= limits.NEARLY_A_SECOND_S + leap_s:
            text = (
                f"its stamps are {_span_text(lowest_s)} {'behind' if lowest_s > 0 else 'ahead of'} the clock "
                "that timed their arrival; if that clock is the wrong one, give --ignore-host-clock"
            )
            yield self._throughout(text, -lowest_s)
        rise_s = (
            recent_s - lowest_s - (_upper_median(peers_recent_s - peers_lowest_s) if len(self._peers) else 0)
        )
        if rise_s > limits.NEARLY_A_SECOND_S and not fleet.is_replayed[self._own]:
            text = (
                f"its frames come {_span_text(rise_s)} later than at {self._when(self._lowest_at_s)}: "
                "its clock fell back, or the network or the receiver's clock changed"
            )
            yield self._since(self._lowest_at_s, text, -rise_s)

    def _span(self) -> Iterator[StampFinding]:
        """Without arrival times, only when a station's frames begin and end tells of an offset."""
        history = self._fleet.history
        others = history.frames > 0
        others[self._own] = False
        firsts_s, lasts_s = history.first_s[others], history.last_s[others]
        first_s, last_s = _upper_median(firsts_s), _upper_median(lasts_s)
        shift_s = self._first_s - first_s
        shifted = (
            abs(shift_s) > limits.NEARLY_A_SECOND_S and abs(self._last_s - last_s - shift_s) < limits.STEADY_S
        )
        if not (shifted or self._first_s > last_s or self._last_s < first_s):
            return
        alike = np.maximum(np.abs(firsts_s - first_s), np.abs(lasts_s - last_s)) < limits.SIDE_S
        with_it = 1 + np.count_nonzero(np.abs(firsts_s - self._first_s) < limits.STEADY_S)
        if 2 * alike.sum() > len(alike) > 1 and with_it <= len(alike) + 1 - with_it:
            text = f"its stamps begin and end {_span_text(shift_s)} {'after' if shift_s > 0 else 'before'}"
            yield self._throughout(f"{text} the other PMUs': its clock may be that far off", shift_s)

    def _throughout(self, text: str, size_s: float) -> StampFinding:
        return self._since(self._first_s, text, size_s)

    def _since(
        self, start_s: float, text: str, size_s: float, status: StampStatus = "suspect"
    ) -> StampFinding:
        return StampFinding(status, text, start_s, max(self._last_s, start_s), float(size_s))

    def _when(self, time_s: float) -> str:
        return f"{_instant(time_s):%H:%M:%S} ({time_s - self._first_s:.0f} s)"


def _is_doubt(finding: StampFinding) -> bool:
    return finding.status == "suspect"


def _upper_median(values: Reals) -> float:
    """NaN of none, so that every comparison with it is false."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2]) if len(values) else math.nan


def _instant(time_s: float) -> datetime:
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=round(time_s, 3))


def _may_be_a_leap(time_s: float, within_s: float) -> bool:
    """ITU-R TF.460 puts leap seconds at the end of a month of UTC."""
    midnight_s = round(time_s / DAY_S) * DAY_S
    return abs(time_s - midnight_s) <= within_s and _instant(midnight_s).day == 1


def _span_text(seconds: float) -> str:
    """The size alone, in a unit that suits it."""
    size = abs(seconds)
    for unit, length, least in (("years", 365.25 * DAY_S, 2), ("days", DAY_S, 2), ("s", 1, 0.9995)):
        if size >= least * length:
            return f"{size / length:,.{0 if size / length >= 100 else 2}f}".removesuffix(".00") + f" {unit}"
    return f"{size * 1e3:.3g} ms"
