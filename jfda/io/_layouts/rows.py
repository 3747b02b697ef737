"""Tables with a curve in each row."""

import dataclasses
import itertools
import re

import numpy as np

from jfda._core.inputs.dataset import Dataset
from jfda.io._layouts import axes
from jfda.io._layouts.series import EXAMPLE, Series, find_series, header_times
from jfda.io._layouts.unlabelled import warn_if_transposed, warn_of_classes
from jfda.io._names import ID, NO_TIME, UNNAMED, among_wells, key, shape
from jfda.io._options import ReadOptions, single
from jfda.io._steps import counts, even
from jfda.io._tables.table import Table, numbered


def read_rows(table: Table, options: ReadOptions) -> Dataset:
    if not names_axis_row(table, options):
        options.refuse("curves in rows, whose times are in the header", "time")
    usual = sorted(table.matching(ID), key=lambda j: key(table.names[j]) != "id")
    named = table.find(options.id, "id") or usual[:1]
    if table.header == "none":
        options.refuse("a table without a header", "value")
        labels = _edges(table, named)
        places = [j for j in table.names if j not in {*labels, *named}]
        t = np.linspace(0, 1, len(places))
    else:
        found = find_series(table)
        series = _choose(table, found, single(options.value, "value"))
        others = {j for s in found if s is not series and options.value for j in s.numerals}
        others |= _unused_reads(table, series)
        places = [j for j in series.numerals if j not in others]
        series = dataclasses.replace(series, numerals={j: series.numerals[j] for j in places})
        t = header_times(table, series, {*named, *others, *table.declared})
        skipped = {*places, *named, *others}
        labels = [j for j in table.names if j not in skipped]
    y = table.numbers(places)
    if table.header == "none":
        warn_of_classes(y, places, options)
        warn_if_transposed(y, options)
    elif not named and table.header == "guessed" and series.bare:
        _require_header(table, labels, t, y)
    if table.header != "none" and series.stem in ("", "v", "x") and counts(t) and not named:
        warn_if_transposed(y, options)  # R and pandas number the columns of any matrix so
    if not named:
        leading = [j for j in labels if j < places[0] and j not in table.declared]
        # Row numbers name the curves only if the column after them does not.
        candidates = [j for j in leading if j not in table.index][:1] + leading[:1]
        named = [j for j in candidates if _could_name(table, j)][:1]
    ids = np.take(*table.ids(named)) if named else numbered(len(y))
    unused = {*named, *table.index}
    covariates = table.by_name({j: table.covariate(j) for j in labels if j not in unused})
    if named and (heat := among_wells(ids.tolist())):
        options.warn(
            f"row {table.row(heat[0])}, {str(ids[heat[0]])!r}, is no well, and was left out"
        )
        y, ids = np.delete(y, heat, 0), np.delete(ids, heat)
        covariates = {name: np.delete(values, heat) for name, values in covariates.items()}
    order = np.argsort(t, kind="stable")
    return Dataset(y=np.take(y, order, axis=1), t=t[order], ids=ids, covariates=covariates)


def names_axis_row(table: Table, options: ReadOptions) -> bool:
    """Whether time= is the label of the header's times, which stands above the ids."""
    labels = [j for j, name in table.names.items() if key(name) == key(str(options.time))]
    return bool(labels) and table.worded(labels[0]) and bool(find_series(table))


def _unused_reads(table: Table, series: Series) -> set[int]:
    def unused(j: int) -> bool:
        return bool(NO_TIME.fullmatch(table.names[j])) and not np.nan_to_num(table.lenient(j)).any()

    return set(itertools.takewhile(unused, list(series.numerals)[:0:-1]))


def _edges(table: Table, named: list[int]) -> list[int]:
    """The covariates of a table with no header: those declared, and text at either end."""
    labels, places = set(table.declared), [j for j in table.names if j not in named]
    for side in (places, places[::-1]):
        for j in side:
            if j not in table.declared and not table.worded(j) and not table.dated(j):
                break
            labels.add(j)
    if labels >= set(places):
        raise ValueError("no curves: no column of numbers is left")
    return sorted(labels)


def _choose(table: Table, found: list[Series], stem: str | None) -> Series:
    if not found:
        raise ValueError(f"fewer than two times in {table.listing()}. {EXAMPLE}")
    if stem is None and (len(found) == 1 or found[0].bare):
        return found[0]
    chosen = [series for series in found if stem is not None and series.stem == key(stem)]
    chosen = chosen or [s for s in found if stem is not None and s.is_named(key(stem))]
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
        codes = any(re.fullmatch(r"0\d+", text) for text in table.cells(j))
        return codes or bool((values[1:] == values[:-1] + 1).all() and values[0] % 1 == 0)
    return bool(np.isinf(values).any()) and all(table.cells(j)) and axes.distinct(table, j)


def _require_header(table: Table, labels: list[int], t: np.ndarray, y: np.ndarray) -> None:
    """Refuse a first row that looks like one more curve."""
    steps = np.diff(t)
    low, high = np.fmin.reduce(y), np.fmax.reduce(y)
    margin = 2 * (high - low) + 0.05 * np.abs(t)
    among = np.mean((low - margin <= t) & (t <= high + margin)) > 0.9
    unordered = (steps < 0).any() and (steps > 0).any()
    named = [j for j in labels if table.names[j]]
    alike = any(shape(table.names[j]) in map(shape, table.cells(j)) for j in named)
    if table.options.layout == "rows":  # so the caller may know of times that are out of order
        doubtful = (alike and among) or (unordered and (among or not labels))
    else:
        doubtful = alike or unordered or (among and len(t) > 2 and not even(t))
    if doubtful:
        raise ValueError(
            "the first row looks like a curve, not a header. If it is one, pass header=False. If "
            "it holds the times, pass header=True"
        )
