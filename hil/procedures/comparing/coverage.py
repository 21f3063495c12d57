"""What a comparison did not look at: an error, a doubt that bars a pass, or a limit of the verdict."""

from collections.abc import Iterator

from hil.errors import InputError
from hil.procedures.comparing.comparison import Comparison
from hil.procedures.comparing.pair import StationPair
from hil.procedures.comparing.pairing import BY_VALUES
from hil.procedures.comparing.stamps import RAGGED_NS, TimeSpan
from hil.procedures.comparing.successors import successors
from hil.procedures.comparing.track import TrackColumn
from hil.procedures.comparing.wording import counted, iso, listed
from pmu_emulator.timing import NS_PER_S

_USE_A_MAP = "(pair or ignore it with --map)"
CONNECTING_S = 15  # the built-in scenario's quiet beginning
_LEAST_JUDGED_SHARE = 0.1  # fewer of a station's frames than this vouch for nothing


def require_a_match(comparison: Comparison) -> None:
    sent, received = comparison.span_of_side(True), comparison.span_of_side(False)
    shared = sent.shared_with(received)
    if shared.first_ns > shared.last_ns:
        raise InputError(
            f"the sides share no time: sent is {_text(sent)}, and received is {_text(received)}. "
            "For a table in local time, give --time-zone"
        )
    pairs = [pair for pair in comparison.pairs if pair.received]
    if not pairs:
        own, theirs = (listed(track.name for track in comparison.tracks(side)) for side in (True, False))
        raise InputError(
            f"no station can be paired: sent are {own}, and received are {theirs}. Give --map FILE, "
            "or --output-id N if a capture has both sides"
        )
    if not any(pair.channels.phasors or not pair.sent.phasors for pair in pairs):
        first = pairs[0]
        assert first.received is not None
        own, theirs = (listed(each.name for each in track.phasors) for track in (first.sent, first.received))
        raise InputError(
            f"no phasor can be paired: {first.sent.name} sent {own}, and {theirs or 'none'} came back. "
            "Give --map FILE"
        )


def doubts(comparison: Comparison, judges_loss: bool) -> Iterator[str]:
    pairs = comparison.pairs
    if missing := [pair.sent.name for pair in pairs if pair.received is None]:
        yield f"no copy of {listed(missing)} was found in the output {_USE_A_MAP}"
    if strangers := [track.name for track in comparison.strangers]:
        yield f"the output's {listed(strangers)} matches nothing that was sent {_USE_A_MAP}"
    if silent := [pair.sent.name for pair in pairs if pair.received and not _has_evidence(pair)]:
        yield f"no values of {listed(silent)} were passed on"
    if scant := [pair.sent.name for pair in pairs if _is_scant(pair, judges_loss)]:
        yield f"under a tenth of the frames of {listed(scant)} could be compared"
    yield from _channel_doubts(comparison)
    if missed := [pair for pair in pairs if pair.account.counts["missed"]]:
        yield (
            f"{counted(sum(pair.account.counts['missed'] for pair in missed))} of "
            f"{listed(pair.sent.name for pair in missed)} came out where the recording of the input has a "
            "hole, and may have been sent or invented"
        )
    if stragglers := sum(track.stragglers for track in comparison.tracks(False)):
        yield f"{counted(stragglers)} of the output came too far out of order to be compared"
    if crossed := list(_against_their_idcodes(comparison)):
        yield f"{listed(crossed)} came out under another's IDCODE (if that is meant, say so with --map)"
    if comparison.together and comparison.clocks_differ:
        yield "frames came out before they went in, so the sides may be the wrong way round"
    if comparison.was_cut_short:
        yield "the scenario was not played to its end"
    yield from _uncovered(comparison, judges_loss)


def _channel_doubts(comparison: Comparison) -> Iterator[str]:
    pairs = comparison.pairs
    if lost := [
        f"{pair.sent.name} {each.name}" for pair in pairs for each in _lost_channels(comparison, pair)
    ]:
        yield f"the output lacks {listed(lost)}, always or for a time {_USE_A_MAP}"
    if replaced := [text for pair in pairs for text in _replacements(pair)]:
        yield f"{listed(replaced)} in the input only (if it is the same channel, give `renamed` in --map)"
    unknown = [
        f"{pair.sent.name} {each.name}"
        for pair in pairs
        for each in unpaired_channels(comparison, pair, is_sent=False)
        if each.kind not in ("frequency", "rocof")
    ]
    if unknown:
        yield f"the output's channel {listed(unknown)} matches none that was sent {_USE_A_MAP}"


def omissions(comparison: Comparison, judges_loss: bool) -> Iterator[str]:
    """For the verdict's own line."""
    pairs = comparison.pairs
    if not judges_loss and (dropped := sum(pair.account.frames("dropped") for pair in pairs)):
        yield f"the loss of {counted(dropped)} (set --loss-percent)"
    if modified := sum(pair.account.frames("modified") for pair in pairs):
        yield f"{counted(modified)} that the output flags as modified"
    absent = [
        each.name
        for pair in pairs
        for side in (True, False)
        for each in unpaired_channels(comparison, pair, side)
    ]
    if absent:
        yield f"{listed(absent)}, found on one side only"
    if behind := [each.name for pair in pairs for each in pair.account.left_behind]:
        yield f"{listed(sorted(behind))} while the output's configuration lacked it"
    if angles := [
        each.name
        for side in (True, False)
        for track in comparison.tracks(side)
        for each in track.phasors
        if not each.has_magnitude
    ]:
        yield f"the magnitude of {listed(angles)}"
    if outside := sum(frames_not_judged(pair) - pair.account.counts["missed"] for pair in pairs):
        yield f"{counted(outside)} outside the time that both sides share"
    if ignored := [*sorted(comparison.ignored), *comparison.names.ignore_channels]:
        yield f"{listed(ignored)}, which the map ignores"


