"""Tables with a curve in each row, or in each column."""

import re

import numpy as np

from jfda._core.inputs.dataset import Dataset
from jfda.io._header import EXAMPLE, Series, find_series, header_times
from jfda.io._names import ID, SUMMARY, TIME, UNNAMED, key
from jfda.io._options import ReadOptions, single
from jfda.io._table import Table, numbered


def read_rows(table: Table, options: ReadOptions) -> Dataset:
    options.refuse("curves in rows, whose times are in the header", "time")
    found = find_series(table)
    series = _choose(table, found, single(options.value, "value"))
    usual = sorted(table.matching(ID), key=lambda j: key(table.names[j]) != "id")
    named = table.find(options.id, "id") or usual[:1]
    others = {j for other in found if other is not series for j in other.numerals}
    t = header_times(table, series, {*named, *(others if options.value else ())})
    y = np.column_stack([table.numbers(j) for j in series.numerals])
    skipped = {*series.numerals, *named, *(others if options.value else ())}
    labels = [j for j in table.names if j not in skipped]
    if not named and table.guessed and options.layout is None:
        _require_header(table, labels, t, y)
    if not named:
        leading = [j for j in labels if j < min(series.numerals)]
        # Row numbers name the curves only if the column after them does not.
        candidates = [j for j in leading if j not in table.index()][:1] + leading[:1]
        named = [j for j in candidates if _could_name(table, j)][:1]
    ids = table.ids(named) if named else numbered(len(y))
    unused = {*named, *table.index()}
    covariates = table.by_name({j: table.covariate(j) for j in labels if j not in unused})
    return _in_order(y, t, ids, covariates)


def _choose(table: Table, found: list[Series], stem: str | None) -> Series:
    if not found:
        raise ValueError(f"fewer than two times in {table.listing()}. {EXAMPLE}")
    if stem is None and (len(found) == 1 or found[0].bare):
        return found[0]
    chosen = [series for series in found if stem is not None and series.stem == key(stem)]
    if len(chosen) != 1:
        stems = [series.stem for series in found]
        raise ValueError(f"which columns hold the curves? Pass value=, one of {stems}")
    return chosen[0]


def _could_name(table: Table, j: int) -> bool:
    """Measurements and repeated labels are covariates, even in the first column."""
    if UNNAMED.fullmatch(table.names[j]):
        return True
    values = table.lenient(j)
    if np.isfinite(values).all() and not table.names[j].startswith("#"):
        codes = any(re.fullmatch(r"0\d+", text) for text in table.texts(j))
        return codes or bool((np.diff(values) == 1).all() and values[0] % 1 == 0)
    return bool(np.isinf(values).any()) and len(set(table.texts(j))) == len(values)


def _require_header(table: Table, labels: list[int], t: np.ndarray, y: np.ndarray) -> None:
    """Refuse a first row that looks like one more curve."""
    steps = np.diff(t)
    ordered = (steps >= 0).all() or (steps <= 0).all()
    alike = any(
        re.sub(r"\d+", "0", table.names[j]) in {re.sub(r"\d+", "0", s) for s in table.texts(j)}
        for j in labels
    )
    low, high = np.fmin.reduce(y), np.fmax.reduce(y)
    margin = 2 * (high - low) + 0.05 * np.abs(t)
    among = np.mean((low - margin <= t) & (t <= high + margin)) > 0.9
    even = np.allclose(steps, steps[0], rtol=0.02, atol=0)
    if alike or not ordered or (among and not even):
        raise ValueError(
            f"the first row looks like a curve, not a header. {EXAMPLE}. If it does, pass "
            "layout='rows' or add a column named id"
        )


def first_column(table: Table) -> int:
    """The first column, after any row numbers that stand before a column of times."""
    first, second = list(table.names)[:2]
    return second if first in table.index() and TIME.fullmatch(table.names[second]) else first


def read_columns(table: Table, options: ReadOptions) -> Dataset:
    options.refuse("curves in columns, whose ids are in the header", "id")
    first, usual = first_column(table), table.matching(TIME)
    axis = (table.find(options.time, "time") or usual or [first])[0]
    places = table.find(options.value, "value")
    if not places:
        places = [j for j in table.names if j != axis and j not in table.index()]
        if odd := [j for j in places if j in usual or SUMMARY.fullmatch(table.names[j])]:
            raise ValueError(
                f"{table.listing(odd)} may not be a curve. Remove it, or list the curves in value="
            )
        if len(places) > 1 and any(key(table.names[j]) == "value" for j in places):
            raise ValueError("the table may be long. Pass id=, or list the curves in value=")
    if not places:
        raise ValueError(f"no curves beside the times in {table.listing([axis])}")
    t = table.times(axis)
    y = np.array([table.numbers(j) for j in places])
    timed = require_times(table, axis, t, ~np.isnan(y).all(axis=0))
    return _in_order(y[:, timed], t[timed], np.array([table.names[j] for j in places]), {})


def require_times(table: Table, axis: int, t: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Which rows have a time. A row without one may hold no value."""
    for i in np.flatnonzero(np.isnan(t) & observed)[:1]:
        raise ValueError(f"{table.cell(i, axis)}: the time is missing. Give it, or remove the row")
    if not observed.any():
        raise ValueError("no curves: every value is missing")
    return ~np.isnan(t)


def _in_order(
    y: np.ndarray, t: np.ndarray, ids: np.ndarray, covariates: dict[str, np.ndarray]
) -> Dataset:
    order = np.argsort(t, kind="stable")
    return Dataset(y=np.take(y, order, axis=1), t=t[order], ids=ids, covariates=covariates)
