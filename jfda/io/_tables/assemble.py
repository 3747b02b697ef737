"""Make a table: check that its rows fit its names, and settle how it writes numbers."""

import dataclasses
import itertools
import re
from collections.abc import Iterator
from typing import Literal

import numpy as np

from jfda.io._names import NO_TIME, SPREAD, SUMMARY, is_usual
from jfda.io._numbers import DOUBTFUL, Notation, decimal_mark
from jfda.io._options import ReadOptions, quoted, require_fill
from jfda.io._tables.cells import NUMERIC, Cells
from jfda.io._tables.heading import heading
from jfda.io._tables.locate import DATA, locate
from jfda.io._tables.table import Grid, Table

#: Cells that are looked at for the decimal mark.
_MOST_MARKED = 100_000


def from_cells(cells: Cells, options: ReadOptions, separator: str | None = None) -> Table:
    """The table among these rows, without what stands above and below it."""
    if not any(NUMERIC in pattern for pattern in cells.patterns):
        hint = f". They were split at sep={separator!r}" if separator and len(cells) else ""
        raise ValueError(f"no curves: expected rows of numbers{hint}")
    block = locate(cells, options)
    names, start = heading(block, options)
    rows = np.arange(start, block.rows.stop, dtype=np.int32)
    others = np.flatnonzero(block.shape.roles[rows] != DATA)
    rows = np.delete(rows, [k for k in others if re.match(r"#(?!\d)", cells.label(rows[k]))])
    while len(rows) > 1 and re.fullmatch(f"{NO_TIME.pattern}[0.,]*", "".join(cells.row(rows[-1]))):
        rows = rows[:-1]
    if not len(rows):
        raise ValueError("no curves below the header. If that row is a curve, pass header=False")
    reach = cells.each(len(pattern.rstrip()) for pattern in cells.patterns)[rows]
    header: Literal["known", "guessed", "none"] = "known" if options.header else "guessed"
    if names is None:
        names, header = [str(j) for j in range(reach.max())], "none"
    elif reach.max() == len(names) + 1 and _has_row_names(cells, rows, names):
        names = ["", *names]
    _check_lengths(cells, rows, names, options, separator, header == "none")
    _check_stated_count(cells, start, len(rows), options)
    return assemble(names, cells, rows, options, separator, header)


def _has_row_names(cells: Cells, rows: np.ndarray, names: list[str]) -> bool:
    """R's write.table puts no cell above its row names. Other tables are just a name short."""
    rows = rows[:1000]
    labels = cells.texts(rows, np.array([0]))
    if len(set(labels)) < len(labels) or cells.count(rows) != len(rows) * (len(names) + 1):
        return False
    return not is_usual(names[0]) or all(s.isdigit() and s[0] != "0" for s in labels)


def _check_lengths(
    cells: Cells,
    rows: np.ndarray,
    names: list[str],
    options: ReadOptions,
    separator: str | None,
    headless: bool,
) -> None:
    """One row that is cut short is damaged. Several come from a program that drops empty cells."""
    named = max(j for j, name in enumerate(["-", *names]) if name)
    long = cells.each((len(p.rstrip()) > len(names) for p in cells.patterns), bool)[rows]
    short = cells.each((len(p) < named and not cells.ragged for p in cells.patterns), bool)[rows]
    habit = not short.all() and (short.sum() > 1 or (headless and not short[-1]))
    for i in rows[long | (short & (not habit))][:1]:
        hint = f". They were split at sep={separator!r}" if separator else ""
        raise ValueError(
            f"row {cells.numbers[i]} has {len(cells.pattern(i))} cells, but the "
            f"{'longest' if headless else 'header'} {len(names)}{hint}"
        )
    if short.any():
        options.warn(
            f"rows that end early were filled with gaps: {short.sum():,}, from row "
            f"{cells.numbers[rows[short][0]]}"
        )


