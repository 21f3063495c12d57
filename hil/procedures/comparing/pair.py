"""A sent station and its received copy: the fate of each frame, entered in the station's account."""

from collections.abc import Callable
from enum import IntEnum
from functools import partial

import numpy as np

from hil.procedures.comparing import flags
from hil.procedures.comparing.account import Example, Kind, ShownFrame, StationAccount
from hil.procedures.comparing.matching import FURTHEST_SHIFT_NS, NONE, Matching, is_unreadable
from hil.procedures.comparing.stamps import TimeSpan, is_due, is_near, is_on_grid, periods_ns
from hil.procedures.comparing.timing import Passage
from hil.procedures.comparing.track import UNKNOWN, HeldFrames, Mask, Rows, Times, Track, TrackColumn, nearest
from hil.procedures.comparing.values import ChannelPairs
from hil.sources.quality import is_locked, is_usable
from pmu_emulator.c37118 import stat

WITHIN_LIMIT = "within the limit of TVE"
_DECLARED = stat.MODIFIED | stat.SORTED_BY_ARRIVAL


class Fate(IntEnum):
    """Of a sent frame. Where the output has its stamp twice, the highest stands."""

    NO_FRAME = 0
    ABSENT = 1
    LATE = 2
    ALTERED = 3
    PASSED = 4


