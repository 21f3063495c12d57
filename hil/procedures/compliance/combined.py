"""One device's campaigns in several configurations, as one document."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from hil.errors import InputError
from hil.procedures.compliance.evidence import Evidence
from hil.procedures.compliance.limits import load_limits
from hil.procedures.compliance.report import SIGN_OFF, campaign_result
from hil.procedures.compliance.stored import load_evidence
from hil.procedures.compliance.suite import TESTS
from hil.procedures.compliance.tracing import short_digest
from hil.results.result import Result
from hil.results.sections import Cell, Section, Table

# A PMU may change these when it is set to another class or rate, and so may the emulated one.
_OF_A_CONFIGURATION = ("Configuration count", "Phasors", "Header", "Settings")


def report_campaigns(
    folders: Sequence[str | Path], limits: str | Path | None = None, *, ideal_player: bool = False
) -> Result:
    """Judge stored campaigns of one device, each of another configuration, into one report.

    Args:
        folders: The campaigns' folders.
        limits: A lab's limits file, applied to all. By default, the standard's limits.
        ideal_player: As for `judge_campaign`, for those that were exported.

    Returns:
        A result with every campaign's checks, each named after its configuration. Its data holds each
        campaign's JSON object (`configurations`), and the standard's `configurations_not_tested`.

    Raises:
        InputError: A folder holds no readable campaign, or two are of the same configuration, or of
            different devices or editions of the standard.
    """
    if isinstance(folders, str | Path) or not folders:
        raise InputError("give a list of at least one campaign's folder")
    loaded = [load_evidence(folder, ideal_player) for folder in folders]
    device = _one_device(loaded, folders)
    edition = loaded[0].campaign.edition
    loaded.sort(key=lambda each: edition.modes.index(each.campaign.mode))
    modes = [each.campaign.mode for each in loaded]
    results = [campaign_result(each, load_limits(each.campaign.mode, limits, edition)) for each in loaded]
    parts = {
        f"{mode.pmu_class} {mode.nominal_hz}/{mode.rate}": result
        for mode, result in zip(modes, results, strict=True)
    }
    complete = all(result.data["complete"] for result in results)
    others = [mode for mode in edition.modes if mode not in modes]
    short = ", ".join(f"{mode.pmu_class} {mode.nominal_hz}/{mode.rate}" for mode in others)
    identifier = short_digest([each.report_id for each in results])
    return Result(
        f"PMU qualification{'' if complete else ' (partial)'}: {device.get('Station', 'nothing measured')}, "
        f"{len(parts)} {'configuration' if len(parts) == 1 else 'configurations'}",
        [
            replace(check, name=f"{label}: {check.name}")
            for label, each in parts.items()
            for check in each.checks or ()
        ],
        {
            "standard": edition.name,
            "complete": complete,
            "device": device,
            "report_id": identifier,
            "configurations": [result.to_json() for result in results],
            "configurations_not_tested": [str(mode) for mode in others],
        },
        [*_notes(parts), *([f"Configurations not tested: {short}."] if others else [])],
        [_overview(parts), *_sections(parts), SIGN_OFF],
        {f"{label}: {key}": value for label, each in parts.items() for key, value in each.facts.items()},
        report_id=identifier,
    )


def _one_device(loaded: Sequence[Evidence], folders: Sequence[str | Path]) -> dict[str, str]:
    """What the campaigns know of the device, on which they must agree."""
    known: dict[str, tuple[str, str | Path]] = {}
    configurations: dict[object, str | Path] = {}
    for evidence, folder in zip(loaded, folders, strict=True):
        campaign = evidence.campaign
        if campaign.mode in configurations:
            raise InputError(f"{configurations[campaign.mode]} and {folder} are both of {campaign.mode}")
        configurations[campaign.mode] = folder
        for key, value in {**evidence.device, "Standard": campaign.edition.name}.items():
            if (
                key not in _OF_A_CONFIGURATION
                and (first := known.setdefault(key, (value, folder)))[0] != value
            ):
                raise InputError(
                    f"one report is of one device and standard, but the {key} is {first[0]!r} in {first[1]} "
                    f"and {value!r} in {folder}"
                )
    return {key: value for key, (value, _) in known.items() if key != "Standard"}


def _notes(parts: dict[str, Result]) -> Iterator[str]:
    counts = Counter(note for result in parts.values() for note in set(result.notes))
    yield from (note for note in next(iter(parts.values())).notes if counts[note] == len(parts))
    for label, result in parts.items():
        yield from (f"{label}: {note}" for note in result.notes if counts[note] < len(parts))


def _overview(parts: dict[str, Result]) -> Table:
    verdicts = [
        {
            test["name"]: test["verdict"]
            for key in ("tests", "clock_tests", "own_tests")
            for test in each.data[key]
        }
        for each in parts.values()
    ]
    rows: list[Sequence[Cell]] = [
        (name if test.in_standard else f"{name} ‡", *(each.get(name) for each in verdicts))
        for name, test in TESTS.items()
        if any(name in each for each in verdicts)
    ]
    rows.append(("All tests", *(each.verdict for each in parts.values())))
    rows.append(("Complete", *("yes" if each.data["complete"] else "no" for each in parts.values())))
    caption = "Class, nominal hertz / frames a second. ‡ This project's own test, no part of the standard."
    return Table("Verdicts of all configurations", ("Test", *parts), rows, caption)


def _sections(parts: dict[str, Result]) -> Iterator[Section]:
    for label, result in parts.items():
        for section in result.sections:
            title = f"{label}: {section.title}"
            if not isinstance(section, Table):
                yield replace(section, title=title)
            elif section is not SIGN_OFF:
                csv_name = (
                    section.csv_name and f"{label.replace(' ', '').replace('/', '-')}-{section.csv_name}"
                )
                yield replace(section, title=title, on_console=False, csv_name=csv_name)