def _check_stated_count(cells: Cells, start: int, found: int, options: ReadOptions) -> None:
    preamble = "\n".join(" ".join(cells.row(i)[:3]) for i in range(min(start, 100)))
    count = r"(?im)^(?:nrows ?=|datarows|no_of_frames|#*npoints ?=?) ?(\d{1,12})\b"
    if (stated := re.search(count, preamble)) and int(stated[1]) != found:
        options.warn(
            f"the header states {stated[1]} rows, but there are {found}. Is the file whole?"
        )


def assemble(
    names: list[str],
    grid: Grid,
    rows: np.ndarray,
    options: ReadOptions,
    separator: str | None = None,
    header: Literal["known", "guessed", "none"] = "known",
) -> Table:
    if not len(rows) or not names:
        raise ValueError("no curves: the table is empty")
    require_fill(len(rows), sum(map(bool, names)), grid.count(rows))
    table = Table(
        names=dict(enumerate(names)),
        grid=grid,
        rows=rows,
        notation=Notation("."),
        options=options,
        header=header,
    )
    table = _without_summary(table)
    table = dataclasses.replace(table, names=_in_use(table))
    return dataclasses.replace(table, notation=_notation(table, separator))


def _in_use(table: Table) -> dict[int, str]:
    """Leave out empty columns that have no name. Labels may lack one, but values may not."""
    names = table.names
    blank = [j for j, name in names.items() if not name or table.header == "none"]
    if table.header == "none":  # a matrix may have a column of gaps, but not a margin of them
        blank = list(itertools.takewhile(lambda j: not any(table.cells(j)), blank))
    used = np.zeros(len(blank), bool)
    if blank and len(blank) * len(table) <= 20 * table.grid.count(table.rows):
        for part in table.parts(blank):
            used |= np.array(list(map(bool, part))).reshape(-1, len(blank)).any(axis=0)
    elif blank:
        raise ValueError(f"{len(blank):,} columns have no header. Give each a time or a name")
    unused = set(itertools.compress(blank, ~used))
    names = {j: name for j, name in names.items() if j not in unused}
    first_named = next((j for j, name in names.items() if name), 0)
    for j in list(itertools.compress(blank, used))[not next(iter(names.values()), "") :]:
        if j > first_named and not table.worded(j):
            raise ValueError(f"column {j + 1} has values but no header. Give it a time or a name")
        names[j] = f"column {j + 1}"
    if not names:
        raise ValueError("no curves: the table is empty")
    return names


def _notation(table: Table, separator: str | None) -> Notation:
    def marked() -> Iterator[str]:
        places = table.grid.written(list(table.names))
        parts = (p for p in table.parts(places) if re.search("[.,]", "".join(p)))
        return itertools.islice(itertools.chain.from_iterable(parts), _MOST_MARKED)

    stated, names = table.options.decimal, table.names.values()
    mark = stated or decimal_mark(marked()) or decimal_mark(names)
    if mark is None and separator == ";":  # where semicolons are usual, so is 1.234 for 1234
        for text in filter(DOUBTFUL.fullmatch, itertools.chain(marked(), names)):
            raise ValueError(f"{text!r} may be a fraction or thousands. Pass decimal='.' or ','")
    return Notation(mark or ".", stated=stated is not None)


def _without_summary(table: Table) -> Table:
    """Leave out last rows such as Mean and SD."""
    places, labels = list(table.names)[:4], list[str]()
    for i in range(len(table) - 1, max(0, len(table) - 12), -1):
        texts = (table.text(i, j) for j in places if j not in table.index or len(places) == 1)
        label = next(filter(None, texts), "")
        if label in labels:  # a curve of a long table
            return table
        if not SUMMARY.fullmatch(label) and not SPREAD.fullmatch(label):
            break
        labels.insert(0, label)
    labels = list(itertools.dropwhile(lambda label: not SUMMARY.fullmatch(label), labels))
    if not labels:
        return table
    table.options.warn(f"the last rows summarise the others, and were left out: {quoted(labels)}")
    return table.take(slice(-len(labels)))
