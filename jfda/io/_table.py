"""A header and its columns, which is what every source but an array becomes."""

import dataclasses
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator

import numpy as np

from jfda._core.results.status import warn
from jfda.io import _dates
from jfda.io._names import ID, SUMMARY, TIME, UNNAMED, key
from jfda.io._numbers import DOUBTFUL, NUMBER, Notation, decimal_mark
from jfda.io._options import Names, ReadOptions, listed

#: A row's number as a spreadsheet shows it, and its cells.
Row = tuple[int, list[str]]


@dataclasses.dataclass(frozen=True)
class Table:
    """Columns hold numbers, or text as objects. Both are found by their place in the source."""

    names: dict[int, str]
    columns: dict[int, np.ndarray]
    rows: np.ndarray
    notation: Notation
    dayfirst: bool | None
    #: Whether the header is only the first row of a file, and so might be a curve.
    guessed: bool

    def matching(self, pattern: re.Pattern[str]) -> list[int]:
        return [j for j, name in self.names.items() if pattern.fullmatch(name)]

    def find(self, names: Names, option: str) -> list[int]:
        """The columns that an option names."""
        places = []
        for name in listed(names):
            found = [j for j, other in self.names.items() if other == name]
            found = found or [j for j, other in self.names.items() if key(other) == key(name)]
            if len(found) != 1:
                raise ValueError(f"{option}={name!r} must name one column of {self.listing()}")
            places += found
        return places

    def listing(self, places: Iterable[int] | None = None) -> str:
        names = [repr(self.names[j][:40]) for j in (self.names if places is None else places)]
        return ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")

    def cell(self, i: int, j: int) -> str:
        return f"row {self.rows[i]}, column {j + 1} ({self.names[j]!r})"

    def texts(self, j: int) -> np.ndarray:
        column = self.columns[j]
        if column.dtype.kind == "f":  # whole numbers become floats beside a missing value
            return np.array(["" if np.isnan(x) else str(x).removesuffix(".0") for x in column])
        return column.astype(str)

    def lenient(self, j: int) -> np.ndarray:
        """Numbers, infinite where a cell is not one."""
        return self.notation.numbers(self.columns[j])

    def numbers(self, j: int) -> np.ndarray:
        return self._checked(self.lenient(j), j, "a finite number")

    def dated(self, j: int) -> bool:
        return any(_dates.DATE.fullmatch(str(cell)) for cell in self.columns[j][:20])

    def times(self, j: int) -> np.ndarray:
        dated = self.dated(j)
        t = _dates.seconds(list(self.columns[j]), self.dayfirst) if dated else self.lenient(j)
        if not dated and key(self.names[j]) == "date" and (np.abs(t[np.isfinite(t)]) > 9999).any():
            warn(
                f"column {self.names[j]!r} holds numbers, which are used as they are. If they "
                "stand for dates, write them as 2024-01-31; if not, rename the column"
            )
        return self._checked(t, j, "a time: use only numbers, only dates as 2024-01-31, or h:mm:ss")

    def _checked(self, values: np.ndarray, j: int, wanted: str) -> np.ndarray:
        for i in np.flatnonzero(np.isinf(values))[:1]:
            text, remedy = str(self.columns[j][i]), "Leave a missing value empty"
            if re.fullmatch(r"[-+\d]*[.,][\d.,]+", text):
                remedy = f"The decimal mark was taken to be {self.notation.mark!r}: see decimal="
            elif re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", text):
                remedy = "Begin a negative number with a minus sign"
            elif SUMMARY.fullmatch(text) or (i == 0 and not re.search(r"\d", text)):
                remedy += ", and remove a row of units or totals"
            raise ValueError(f"{self.cell(i, j)}: {text[:40]!r} is not {wanted}. {remedy}")
        return values

    def ids(self, places: list[int]) -> np.ndarray:
        """The text of these columns, joined by slashes."""
        parts = [self.texts(j) for j in places]
        for j, part in zip(places, parts, strict=True):
            values = self.lenient(j)  # among numbers NA is missing, but among words a name
            absent = part == "" if np.isinf(values).any() else np.isnan(values)
            for i in np.flatnonzero(absent)[:1]:
                raise ValueError(
                    f"{self.cell(i, j)}: the id is missing. Give one, or remove the row if it "
                    "holds units or totals"
                )
        ids = np.array(["/".join(cells) for cells in zip(*parts, strict=True)])
        if len(set(ids)) > 1 and SUMMARY.fullmatch(ids[-1]):
            raise ValueError(f"row {self.rows[-1]} ('{ids[-1]}') summarises the curves. Remove it")
        return ids

    def covariate(self, j: int) -> np.ndarray:
        """Floats, unless some cell is text or a code with leading zeros."""
        values, column = self.lenient(j), self.columns[j]
        if column.dtype != object:
            return values
        if any(re.fullmatch(r"0\d+", cell) for cell in column):
            return self.texts(j)
        if np.isinf(values).any() and (mark := decimal_mark(column)):  # pasted from elsewhere
            other = Notation(mark).numbers(column)
            values = values if np.isinf(other).any() else other
        bad = np.flatnonzero(np.isinf(values))
        if 0 < len(bad) < np.isfinite(values).sum():
            warn(f"{self.cell(bad[0], j)}: {column[bad[0]]!r} is no number, so the column is text")
        return self.texts(j) if len(bad) else values

    def by_name(self, values: dict[int, np.ndarray]) -> dict[str, np.ndarray]:
        named = {}
        for j, column in values.items():
            if (name := self.names[j] or "row") in named:
                raise ValueError(f"two columns are named {name!r}. Rename one")
            named[name] = column
        return named

    def index(self) -> list[int]:
        """The first columns, where they are a frame's saved row numbers."""
        leading = itertools.takewhile(lambda j: UNNAMED.fullmatch(self.names[j]), self.names)
        return [j for j in leading if np.char.isdigit(self.texts(j)).all()]


