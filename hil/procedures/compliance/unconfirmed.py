"""The audit of playings that ended in a bench fault, so that resuming wipes out nothing of the PMU's."""

from collections.abc import Iterator, Sequence

import numpy as np

from hil.bench.audit import FrameLog, audit_frames
from hil.bench.reports import decode
from hil.errors import HilError
from hil.procedures.compliance.campaign import Campaign
from hil.procedures.compliance.observation import Observation, require_mode
from hil.procedures.compliance.store import Store
from hil.procedures.compliance.stream import Audited


def unconfirmed_audits(
    store: Store, campaign: Campaign, observations: Sequence[Observation]
) -> Iterator[Audited]:
    """Only tags and checksums count: the bench's fault can explain loss, flags and latency."""
    setup, rate = campaign.setup, campaign.mode.rate
    for place, cause, received in store.unconfirmed():
        try:
            reports = decode(received, setup.station, setup.channels)
            require_mode(reports.station, campaign.mode)
        except HilError:
            continue  # no frame came, or the PMU has been set up anew since
        if observations and reports.identity != observations[0].identity:
            continue
        log = FrameLog.of(reports, reports.wired_channels(setup.wired), rate)
        none = np.zeros(len(log), bool)
        yield Audited(
            f"an unconfirmed playing of {place}",
            audit_frames(log, rate, due=none, settled=none),
            remedy=f"if the bench caused that, delete {store.folder.name}/unconfirmed",
            bench_fault=cause,
        )
