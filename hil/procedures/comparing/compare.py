"""`hil.compare`: test a concentrator, gateway or historian by what goes in and what comes out."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from hil.errors import InputError
from hil.procedures.comparing.checks import ForwardingLimits
from hil.procedures.comparing.comparison import Comparison
from hil.procedures.comparing.feeds import read_in_step
from hil.procedures.comparing.names import NameMapLike, load_name_map
from hil.procedures.comparing.report import comparison_result
from hil.procedures.comparing.sides import OpenSides
from hil.procedures.comparing.wording import listed
from hil.results.result import Result
from hil.sources.client.address import is_url, parse_url
from hil.sources.opening import ReadOptions, check_duration
from pmu_emulator.serving.transports import LOOPBACK

Specs = str | Path | Sequence[str | Path]


def compare(
    sent: Specs | Mapping[str, Any],
    received: Specs = (),
    *,
    output_id: int | None = None,
    names: NameMapLike = None,
    loss_percent: float | None = None,
    tve_percent: float | None = None,
    delay_ms: float | None = None,
    duration_s: float | None = None,
    options: ReadOptions | None = None,
    host: str = LOOPBACK,
    port: int = 4712,
    on_serving: Callable[[list[str]], None] | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Compare what was sent to a system with what it passed on.

    Args:
        sent: Sources of what went in. With a live `received`, a scenario is served in real time: a file,
            a built-in name such as "concentrator", or a mapping of a file's keys.
        received: Sources of what came out.
        output_id: The output's IDCODE, where a source has both sides.
        names: A name map, as a file or a mapping of its keys.
        loss_percent: The share of a station's frames that may be dropped. None does not judge loss.
        tve_percent: The largest TVE allowed, rounding included. None allows rounding and nothing else.
        delay_ms: The longest time that a frame may spend in the system. None does not judge it.
        duration_s: Stop after this long. None reads files to their end, plays a scenario to its end, and
            reads other live sources until Ctrl-C.
        options: How to read what a file does not say about itself.
        host: The address that a served scenario listens on.
        port: Its first PMU's port; the others follow it. 0 takes free ones.
        on_serving: Called with a SOURCE for each served stream once the ports are open, to set up the
            system under test.
        progress: Called with a sentence now and then.

    Returns:
        A result with a verdict, and the tables "stations", "findings" and "outputs".

    Raises:
        InputError: A source or an argument is wrong, or the sides share no time or no station.
        BenchError: A live source cannot be reached.
    """
    limits = ForwardingLimits(loss_percent, tve_percent, delay_ms)
    for key, value in vars(limits).items():
        if value is not None and not 0 <= value < math.inf:
            raise InputError(f"--{key.replace('_', '-')} is a number from 0 up, not {value}")
    check_duration(duration_s)
    name_map, outputs = load_name_map(names), _listed(received)
    inputs = ["a scenario"] if isinstance(sent, Mapping) else _listed(sent)
    if not inputs or not (outputs or output_id is not None):
        raise InputError("give what was sent, and either --received SOURCE or --output-id N")
    if output_id is None and (twice := {*map(_identity, inputs)} & {*map(_identity, outputs)}):
        raise InputError(f"{min(twice)} is given for both sides; if it has both, give --output-id N")
    if output_id is not None and {*map(_identity, inputs)} == {*map(_identity, outputs)}:
        outputs = []
    with ExitStack() as stack:
        reading = OpenSides(stack, output_id, duration_s)
        is_live = bool(outputs) and all(map(is_url, outputs))
        if is_live and (isinstance(sent, Mapping) or (len(inputs) == 1 and _is_scenario(inputs[0]))):
            scenario = sent if isinstance(sent, Mapping) else inputs[0]
            reading.play(scenario, outputs, options, (host, port), on_serving, progress or (lambda _: None))
        elif isinstance(sent, Mapping):
            raise InputError("a scenario's keys are served, so they need a live --received")
        elif not outputs or (is_live and all(map(is_url, inputs))):
            reading.both_sides(inputs, outputs, options)
        else:
            reading.one_side(inputs, True, options)
            reading.one_side(outputs, False, options)
        comparison = Comparison(
            name_map,
            None if tve_percent is None else tve_percent / 100,
            reading.together,
            reading.live,
            reading.has_holes,
        )
        for station, is_sent in reading.live_stations:
            comparison.name_of(station, is_sent)
        read_in_step(reading.feeds, comparison)
        comparison.was_cut_short = reading.was_cut_short
        notes = reading.notes()
        reading.require_both_sides(comparison, notes)
    facts = {"Sent": listed(inputs), "Received": listed(outputs) or f"IDCODE {output_id}"}
    return comparison_result(comparison, limits, facts, notes)


def _listed(specs: Specs) -> list[str]:
    return [str(spec) for spec in ([specs] if isinstance(specs, str | Path) else specs)]


def _identity(spec: str) -> str:
    return parse_url(spec).url if is_url(spec) else str(Path(spec).resolve())


def _is_scenario(spec: str) -> bool:
    """A file, or what can only be a built-in one's name."""
    path = Path(spec)
    return not is_url(spec) and (path.suffix.lower() == ".toml" or not (path.suffix or path.exists()))
