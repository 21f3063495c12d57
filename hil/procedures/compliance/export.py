"""A campaign as COMTRADE files, for a test set or simulator to play."""

import csv
import math
import shutil
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from hil.bench.interface import Setup, Uncertainty
from hil.bench.player.check_file import CHECK_FILE, PlayerCheck, plan_check
from hil.bench.player.comtrade import RECORD_BYTES, write_comtrade
from hil.bench.player.file import BLANK, FILE_NAME, SAMPLES_A_HIGHEST_CYCLE, PlayerFile, load_player
from hil.bench.player.playlist import PlayedFile, Playlist, make_playlist
from hil.bench.signal import Floats, Signal
from hil.errors import InputError
from hil.parsing.toml import load_model
from hil.procedures.compliance.campaign import Ambient, Campaign, Request, plan_campaign
from hil.procedures.compliance.dry_run import clock_time
from hil.procedures.compliance.progress import Progress, no_progress
from hil.procedures.compliance.store import Store
from hil.results.result import Result
from hil.results.sections import Cell, Table

SHEET_NAME = "operator.html"
_USUAL_SAMPLE_RATE_HZ = 9600
_SAMPLE_RATES_HZ = (1000, 100_000)
_LONGEST_SETTLING_S = 60


def export_campaign(
    folder: str | Path,
    *,
    pmu_class: str = "P",
    nominal_hz: int = 60,
    rate: int | None = None,
    tests: str | Iterable[str] | None = None,
    quick: bool = False,
    standard: int | None = None,
    harmonic_phase: str | None = None,
    volts: float = 70.0,
    amperes: float = 5.0,
    sample_rate_hz: int | None = None,
    player: str | Path | None = None,
    file_length_s: float = 300,
    settle_s: int = 0,
    dry_run: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Write a campaign as COMTRADE files, with a playlist, a sheet for the operator and player.toml.

    Args:
        folder: Where to write. `judge_campaign` is later given the same folder, and the recordings.
        pmu_class: As for `qualify`, and so are the next six.
        nominal_hz: 50 or 60.
        rate: Frames a second.
        tests: The tests' names. By default, all that a player can run.
        quick: Only each test's worst-case points.
        standard: 2018 or 2014.
        harmonic_phase: "cosine" or "sine". By default, the edition's.
        volts: The rated voltage at the PMU's terminals, RMS and line to neutral. The tests reach 120 %.
        amperes: The rated current there. The tests reach 200 %.
        sample_rate_hz: Of the files; by default the player's own, or else 9600. Points with a tone beyond
            0.4 of it are left out, and bar a pass.
        player: A filled-in player.toml, which is copied into the folder. By default, one that is there.
        file_length_s: The longest that a file may last.
        settle_s: Seconds to add before each point is judged, for a PMU that is slow to settle.
        dry_run: List the files, and write nothing.
        progress: As for `qualify`.

    Returns:
        The operator's sheet, without a verdict. Its data lists the `files`.

    Raises:
        InputError: An argument is wrong, or the folder holds a campaign, lacks room or cannot be written.
    """
    request = Request.of((pmu_class, nominal_hz, rate), tests, quick, standard, harmonic_phase, Ambient())
    described = load_player(Path(folder) / FILE_NAME) if player is None else load_model(player, PlayerFile)
    own_hz = described.player.sample_rate_hz
    if sample_rate_hz is None:
        sample_rate_hz = described.pmu.input_rate_hz or _USUAL_SAMPLE_RATE_HZ
        if isinstance(own_hz, int) and own_hz <= _SAMPLE_RATES_HZ[1]:
            sample_rate_hz = own_hz
    setup = replace(
        _setup(volts, amperes, sample_rate_hz, settle_s), input_rate_hz=described.pmu.input_rate_hz
    )
    highest_hz = described.highest_in_files_hz(sample_rate_hz)

    def cannot_play(signal: Signal) -> str | None:
        needed_hz = math.ceil(SAMPLES_A_HIGHEST_CYCLE * signal.highest_hz)
        return (
            f"{signal.highest_hz:g} Hz needs {needed_hz} samples a second"
            if signal.highest_hz > highest_hz
            else None
        )

    campaign = plan_campaign(request, setup, cannot_play, controls=())
    if not campaign.points:
        reasons = "; ".join(f"{test} is {why}" for test, why in campaign.not_run.items())
        raise InputError(f"there is nothing to export: {reasons}")
    playlist = make_playlist(campaign.signals, campaign.mode, sample_rate_hz, file_length_s, settle_s)
    check = plan_check(_rated(campaign), campaign.mode, sample_rate_hz, settle_s)
    campaign = replace(campaign, playlist=playlist, player_check=check)
    sheet = _sheet(campaign, playlist, Path(folder), dry_run)
    if not dry_run:
        store = Store(folder)
        with store.locked():
            try:
                _write(campaign, playlist, check, sheet, store, player, progress or no_progress)
            except OSError as error:
                raise InputError(f"{error.filename or folder}: cannot be written: {error.strerror}") from None
    return sheet


def _setup(volts: float, amperes: float, sample_rate_hz: int, settle_s: int) -> Setup:
    for name, level in (("voltage", volts), ("current", amperes)):
        if not 1e-3 <= level <= 1e7:
            raise InputError(f"the rated {name} must be from 0.001 to 1e7, not {level:g}")
    if not _SAMPLE_RATES_HZ[0] <= sample_rate_hz <= _SAMPLE_RATES_HZ[1] or sample_rate_hz % 1:
        raise InputError(
            "the sample rate is in whole hertz from {} to {}, not {:g}".format(
                *_SAMPLE_RATES_HZ, sample_rate_hz
            )
        )
    if settle_s not in range(_LONGEST_SETTLING_S + 1):
        raise InputError(f"the settling time is 0 to {_LONGEST_SETTLING_S} whole seconds, not {settle_s:g}")
    return Setup(
        "COMTRADE playback",
        "pps",
        Uncertainty(step_us=0.5e6 / sample_rate_hz),  # a step falls between two samples
        volts,
        amperes,
        settle_s=settle_s,
        facts={"Files": f"COMTRADE 1999, 16 bits, {sample_rate_hz} samples a second"},
    )


def _write(
    campaign: Campaign,
    playlist: Playlist,
    check: PlayerCheck,
    sheet: Result,
    store: Store,
    player: str | Path | None,
    progress: Progress,
) -> None:
    """The plan comes last, so that an export which was cut short is no campaign, and can be run again."""
    from hil.results.html import html_report

    folder, mode, rated = store.folder, campaign.mode, _rated(campaign)
    if store.exists or store.has_points:
        raise InputError(f"{folder}: holds a campaign, which would be lost; choose another folder")
    if (needed := sheet.data["bytes"]) > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{folder}: the files need {needed / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are free"
        )
    (folder / CHECK_FILE).parent.mkdir(exist_ok=True)
    blocks = check.playlist.waveform(check.playlist.files[0], check.signals, rated)
    peaks = np.asarray(math.sqrt(2) * abs(rated.phasors), float)
    write_comtrade(folder / CHECK_FILE, blocks, peaks, mode.nominal_hz, playlist.sample_rate_hz)
    with progress(f"Writing {len(playlist.files)} files", sheet.data["duration_s"]) as advance:
        for file in playlist.files:
            blocks = playlist.waveform(file, campaign.signals, rated)
            write_comtrade(
                folder / f"{file.name}.cfg",
                blocks,
                _peaks(campaign, file),
                mode.nominal_hz,
                playlist.sample_rate_hz,
            )
            advance(file.duration_s)
    with (folder / "playlist.csv").open("w", newline="", encoding="utf-8") as text:
        writer = csv.DictWriter(text, list(sheet.data["files"][0]))
        writer.writeheader()
        writer.writerows(sheet.data["files"])
    (folder / SHEET_NAME).write_text(html_report(sheet), encoding="utf-8")
    if player is not None:
        (folder / FILE_NAME).write_bytes(Path(player).read_bytes())
    elif not (folder / FILE_NAME).exists():  # the lab may have put its own there
        (folder / FILE_NAME).write_text(BLANK, encoding="utf-8")
    store.save_plan(campaign)


def _rated(campaign: Campaign) -> Signal:
    nominal_hz, setup = campaign.mode.nominal_hz, campaign.setup
    return Signal(nominal_hz, nominal_hz, setup.rated_voltage_v, setup.rated_current_a, 0)


def _peaks(campaign: Campaign, file: PlayedFile) -> Floats:
    """Of each input. The marks reach the rated signal's."""
    signals = [campaign.points[point].signal for point in file.points]
    rated = np.repeat([campaign.setup.rated_voltage_v, campaign.setup.rated_current_a], 3)
    return np.asarray(
        math.sqrt(2) * np.max([rated, *(abs(each.phasors) * each.peak_ratio for each in signals)], axis=0)
    )


def _sheet(campaign: Campaign, playlist: Playlist, folder: Path, dry_run: bool) -> Result:
    peaks = [_peaks(campaign, file) for file in playlist.files]
    files: list[dict[str, Cell]] = [
        {
            "file": f"{file.name}.cfg",
            "duration_s": file.duration_s,
            "points": len(file.points),
            "peak_v": round(float(peak[:3].max()), 4),
            "peak_a": round(float(peak[3:].max()), 4),
            "tests": " ".join(dict.fromkeys(campaign.points[point].test for point in file.points)),
        }
        for file, peak in zip(playlist.files, peaks, strict=True)
    ]
    duration_s = sum(file.duration_s for file in playlist.files)
    size = duration_s * playlist.sample_rate_hz * RECORD_BYTES
    peak_v, peak_a = np.max(peaks, axis=0).reshape(2, 3).max(axis=1)
    steps = (
        f"Set the PMU to {campaign.mode}, and let it lock to UTC.",
        "Wire VA, VB, VC, IA, IB and IC to its inputs of those names. The values are secondary: rated "
        f"{campaign.setup.rated_voltage_v:g} V and {campaign.setup.rated_current_a:g} A RMS. "
        f"Check that player and PMU can take peaks of {peak_v:.4g} V and {peak_a:.4g} A.",
        "Have the player start each file on a whole second (1PPS or IRIG-B). Lock its sample clock to GPS "
        "too: a trigger alone lets it drift. Turn off its scaling, looping and added pre-fault time.",
        f"Fill in {FILE_NAME}, from the player's calibration certificate.",
        f"Check the player first. Record the PMU, or better a reference PMU, while you play {CHECK_FILE}. "
        f"Then: pmu-hil campaign check-player {folder} --recording check.pcap",
        'Start a recording: pmu-hil record "tcp://HOST:4712?id=1" --to run.pcap. '
        "A table from another program will do, but cannot show latency.",
        "Play each file to its end, in any order and with any pauses. The dips in magnitude between the "
        "points are the marks by which they are found.",
        f"Judge: pmu-hil campaign judge {folder} --recording run.pcap --out report. "
        "Play the files that it lists again, and give it the new recording.",
    )
    notes = [
        f"{'Nothing was written. ' if dry_run else ''}{len(campaign.points)} points in {len(files)} "
        f"{'file' if len(files) == 1 else 'files'}: {clock_time(duration_s)} (h:mm:ss), "
        f"{size / 1e6:,.0f} MB.",
        *(f"{test}: {why}." for test, why in campaign.not_run.items()),
        *(f"Not applicable: {why}." for why in campaign.not_applicable.values()),
    ]
    if not dry_run:
        notes.append(f"This sheet is {folder / SHEET_NAME}.")
    columns = ("File", "Seconds", "Points", "Peak V", "Peak A", "Tests", "Played")
    contents = [
        (f"{file.name}.cfg", start_s, campaign.points[point].test, campaign.points[point].label)
        for file in playlist.files
        for point, start_s in zip(file.points, playlist.starts_s(file, campaign.signals), strict=True)
    ]
    return Result(
        f"Files to play: {campaign.mode}",
        data={"standard": campaign.edition.name, "duration_s": duration_s, "bytes": size, "files": files},
        notes=notes,
        sections=[
            Table("What to do", ("Step", "Action"), list(enumerate(steps, start=1))),
            Table("Files", columns, [(*entry.values(), "") for entry in files]),
            Table(
                "Where each point begins", ("File", "Second", "Test", "Signal"), contents, on_console=False
            ),
        ],
        facts={"Campaign": campaign.id, "Standard": campaign.edition.name},
    )
