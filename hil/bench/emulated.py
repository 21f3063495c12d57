"""The waveform-level PMU, built from settings that a file may hold."""

import copy
from pathlib import Path

from hil.bench.algorithms import checked, describe_algorithm, load_algorithm
from hil.bench.interface import EMULATED_MODEL, Mode
from hil.errors import InputError
from hil.parsing.plugins import errors_named
from pmu_emulator.waveform_level.algorithm import Algorithm, AnnexC, StreamingAlgorithm
from pmu_emulator.waveform_level.pmu import Waveform, WaveformLevelPmu
from pmu_emulator.waveform_level.settings import WaveformLevelSettings

ALGORITHM_KEY = "User's algorithm"


def emulated_pmu(
    settings: WaveformLevelSettings,
    mode: Mode,
    waveform: Waveform,
    start_ns: int,
    *,
    rated_voltage_v: float,
    rated_current_a: float,
    seed: int = 0,
    folder: Path | None = None,
    algorithm: Algorithm | None = None,
) -> WaveformLevelPmu:
    """`algorithm` is used instead of the one that the settings name, which is looked for in `folder`."""
    if 2 * mode.nominal_hz % mode.rate:
        raise InputError(f"the emulated PMU cannot send {mode.rate} frames/s at {mode.nominal_hz} Hz")
    if mode.nominal_hz * settings.samples_per_cycle % mode.rate:
        raise InputError(f"at {mode.rate} frames/s, samples_per_cycle must be even")
    try:
        annex_c = AnnexC(
            settings.filter_class or mode.pmu_class, mode.nominal_hz, mode.rate, settings.samples_per_cycle
        )
    except ValueError as error:
        raise InputError(str(error)) from None
    algorithm = chosen_algorithm(settings, folder, algorithm)
    _refuse_unused_keys(settings, algorithm)
    return WaveformLevelPmu(
        settings,
        waveform,
        start_ns,
        nominal_hz=mode.nominal_hz,
        rate=mode.rate,
        rated=(rated_voltage_v, rated_current_a),
        annex_c=annex_c,
        algorithm=None if algorithm is None else checked(algorithm),
        seed=seed,
    )


def _refuse_unused_keys(settings: WaveformLevelSettings, algorithm: Algorithm | None) -> None:
    streams = isinstance(algorithm, StreamingAlgorithm)
    if settings.block_samples is not None and not streams:
        raise InputError("block_samples is for a streaming algorithm of your own: a class with `feed`")
    for key in ("window_cycles", "history_cycles", "lookahead_cycles"):
        if getattr(settings, key) is None:
            continue
        if streams:
            raise InputError(f"{key} is not for a streaming algorithm, which keeps its own samples")
        if algorithm is None:
            raise InputError(f"{key} is for an algorithm of your own; Annex C fixes its own window")


def identity(
    settings: WaveformLevelSettings, folder: Path | None = None, algorithm: Algorithm | None = None
) -> dict[str, str]:
    changed = settings.model_dump(exclude_defaults=True, exclude={"station", "idcode", "algorithm"})
    algorithm = chosen_algorithm(settings, folder, algorithm)
    return {
        "Model": EMULATED_MODEL,
        **({"Algorithm": "Annex C"} if algorithm is None else {ALGORITHM_KEY: describe_algorithm(algorithm)}),
        "Settings": ", ".join(f"{key} = {value}" for key, value in changed.items()) or "the defaults",
    }


def chosen_algorithm(
    settings: WaveformLevelSettings, folder: Path | None, given: Algorithm | None
) -> Algorithm | None:
    if given is None:
        return None if settings.algorithm is None else load_algorithm(settings.algorithm, folder)
    if isinstance(given, type):
        with errors_named(f"algorithm {given.__name__!r}"):
            made: Algorithm = given()
        return made
    try:
        # Each PMU gets its own, so that state cannot pass from one point to the next in the same process.
        return copy.deepcopy(given)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the algorithm cannot be copied ({error}); pass a plain function, or its class"
        ) from None
