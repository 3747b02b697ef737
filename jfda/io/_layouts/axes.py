"""Which columns hold times, and what they say together."""

import numpy as np

from jfda.io._dates import CLOCK, DAY
from jfda.io._names import AXIS, AXIS_WORD, COUNTER, SUB_FRAME, TIME, shape, suggests_axis
from jfda.io._tables.table import Table


def distinct(table: Table, j: int) -> bool:
    return len(np.unique(table.keys(j))) == len(table)


def is_ordered(table: Table, j: int, *, ties: bool = False) -> bool:
    """Whether the column could be an axis. A few bad cells are left for the reader to name."""
    if table.dated(j):
        return ties or distinct(table, j)
    values = table.lenient(j)
    if np.isinf(values).any():
        values = table.spelt(j)
    kept = values[np.isfinite(values)]
    rises, falls = (kept[1:] > kept[:-1]).sum(), (kept[1:] < kept[:-1]).sum()
    if min(rises, falls) or not (ties or rises + falls == len(kept) - 1):
        return False
    return bool(rises + falls and len(kept) > (~np.isnan(values)).sum() // 2)


def is_named_axis(table: Table, j: int) -> bool:
    """Whether the name and the values both say that the column is an axis."""
    return suggests_axis(table.names[j]) and is_ordered(table, j, ties=True)


def is_counter(table: Table, j: int) -> bool:
    name = table.names[j]
    if SUB_FRAME.fullmatch(name):
        return True
    return bool(COUNTER.fullmatch(name)) and is_ordered(table, j, ties=True) and is_whole(table, j)


def is_whole(table: Table, j: int) -> bool:
    values = table.lenient(j)
    return bool(np.array_equal(values, np.round(values), equal_nan=True))


def first_column(table: Table) -> int:
    """The first column, after any row numbers that stand before a column of times."""
    first, second, *_ = [j for j in table.names if j not in table.declared] * 2
    return second if first in table.index and suggests_axis(table.names[second]) else first


def usual_axis(table: Table) -> int | None:
    """Of the columns whose names suggest times, the one that says most."""
    usual, leading = table.matching(TIME), [j for j in table.names if j not in table.declared][:4]
    timed = [j for j in usual if not COUNTER.fullmatch(table.names[j])]
    worded = (
        j for j in leading if not COUNTER.fullmatch(table.names[j]) and is_named_axis(table, j)
    )
    counters = (j for j in leading[:2] if is_counter(table, j))
    return next((j for found in (timed[:1], worded, usual, counters) for j in found), None)


def twins(table: Table, axis: int) -> list[int]:
    """The axis and its like, where each curve has a column of times on its left."""

    def stem(j: int) -> str:
        return shape(table.names[j]).rstrip(" _.0").lower()

    alike = [j for j in table.names if stem(j) == stem(axis)]
    named = stem(axis) == "x" or AXIS.fullmatch(stem(axis)) or AXIS_WORD.search(stem(axis))
    apart = len(alike) > 1 and min(np.diff(alike)) > 1
    return alike if named and apart and all(is_ordered(table, j) for j in alike) else [axis]


def with_partner(table: Table, axis: int) -> list[int]:
    """A date with the time of day beside it, or a frame with its sub-frame."""
    if COUNTER.fullmatch(table.names[axis]):
        return [axis, *table.matching(SUB_FRAME)[:1]]
    for pair in ([axis, axis + 1], [axis - 1, axis], [axis + 1, axis], [axis, axis - 1]):
        if all(j in table.names and j not in table.declared and table.dated(j) for j in pair):
            days, clocks = map(table.sample, pair)
            if all(map(CLOCK.fullmatch, clocks)) and not any(":" in day for day in days):
                return pair
    return [axis]


def read_times(table: Table, places: list[int]) -> np.ndarray:
    if len(places) > 2:
        raise ValueError(f"time= takes one column, or a date and a time of day; got {len(places)}")
    t = table.times(places[0])
    if len(places) == 1:
        return t
    rest = table.times(places[1])
    if SUB_FRAME.fullmatch(table.names[places[1]]):
        rest /= np.fmax.reduce(np.abs(rest)) + 1
    return t + rest


def past_midnight(t: np.ndarray) -> np.ndarray:
    """Times of day that only run forward once a day is added at each midnight."""
    later = t + DAY * np.cumsum(np.diff(t, prepend=t[0]) < -DAY / 2)
    return later if t.max() < DAY and (np.diff(later) >= 0).all() else t


def require_times(table: Table, axis: int, t: np.ndarray, observed: np.ndarray) -> None:
    """A row without a time may hold no value."""
    for i in np.flatnonzero(np.isnan(t) & observed)[:1]:
        raise ValueError(f"{table.cell(i, axis)}: the time is missing. Give it, or remove the row")
    if not observed.any():
        raise ValueError("no curves: every value is missing")
