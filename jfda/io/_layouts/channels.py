"""Which of an instrument's columns are curves, and which of its rows are readings."""

import itertools

import numpy as np

from jfda.io._layouts import axes
from jfda.io._names import (
    ID,
    RECORD_TYPE,
    SUMMARY,
    TIME,
    among_wells,
    key,
    suggests_axis,
)
from jfda.io._numbers import OUT_OF_RANGE
from jfda.io._options import ReadOptions, listed
from jfda.io._steps import even
from jfda.io._tables.table import Table


def chosen_columns(table: Table, options: ReadOptions) -> list[int]:
    """The columns that value= names, in whole or, as HEEL names HEEL/X, in part."""
    places = []
    for name in listed(options.value):
        within = (j for j, other in table.names.items() if f"/{key(name)}/" in f"/{key(other)}/")
        places += table.named(name) or list(within) or table.find([name], "value")
    return places


def one_kind_of_record(table: Table, j: int, places: list[int]) -> Table:
    """A monitor logs alerts and calibrations among its readings, which are the commonest kind."""
    kinds = table.keys(j)
    read = ~np.isnan(table.lenient(places)).all(axis=1) if places else np.ones(len(kinds), bool)
    if not read.any():
        return table
    _, first, count = np.unique(kinds[read], return_index=True, return_counts=True)
    row = np.flatnonzero(read)[first[np.argmax(count)]]
    if (read & (kinds != kinds[row])).any():
        table.options.warn(
            f"rows whose {table.names[j]!r} is not {table.text(row, j)[:40]!r} were left out: "
            f"{(kinds != kinds[row]).sum():,}"
        )
    return table.take(kinds == kinds[row])


def curve_columns(table: Table, places: list[int], *, logged: bool) -> list[int]:
    """Those of these columns that hold curves. The rest are named, unless they only count rows."""
    places = [j for j in places if not axes.is_counter(table, j)]
    if logged:  # the columns of other kinds of record are now empty
        kinds = table.matching(RECORD_TYPE)
        places = [j for j in places if j not in kinds and _is_used(table, j)]
    heat = {places[k] for k in among_wells([table.names[j] for j in places])}
    unread = (
        itertools.compress(places, np.isinf(table.lenient(places)).any(axis=0)) if places else ()
    )
    reasons = {
        "hold text": [j for j in unread if table.worded(j) or table.dated(j)],
        "are a second axis": [j for j in places if _is_axis(table, j)],
        "are ids": [j for j in table.matching(ID) if j in places and _is_label(table, j)],
        "are the temperature": sorted(heat),
    }
    for reason, found in reasons.items():
        if found := sorted(set(found) & set(places)):
            places = sorted(set(places) - set(found))
            table.options.warn(
                f"columns that {reason} were left out: {table.listing(found)}. To choose the "
                "curves, list them in value="
            )
    odd = [j for j in places if TIME.fullmatch(table.names[j]) or SUMMARY.fullmatch(table.names[j])]
    if odd:
        raise ValueError(
            f"{table.listing(odd)} may not be a curve. Remove it, or list the curves in value="
        )
    if len(places) > 1 and any(key(table.names[j]) == "value" for j in places):
        raise ValueError("the table may be long. Pass id=, or list the curves in value=")
    steady = [j for j in places[:2] if len(table) > 7 and even(table.lenient(j))]
    if len(places) > 1 and len(steady) == 1:
        table.options.warn(
            f"column {table.listing(steady)} changes in equal steps, as an axis does. If it is no "
            "curve, pass it as time=, or list the curves in value="
        )
    return places


def _is_used(table: Table, j: int) -> bool:
    return not {cell.lower() for cell in table.sample(j)} <= OUT_OF_RANGE or bool(
        np.isfinite(table.lenient(j)).any()
    )


def _is_axis(table: Table, j: int) -> bool:
    """By its name, and by running one way but for a few resets."""
    if not suggests_axis(table.names[j]):
        return False
    steps = np.diff(table.lenient(j))
    few, most = sorted([(steps > 0).sum(), (steps < 0).sum()])
    return bool(20 * few < most)


def _is_label(table: Table, j: int) -> bool:
    return axes.is_whole(table, j) and (
        4 * len(np.unique(table.keys(j))) <= len(table) or even(table.lenient(j))
    )
