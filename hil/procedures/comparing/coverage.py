"""What a comparison did not look at: an error, a doubt that bars a pass, or a limit of the verdict."""

from collections.abc import Iterator

from hil.errors import InputError
from hil.procedures.comparing.comparison import Comparison
from hil.procedures.comparing.pair import StationPair
from hil.procedures.comparing.pairing import BY_VALUES
from hil.procedures.comparing.stamps import TimeSpan
from hil.procedures.comparing.track import TrackColumn
from hil.procedures.comparing.wording import counted, iso, listed
from pmu_emulator.timing import NS_PER_S

_USE_A_MAP = "(pair or ignore it with --map)"
CONNECTING_S = 15  # the built-in scenario's quiet beginning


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
    unknown = [
        f"{pair.sent.name} {each.name}"
        for pair in pairs
        for each in unpaired_channels(comparison, pair, is_sent=False)
        if each.kind not in ("frequency", "rocof")
    ]
    if unknown:
        yield f"the output's channel {listed(unknown)} matches none that was sent {_USE_A_MAP}"
    if stragglers := sum(track.stragglers for track in comparison.tracks(False)):
        yield f"{counted(stragglers)} of the output came too far out of order to be compared"
    if crossed := list(_against_their_idcodes(comparison)):
        yield f"{listed(crossed)} came out under another's IDCODE (if that is meant, say so with --map)"
    if comparison.together and comparison.clocks_differ:
        yield "frames came out before they went in, so the sides may be the wrong way round"
    if comparison.was_cut_short:
        yield "the scenario was not played to its end"
    yield from _uncovered(comparison, judges_loss)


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
    if outside := sum(frames_not_judged(pair) for pair in pairs):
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
    if is_short:
        yield (
            f"the output begins {late_ns / NS_PER_S:,.1f} s after the input, and ends "
            f"{early_ns / NS_PER_S:,.1f} s before it"
        )


def _text(span: TimeSpan) -> str:
    return f"{iso(span.first_ns)} to {iso(span.last_ns)}"
