"""A comparison as a result: its JSON, tables, plot and notes."""

from __future__ import annotations

import cmath
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from hil.procedures.comparing.account import Kind, Occurrences, ShownFrame
from hil.procedures.comparing.checks import ForwardingLimits, checks_of, loss_percent
from hil.procedures.comparing.comparison import Comparison
from hil.procedures.comparing.coverage import frames_not_judged, omissions, require_a_match
from hil.procedures.comparing.pair import StationPair
from hil.procedures.comparing.pairing import BY_MAP, BY_NAME
from hil.procedures.comparing.timing import OutputTiming
from hil.procedures.comparing.wording import MEANING, counted, frame_text, iso, listed, time_of_day
from hil.results import style
from hil.results.result import Result
from hil.results.sections import Cell, Plot, Section, Table, fixed
from pmu_emulator.timing import NS_PER_S

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Entry = dict[str, Any]
Found = tuple[str, Kind, str, Occurrences]  # with the station and the cause

_MOST_ON_CONSOLE, _MOST_PLOTTED = 8, 40
_NOTICED_ROUNDING = 1e-4
_COUNTS = {
    "frames_sent": "Sent", "frames_passed": "Passed", "frames_dropped": "Dropped",
    "frames_changed": "Changed", "frames_shifted": "Shifted", "frames_invented": "Invented",
    "flags_lost": "Flags lost",
}  # fmt: skip


def comparison_result(
    comparison: Comparison, limits: ForwardingLimits, facts: Mapping[str, str], notes: Sequence[str]
) -> Result:
    require_a_match(comparison)
    pairs, span = comparison.pairs, comparison.span
    is_timed = not comparison.clocks_differ
    stations = [_station_entry(pair, is_timed) for pair in pairs]
    found = [(pair.sent.name, *key, each) for pair in pairs for key, each in pair.account.findings.items()]
    found.sort(key=lambda each: list(MEANING).index(each[1]))
    outputs = [_output_entry(*each) for each in comparison.outputs.items()] if is_timed else []
    passed, sent = (sum(each[key] for each in stations) for key in ("frames_passed", "frames_sent"))
    due = sent - sum(each["frames_left_out"] for each in stations)
    return Result(
        f"Comparison of {facts['Sent']} with {facts['Received']}",
        checks=list(checks_of(comparison, limits)),
        data={
            "start": iso(span.first_ns),
            "end": iso(span.last_ns),
            "stations": stations,
            "findings": [_finding_entry(*each) for each in found],
            "outputs": outputs,
        },
        notes=[*map(_timing_note, outputs), *_notes(comparison, is_timed), *notes],
        sections=list(_sections(comparison, stations, found)),
        facts={**facts, "From": iso(span.first_ns), "To": iso(span.last_ns)},
        not_judged="; ".join(omissions(comparison, limits.loss_percent is not None)),
        summary=f"Of {counted(due)} due in {(span.last_ns - span.first_ns) / NS_PER_S:,.1f} s, "
        f"{passed:,} were passed on unchanged.",
    )


def _station_entry(pair: StationPair, is_timed: bool) -> Entry:
    account, counts = pair.account, pair.account.counts
    return {
        "station": pair.sent.name,
        "received_as": pair.received.name if pair.received else None,
        "paired_by": pair.paired_by or None,
        "frames_sent": counts["sent"],
        "frames_passed": counts["passed"],
        "frames_left_out": counts["left_out"],
        **{f"frames_{kind}": account.frames(kind) for kind in MEANING if kind != "flags_lost"},
        "frames_not_judged": frames_not_judged(pair),
        "flags_lost": account.frames("flags_lost"),
        "phasors_changed": counts["changed phasor"],
        "frequencies_changed": counts["changed frequency"],
        "analogs_changed": counts["changed analog"],
        "digitals_changed": counts["changed digital"],
        "loss_percent": loss_percent(pair),
        "worst_tve_percent": 100 * float(account.worst_tve),
        "rounding_tve_percent": 100 * float(account.rounding_tve),
        "delay_median_ms": account.delay_ns.quantile_ms(0.5) if is_timed else None,
        "delay_max_ms": account.delay_ns.quantile_ms(1) if is_timed else None,
        "channels": [{"sent": a, "received": b, "paired_by": how} for a, b, how in pair.renamed],
    }