def frames_not_judged(pair: StationPair) -> int:
    counts = pair.account.counts
    return counts["not_judged"] + counts["received_not_judged"] + pair.sent.stragglers


def unpaired_channels(comparison: Comparison, pair: StationPair, is_sent: bool) -> list[TrackColumn]:
    """Those of one side that had values, with none on the other to compare them with."""
    if (received := pair.received) is None:
        return []
    both = [(pair.sent.phasors[b], received.phasors[a]) for a, b in pair.channels.phasors.items()]
    both += [(pair.sent.scalars[b], received.scalars[a]) for a, b in pair.channels.scalars.items()]
    track, other = (pair.sent, received) if is_sent else (received, pair.sent)
    compared = {
        own
        for own, theirs in (both if is_sent else map(reversed, both))
        if theirs in other.filled or not other.is_table
    }
    columns = (*track.phasors, *track.scalars)
    return [
        each
        for each in columns
        if each in track.filled and each not in compared and not comparison.names.ignores_channel(each.name)
    ]


def _lost_channels(comparison: Comparison, pair: StationPair) -> list[TrackColumn]:
    """An output need not follow an input that adds a channel during the run."""
    behind = [each for each in pair.account.left_behind if not comparison.names.ignores_channel(each.name)]
    missing = {*unpaired_channels(comparison, pair, is_sent=True), *behind} & pair.sent.first_columns
    return [each for each in (*pair.sent.phasors, *pair.sent.scalars) if each in missing]


def _replacements(pair: StationPair) -> Iterator[str]:
    for group in ("phasors", "scalars"):
        columns, paired = getattr(pair.sent, group), getattr(pair.channels, group).values()
        for replaced in successors(pair.sent, group):
            for old, new in replaced.items():
                if old in paired and not _followed(pair, group, old, new):
                    yield f"{pair.sent.name} {columns[old].name} became {columns[new].name}"


def _followed(pair: StationPair, group: str, old: int, new: int) -> bool:
    """Whether the output at some time had the new channel without the old."""
    assert pair.received is not None
    paired: dict[int, int] = getattr(pair.channels, group)
    carried = ({paired.get(at) for at in getattr(layout, group)} for layout in pair.received.layouts)
    return any(new in each and old not in each for each in carried)


def _is_scant(pair: StationPair, judges_loss: bool) -> bool:
    account = pair.account
    judged = account.counts["passed"] + account.frames("changed") + account.frames("shifted")
    judged += account.frames("dropped") if judges_loss else 0
    due = account.counts["sent"] - account.counts["left_out"]
    return _has_evidence(pair) and judged < _LEAST_JUDGED_SHARE * due


def _against_their_idcodes(comparison: Comparison) -> Iterator[str]:
    """Renamed stations that were renumbered, or swapped: the data cannot tell which."""
    idcodes = {pair.sent.station.idcode for pair in comparison.pairs} - {None}
    for pair in comparison.pairs:
        others = idcodes - {pair.sent.station.idcode}
        if pair.received and pair.paired_by == BY_VALUES and pair.received.station.idcode in others:
            yield pair.sent.name


def _has_evidence(pair: StationPair) -> bool:
    account = pair.account
    has_phasors = bool(pair.channels.phasors) or not pair.sent.phasors
    return has_phasors and bool(
        account.counts["passed"] or account.frames("changed") or account.frames("shifted")
    )


def _uncovered(comparison: Comparison, judges_loss: bool) -> Iterator[str]:
    """Separate recordings need not begin and end together, but then they cannot vouch for what was lost."""
    sent, received = comparison.span_of_side(True), comparison.span_of_side(False)
    late_ns, early_ns = max(received.first_ns - sent.first_ns, 0), max(sent.last_ns - received.last_ns, 0)
    lag_ns = comparison.lag_ns
    is_short = late_ns + early_ns > (sent.last_ns - sent.first_ns) / 2
    if comparison.together:
        is_short |= late_ns > CONNECTING_S * NS_PER_S or early_ns > lag_ns
    elif judges_loss:
        is_short |= max(late_ns, early_ns) > lag_ns
    shared_ns = min(sent.last_ns, received.last_ns) - max(sent.first_ns, received.first_ns)
    if not is_short and shared_ns < min(RAGGED_NS, (received.last_ns - received.first_ns) / 2):
        yield f"the sides share only {shared_ns / NS_PER_S:.1f} s"
    if is_short:
        yield (
            f"the output begins {late_ns / NS_PER_S:,.1f} s after the input, and ends "
            f"{early_ns / NS_PER_S:,.1f} s before it"
        )


def _text(span: TimeSpan) -> str:
    return f"{iso(span.first_ns)} to {iso(span.last_ns)}"
