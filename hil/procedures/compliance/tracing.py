"""What ties a report to its test: dates, builds, checksums, identities and an ID."""

import hashlib
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from hil.bench.interface import EMULATED_MODEL, NOT_STATED
from hil.build import software
from hil.procedures.compliance.evidence import Evidence
from hil.results.check import Check
from hil.results.sections import Table
from pmu_emulator.timing import NS_PER_S

_IDENTITY = ("Model", "Serial number", "Firmware")


def short_digest(content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:8]


def report_id(evidence: Evidence, checks: Sequence[Check]) -> str:
    """The campaign's ID, and a digest that changes with its recordings, its bench or any result."""
    campaign = evidence.campaign
    bench = (campaign.setup, campaign.ambient, [each.bench_fault for each in evidence.audits])
    basis = (software(), bench, evidence.recordings, evidence.frames, checks)
    return f"{campaign.id[:8]}-{short_digest(basis)}"


def provenance_keys(evidence: Evidence) -> dict[str, object]:
    first, last = _dates(evidence) or (None, None)
    return {
        "tested_from": first and first.isoformat(),
        "tested_until": last and last.isoformat(),
        "software": software(),
        "left_blank": _left_blank(evidence),
    }


def summary(evidence: Evidence) -> str:
    frames = evidence.frames
    if not frames["received"]:
        return ""
    return (
        f"Tested {_period(evidence)}. Of {frames['received']:,} frames, {frames['compared']:,} were "
        f"compared with the signal and {frames['audited_only']:,} more were audited "
        "for time tags, flags and loss"
    ) + (f"; {frames['not_judged']:,} lay outside the files' marks." if frames["not_judged"] else ".")


def notes(evidence: Evidence) -> Iterator[str]:
    if blank := _left_blank(evidence):
        yield f"Left blank by the lab: {', '.join(blank)}."
    if old := [each.name for each in evidence.recordings if not each.sha256]:
        yield (
            f"Partial: an earlier release read {', '.join(old)}, and kept no frame between the points. "
            "Give the recording again to have them audited."
        )


def device_table(evidence: Evidence) -> Table:
    campaign = evidence.campaign
    rows = [
        *(
            dict.fromkeys(_IDENTITY if _blank_identity(evidence) else (), NOT_STATED) | evidence.device
        ).items(),
        ("Standard", campaign.edition.name),
        ("Configuration", str(campaign.mode)),
        ("Tested", _period(evidence)),
        ("Ambient conditions", str(campaign.ambient)),
    ]
    return Table("Device under test", ("Item", "Value"), rows, on_console=False)


def recordings_table(evidence: Evidence) -> Table:
    rows = [
        (
            each.name,
            f"{each.frames:,} frames, {each.audited:,} of them audited; {each.points} points; "
            f"SHA-256 {each.sha256 or 'not kept'}",
        )
        for each in evidence.recordings
    ]
    return Table("Recordings", ("Recording", "Contents"), rows, on_console=False)


def _blank_identity(evidence: Evidence) -> list[str]:
    device = evidence.device
    return [] if device.get("Model") == EMULATED_MODEL else [key for key in _IDENTITY if key not in device]


def _left_blank(evidence: Evidence) -> list[str]:
    campaign = evidence.campaign
    blank = [f"PMU's {key.lower()}" for key in _blank_identity(evidence)]
    blank += [key.lower() for key, text in campaign.setup.facts.items() if text == NOT_STATED]
    if not (campaign.setup.modelled_time or evidence.ideal_player):
        air = {"temperature": campaign.ambient.temperature_c, "humidity": campaign.ambient.humidity_percent}
        blank += [name for name, value in air.items() if value is None]
    return blank


def _dates(evidence: Evidence) -> tuple[datetime, datetime] | None:
    """Of the frames. A simulated bench has its own calendar, so there it is when the campaign was run."""
    campaign = evidence.campaign
    if campaign.setup.modelled_time:
        latest = campaign.resumed[-1].at if campaign.resumed else campaign.started
        return datetime.fromisoformat(campaign.started), datetime.fromisoformat(latest)
    times_s = [at_ns // NS_PER_S for each in evidence.audits for at_ns in each.audit.dates_ns or ()]
    if not times_s:
        return None
    return datetime.fromtimestamp(min(times_s), UTC), datetime.fromtimestamp(max(times_s), UTC)


def _period(evidence: Evidence) -> str:
    if (dates := _dates(evidence)) is None:
        return "not yet"
    first, last = (f"{each:%Y-%m-%d %H:%M}" for each in dates)
    return f"{first} UTC" if first == last else f"{first} to {last.removeprefix(first[:11])} UTC"