def _finding_entry(station: str, kind: Kind, cause: str, found: Occurrences) -> Entry:
    return {
        "station": station,
        "kind": kind,
        "cause": cause or MEANING[kind],
        "frames": found.frames,
        "start": iso(found.stretches[0, 0]),
        "end": iso(found.stretches[-1, 1]),
        "sent": _frame_entry(found.example[0]),
        "received": _frame_entry(found.example[1]),
    }


def _frame_entry(frame: ShownFrame | None) -> Entry | None:
    if frame is None:
        return None
    values = {
        each.name: {"magnitude": abs(value), "angle_deg": math.degrees(cmath.phase(value))}
        if isinstance(value, complex)
        else value
        for each, value in frame.values.items()
    }
    arrival = None if frame.arrival_ns is None else iso(frame.arrival_ns)
    flags = {"stat": frame.stat, "time_quality": frame.time_quality}
    return {"time": iso(frame.time_ns), "arrival": arrival, **flags, "values": values}


def _output_entry(idcode: int | None, timing: OutputTiming) -> Entry:
    since = timing.since[timing.counts_from or "stamp"]
    return {
        "idcode": idcode,
        "processing_median_ms": timing.processing.quantile_ms(0.5),
        "processing_max_ms": timing.processing.quantile_ms(1),
        "wait_ms": since.waited.quantile_ms(0.5),
        "wait_from": timing.counts_from,
        "latest_kept_ms": since.kept.quantile_ms(1),
        "earliest_dropped_ms": since.too_late.quantile_ms(0),
    }


def _timing_note(output: Entry) -> str:
    name = "The output" if output["idcode"] is None else f"Output {output['idcode']}"
    start = f"the {output['wait_from'] or 'stamp'}"
    if output["processing_max_ms"] is None:
        said = [f"{name} had no complete set of inputs to show its processing time."]
    else:
        said = [
            f"{name} leaves {output['processing_median_ms']:,.1f} ms after its last input, and at most "
            f"{output['processing_max_ms']:,.1f} ms."
        ]
    if output["wait_ms"] is not None:
        said.append(f"Without an input it leaves {output['wait_ms']:,.0f} ms after {start}.")
    if output["earliest_dropped_ms"] is not None:
        said.append(
            f"An input that came {output['latest_kept_ms']:,.0f} ms after {start} was kept, and one at "
            f"{output['earliest_dropped_ms']:,.0f} ms was dropped."
        )
    return " ".join(said)


