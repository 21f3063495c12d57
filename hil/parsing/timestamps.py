"""A column of times, to the nanosecond. No digit passes through a float."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from hil.errors import InputError
from hil.parsing.dates import DateOrderError, date_order_shown, fixed_zone, instants_s, named_zone, parse_date
from hil.parsing.fractions import split_fractions
from hil.parsing.headings import Heading
from hil.parsing.table import CellError, distinct, quoted
from pmu_emulator.timing import NS_PER_S

NS_PER_DAY = 86_400 * NS_PER_S
TIME_UNITS_NS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), NS_PER_S),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 10**6),
    **dict.fromkeys(("us", "μs", "usec", "micros", "microseconds"), 10**3),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanoseconds"), 1),
    **dict.fromkeys(("min", "minute", "minutes"), 60 * NS_PER_S),
    **dict.fromkeys(("h", "hour", "hours"), 3600 * NS_PER_S),
}
ZONE_NAMES = frozenset((
    "est", "edt", "cst", "cdt", "mst", "mdt", "pst", "pdt", "cet", "cest", "eet", "eest", "bst", "ist", "jst",
))  # fmt: skip

_EARLIEST_NS, LATEST_NS = 788_918_400 * NS_PER_S, 2**32 * NS_PER_S  # 1995, and the end of SOC in 2106
_SUSPICIOUSLY_LATE_NS = 3_250_000_000 * NS_PER_S  # in 2072; or 2006, counted from 1904
_TICKS_AT_1970 = 621_355_968_000_000_000  # .NET counts 100 ns from the year 1
_NUMBER = re.compile(r"[+-]?(\d{1,24}[.,]?\d{0,24}|[.,]\d{1,24})(e[+-]?\d{1,2})?")
_GROUPED = re.compile(r"\d{1,3}([,. '])\d{3}(\1\d{3}){2,}((?!\1)[.,]\d+)?")
_DIGITS_OF_A_DATE = re.compile(r"20\d\d(0[1-9]|1[012])(0[1-9]|[12]\d|3[01])([01]\d|2[0-4])")
_DATE_AND_HOUR = re.compile(r"[^:]{6,} \d\d?")
ZONE_IN_HEADING = re.compile(r"(?:utc|gmt)(?: ?[+-] ?[\d:]+)?|[+-]\d\d:\d\d")
_FRACTION = re.compile(r"(.*(?::\d\d|t\d{6}))[.,](\d+)(.*)")
_FRACTION_AFTER_COLON = re.compile(r"(.*\d:\d\d:\d\d):(\d{3}|\d{6})()")
_CLOCK = re.compile(r"(?:(.*?)(?:t|,? +|_))?(\d\d?):(\d\d)(?::(\d\d))? ?([ap]m)? ?(.*)")
_COMPACT = re.compile(r"(\d{8})[t_ ](\d\d)(\d\d)(\d\d)() ?(.*)")
UNDATED = "2000-01-01T00:00:00Z"  # stands for a whole second whose date the file does not give
_NEEDS_START = "give the first row's time, as --start 2024-01-31T12:00:00Z"


class TimeParser:
    """Reads one column, block after block. `all_cells` rereads the column, to settle the date order.

    Relative times begin at `start`, or with `start_is_zero` count from it.
    A column map may state what the heading would: `unit_ns`, and `zero_ns`, the instant that 0 stands for.
    """

    def __init__(
        self,
        heading: str = "",
        *,
        date_order: str | None = None,
        time_zone: str | None = None,
        start: str | None = None,
        start_is_zero: bool = False,
        all_cells: Callable[[], Iterable[str]] = tuple,
        unit_ns: int | None = None,
        zero_ns: int | None = None,
    ) -> None:
        parsed = Heading.parse(heading)
        words = [*parsed.words, parsed.unit or ""]
        self._unit_ns = next((TIME_UNITS_NS[word] for word in reversed(words) if word in TIME_UNITS_NS), None)
        self._unit_ns = unit_ns or self._unit_ns
        self._is_unix = bool({"unix", "unixtime", "epoch", "soc", "posix"} & set(words))
        self._zone = named_zone(time_zone) if time_zone else None
        if stated := ZONE_IN_HEADING.search(heading.lower().replace("−", "-")):
            self._zone = fixed_zone(stated[0].replace(" ", "")) or self._zone
        named = next((word for word in parsed.words if word in ZONE_NAMES or word == "local"), None)
        self._unknown_zone = parsed.unit if _is_zone_name(parsed.unit) else named
        self._is_atomic = (
            re.search(r"(?i)(?<![a-z])(gps|tai)(?![a-z])", heading) is not None and zero_ns is None
        )
        self.date_order, self._all_cells = date_order, all_cells
        self._start_ns = None if start is None else parse_start(start, date_order, time_zone)
        self.origin_ns = zero_ns
        self._is_undated, self.is_relative = start_is_zero and start == UNDATED, False
        self._start_is_zero, self._may_be_early = start_is_zero, zero_ns is not None
        self._seconds: dict[str, int] = {}
        self.notes: dict[str, str] = {}
        self.repeated_s: dict[int, int] = {}  # local times that occur twice: the later instant of each

    def parse(self, cells: Sequence[str]) -> NDArray[np.int64]:
        """Most cells differ from the one above only in the fraction of their second, and need no more."""
        self._seconds.clear()
        codes, texts = distinct(cells)
        self._parsed(texts[0], cells)  # it settles the unit
        is_new, fraction_ns = split_fractions(texts, self._unit_ns)
        firsts_ns = np.array([self._parsed(text, cells) for text in compress(texts, is_new.tolist())])
        return np.asarray((firsts_ns - fraction_ns[is_new])[np.cumsum(is_new) - 1] + fraction_ns)[codes]

    def _parsed(self, text: str, cells: Sequence[str]) -> int:
        try:
            return self.one(text)
        except (ValueError, OverflowError) as error:
            raise CellError(cells.index(text), f"the time {quoted(text)} is unclear: {error}") from None

    def one(self, cell: str) -> int:
        text = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).strip(" \t'=\"").lower()
        if not text:
            raise ValueError("the cell is empty")
        if self._unit_ns == TIME_UNITS_NS["hour"] and _DATE_AND_HOUR.fullmatch(text):
            self.notes["hour"] = "hour N was read as the time N:00"
            text += ":00"
        if ":" not in text and (grouped := _GROUPED.fullmatch(text)):
            text = text.replace(grouped[1], "")
        if ":" not in text and _NUMBER.fullmatch(text):
            time_ns = self._number(text)
        else:
            match = _FRACTION.fullmatch(text) or _FRACTION_AFTER_COLON.fullmatch(text)
            whole, digits = (match[1] + match[3], match[2]) if match else (text, "0")
            if whole not in self._seconds:
                self._seconds[whole] = self._whole_second(whole, match is not None)
            time_ns = self._seconds[whole] * NS_PER_S + (int(digits[:10].ljust(10, "0")) + 5) // 10
        if not 0 <= time_ns < LATEST_NS:
            raise ValueError("in the column's unit it is not between 1970 and 2106")
        return time_ns

    def _number(self, text: str) -> int:
        if self._is_atomic:
            raise ValueError("GPS and TAI seconds are not UTC; convert them, and name the column unix_s")
        value = Decimal(text.replace(",", "."))
        if self._unit_ns is None and self.origin_ns is None:
            self._settle_unit(value, text)
        time_ns = round(value * (self._unit_ns or NS_PER_S))
        if self._unit_ns == NS_PER_DAY:  # a spreadsheet's day number is good to the millisecond
            time_ns = round(time_ns, -6)
        if self.origin_ns is None:
            self.origin_ns = self._origin_of(time_ns)
        time_ns += self.origin_ns
        if self.origin_ns == 0 and time_ns < _EARLIEST_NS and not self._may_be_early:
            raise ValueError("it is not a Unix time like those before it")
        return time_ns

    def _settle_unit(self, value: Decimal, text: str) -> None:
        if _DIGITS_OF_A_DATE.fullmatch(text) and not self._is_unix:
            raise ValueError("write a date as 2024-01-31T12:00, or name the column unix_s")
        for unit_ns in (NS_PER_S, 10**6, 10**3, 1):
            if _EARLIEST_NS <= value * unit_ns < LATEST_NS:
                self._unit_ns = unit_ns
        if _EARLIEST_NS <= (value - _TICKS_AT_1970) * 100 < LATEST_NS:
            self._unit_ns, self.origin_ns = 100, -_TICKS_AT_1970 * 100
            self.notes["ticks"] = "the times were read as .NET ticks"
        if self._unit_ns is None and 35_000 < value < 75_000 and not self._is_unix:
            raise ValueError(
                "it may be a spreadsheet's day number; format the column as yyyy-mm-dd hh:mm:ss.000, "
                "or give its time_unit in --columns; if these are seconds, name it time_s and give --start"
            )
        if self._unit_ns is None and value > 10**7 and not self._is_unix:
            raise ValueError("it is not Unix seconds, milliseconds, microseconds or nanoseconds")

    def _origin_of(self, first_ns: int) -> int:
        self._may_be_early = first_ns < _EARLIEST_NS
        if first_ns >= _SUSPICIOUSLY_LATE_NS and not self._is_unix:
            raise ValueError(
                "as Unix time it is decades ahead; for LabVIEW or NTP seconds give time_zero in --columns"
            )
        if first_ns >= _EARLIEST_NS or self._is_unix:
            return 0
        if self._start_ns is None or (self._start_is_zero and abs(first_ns) > 3600 * NS_PER_S):
            raise ValueError(f"it counts from an unknown instant; {_NEEDS_START}")
        origin_ns = self._start_ns - (0 if self._start_is_zero else first_ns)
        self.is_relative = True
        reading = f"begin at {iso_text(origin_ns + first_ns)}"
        if self._is_undated:
            reading = f"have no date; 0 was taken as a whole second, and called {UNDATED}"
        self.notes["start"] = f"the times are relative, and {reading} (see --start)"
        return origin_ns

    def _whole_second(self, text: str, has_fraction: bool) -> int:
        match = _CLOCK.fullmatch(text) or _COMPACT.fullmatch(text)
        day, hour, minute, second, half, zone_text = (
            match.groups() if match else (text, "0", "0", "0", "", "")
        )
        if second is None and has_fraction and not day:
            return self._minute_and_second(int(hour), int(minute))
        if int(hour) > (12 if half else 24) or int(minute) > 59 or int(second or 0) > 60:
            raise ValueError("there is no such time of day")
        if second is None and has_fraction:
            raise ValueError("it has a fraction but no seconds")
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        # Second 60 repeats second 59, as Unix time does.
        since_midnight = timedelta(hours=hours, minutes=int(minute), seconds=min(int(second or 0), 59))
        local = self._midnight(day) + since_midnight if day else self._after_start(since_midnight)
        return self._unix_s(local, zone_text)

    def _after_start(self, since_midnight: timedelta) -> datetime:
        if self._start_ns is None or self._is_undated:
            raise ValueError(f"it has no date; {_NEEDS_START}")
        start = datetime.fromtimestamp(self._start_ns // NS_PER_S, self._zone or UTC).replace(tzinfo=None)
        local = start.replace(hour=0, minute=0, second=0) + since_midnight
        self.notes["start"] = f"the times have no date, and were put in the day from {start} (see --start)"
        return local + timedelta(days=local < start - timedelta(minutes=1))

    def _minute_and_second(self, minute: int, second: int) -> int:
        if self._start_ns is None or self._is_undated:
            raise ValueError(f"a spreadsheet has dropped its date and hour; {_NEEDS_START}, and --rate")
        start_s = self._start_ns // NS_PER_S
        if self.origin_ns is None:
            self.origin_ns = (minute * 60 + second) * NS_PER_S
        first_s = self.origin_ns // NS_PER_S
        if (start_s - first_s + 1) % 900 > 2:  # zones differ by quarters of an hour
            raise ValueError("its minute and second are not those of --start")
        return start_s + (first_s - start_s + 1) % 900 - 1 + (minute * 60 + second - first_s) % 3600

    def _midnight(self, day: str) -> datetime:
        try:
            date = parse_date(day, self.date_order)
        except DateOrderError:
            self.date_order = None if self.date_order else date_order_shown(self._all_cells())
            if self.date_order is None:
                raise ValueError("day and month could be either way; give --date-order dmy or mdy") from None
            date = parse_date(day, self.date_order)
        return datetime(date.year, date.month, date.day)

    def _unix_s(self, local: datetime, zone_text: str) -> int:
        zone = fixed_zone(zone_text) if zone_text else self._zone
        if zone is None and zone_text:
            if self._zone is None or not zone_text.isalpha():
                raise ValueError(f"{zone_text.upper()!r} is not an offset such as +01:00; give --time-zone")
            zone = self._zone
        if zone is None and self._unknown_zone:
            raise ValueError(f"the heading says {self._unknown_zone.upper()}; give --time-zone")
        if zone is None:
            self.notes["zone"] = "the times name no zone and were read as UTC (see --time-zone)"
        first_s, last_s = instants_s(local, zone or UTC)
        if first_s != last_s:
            self.repeated_s[first_s] = last_s
        return first_s


def _is_zone_name(unit: str | None) -> bool:
    return unit is not None and re.fullmatch(r"local|[a-z]{1,3}t|[a-z]{3,}/[a-z]{3,}", unit) is not None


def parse_start(start: str, date_order: str | None = None, time_zone: str | None = None) -> int:
    try:
        return TimeParser("unix", date_order=date_order, time_zone=time_zone).one(start)
    except (ValueError, OverflowError):
        raise InputError(f"--start {start!r} is not a time such as 2024-01-31T12:00:00Z") from None


def iso_text(time_ns: int) -> str:
    """For messages: UTC without trailing zeros."""
    return str(np.datetime64(int(time_ns), "ns")).rstrip("0").removesuffix(".") + "Z"