class StationPair:
    """`received` is None until a copy of the station is found.

    `may_have_missed` tells at which stamps the recording of the sent side shows a hole of its own.
    """

    def __init__(
        self, sent: Track, tve_limit: float | None, may_have_missed: Callable[[Track, Times], Mask]
    ) -> None:
        self.sent, self.account, self.channels = sent, StationAccount(), ChannelPairs()
        self.received: Track | None = None
        self.paired_by = ""
        self.renamed: list[tuple[str, str, str]] = []  # channels: as sent, as received, and the evidence
        self._tve_limit, self._may_have_missed = tve_limit, may_have_missed
        self._counted_ns = 0  # earlier sent frames are in the account
        self._output: HeldFrames | None = None  # the received frames that were judged last

    def judge(self, got: HeldFrames, span: TimeSpan, watched: TimeSpan) -> Passage | None:
        """`span` is the time that both sides share. In `watched`, a frame that is not here was not sent."""
        assert self.received is not None
        if not len(got):
            return None
        self._output = got
        own_span = TimeSpan(self.received.first_ns, self.received.last_ns)
        slack_ns = self.sent.period_ns / 2
        # A wild stamp is no edge of the recording.
        is_watched = watched.covers(got.time_ns, slack_ns) | ~own_span.covers(got.time_ns, FURTHEST_SHIFT_NS)
        if not len(self.sent.held) or not (self.channels.phasors or self.channels.scalars):
            is_invented = is_usable(got.stat) & is_watched & (np.abs(got.phasors) > 0).any(axis=1)
            rows = np.flatnonzero(is_invented & (not len(self.sent.held)))
            rows = rows[~self._set_aside_missed(got.time_ns[rows])]
            self.account.find(
                "invented", "", got.time_ns[rows], lambda: (None, self._shown_received(rows[0]))
            )
            self.account.counts["received_not_judged"] += int(is_usable(got.stat).sum()) - len(rows)
            return None
        match = Matching(self.sent, self.received, got, self.channels)
        kept = self._judge_values(match, is_watched & ~match.was_unreadable)
        self.account.left_behind |= match.left_behind()
        self._judge_flags(match, np.flatnonzero(kept))
        self._judge_order(match, np.flatnonzero(kept))
        if not (self.sent.arrivals_ns and self.received.arrivals_ns):
            return None
        came_ns, is_late = match.came_ns, match.came_too_late(kept)
        is_timed = (got.arrival_ns != UNKNOWN) & span.covers(got.time_ns, slack_ns)
        kept &= came_ns != UNKNOWN
        self.account.delay_ns.add((got.arrival_ns - came_ns)[kept & is_timed])
        return Passage(
            got.time_ns[is_timed],
            got.arrival_ns[is_timed],
            came_ns[is_timed],
            kept[is_timed],
            is_late[is_timed],
        )

    def count_sent(self, until_ns: int, span: TimeSpan) -> None:
        """Every received frame that could be one of those before `until_ns` has been judged."""
        held, counts = self.sent.held, self.account.counts
        sent = held[held.before(self._counted_ns) : held.before(until_ns)]
        self._counted_ns = max(self._counted_ns, until_ns)
        self.sent.held = held[held.before(until_ns - 2 * FURTHEST_SHIFT_NS - 2 * self.sent.period_ns) :]
        inside = span.covers(sent.time_ns, self.sent.period_ns / 2) & ~is_unreadable(sent)
        counts["not_judged"] += int((~inside).sum())
        counts["sent"] += int(inside.sum())
        counts["passed"] += int((inside & (sent.fate == Fate.PASSED)).sum())
        missing = sent[inside & (sent.fate < Fate.ALTERED)]
        if len(missing) and self.received and (output := self._output):
            beside = output[nearest(output.time_ns, missing.time_ns)]
            period_ns, output_period_ns = periods_ns(self.sent, missing), periods_ns(self.received, beside)
            is_thinned = (missing.fate == Fate.NO_FRAME) & (output_period_ns > 1.01 * period_ns)
            is_thinned &= ~is_due(missing.time_ns, period_ns, output_period_ns, beside.time_ns)
            counts["left_out"] += int(is_thinned.sum())
            missing = missing[~is_thinned]
        self._enter_dropped(missing)

    def _enter_dropped(self, sent: HeldFrames) -> None:
        causes = {
            "the station is not in the output": np.full(len(sent), self.received is None),
            "came too late for the output's frame": sent.fate == Fate.LATE,
            "sent with a flag of bad data or lost sync": ~is_usable(sent.stat)
            | ~is_locked(sent.stat, sent.time_quality),
            "the output marks it absent or invalid": sent.fate == Fate.ABSENT,
            "the output has no frame for it": sent.fate == Fate.NO_FRAME,
        }
        unexplained = np.ones(len(sent), np.bool_)
        for cause, fits in causes.items() if len(sent) else ():
            rows = np.flatnonzero(fits & unexplained)
            unexplained &= ~fits
            self.account.find("dropped", cause, sent.time_ns[rows], partial(self._dropped, sent, rows))

    def _dropped(self, sent: HeldFrames, rows: Rows) -> Example:
        row = rows[0]
        shown, output = ShownFrame.of(self.sent, sent, row, None), self._output
        if output:
            (beside,) = nearest(output.time_ns, sent.time_ns[row : row + 1])
            if is_near(output.time_ns[beside] - sent.time_ns[row], self.sent.period_ns):
                return shown, self._shown_received(beside)
        return shown, None

    def _judge_values(self, match: Matching, is_watched: Mask) -> Mask:
        """Returns the frames that carry values under a stamp that was sent."""
        got, has_own = match.got, match.has_own
        assert self.received is not None
        sent_stat = np.where(has_own, match.sent.stat[match.row], 0)
        is_invalid = got.stat & stat.DATA_ERROR != 0
        is_same, is_empty = match.is_same.copy(), match.is_empty
        rows = np.flatnonzero(is_empty & has_own & (sent_stat & stat.DATA_ERROR != 0))
        is_same[rows] = match.was_sent_empty(rows)  # absent already, in whatever form
        is_withdrawn = is_invalid & ((sent_stat & stat.DATA_ERROR == 0) | (is_empty & ~is_same))
        has_holes = is_empty & ~is_same
        rows = np.flatnonzero(has_own & ~is_same & ~is_empty)
        has_holes[rows] = match.has_only_holes(rows)
        has_holes &= ~is_withdrawn
        if not self.received.is_export:  # an export marks absence by a blank
            self._find(match, "absent_unflagged", has_holes)
        else:
            rows = np.flatnonzero(has_holes & is_empty)
            self._find(match, "absent_unflagged", rows[(got.phasors[rows] == 0).any(axis=1)])
        has_values = ~is_withdrawn & ~has_holes
        is_passed = has_values & is_same & match.is_on_time
        is_declared = has_values & ~is_passed & (got.stat & ~sent_stat & _DECLARED != 0)
        self._find(match, "modified", is_declared)
        kept = has_values & has_own
        is_late = match.came_too_late(kept)
        fates = np.select([is_passed, kept, is_late], [Fate.PASSED, Fate.ALTERED, Fate.LATE], Fate.ABSENT)
        np.maximum.at(match.sent.fate, match.row[has_own], fates[has_own].astype(np.uint8))
        if len(rows := np.flatnonzero(has_values & ~is_passed & ~is_declared)):
            self._judge_wrong(match, rows, is_watched[rows])
        self._measure(match, kept, is_passed)
        return np.asarray(kept)

    def _judge_wrong(self, match: Matching, rows: Rows, is_watched: Mask) -> None:
        """Frames whose STAT claims that they are as sent, and that are not."""
        origin, has_own = match.origins(rows), match.has_own[rows]
        is_elsewhere = (origin != NONE) & ~(has_own & match.has_same_phasors[rows])
        # What fills a hole with a frame that was also passed on in its own place invents data.
        is_shifted = is_elsewhere & (has_own | (match.sent.fate[origin] != Fate.PASSED))
        is_shifted |= match.is_same[rows]
        is_invented = ~has_own & ~is_shifted & (is_watched | (is_elsewhere & self.account.is_lively))
        is_fresh = is_invented & ~is_elsewhere
        time_ns = match.got.time_ns[rows]
        is_fresh &= is_on_grid(time_ns, match.sent.time_ns[match.row[rows]], match.period_ns[rows])
        is_invented[is_fresh] = ~self._set_aside_missed(time_ns[is_fresh])
        is_changed = has_own & ~is_shifted
        self.account.counts["received_not_judged"] += int((~has_own & ~is_shifted & ~is_invented).sum())
        moved = origin[is_shifted & ~has_own]
        match.sent.fate[moved] = np.maximum(match.sent.fate[moved], Fate.ALTERED)
        if is_shifted.any():
            first = is_shifted.argmax()
            row = match.row[rows[first]] if origin[first] == NONE else origin[first]
            example = ShownFrame.of(self.sent, match.sent, row, None), self._shown_received(rows[first])
            self.account.find("shifted", "", match.got.time_ns[rows[is_shifted]], lambda: example)
        self._find(match, "invented", rows[is_invented])
        self._judge_changed(match, rows[is_changed])

    def _set_aside_missed(self, time_ns: Times) -> Mask:
        """Of received frames with values that no sent frame has."""
        assert self.received is not None
        is_missed = self._may_have_missed(self.sent, time_ns)
        is_missed &= TimeSpan(self.received.first_ns, self.received.last_ns).covers(
            time_ns, self.sent.period_ns
        )
        self.account.counts["missed"] += int(is_missed.sum())
        return is_missed

    def _judge_changed(self, match: Matching, rows: Rows) -> None:
        wrong = ~np.hstack([match.same_phasors[rows], match.same_scalars[rows]])
        scalars = [
            self.sent.scalars[at].kind.replace("rocof", "frequency") for at in self.channels.scalars.values()
        ]
        kinds = np.array(["phasor"] * len(self.channels.phasors) + scalars)
        for kind in set(kinds.tolist()):
            self.account.counts[f"changed {kind}"] += int(wrong[:, kinds == kind].any(axis=1).sum())
        if self._tve_limit is not None:
            wrong[:, kinds == "phasor"] &= ~(match.tve[rows] <= self._tve_limit)
        is_wrong = wrong.any(axis=1) | ~match.is_on_time[rows]
        self._find(match, "changed", rows[is_wrong])
        self._find(match, "changed", rows[~is_wrong], WITHIN_LIMIT)

    def _measure(self, match: Matching, kept: Mask, is_passed: Mask) -> None:
        account = self.account
        with np.errstate(invalid="ignore"):
            tve = (
                np.where(np.isfinite(match.tve), match.tve, np.nan)
                if not np.isfinite(match.tve.sum())
                else match.tve
            )
        rounding = np.fmax.reduce(tve if is_passed.all() else tve[is_passed], axis=0, initial=np.nan)
        account.rounding_tve = np.fmax.reduce(rounding, initial=account.rounding_tve)
        account.finest_rounding = np.fmin.reduce(rounding, initial=account.finest_rounding)
        worst = np.fmax.reduce(tve[kept & ~is_passed], axis=None, initial=account.rounding_tve)
        account.worst_tve = np.fmax(account.worst_tve, worst)
        if not account.is_lively and kept.any():
            account.is_lively = match.could_show_a_shift(np.flatnonzero(kept))

    def _judge_flags(self, match: Matching, rows: Rows) -> None:
        assert self.received is not None
        sent, got = match.sent, match.got
        words = sent.stat[match.row[rows]], got.stat[rows]
        quality = sent.time_quality[match.row[rows]], got.time_quality[rows]
        if np.array_equal(*words) and np.array_equal(*quality):
            return
        is_lost = flags.lost_stat(*words) | flags.lost_lock(words[0], quality[0], words[1], quality[1])
        carriages = [layout.station.carriage for layout in self.received.layouts]
        # A table does not tell its edition, and an export has no place for the leap bits.
        is_2011 = np.array([each is not None and each.version > 1 for each in carriages])[got.layout[rows]]
        has_leap_bits = not self.received.is_export
        newer, leap = flags.lost_stat_of_2011(*words), flags.lost_leap(*quality)
        is_lost |= (newer & is_2011) | (leap & has_leap_bits)
        self.account.counts["flags without a place"] += int(((newer | leap) & ~is_lost).sum())
        self._find(match, "flags_lost", rows[is_lost])

    def _judge_order(self, match: Matching, rows: Rows) -> None:
        """What the input did too is not the system's doing."""
        assert self.received is not None
        rows = rows[match.is_same[rows]]
        by_sent = rows[np.argsort(match.row[rows], kind="stable")]
        sent_rows = match.row[by_sent]
        earlier_copies = np.arange(len(by_sent)) - np.searchsorted(sent_rows, sent_rows)
        # A higher rate puts two stamps near one frame, and the second is not a copy.
        is_extra = (earlier_copies >= match.sent.copies[sent_rows]) & match.is_on_time[by_sent]
        self._find(match, "repeated", np.sort(by_sent[is_extra]))
        if not self.received.is_export:
            is_behind = match.got.overtaken[by_sent] & ~match.sent.overtaken[sent_rows] & ~is_extra
            self._find(match, "reordered", np.sort(by_sent[is_behind]))

    def _find(self, match: Matching, kind: Kind, which: Rows | Mask, cause: str = "") -> None:
        rows = match.all_rows[which]
        self.account.find(kind, cause, match.got.time_ns[rows], lambda: self._example(match, rows[0]))

    def _example(self, match: Matching, row: int) -> Example:
        assert self.received is not None
        if not match.has_own[row]:
            return None, self._shown_received(row)
        columns = [(self.sent.phasors[b], self.received.phasors[a]) for a, b in self.channels.phasors.items()]
        columns += [
            (self.sent.scalars[b], self.received.scalars[a]) for a, b in self.channels.scalars.items()
        ]
        own, theirs = columns[np.append(match.same_phasors[row], match.same_scalars[row]).argmin()]
        return ShownFrame.of(self.sent, match.sent, match.row[row], own), self._shown_received(row, theirs)

    def _shown_received(self, row: int, focus: TrackColumn | None = None) -> ShownFrame:
        assert self.received is not None and self._output is not None
        return ShownFrame.of(self.received, self._output, row, focus)
