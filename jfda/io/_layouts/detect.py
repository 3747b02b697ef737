"""Tell which way a table holds its curves, or ask."""

import numpy as np

from jfda._core.inputs.dataset import Dataset
from jfda.io._layouts import axes
from jfda.io._layouts.columns import read_columns
from jfda.io._layouts.long import panel_id, read_long
from jfda.io._layouts.rows import names_axis_row, read_rows
from jfda.io._layouts.series import EXAMPLE, Series, find_series
from jfda.io._names import AXIS, DEVICE, ID, RECORD_TYPE, TIME, UNNAMED, key
from jfda.io._numbers import NUMBER
from jfda.io._options import ReadOptions
from jfda.io._steps import counts, even, stands_apart
from jfda.io._tables.table import Table

READERS = {"rows": read_rows, "columns": read_columns, "long": read_long}


def arrange(table: Table, options: ReadOptions, default: str | None = None) -> Dataset:
    if len(table.declared) == len(table.names):
        raise ValueError("no curves: every column is among the covariates")
    detect = _without_header if table.header == "none" else _detect
    layout = options.layout or default or detect(table, options)
    if layout is None and table.header == "none":
        raise ValueError(
            "the first column is in order. If it holds the times, pass layout='columns'. If each "
            "row is a curve, pass layout='rows', with id='0' if the column numbers them"
        )
    if layout is None:
        raise ValueError(
            f"the layout is not clear from the header {table.listing()}. Pass layout='rows' for a "
            f"curve in each row ({EXAMPLE.lower()}), layout='columns' for a curve in each column "
            "beside time=, or id=, time= and value= for an observation in each row"
        )
    return READERS[layout](table, options)


def _without_header(table: Table, options: ReadOptions) -> str | None:
    first, width = next(iter(table.names)), len(table.names)
    if options.time is not None:
        return "columns" if options.id is None else "long"
    if width == 3 and 2 * len(np.unique(table.keys(first))) <= len(table) and not table.declared:
        return "long"
    if options.id is not None or first in table.declared:
        return "rows"
    if width == 1 or (width == 2 and axes.is_ordered(table, first, ties=True)):
        return "columns"
    if not axes.is_ordered(table, first) or (options.header is False and len(table) < 8):
        return "rows"  # a few curves may well begin in order
    values = table.lenient(list(table.names)[:3])
    if table.dated(first):
        return "columns"
    return "columns" if stands_apart(values) and not counts(values[:, 0]) else None


def _detect(table: Table, options: ReadOptions) -> str | None:
    series, times = find_series(table), table.matching(TIME)
    ids = table.find(options.id, "id") or [
        j for j in table.matching(ID) if _is_id(table, j, series)
    ]
    if options.time is not None:
        if names_axis_row(table, options):
            return "rows"
        *_, axis = table.find(options.time, "time")
        return "long" if ids or not _one_series(table, axis) else "columns"
    if not ids and table.matching(RECORD_TYPE) and axes.usual_axis(table) is not None:
        return "columns"
    if not ids and len(axes.twins(table, axes.first_column(table))) > 1:
        return "columns"
    if not series:
        return "long" if ids else _without_ids(table, times)
    if not ids:
        return _rows_or_columns(table, series[0], times)
    if series[0].bare or not times:
        return "rows"
    # id,time,x1,x2 is long if ids repeat, unless it holds several visits of each subject.
    if axes.distinct(table, ids[0]):
        return "rows"
    if options.value is not None:
        return "rows" if any(s.is_named(key(str(options.value))) for s in series) else "long"
    return "rows" if series[0].timelike and len(series[0].numerals) > 3 else None


def _is_id(table: Table, j: int, series: list[Series]) -> bool:
    """Not the device in a monitor's log, nor the spectrum named Sample."""
    if DEVICE.search(table.names[j]) and table.matching(RECORD_TYPE):
        return False
    first = axes.first_column(table)
    if j != first and not series and 2 * np.count_nonzero(table.keys(j)) < len(table):
        return False
    if j == first or any(s.timelike for s in series) or axes.is_whole(table, j):
        return True
    return 2 * len(np.unique(table.keys(j))) <= len(table) or not axes.is_ordered(table, first)


