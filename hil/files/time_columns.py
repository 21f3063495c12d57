"""Which columns of a table hold its time."""

from collections.abc import Sequence
from pathlib import Path

from hil.errors import InputError
from hil.files.headings import Heading
from hil.files.table import Column, quoted
from hil.files.timestamps import TIME_UNITS_NS

_TIME_WORDS = frozenset(("time", "timestamp", "datetime", "stamp", "unix", "epoch", "utc", "soc", "t", "ts"))
_TIME_WORDS |= {"date", "unixtime", "ticks", "hour", "zeit", "datum"}
_BESIDE_TIME = _TIME_WORDS | set(TIME_UNITS_NS) | {"iso", "8601", "local", "gmt", "of", "day", "in", "start"}
_BESIDE_TIME |= {"relative", "elapsed", "posix", "interval"}


def is_time_heading(heading: str) -> bool:
    words = set(Heading.parse(heading).words)
    return bool(words & _TIME_WORDS) and words <= _BESIDE_TIME


def time_columns(path: Path, columns: Sequence[Column]) -> list[Column]:
    """One column, or a date and a time of day. An outer column without a name is the last resort."""
    named = {column: Heading.parse(column.heading).words for column in columns}
    found = [column for column in columns if is_time_heading(column.heading)]
    dates = [column for column in found if set(named[column]) <= {"date", "datum", "utc", "local"}]
    dates = [column for column in dates if named[column] not in (("utc",), ("utc", "local"))]
    times = [column for column in found if column not in dates]
    if dates and times and set(named[times[0]]) <= {"time", "zeit", "of", "day", "utc", "local", "hour"}:
        return [dates[0], times[0]]
    times.sort(key=lambda column: not {"utc", "unix", "epoch"} & set(named[column]))
    ends = [column for column in (columns[0], columns[-1]) if not column.heading]
    if times or dates or ends:
        return [*times, *dates, *ends][:1]
    seen = ", ".join(quoted(column.heading) for column in columns[:6])
    raise NoTimeColumnError(f"{path}: no column is named time, timestamp or date; the first are {seen}")


class NoTimeColumnError(InputError):
    pass
