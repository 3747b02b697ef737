"""Tables with an observation in each row."""

import numpy as np

from jfda._core.inputs.dataset import Dataset
from jfda._core.results.status import warn
from jfda.io._header import EXAMPLE
from jfda.io._names import AXIS, ID, TIME, VALUE, key
from jfda.io._numbers import MISSING
from jfda.io._options import ReadOptions, require_size, single
from jfda.io._table import Table
from jfda.io._wide import require_times

#: Curves share a grid if their rows fill at least this much of it.
SHARED_FILL = 0.5


def read_long(table: Table, options: ReadOptions) -> Dataset:
    usual = table.matching(ID)
    usual = [j for j in usual if key(table.names[j]) == "id"] or usual
    named = table.find(options.id, "id") or [_only(table, usual, "id", "names the curves")]
    labels = table.ids(named)
    # Curves are numbered in the order in which they first appear.
    numbers: dict[str, int] = {}
    curve = np.array([numbers.setdefault(label, len(numbers)) for label in labels.tolist()])
    ids = np.array(list(numbers))

    rest = [j for j in table.names if j not in named and j not in table.index()]
    sources = {j: _constant_rows(table, j, curve) for j in rest}
    varying = [j for j in rest if sources[j] is None] or rest
    given = table.find(single(options.value, "value"), "value")
    usual = [j for j in varying if j in table.matching(TIME) and j not in given]
    usual = usual or table.matching(AXIS)
    axis = _only(table, table.find(options.time, "time") or usual, "time", "holds the times")
    measured = [j for j in varying if j != axis and np.isfinite(table.lenient(j)).any()]
    usual = [j for j in table.matching(VALUE) if j in rest and j != axis]
    if len(rest) == 2:
        measured = [j for j in rest if j != axis]
    # A column named y may be each curve's response, or one coordinate beside x.
    usual = [j for j in usual if key(table.names[j]) != "y"]
    place = _only(table, given or usual or measured, "value", "holds the values")

    t, y = table.times(axis), table.numbers(place)
    order = np.flatnonzero(require_times(table, axis, t, ~np.isnan(y)))
    order = order[np.lexsort((t[order], curve[order]))]
    repeats = np.flatnonzero((np.diff(curve[order]) == 0) & (np.diff(t[order]) == 0))
    if len(repeats):
        a, b = order[repeats[0] : repeats[0] + 2]
        warn(
            f"rows {table.rows[a]} and {table.rows[b]} give curve '{labels[a]}' the same time, and "
            "both are kept. If another column tells curves apart, list it too in id="
        )
    left_out = [j for j in rest if sources[j] is None and j not in (axis, place)]
    if left_out and not given:
        warn(
            f"left out, for changing along a curve: {table.listing(left_out)}. Pass "
            f"value={table.names[place]!r} to confirm the column of values"
        )
    covariates = {
        j: table.covariate(j)[rows]
        for j, rows in sources.items()
        if rows is not None and j not in (axis, place)
    }
    y, t = _spread(y[order], t[order], curve[order], len(ids), shared=not len(repeats))
    return Dataset(y=y, t=t, ids=ids, covariates=table.by_name(covariates))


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
    known = np.flatnonzero(~np.isnan(cells))
    if np.isinf(cells).any():
        cells = table.texts(j)
        known = np.flatnonzero([cell.lower() not in MISSING for cell in cells.tolist()])
    rows = np.unique(curve, return_index=True)[1]
    rows[curve[known]] = known
    return rows if (cells[known] == cells[rows[curve[known]]]).all() else None


def _spread(
    y: np.ndarray, t: np.ndarray, curve: np.ndarray, n: int, *, shared: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Observations, sorted by curve and time, as rows on one grid or padded with NaN."""
    grid, column = np.unique(t, return_inverse=True)
    padded = np.arange(len(t)) - np.searchsorted(curve, curve)
    # Any two curves fill half of their grid, so some time must also be common.
    shared = shared and len(t) >= SHARED_FILL * n * len(grid) and (n == 1 or len(grid) < len(t))
    column = column if shared else padded
    shape = n, int(column.max()) + 1
    require_size(8 * shape[0] * shape[1])
    values = np.full(shape, np.nan)
    values[curve, column] = y
    if shared:
        return values, grid
    times = np.full(shape, np.nan)
    times[curve, column] = t
    return values, times