def _one_series(table: Table, axis: int) -> bool:
    """Whether the times pass once, but for the few that an instrument's clock repeats."""
    if table.matching(RECORD_TYPE):
        return True
    keys = sum((k + 1) * table.keys(j) for k, j in enumerate(axes.with_partner(table, axis)))
    if (repeats := len(table) - len(np.unique(keys))) == 0:
        return True
    return (
        20 * repeats < len(table)
        and axes.is_ordered(table, axis, ties=True)
        and (not any(map(table.worded, list(table.names)[:20])))
    )


def _without_ids(table: Table, times: list[int]) -> str | None:
    first, axis = axes.first_column(table), axes.usual_axis(table)
    name, values = table.names[first], table.lenient(first)
    if len(table.names) == 1:
        return "columns"
    if first in times and axes.is_ordered(table, first):
        return "columns"
    if panel_id(table):
        return "long"
    if axis is not None:
        leads = all(_is_label(table, j) for j in table.names if j < axis)
        lone = len(table.names) - len(table.index) == 2
        in_order = axes.is_ordered(table, axis, ties=True)
        if (lone or (leads and in_order)) and _one_series(table, axis):
            return "columns"
        return None
    if not axes.is_ordered(table, first):
        return None
    if UNNAMED.fullmatch(name):
        return None if counts(values) and len(table.names) > 2 else "columns"
    # Whole numbers in order may be ids, unless their steps are equal and wide.
    spaced = even(values) and abs(values[1] - values[0]) != 1
    timelike = table.dated(first) or spaced or not axes.is_whole(table, first)
    return "columns" if len(table.names) == 2 or (timelike and len(table) > 4) else None


def _is_label(table: Table, j: int) -> bool:
    """Whether a column before the times only counts the rows, or says the same in each."""
    return j in table.index or axes.is_counter(table, j) or len(np.unique(table.keys(j))) == 1


def _rows_or_columns(table: Table, series: Series, times: list[int]) -> str | None:
    """With numbers along the top and no id, the first column may be the times instead."""
    first = axes.first_column(table)
    if first in series.numerals:
        return "rows" if series.timelike and not table.matching(AXIS) else None
    name, numerals = table.names[first], list(series.numerals.values())
    ordered = axes.is_ordered(table, first)
    if table.worded(first) and not ordered and (series.timelike or times in ([], [first])):
        return "rows"
    if not series.timelike and (axes.usual_axis(table) is not None or times):
        return _without_ids(table, times) or (
            "columns" if first in times and axes.distinct(table, first) else None
        )
    if AXIS.fullmatch(name):
        whole = all(numeral.isdigit() for numeral in numerals)
        return "columns" if whole and axes.distinct(table, first) else None
    if not ordered:
        return "rows"
    values = table.lenient(first)
    if not series.timelike:  # kid1, kid2, beside times that R saved as row names
        fractions = np.isinf(values).any() or not axes.is_whole(table, first)
        wide = even(values) and not counts(values)
        return "columns" if UNNAMED.fullmatch(name) and (fractions or wide) else None
    if first in times or name == "x":
        return None
    counted = all(map(NUMBER.fullmatch, numerals)) and counts(np.array(numerals, float))
    if counts(values):
        return "rows"
    if axes.is_named_axis(table, first) and (counted or not series.bare):
        return "columns"  # T101 and T102 are samples, beside a Raman shift
    if counted:
        return None
    spaced = axes.is_named_axis(table, first) or (even(values) and values[1] - values[0] != 1)
    if len(values) > max(9, len(numerals)) and spaced:
        table.options.warn(
            f"each row was read as a curve, though column {name!r} is in order. Pass "
            "layout='columns' if it holds the times, or layout='rows' to confirm"
        )
    return "rows"
