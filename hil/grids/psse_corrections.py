"""PSS/E's impedance correction tables: a factor on a winding's impedance, by its ratio or its phase shift."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

import numpy as np

Records = Sequence[tuple[int, list[str]]]  # each line's number and items
Table = tuple[list[float], list[complex]]  # ratios or degrees, and their factors
Winding = tuple[tuple[int, ...], str, int]  # its transformer's buses and circuit, and its place among them

_RATIOS = 0.5, 1.5  # PSS/E's manual: a table that reaches beyond these is of degrees
_TAB = 13, 23  # the table's number in a winding's line, before version 35 and in it
_CW, _ZCOD = 4, 21  # in a transformer's first line
_IN_KV, _IN_OWN_RATING = 2, 3  # values of CW


def _number(items: list[str], place: int) -> float:
    return float("".join(items[place : place + 1]) or 0)


def _tables(records: Records, is_35: bool) -> Iterator[tuple[float, Table]]:
    """In version 35 the factors are complex, and a table runs on until a point of zeros."""
    lines, width = ([float(each or 0) for each in items] for _, items in records), 2 + is_35
    for number, *values in lines:
        while is_35 and any(values[-width:]) and (more := next(lines, None)):
            values += more
        points = [values[at : at + width] for at in range(0, len(values) - width + 1, width)]
        points = sorted(point for point in points if any(point[1:]))
        yield number, ([point[0] for point in points], [complex(*point[1:]) for point in points])


def impedance_factors(
    transformers: Records, corrections: Records, kv: Mapping[int, float], is_35: bool
) -> dict[Winding, complex]:
    """Of the windings that name a table. Beyond a table's ends, its end values hold.

    Raises:
        ValueError: With the line and the cause.
    """
    tables, factors = dict(_tables(corrections, is_35)), dict[Winding, complex]()
    lines = iter(transformers if tables else ())
    for _, first in lines:
        buses = tuple(bus for place in range(3) if (bus := abs(int(_number(first, place)))))
        _, *windings = islice(lines, 1 + len(buses))
        for place, (line, items) in enumerate(windings):
            if not (table := _number(items, _TAB[is_35])):
                continue
            if table not in tables or not tables[table][0]:
                raise ValueError(f"line {line} names table {table:g}, which is missing")
            if len(buses) == 3 and _number(first, _ZCOD):
                raise ValueError(f"line {line} corrects the impedances between buses (ZCOD 1), not its own")
            (steps, values), bus_kv = tables[table], kv[buses[place]]
            unit = {_IN_KV: 1 / bus_kv, _IN_OWN_RATING: (_number(items, 1) or bus_kv) / bus_kv}
            ratio = _number(items, 0) * unit.get(int(_number(first, _CW)), 1.0) or 1.0
            at = ratio if _RATIOS[0] <= steps[0] <= steps[-1] <= _RATIOS[1] else _number(items, 2)
            factors[buses, first[3].strip("'\" ") or "1", place] = complex(np.interp(at, steps, values))
    return factors
