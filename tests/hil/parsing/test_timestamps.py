import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.errors import InputError
from hil.parsing.table import CellError
from hil.parsing.timestamps import TimeParser, iso_text

NOON_NS = 1_711_886_400 * 10**9  # date -u -d 2024-03-31T12:00 +%s


@pytest.mark.parametrize(
    "cell",
    [
        "2024-03-31T12:00:00.25Z",
        "2024-03-31 12:00:00,250",
        "2024-03-31T17:30:00.25+05:30",
        "2024-03-31 08:00:00.25 -0400",
        "2024/03/31 12:00:00.25 UTC",
        "31.03.2024 12:00:00.25",
        "31/03/2024 12:00:00.25",
        "3/31/2024 12:00:00.25 PM",
        "31-Mar-2024 12:00:00.25",
        "March 31, 2024 12:00:00.25",
        "20240331T120000.25Z",
        "1711886400.25",
        "1711886400,25",
        "1,711,886,400.25",
        "1711886400250",
        "1711886400250000",
        "1.71188640025E+18",
        "638474832002500000",
    ],
)
def test_one_instant_in_many_spellings(cell):
    assert TimeParser(all_cells=lambda: [cell]).parse([cell]).tolist() == [NOON_NS + 250_000_000]


@given(st.integers(10**18, 4 * 10**18))
def test_no_digit_is_lost(time_ns):
    for cell in (str(time_ns), f"{time_ns // 10**9}.{time_ns % 10**9:09d}", iso_text(time_ns)):
        assert TimeParser("unix").one(cell) == time_ns


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("01/02/2024 12:00", "--date-order"),
        ("0.02", "--start"),
        ("12:00:00.02", "--start"),
        ("00:01.5", "spreadsheet"),
        ("45382.5", "spreadsheet's day number"),
        ("2024033112", "write a date as"),
        ("2024-02-30 12:00", "day"),
        ("2024-03-31 25:00", "no such time"),
        ("2024-03-31 12:00 EST", "--time-zone"),
        ("", "empty"),
        ("1e99", "not Unix"),
    ],
)
def test_what_is_unclear_names_its_cause(cell, cause):
    with pytest.raises(CellError, match=cause):
        TimeParser().parse([cell])


def test_a_later_row_settles_the_date_order():
    cells = ["03/04/2024 12:00", "03/31/2024 12:00"]
    assert TimeParser(all_cells=lambda: cells).parse(cells).tolist() == [
        NOON_NS - 27 * 86400 * 10**9,
        NOON_NS,
    ]


def test_zones():
    assert TimeParser(time_zone="Europe/Rome").one("2024-03-31 14:00") == NOON_NS
    assert TimeParser(time_zone="Europe/Rome").one("2024-03-31T12:00Z") == NOON_NS
    assert TimeParser("Time (UTC-05:00)").one("2024-03-31 07:00") == NOON_NS
    assert TimeParser("Time (UTC+1)").one("2024-03-31 13:00") == NOON_NS
    with pytest.raises(ValueError, match="skips it"):
        TimeParser(time_zone="Europe/Rome").one("2024-03-31 02:30")
    with pytest.raises(ValueError, match="--time-zone"):
        TimeParser("Time (CET)").one("2024-03-31 14:00")
    with pytest.raises(InputError, match="unknown"):
        TimeParser(time_zone="../Mars")


def test_assuming_utc_is_said():
    parser = TimeParser()
    parser.one("2024-03-31T12:00Z")
    assert not parser.notes
    parser.one("2024-03-31 12:00")
    assert "--time-zone" in parser.notes["zone"]


def test_times_of_day_run_on_past_midnight():
    times = TimeParser(start="2024-03-31T23:59:59Z").parse(["23:59:59.5", "00:00:00.5"]) - NOON_NS
    assert times.tolist() == [43_199_500_000_000, 43_200_500_000_000]


@pytest.mark.parametrize(
    ("heading", "cells", "after_ms"),
    [
        ("time", "1709294400.5 1709294400.25 1709294400.7e0 1709294400.8e0 1709294401 1709294401.5",
         [0, -250, 200, 300, 500, 1000]),
        ("time_s", "0.0 3.3e-02 3.4e-02 0.5 0.75 10.5 10.25", [0, 33, 34, 500, 750, 10_500, 10_250]),
        ("time_min", "0.0 0.25 0.5", [0, 15_000, 30_000]),
        ("time_ms", "1000 1020 120 130 10200 10300", [0, 20, -880, -870, 9200, 9300]),
        ("time", "1709294400990 1709294400999 1709294401000", [0, 9, 10]),
        ("time", "12:00:00.10Z 12:00:00.30Z 12:00:00.30-01 12:00:00.50-01", [0, 200, 3_600_200, 3_600_400]),
    ],
)  # fmt: skip
def test_cells_that_share_all_but_their_fraction(heading, cells, after_ms):
    time_ns = TimeParser(heading, start="2024-03-01T12:00:00Z").parse(cells.split())
    assert (time_ns - time_ns[0]).tolist() == [ms * 10**6 for ms in after_ms]
