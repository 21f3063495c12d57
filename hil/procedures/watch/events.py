"""What `watch` announces, and the file that keeps it."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from hil.diagnosis.wording import instant
from hil.errors import InputError
from hil.results.plain import printable

FORMAT_VERSION = 1
ITSELF = "pmu-hil watch"  # as the station of an event
Severity = Literal["fault", "warning", "info"]

_CLOCK: tuple[Severity, ...] = ("fault", "warning", "info")  # a warning if another PMU may be at fault
_ALARM: tuple[Severity, ...] = ("warning", "info")
# All that can be announced of a PMU. An event that ends is told again as `info`.
SEVERITIES: dict[str, tuple[Severity, ...]] = {
    **dict.fromkeys(("step", "drift", "free_running"), _CLOCK),
    **dict.fromkeys(("holdover", "stuck"), ("fault", "info")),
    "timestamps": ("fault", "warning"),
    "bad_sensor": ("fault",),
    **dict.fromkeys(("suspect", "frequency", "voltage", "loss", "latency"), _ALARM),
    **dict.fromkeys(
        ("reset_changed", "unknown", "unlocked", "invalid", "silent", "reconfigured"), ("warning",)
    ),
    **dict.fromkeys(("cleared", "recovered", "locked", "valid", "joined", "returned"), ("info",)),
}


def dated(time_s: float) -> str:
    return f"{instant(time_s):%Y-%m-%d %H:%M:%S}"


@dataclass(frozen=True)
class Announcement:
    """One line of the event log. docs/watch.md lists the kinds and the keys."""

    time_s: float
    station: str  # or the URL of a source
    kind: str
    severity: Severity
    text: str
    start_s: float | None = None
    end_s: float | None = None
    size: float | None = None
    unit: str | None = None

    def line(self) -> str:
        return printable(f"{dated(self.time_s)}Z {self.severity:<7} {self.station}: {self.text}")

    def to_json(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "time": _iso(self.time_s),
            "station": self.station,
            "kind": self.kind,
            "severity": self.severity,
            "text": self.text,
            "start": _iso(self.start_s),
            "end": _iso(self.end_s),
            "size": self.size,
            "unit": self.unit,
        }


def _iso(time_s: float | None) -> str | None:
    return None if time_s is None else instant(time_s).isoformat(timespec="milliseconds")


class EventFile:
    """Appends a JSON object a line. It is opened for each write, so it may be rotated at any time.

    Raises:
        InputError: The file cannot be written, or holds something else.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self.problem: str | None = None  # why events are missing from it
        try:
            if path.exists() and not path.is_file():
                raise InputError(f"--events {path} is not an ordinary file")
            with path.open("a+b") as file:
                file.seek(0)
                if file.read(2) not in (b"", b'{"'):
                    raise InputError(f"--events {path} holds something other than events; name a new file")
        except OSError as error:
            raise InputError(f"--events {path} cannot be written: {error.strerror}") from None

    def add(self, news: Sequence[Announcement]) -> None:
        """A full disk does not end the watch: it sets `problem`."""
        if not news:
            return
        lines = "".join(json.dumps(each.to_json()) + "\n" for each in news).encode()
        try:
            with self._path.open("a+b") as file:
                file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
                cut_short = file.read(1) not in (b"", b"\n")
                file.write(b"\n" + lines if cut_short else lines)
        except OSError as error:
            self.problem = f"Some events could not be written to {self._path}: {error.strerror}."
