"""Tables with a curve in each column."""

import re

import numpy as np

from jfda._core.inputs.dataset import Dataset
from jfda.io._dates import CLOCK
from jfda.io._layouts import axes
from jfda.io._layouts.channels import chosen_columns, curve_columns, one_kind_of_record
from jfda.io._layouts.spread import spread
from jfda.io._names import RECORD_TYPE, TIME, UNNAMED, shape
from jfda.io._numbers import NUMBER
from jfda.io._options import ReadOptions
from jfda.io._steps import counts, even, stands_apart
from jfda.io._tables.table import Table, text_array


def read_columns(table: Table, options: ReadOptions) -> Dataset:
    options.refuse("curves in columns, whose ids are in the header", "id")
    names = [name.replace(",", ".") for name in table.names.values()]
    if table.header == "guessed" and all(map(NUMBER.fullmatch, names)) and not options.time:
        _require_header(np.array(names, float))
    logged = table.matching(RECORD_TYPE)
    timing = table.find(options.time, "time") or _axis(table, options)
    chosen = chosen_columns(table, options)
    if logged:
        table = one_kind_of_record(table, logged[0], chosen)
    twins = axes.twins(table, timing[0]) if len(timing) == 1 else []
    others = sorted(table.names.keys() - {*timing, *twins, *table.index, *table.declared})
    places = chosen or curve_columns(table, others, logged=bool(logged))
    if not places:
        raise ValueError(f"no curves beside the times in {table.listing(timing)}")
    lone = table.names[places[0]] if len(table.names) == 2 and table.header == "guessed" else ""
    if re.fullmatch(r"-?\d+[.,]\d+", lone) and axes.usual_axis(table) is None:
        options.warn(f"the row with {lone!r} was taken for the header. Is it a damaged reading?")
    if len(twins) > 1:
        y, t = _on_own_times(table, twins, places)
    else:
        y, t = _on_one_axis(table, timing, places)
    constant = {j: np.repeat(_constant(table, j), len(y)) for j in sorted(table.declared)}
    ids = text_array([table.names[j] for j in places])
    return Dataset(y=y, t=t, ids=ids, covariates=table.by_name(constant))


def _require_header(numbers: np.ndarray) -> None:
    if not counts(numbers) and not even(numbers):
        raise ValueError(
            "the first row holds only numbers. If they are readings, pass header=False. If they "
            "name the curves, pass header=True"
        )


def _axis(table: Table, options: ReadOptions) -> list[int]:
    """The columns of times, which may be none."""
    first, axis, usual = axes.first_column(table), axes.usual_axis(table), table.matching(TIME)
    if options.value is not None and usual and axis is not None and axis != usual[0]:
        options.warn(f"the times are in frames. Or pass time={table.names[axis]!r}")
        axis = usual[0]  # programs written for 0.1 count on it
    if axis is not None:
        return axes.with_partner(table, axis)
    name, shapes = table.names[first], [shape(name) for name in table.names.values()]
    curve = shapes.count(shape(name)) == len(shapes)
    if table.header == "none":
        curve = not table.dated(first) and not stands_apart(table.lenient(list(table.names)[:3]))
    shuffled = UNNAMED.fullmatch(name) or name == "x" or even(np.sort(table.lenient(first)))
    if len(shapes) > 1 and axes.is_ordered(table, first, ties=True):
        if not curve or even(table.lenient(first)):
            return [first]
    elif len(shapes) > 1 and not table.worded(first) and shuffled:
        return [first]
    if len(shapes) > 1:
        options.warn(
            "no column looks like times, so the rows are equal steps on [0, 1]. If one is, name "
            "it in time="
        )
    return []


def _constant(table: Table, j: int) -> np.ndarray:
    if len(np.unique(table.keys(j))) > 1:
        raise ValueError(
            f"{table.listing([j])} changes along the curves, so it is no covariate. To leave it "
            "out, list the curves in value="
        )
    return table.covariate(j)[:1]


def _on_one_axis(table: Table, timing: list[int], places: list[int]) -> tuple[np.ndarray, ...]:
    if not timing:
        return np.ascontiguousarray(table.numbers(places).T), np.linspace(0, 1, len(table))
    t = axes.read_times(table, timing)
    if (start := int(np.argmax(~np.isnan(t)))) > 0:  # settings, above the first reading
        if not np.isnan(table.take(slice(start)).lenient(places)).all():
            table.options.warn(
                f"the rows above row {table.row(start)} have no time, and were left out"
            )
        table, t = table.take(slice(start, None)), t[start:]
    y = table.numbers(places).T
    observed = ~np.isnan(y).all(axis=0)
    axes.require_times(table, timing[0], t, observed)
    if (untimed := np.isnan(t)).any():
        table, t, y = table.take(~untimed), t[~untimed], y[:, ~untimed]
    if len(timing) == 1 and all(map(CLOCK.fullmatch, table.sample(timing[0]))):
        t = axes.past_midnight(t)
    if (t[1:] < t[:-1]).any():
        order = np.argsort(t, kind="stable")
        table, t, y = table.take(order), t[order], y[:, order]
    for k in np.flatnonzero(t[1:] == t[:-1])[:1].tolist():
        table.options.warn(
            f"rows {table.row(k)} and {table.row(k + 1)} have the same time, and both are kept. If "
            "curves stand one below another, name the column that tells them apart in id="
        )
    return np.ascontiguousarray(y), t


def _on_own_times(table: Table, twins: list[int], places: list[int]) -> tuple[np.ndarray, ...]:
    y = table.numbers(places).T
    own = np.maximum(np.searchsorted(twins, places) - 1, 0)
    t = np.array([table.times(j) for j in twins])[own]
    for k in range(len(places)):
        if not np.isnan(y[k]).all():
            axes.require_times(table, twins[own[k]], t[k], ~np.isnan(y[k]))
    curve = np.repeat(np.arange(len(places), dtype=np.int32), len(table))
    return spread(y.ravel(), t.ravel(), curve, len(places))