def _notes(comparison: Comparison, is_timed: bool) -> Iterator[str]:
    pairs = [(pair, pair.received) for pair in comparison.pairs if pair.received]
    if not is_timed:
        yield "Frames came out before they went in, so the sides' clocks differ. No delay is given."
    elif comparison.outputs and not comparison.together:
        yield "The delays hold only if both sides were recorded on one clock."
    if comparison.outputs and (comparison.strangers or comparison.ignored):
        yield "The processing time includes any wait for stations that were not compared."
    guessed: dict[str, list[str]] = defaultdict(list)
    for pair, received in pairs:
        guessed[pair.paired_by].append(f"{pair.sent.name} with {received.name}")
        for sent_name, received_name, how in pair.renamed:
            guessed[how].append(f"{sent_name} with {received_name}")
    for how, names in guessed.items():
        if how not in (BY_NAME, BY_MAP):
            caveat = " A swap among these would not show; --map rules it out." * how.startswith("values")
            yield f"Paired by {how}: {listed(names)}.{caveat}"
    if unused := comparison.names.stations.keys() - {pair.sent.name for pair in comparison.pairs}:
        yield f"The map names {listed(sorted(unused))}, which was not sent."
    if thinned := [(pair, received) for pair, received in pairs if pair.account.counts["left_out"]]:
        rates = listed(f"{NS_PER_S / received.period_ns:.4g}" for _, received in thinned)
        frames = sum(pair.account.counts["left_out"] for pair, _ in thinned)
        yield f"The output's rate of {rates} frames/s leaves out {counted(frames)}, which are not dropped."
    rounding = [
        pair.account.rounding_tve for pair, _ in pairs if pair.account.rounding_tve > _NOTICED_ROUNDING
    ]
    if rounding:
        yield f"Rounding alone costs up to {100 * max(rounding):.2g} % TVE. It does not count as a change."
    if frames := sum(pair.account.counts["flags without a place"] for pair, _ in pairs):
        yield f"The output's edition or format has no place for some flags of {counted(frames)}."


def _sections(comparison: Comparison, stations: list[Entry], found: list[Found]) -> Iterator[Section]:
    if found:
        height = 1.2 + 0.36 * min(len(found), _MOST_PLOTTED)
        yield Plot("When it happened", partial(_draw, comparison, found), size_inches=(9, height), leads=True)
    rows = [
        [each["station"], *(each[key] for key in _COUNTS), fixed(each["worst_tve_percent"], 2)]
        for each in stations
    ]
    yield Table("Frames", ["Station", *_COUNTS.values(), "TVE %"], rows, csv_name="stations.csv")
    if found:
        yield from _finding_tables(found)


def _finding_tables(found: list[Found]) -> Iterator[Table]:
    whole: list[list[Cell]] = []
    brief: list[list[Cell]] = []
    for station, kind, cause, each in found:
        when = " to ".join(dict.fromkeys(map(time_of_day, (each.stretches[0, 0], each.stretches[-1, 1]))))
        what = f"{kind}: {cause}" if cause else MEANING[kind]
        sent, received = map(frame_text, each.example)
        whole.append([station, each.frames, when, what, sent, received])
        if len(whole) <= _MOST_ON_CONSOLE:
            brief += [
                [station, f"{counted(each.frames)}, {when} UTC: {what}"],
                ["  sent", sent],
                ["  received", received],
            ]
    columns = ["Station", "Frames", "When (UTC)", "What", "First, as sent", "As received"]
    yield Table("Findings", columns, whole, on_console=False, csv_name="findings.csv")
    more = len(whole) - _MOST_ON_CONSOLE
    caption = f"Findings not listed: {more}. --out and --json give them all." * (more > 0)
    yield Table("Findings", ["Station", "What, and its first frame"], brief, caption, in_report=False)


def _draw(comparison: Comparison, found: list[Found], figure: Figure) -> None:
    axes, (first_ns, last_ns), found = figure.add_subplot(), comparison.span, found[:_MOST_PLOTTED]
    length_s = max((last_ns - first_ns) / NS_PER_S, 1)
    for place, (_, kind, _, each) in enumerate(found):
        edges_s = (each.stretches - first_ns) / NS_PER_S
        bars = [(start_s, max(end_s - start_s, length_s / 400)) for start_s, end_s in edges_s]
        colour = style.INCONCLUSIVE if kind in ("dropped", "modified") else style.FAIL
        axes.broken_barh(bars, (place - 0.35, 0.7), color=colour)
    labels = [
        f"{station}: {kind.replace('_', ' ')}" + f"\n{cause}" * bool(cause)
        for station, kind, cause, _ in found
    ]
    axes.set_yticks(range(len(found)), labels)
    axes.set(
        xlim=(0, length_s), ylim=(len(found) - 0.5, -0.5), xlabel=f"Seconds from {time_of_day(first_ns)} UTC"
    )
