"""Tell which way a table holds its curves, or ask."""

import numpy as np

from jfda._core.inputs.dataset import Dataset
from jfda.io import _long, _wide
from jfda.io._header import EXAMPLE, Series, find_series
from jfda.io._names import AXIS, ID, TIME, UNNAMED
from jfda.io._numbers import NUMBER
from jfda.io._options import ReadOptions
from jfda.io._table import Table

READERS = {"rows": _wide.read_rows, "columns": _wide.read_columns, "long": _long.read_long}


def arrange(table: Table, options: ReadOptions, default: str | None = None) -> Dataset:
    layout = options.layout or default or _detect(table, options)
    if layout is None:
        raise ValueError(
            f"the layout is not clear from the header {table.listing()}. Pass layout='rows' for a "
            f"curve in each row ({EXAMPLE.lower()}), layout='columns' for a curve in each column "
            "beside time=, or id=, time= and value= for an observation in each row"
        )
    return READERS[layout](table, options)


def _detect(table: Table, options: ReadOptions) -> str | None:
    ids = table.find(options.id, "id") or table.matching(ID)
    if options.time is not None:
        if ids:
            return "long"
        return "columns" if _distinct(table, table.find(options.time, "time")[0]) else "long"
    series, times = find_series(table), table.matching(TIME)
    if not series:
        return "long" if ids else _without_ids(table, times)
    if not ids:
        return _rows_or_columns(table, series[0], times)
    if series[0].bare or not times:
        return "rows"
    # id,time,x1,x2 is long if ids repeat, unless it holds several visits of each subject.
    if len(set(table.texts(ids[0]))) == len(table.rows):
        return "rows"
    if options.value is not None:
        return "rows" if any(s.stem == str(options.value).lower() for s in series) else "long"
    return "rows" if series[0].timelike and len(series[0].numerals) > 3 else None


def _without_ids(table: Table, times: list[int]) -> str | None:
    first = _wide.first_column(table)
    unnamed = UNNAMED.fullmatch(table.names[first]) and not _counts(table.lenient(first))
    if (first in times or unnamed) and _ordered(table, first):
        return "columns"
    if len(table.names) - len(table.index()) == 2 and times:
        return "columns" if _distinct(table, times[0]) else None
    return None


def _rows_or_columns(table: Table, series: Series, times: list[int]) -> str | None:
    """With numbers along the top and no id, the first column may be the times instead."""
    first = _wide.first_column(table)
    if first in series.numerals:
        return "rows" if series.timelike and not table.matching(AXIS) else None
    name, numerals = table.names[first], list(series.numerals.values())
    whole = all(numeral.isdigit() for numeral in numerals)
    if AXIS.fullmatch(name) or (first in times and not series.timelike):
        return "columns" if (whole or not series.timelike) and _distinct(table, first) else None
    if not series.timelike and times:
        return None
    if not _ordered(table, first):
        return "rows"
    if first in times or name == "x" or not series.timelike:
        return None
    counted = all(map(NUMBER.fullmatch, numerals)) and _counts(np.array(numerals, float))
    return "rows" if _counts(table.lenient(first)) or not counted else None


def _counts(values: np.ndarray) -> bool:
    return values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))


def _distinct(table: Table, j: int) -> bool:
    return len(set(table.texts(j))) == len(table.rows)


def _ordered(table: Table, j: int) -> bool:
    """Whether the column could be an axis. A few bad cells are left for the reader to name."""
    if table.dated(j):
        return _distinct(table, j)
    values = table.lenient(j)
    steps = np.diff(values[np.isfinite(values)])
    return len(steps) >= len(values) // 2 > 0 and bool((steps > 0).all() or (steps < 0).all())
