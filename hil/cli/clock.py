"""`pmu-hil clock`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from hil.cli.output import Jobs, Json, Out, Scheduler, finish, reading_progress
from hil.cli.source_options import Duration, ReadOptions, Sources, reads_sources

app = typer.Typer(add_completion=False)

Frequency = Annotated[
    float | None,
    typer.Option("--frequency", metavar="HZ", help="The source is locked to UTC at this frequency."),
]
Reference = Annotated[
    str | None, typer.Option("--reference", metavar="STATION", help="Give all figures relative to this PMU.")
]
SkewLimit = Annotated[
    float | None,
    typer.Option("--skew-limit", metavar="PPM", help="Give a verdict: no fault, and no skew above this."),
]
Channel = Annotated[
    str | None,
    typer.Option("--channel", metavar="NAME", help="The voltage to use; default the positive sequence."),
]
SameClock = Annotated[
    list[str] | None,
    typer.Option("--same-clock", metavar="A,B", help="These stations share a clock. Once for each group."),
]
IgnoreHostClock = Annotated[
    bool,
    typer.Option("--ignore-host-clock", help="This computer's or the capture's clock may be off UTC."),
]
Corrected = Annotated[
    Path | None,
    typer.Option("--corrected", metavar="FILE", help="Write the recording with the clock errors taken out."),
]


@app.command()
@reads_sources
def clock(
    sources: Sources,
    options: ReadOptions,
    frequency: Frequency = None,
    reference: Reference = None,
    skew_limit: SkewLimit = None,
    channel: Channel = None,
    same_clock: SameClock = None,
    ignore_host_clock: IgnoreHostClock = False,
    corrected: Corrected = None,
    duration: Duration = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Estimate and diagnose each PMU's clock. No grid is needed."""
    # `clock` uses one thread of BLAS. The others would only spin as numpy and scipy load, for 0.1 s each.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from hil.procedures.diagnosis.clock import clock

    with reading_progress(sources, duration) as (advance, share_read):
        result = clock(
            sources,
            frequency_hz=frequency,
            reference=reference,
            skew_limit_ppm=skew_limit,
            channel=channel,
            same_clock=[group.split(",") for group in same_clock or ()],
            ignore_host_clock=ignore_host_clock,
            corrected=corrected,
            duration_s=duration,
            options=options,
            progress=advance,
            share_read=share_read,
            jobs=jobs,
            scheduler=scheduler,
        )
    finish(result, as_json, out)
