"""Tables with an observation in each row."""

import numpy as np

from jfda._core.inputs.dataset import Dataset
from jfda.io._layouts import axes
from jfda.io._layouts.series import EXAMPLE
from jfda.io._layouts.spread import ordered, spread
from jfda.io._names import AXIS, AXIS_WORD, ID, TIME, VALUE, key
from jfda.io._numbers import plain
from jfda.io._options import ReadOptions, quoted, single
from jfda.io._tables.table import Table


def read_long(table: Table, options: ReadOptions) -> Dataset:
    named = table.find(options.id, "id") or [_id_column(table)]
    ids, curve = table.ids(named)
    rest = [j for j in table.names if j not in named and j not in table.index]
    given = table.find(single(options.value, "value"), "value")
    timing = table.find(options.time, "time")
    sources = {j: _constant_rows(table, j, curve) for j in rest if j not in given + timing}
    for j in table.declared & {j for j, rows in sources.items() if rows is None}:
        raise ValueError(f"{table.listing([j])} changes along a curve, so it is no covariate")
    free = [j for j in rest if j not in table.declared]
    varying = [j for j in free if sources.get(j) is None] or free
    timing = timing or _time_columns(table, [j for j in varying if j not in given])
    place = given[0] if given else _value_column(table, free, varying, timing)

    t, y = axes.read_times(table, timing), table.numbers([place])[:, 0]
    axes.require_times(table, timing[0], t, ~np.isnan(y))
    _warn_of_ids(table, ids, curve, t)
    sources = {j: rows for j, rows in sources.items() if j not in (*timing, place)}
    left_out = [j for j, rows in sources.items() if rows is None]
    if left_out and not given:
        options.warn(
            f"left out, for changing along a curve: {table.listing(left_out)}. Pass "
            f"value={table.names[place]!r} to confirm the column of values"
        )
    covariates = {j: table.take(r).covariate(j) for j, r in sources.items() if r is not None}
    y, t = spread(y, t, curve, len(ids))
    return Dataset(y=y, t=t, ids=ids, covariates=table.by_name(covariates))


def _id_column(table: Table) -> int:
    usual = table.matching(ID)
    usual = [j for j in usual if key(table.names[j]) == "id"] or usual or panel_id(table)
    if table.header == "none" and len(table.names) == 3:
        usual = list(table.names)[:1]
    return _only(table, usual, "id", "names the curves")


def panel_id(table: Table) -> list[int]:
    """The first column of text that has each time once for each label, as countries have years."""
    times = table.find(table.options.time, "time") or table.matching(TIME)
    if len(times) != 1:
        return []
    when = table.keys(times[0])
    if 2 * len(np.unique(when)) > len(table) and len(table.names) - len(table.index) > 3:
        return []  # with few times in common, any label would pass
    for j in list(table.names)[:20]:
        if j not in (*times, *table.declared) and table.worded(j):
            who = table.keys(j)
            if 1 < len(np.unique(who)) < len(np.unique(3 * who + when)) == len(table):
                return [j]
    return []


def _time_columns(table: Table, varying: list[int]) -> list[int]:
    usual = [j for j in table.matching(TIME) if j in varying] or table.matching(AXIS)
    usual = usual or [j for j in varying if AXIS_WORD.search(table.names[j])]
    if table.header == "none" and len(varying) == 2:
        usual = varying[:1]
    if usual and set(pair := axes.with_partner(table, usual[0])) >= set(usual):
        return pair
    return [_only(table, usual, "time", "holds the times")]


def _value_column(table: Table, free: list[int], varying: list[int], timing: list[int]) -> int:
    rest = [j for j in free if j not in timing]
    # A column named y may be each curve's response, or one coordinate beside x.
    usual = [j for j in table.matching(VALUE) if j in rest and key(table.names[j]) != "y"]
    if not usual and len(rest) > 1:
        rest = [j for j in varying if j in rest and np.isfinite(table.lenient(j)).any()]
    return _only(table, usual or rest, "value", "holds the values")


def _warn_of_ids(table: Table, ids: np.ndarray, curve: np.ndarray, t: np.ndarray) -> None:
    order, repeats = ordered(t, curve)
    for a, b in zip(order[repeats[:1]], order[repeats[:1] + 1], strict=True):
        table.options.warn(
            f"rows {table.row(a)} and {table.row(b)} give curve '{ids[curve[a]]}' the same time, "
            "and both are kept. If another column tells curves apart, list it too in id="
        )
    if len(ids) == len(table) > 2:
        table.options.warn("every curve has one reading. Check id= and layout=")
        return
    spellings: dict[str, str] = {}
    for name in ids.tolist():
        if (other := spellings.setdefault(key(plain(name)).rstrip("."), name)) != name:
            table.options.warn(
                f"the ids {quoted([other, name])} differ only in case or spelling, and are two "
                "curves. If they are one, spell them alike"
            )
            break


def _only(table: Table, places: list[int], option: str, role: str) -> int:
    if len(places) != 1:
        hint = "" if places or option != "time" else f". Or is each row a curve? {EXAMPLE}"
        raise ValueError(
            f"which column {role}? Pass {option}=, one of {table.listing(places or None)}{hint}"
        )
    return places[0]


def _constant_rows(table: Table, j: int, curve: np.ndarray) -> np.ndarray | None:
    """A row of each curve that holds its covariate, or None if the column varies along a curve."""
    cells = table.lenient(j)
    known = ~np.isnan(cells)
    if np.isinf(cells).any():
        cells = table.keys(j)
        known = cells != 0
    rows, every = np.zeros(curve.max() + 1, np.int32), np.arange(len(curve), dtype=np.int32)
    rows[curve[::-1]] = every[::-1]
    rows[curve[known]] = every[known]
    return rows if (~known | (cells == cells[rows][curve])).all() else None
