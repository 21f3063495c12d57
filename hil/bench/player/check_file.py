"""The short file that a lab plays first, and from which a PMU shows what the player does."""

from dataclasses import dataclass, replace

import numpy as np

from hil.bench.interface import Mode
from hil.bench.player.playlist import LONGEST_FILE_S, Playlist, make_playlist
from hil.bench.signal import Signal, Tone

CHECK_FILE = "first/CHECK.cfg"
BEAT_HZ = 1.5  # within every PMU's passband, and no harmonic of a clock's sawtooth
JUDGED_S = (1, 3)  # of each signal
_VERNIER_HZ = 0.73
_COMMON_RATES_HZ = (2000, 4000, 4800, 5000, 8000, 10_000, 12_800, 20_000)  # of test sets and simulators
_LEVEL, _TONE_RATIO = 0.8, 0.25  # together they reach the rated peak
_LEAST_SPUR = 3e-4  # of the fundamental: well above a PMU's noise


@dataclass(frozen=True)
class ProbeTone:
    """A tone that comes back beside the fundamental if the file is resampled to one of these rates."""

    tone_hz: float
    rates_hz: tuple[int, ...]


@dataclass(frozen=True)
class PlayerCheck:
    """It is stored with its campaign: rename no field. One signal off nominal precedes the probes."""

    playlist: Playlist
    signals: tuple[Signal, ...]
    probes: tuple[ProbeTone, ...]


def plan_check(rated: Signal, mode: Mode, file_hz: int, settle_s: int) -> PlayerCheck:
    rated, tones = replace(rated, duration_s=JUDGED_S[1] + 1), dict[Tone, list[int]]()
    for rate_hz in _COMMON_RATES_HZ:
        if tone := _tone_that_folds(file_hz, rate_hz, mode.nominal_hz + BEAT_HZ):
            tones.setdefault(tone, []).append(rate_hz)
    lowered = replace(rated, voltage_v=_LEVEL * rated.voltage_v, current_a=_LEVEL * rated.current_a)
    signals = (
        replace(rated, frequency_hz=mode.nominal_hz + _VERNIER_HZ),
        *(replace(lowered, change=tone) for tone in tones),
    )
    return PlayerCheck(
        make_playlist(signals, mode, file_hz, LONGEST_FILE_S, settle_s),
        signals,
        tuple(ProbeTone(tone.frequency_hz, tuple(rates_hz)) for tone, rates_hz in tones.items()),
    )


def _tone_that_folds(file_hz: int, player_hz: int, onto_hz: float) -> Tone | None:
    """A tone f has images at f + k·file_hz, and the player's sampling moves each by multiples of its rate.

    Of the tones with an image that lands on `onto_hz`, this is the one whose image linear interpolation
    leaves largest. A negative f is a tone of negative sequence.
    """
    images = np.arange(-4, 5)[:, np.newaxis]
    landing_hz = onto_hz + player_hz * np.arange(-50, 51)
    tones_hz = landing_hz - images * file_hz
    playable = (abs(tones_hz) > 4 * onto_hz) & (abs(tones_hz) < 0.4 * file_hz)
    spurs = _TONE_RATIO * np.sinc(landing_hz / file_hz) ** 2 * playable
    if spurs.max() < _LEAST_SPUR:
        return None
    tone_hz = float(tones_hz.flat[spurs.argmax()])
    return Tone(abs(tone_hz), _TONE_RATIO, 1 if tone_hz > 0 else -1)
