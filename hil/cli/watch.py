"""`pmu-hil watch`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from hil.cli.clock import Channel, Frequency, IgnoreHostClock, Reference, SameClock
from hil.cli.output import Json, finish, print_line, say
from hil.cli.source_options import Duration, ReadOptions, Sources, reads_sources

app = typer.Typer(add_completion=False)

Port = Annotated[
    int, typer.Option("--port", min=0, max=65535, metavar="N", help="Of the page; 0 for a free one.")
]
Events = Annotated[
    Path | None, typer.Option("--events", metavar="FILE.jsonl", help="Append each event to this file.")
]
Host = Annotated[str, typer.Option("--host", metavar="ADDRESS", help="Where to listen. There is no login.")]
HostNames = Annotated[
    list[str] | None,
    typer.Option("--host-name", metavar="NAME", help="Another name by which the page may be asked for."),
]
Wait = Annotated[float, typer.Option("--wait", metavar="S", help="How long to wait for a late PMU's frames.")]
Speed = Annotated[
    float | None,
    typer.Option("--speed", metavar="X", help="Play files at X times real time; default as fast as read."),
]
State = Annotated[
    Path | None, typer.Option("--state", metavar="DIR", help="Keep what it has learned and seen there.")
]
Forget = Annotated[
    list[str] | None,
    typer.Option("--forget", metavar="STATION", help="Take this stored PMU as new, as after a repair."),
]
EvidenceFolder = Annotated[
    Path | None, typer.Option("--evidence", metavar="DIR", help="Save the frames around each fault there.")
]
EvidenceLimit = Annotated[
    float, typer.Option("--evidence-limit", metavar="MB", help="The oldest evidence goes beyond this size.")
]
Webhook = Annotated[
    str | None,
    typer.Option(
        "--webhook", metavar="URL", envvar="PMU_HIL_WEBHOOK", help="Post each event there, as JSON."
    ),
]
FrequencyLimit = Annotated[
    float, typer.Option("--frequency-limit", metavar="HZ", help="Alarm this far from nominal; 0 for none.")
]
VoltageLimit = Annotated[
    float,
    typer.Option("--voltage-limit", metavar="PERCENT", help="Alarm this far from a PMU's usual voltage."),
]
LossLimit = Annotated[
    float, typer.Option("--loss-limit", metavar="PERCENT", help="Alarm if more frames than this are lost.")
]
LatencyLimit = Annotated[
    float, typer.Option("--latency-limit", metavar="MS", help="Alarm if frames come later than this.")
]


@app.command()
@reads_sources
def watch(
    sources: Sources,
    options: ReadOptions,
    port: Port = 4780,
    events: Events = None,
    state: State = None,
    forget: Forget = None,
    evidence: EvidenceFolder = None,
    evidence_limit: EvidenceLimit = 1000.0,
    webhook: Webhook = None,
    frequency_limit: FrequencyLimit = 0.5,
    voltage_limit: VoltageLimit = 10.0,
    loss_limit: LossLimit = 5.0,
    latency_limit: LatencyLimit = 500.0,
    host: Host = "127.0.0.1",
    host_name: HostNames = None,
    frequency: Frequency = None,
    reference: Reference = None,
    channel: Channel = None,
    same_clock: SameClock = None,
    ignore_host_clock: IgnoreHostClock = False,
    wait: Wait = 0.5,
    speed: Speed = None,
    duration: Duration = None,
    as_json: Json = False,
) -> None:
    """Show PMUs on a live page, announce their faults, and serve figures to Prometheus."""
    from hil.procedures.watch.settings import AlarmLimits, WatchSettings
    from hil.procedures.watch.watch import Keeping, watch

    groups = [group.split(",") for group in same_clock or ()]
    limits = AlarmLimits(frequency_limit, voltage_limit, loss_limit, latency_limit)
    result = watch(
        sources,
        WatchSettings(frequency, reference, channel, groups, ignore_host_clock, wait, limits),
        Keeping(events, state, forget or (), evidence, evidence_limit, webhook),
        on_event=lambda event: print_line(event.line(), sys.stderr if as_json else sys.stdout),
        on_notice=say,
        host=host,
        port=port,
        host_names=host_name or (),
        speed=speed,
        duration_s=duration,
        options=options,
    )
    finish(result, as_json, None)