def numbered(n: int) -> np.ndarray:
    return np.arange(1, n + 1).astype(str)


def from_rows(rows: list[Row], options: ReadOptions, separator: str | None = None) -> Table:
    """The table among these rows, without blank rows or what stands above its header."""
    rows = [row for row in rows if any(row[1]) and row[1] != ["```"]]
    rows = rows[_header_position([cells for _, cells in rows]) :]
    if len(rows) < 2:
        raise ValueError("no curves: expected a header, and rows of values below it")
    (_, header), *body = rows
    width = _reach(header)
    for number, cells in body:
        if len(cells) < width or any(cells[len(header) :]):
            hint = f". They were split at sep={separator!r}" if separator else ""
            raise ValueError(
                f"row {number} has {len(cells)} cells, but the header {len(header)}{hint}"
            )
        if cells == header and not all(map(NUMBER.fullmatch, header)):
            raise ValueError(f"row {number} repeats the header. Remove it")
    grid = np.full((len(body), len(header)), "", object)
    for line, (_, cells) in zip(grid, body, strict=True):
        line[: len(cells)] = cells[: len(header)]
    names = [header[0].removeprefix("# "), *header[1:]]
    numbers = np.array([number for number, _ in body])
    return assemble(names, list(grid.T), numbers, options, separator, guessed=True)


def _reach(cells: list[str]) -> int:
    return next((j for j in range(len(cells), 0, -1) if cells[j - 1]), 0)


def _header_position(rows: list[list[str]]) -> int:
    """Pass over titles: rows that are short, or that stand above the row with the usual names."""
    if len(rows) < 3:
        return 0
    width = min(statistics.median_high(map(len, rows[-5:])), max(map(_reach, rows[:200])))
    for i, (cells, below) in enumerate(itertools.pairwise(rows[:200])):
        short = _reach(cells) < width and _reach(cells) <= max(2, width // 2)
        worded = sum(bool(re.search(r"\d", cell)) for cell in cells) < 2
        if not short and not (worded and _usual_names(below) and not _usual_names(cells)):
            return i
    return 0


def _usual_names(cells: list[str]) -> bool:
    return any(ID.fullmatch(cell) or TIME.fullmatch(cell) for cell in cells)


def assemble(
    names: list[str],
    columns: list[np.ndarray],
    rows: np.ndarray,
    options: ReadOptions,
    separator: str | None = None,
    *,
    guessed: bool = False,
) -> Table:
    if not len(rows) or not names:
        raise ValueError("no curves: the table is empty")
    kept = [j for j, c in enumerate(columns) if names[j] or c.dtype != object or any(c)]
    for j in kept[1:]:  # R and pandas leave only their row names unnamed
        if not names[j]:
            raise ValueError(f"column {j + 1} has values but no header. Give it a time or a name")
    if len(kept) < 2:
        raise ValueError(f"found one column, {names[0][:40]!r}. Pass the separator as sep=")

    def texts() -> Iterator[str]:
        return itertools.chain.from_iterable(c for c in columns if c.dtype == object)

    mark = options.decimal or decimal_mark(texts()) or decimal_mark(names)
    if mark is None and separator == ";":  # where semicolons are usual, so is 1.234 for 1234
        for text in filter(DOUBTFUL.fullmatch, itertools.chain(texts(), names)):
            raise ValueError(f"{text!r} may be a fraction or thousands. Pass decimal='.' or ','")
    notation = Notation(mark or ".", stated=options.decimal is not None)
    named, found = {j: names[j] for j in kept}, {j: columns[j] for j in kept}
    return Table(
        names=named,
        columns=found,
        rows=rows,
        notation=notation,
        dayfirst=options.dayfirst,
        guessed=guessed,
    )
