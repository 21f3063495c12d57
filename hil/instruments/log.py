"""The record of all that was said to and by the instruments."""

from datetime import UTC, datetime

from pmu_emulator.timing import NS_PER_S, Timeline


class ExchangeLog:
    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._entries: list[tuple[int, str, str, str]] = []

    def add(self, instrument: str, mark: str, text: str) -> None:
        """`mark` is ">" for a command, "<" for a reply and "!" for an event."""
        self._entries.append((self._timeline.now_ns(), instrument, mark, text))

    def text(self) -> str:
        return "".join(f"{_utc(at_ns)} {name} {mark} {text}\n" for at_ns, name, mark, text in self._entries)


def _utc(time_ns: int) -> str:
    return datetime.fromtimestamp(time_ns / NS_PER_S, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"
