"""Which received station, and which of its channels, is which sent one.

Kinds of evidence are tried in turn, and each pairs only what it singles out from both sides. Names come
before values, or a concentrator that swaps two channels would be paired into a pass.
"""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache
from typing import TypeVar

import numpy as np

from hil.procedures.comparing.names import NameMap
from hil.procedures.comparing.successors import could_be_one
from hil.procedures.comparing.track import Mask, Rows, Track, TrackColumn, nearest
from hil.procedures.comparing.values import ChannelPairs, ValueTest
from hil.sources.quality import is_usable

Item = TypeVar("Item", bound=Hashable)
Evidence = tuple[str, Callable[[Item, Item], bool]]  # its name, and its test of a sent and a received item

BY_MAP, BY_NAME, BY_VALUES = "the map", "name", "values"
_PROBES = 48
# openPDC has been seen to put other frames' values under two stamps in three.
_LEAST_AGREEING_SHARE, _LEAST_AGREEING_FRAMES = 0.25, 3


def singled_out(
    sent: Iterable[Item], received: Iterable[Item], evidence: Sequence[Evidence[Item]]
) -> list[tuple[Item, Item, str]]:
    sent, received, pairs = list(sent), list(received), []
    for name, fits in evidence:
        fitting = [(one, other) for one in sent for other in received if fits(one, other)]
        sent_uses, received_uses = (Counter(pair[side] for pair in fitting) for side in (0, 1))
        for one, other in fitting:
            if sent_uses[one] == received_uses[other] == 1:
                pairs.append((one, other, name))
                sent.remove(one)
                received.remove(other)
    return pairs


def paired_stations(
    sent: list[Track], received: list[Track], names: NameMap
) -> list[tuple[Track, Track, str]]:
    targets = set(names.stations.values())
    mapped = singled_out(
        sent, received, [(BY_MAP, lambda one, other: names.stations.get(one.name) == other.name)]
    )
    evidence: list[Evidence[Track]] = [
        (BY_NAME, lambda one, other: _own_name(one) == _own_name(other) and _same_idcode(one, other)),
        (BY_NAME, lambda one, other: _own_name(one) == _own_name(other)),
        ("part of the name", lambda one, other: _own_name(one) in _own_name(other)),
        (BY_VALUES, _carry_the_same),
        ("IDCODE", _same_idcode),
    ]
    sent = [each for each in sent if each.name not in names.stations]
    return mapped + singled_out(sent, [each for each in received if each.name not in targets], evidence)


def pair_channels(
    sent: Track, received: Track, pairs: ChannelPairs, names: NameMap
) -> list[tuple[str, str, str]]:
    """Adds to `pairs`. Returns the new ones: the sent name, the received name, and the evidence."""
    test, found = ValueTest(sent, received, received.held), []
    rows, sent_rows = _probes(sent, received)
    for group in ("phasors", "scalars"):
        own, theirs, known = getattr(sent, group), getattr(received, group), getattr(pairs, group)

        def agree(one: int, other: int, group: str = group) -> bool:
            same = getattr(test, group)(rows, sent_rows, {other: one})
            return _enough(same[0] if group == "phasors" else same)

        evidence = _channel_evidence(own, theirs, names.channels_of(sent.name), cache(agree))
        for layout in received.layouts:
            places = getattr(layout, group)
            taken = {known[place] for place in places if place in known}
            free = [
                at for at, each in enumerate(own) if at not in taken and not names.ignores_channel(each.name)
            ]
            unknown = [at for at in places if at not in known and not names.ignores_channel(theirs[at].name)]
            for one, other, how in singled_out(free, unknown, evidence):
                known[other] = one
                found.append((own[one].name, theirs[other].name, how))
    return found


def _channel_evidence(
    sent: list[TrackColumn],
    received: list[TrackColumn],
    mapped: dict[str, str],
    agree: Callable[[int, int], bool],
) -> list[Evidence[int]]:
    def unmapped(fits: Callable[[TrackColumn, TrackColumn], bool]) -> Callable[[int, int], bool]:
        def test(one: int, other: int) -> bool:
            is_free = sent[one].name not in mapped and received[other].name not in mapped.values()
            return is_free and fits(sent[one], received[other])

        return test

    def same_name(a: TrackColumn, b: TrackColumn) -> bool:
        is_alike = a.kind == b.kind or {a.kind, b.kind} == {"voltage", "current"}
        return is_alike and (a.name.casefold(), a.repeat) == (b.name.casefold(), b.repeat)

    def in_name(a: TrackColumn, b: TrackColumn) -> bool:
        within = [each for each in sent if each.kind == b.kind and _words(each.name) in _words(b.name)]
        return a in within and len(_words(a.name)) == max(len(_words(each.name)) for each in within)

    could_be = unmapped(could_be_one)
    return [
        (BY_MAP, lambda one, other: mapped.get(sent[one].name) == received[other].name),
        (BY_NAME, unmapped(same_name)),
        ("part of the name", unmapped(in_name)),
        ("phase", unmapped(lambda a, b: a.phase is not None and (a.kind, a.phase) == (b.kind, b.phase))),
        (BY_VALUES, lambda one, other: could_be(one, other) and agree(one, other)),
        # In a balanced system V1 is VA, so the values fit both.
        ("values and place", lambda one, other: one == other and could_be(one, other) and agree(one, other)),
    ]


@cache
def _words(name: str) -> str:
    """Between spaces, so that `in` finds whole words only. A closing sign, as in V+, is a word."""
    return " " + " ".join(re.findall(r"[^\W_]+|[+-](?![^\W_])", name.casefold())) + " "


def _own_name(track: Track) -> str:
    """Without the number that a reader gives a repeated name."""
    return _bare(track.name)


@cache
def _bare(name: str) -> str:
    return _words(re.sub(r"#[\d.]+$", "", name))


def _same_idcode(one: Track, other: Track) -> bool:
    return one.station.idcode is not None and one.station.idcode == other.station.idcode


def _carry_the_same(sent: Track, received: Track) -> bool:
    """Most of the received phasors are found among the sent ones."""
    rows, sent_rows = _probes(sent, received)
    if not len(rows) or not received.phasors:
        return False
    got, own = received.held.phasors[rows][:, :, None], sent.held.phasors[sent_rows][:, None, :]
    if not (np.abs(got - own) < 0.02 * np.abs(own)).any():  # the quick answer, for most of a large fleet
        return False
    test, columns = ValueTest(sent, received, received.held), range(len(received.phasors))
    found = np.zeros(len(columns), np.bool_)
    for column in range(len(sent.phasors)):
        same, tve = test.phasors(rows, sent_rows, dict.fromkeys(columns, column))
        found |= [_enough(each) for each in (same & np.isfinite(tve)).T]
    return bool(found.mean() > 0.5)


def _probes(sent: Track, received: Track) -> tuple[Rows, Rows]:
    """Some received frames with values, and the sent frames of their stamps."""
    rows = np.flatnonzero(is_usable(received.held.stat))
    if not len(sent.held):
        return rows[:0], rows[:0]
    sent_rows = nearest(sent.held.time_ns, received.held.time_ns[rows])
    near = np.flatnonzero(
        np.abs(sent.held.time_ns[sent_rows] - received.held.time_ns[rows]) < sent.period_ns / 2
    )
    # Not evenly, since a defect may have a period.
    near = np.random.default_rng(0).permutation(near)[:_PROBES]
    return rows[near], sent_rows[near]


def _enough(same: Mask) -> bool:
    return bool(same.sum() >= max(_LEAST_AGREEING_SHARE * len(same), _LEAST_AGREEING_FRAMES))
