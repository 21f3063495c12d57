"""What `watch` may assume, and its limits. A station that they name may come later, or never."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from hil.diagnosis.reading import check_figures
from hil.errors import InputError

_LONGEST_WAIT_S = 10.0


@dataclass(frozen=True)
class AlarmLimits:
    """Each is named after its option. 0 turns that alarm off."""

    frequency: float = 0.5  # Hz from nominal; load shedding begins a little further out
    voltage: float = 10.0  # percent from its usual value, as EN 50160 allows
    loss: float = 5.0  # percent of the frames
    latency: float = 500.0  # ms; C37.118.1 allows an M-class PMU 280 at 25 frames/s


@dataclass(frozen=True)
class WatchSettings:
    """The options of `clock`, how long to wait for late frames, and the alarms' limits."""

    frequency_hz: float | None = None
    reference: str | None = None
    channel: str | None = None
    same_clock: Sequence[Sequence[str]] = ()
    ignore_host_clock: bool = False
    wait_s: float = 0.5
    limits: AlarmLimits = field(default_factory=AlarmLimits)

    def check(self) -> None:
        """Raises InputError for a value that cannot be used."""
        check_figures(self.frequency_hz, None)
        if not 0 <= self.wait_s <= _LONGEST_WAIT_S:
            raise InputError(f"--wait is from 0 to {_LONGEST_WAIT_S:g} s, not {self.wait_s:g}")
        for group in self.same_clock:
            if len(set(group)) < 2:
                raise InputError(f"--same-clock takes two or more stations, as A,B; not {','.join(group)!r}")
        for name, limit in vars(self.limits).items():
            if not 0 <= limit < math.inf:
                raise InputError(f"--{name}-limit must be above zero, or 0 for no alarm; not {limit:g}")


def find_station(name: str, stations: Sequence[str]) -> str | None:
    """Letter case matters only where it tells two stations apart."""
    alike = [each for each in stations if each.casefold() == name.strip().casefold()]
    return name if name in stations else alike[0] if len(alike) == 1 else None
