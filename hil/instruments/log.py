"""The record of all that was said to and by the instruments."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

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

    @contextmanager
    def carried_by_errors(self) -> Iterator[None]:
        """A fault leaves no result to hold the log, so the exception takes it along as `exchanges`."""
        try:
            yield
        except BaseException as error:
            vars(error)["exchanges"] = self.text()
            raise


@contextmanager
def exchanges_saved_on_fault(folder: Path | None) -> Iterator[None]:
    """Appends the log that an exception carries to exchanges.log, unless a campaign has just done so."""
    try:
        yield
    except BaseException as error:
        if folder is not None and (text := getattr(error, "exchanges", "")):
            # A full disk must not hide the fault itself.
            with (
                suppress(OSError),
                (folder / "exchanges.log").open("a+", encoding="utf-8", errors="replace") as file,
            ):
                file.seek(0)
                if not file.read().endswith(text):
                    file.write(text)
        raise


def _utc(time_ns: int) -> str:
    return datetime.fromtimestamp(time_ns / NS_PER_S, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"
