"""Named columns, which is what every source but an array becomes."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, Protocol

import numpy as np

from jfda.io import _dates
from jfda.io._names import SUMMARY, UNNAMED, key
from jfda.io._numbers import MISSING, OUT_OF_RANGE, Notation, decimal_mark
from jfda.io._options import Names, ReadOptions, listed, quoted, require_fill

#: Cells that are Python strings at any one time.
_BLOCK = 8_000


class Grid(Protocol):
    """Cells by position: a file's text, or a frame's typed columns."""

    #: Each row's number, as a spreadsheet shows it.
    numbers: np.ndarray

    def count(self, rows: np.ndarray) -> int: ...
    def written(self, places: Sequence[int]) -> list[int]: ...
    def texts(self, rows: np.ndarray, places: np.ndarray) -> list[str]: ...
    def values(self, rows: np.ndarray, places: np.ndarray, notation: Notation) -> np.ndarray: ...


@dataclasses.dataclass(frozen=True)
class Table:
    """Columns are found by their place in the source, and read when they are asked for."""

    names: dict[int, str]
    grid: Grid
    rows: np.ndarray
    notation: Notation
    options: ReadOptions
    #: A "guessed" header is only the first row of a file, and so might be a curve.
    header: Literal["known", "guessed", "none"]

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: np.ndarray | slice) -> "Table":
        return dataclasses.replace(self, rows=self.rows[rows])

    def row(self, i: int) -> int:
        return int(self.grid.numbers[self.rows[i]])

    def cell(self, i: int, j: int) -> str:
        return f"row {self.row(i)}, column {j + 1} ({self.names[j][:40]!r})"

    def listing(self, places: Iterable[int] | None = None) -> str:
        return quoted(self.names[j] for j in (self.names if places is None else places))

    def matching(self, pattern: re.Pattern[str]) -> list[int]:
        named = (j for j, name in self.names.items() if pattern.fullmatch(name))
        return [j for j in named if j not in self.declared]

    def named(self, name: str) -> list[int]:
        """The columns of this name, or else of this name in another letter case."""
        exact = [j for j, other in self.names.items() if other == name]
        return exact or [j for j, other in self.names.items() if key(other) == key(name)]

    def find(self, names: Names | Sequence[str | int], option: str) -> list[int]:
        """The columns that an option names."""
        places = []
        for name in listed(names):  # type: ignore[arg-type]
            if len(found := self.named(name)) != 1:
                raise ValueError(f"{option}={name!r} must name one column of {self.listing()}")
            places += found
        return places

    @functools.cached_property
    def declared(self) -> set[int]:
        """The columns that the caller calls covariates."""
        places = set()
        for name in self.options.covariates:
            counts = re.fullmatch(r"-?\d{1,9}", str(name))
            if not counts or (isinstance(name, str) and name in self.names.values()):
                places.update(self.find([name], "covariates"))
                continue
            place = int(name) + (max(self.names) + 1) * (int(name) < 0)
            if place not in self.names:
                raise ValueError(f"covariates={name} is no column: the last is {max(self.names)}")
            places.add(place)
        return places

    @functools.cached_property
    def index(self) -> set[int]:
        """The first columns, where they are a frame's saved row numbers."""
        leading = itertools.takewhile(lambda j: UNNAMED.fullmatch(self.names[j]), self.names)
        return {j for j in leading if all(map(str.isdigit, self.cells(j)))} - self.declared

    def parts(self, places: Sequence[int]) -> Iterator[list[str]]:
        """The text of these columns, row by row, a few rows at a time."""
        step, columns = _BLOCK // max(1, len(places)) or 1, np.asarray(places)
        for start in range(0, len(self) if len(places) else 0, step):
            yield self.grid.texts(self.rows[start : start + step], columns)

    def cells(self, j: int) -> Iterator[str]:
        return itertools.chain.from_iterable(self.parts([j]))

    def text(self, i: int, j: int) -> str:
        return self.grid.texts(self.rows[[i]], np.array([j]))[0]

    def keys(self, j: int) -> np.ndarray:
        """A hash of each cell, which is 0 where the cell is missing."""
        hashes = (0 if cell.lower() in MISSING else hash(cell) for cell in self.cells(j))
        return np.fromiter(hashes, np.int64, len(self))

    def lenient(self, places: int | Sequence[int]) -> np.ndarray:
        """Numbers, infinite where a cell is not one."""
        columns = np.atleast_1d(places)
        require_fill(len(self), len(columns), self.grid.count(self.rows) if len(columns) > 9 else 0)
        values = np.empty((len(self), len(columns)))
        width = min(len(columns), _BLOCK)
        for i in range(0, len(self), step := _BLOCK // width):
            for j in range(0, len(columns), width):
                part = self.grid.values(
                    self.rows[i : i + step], columns[j : j + width], self.notation
                )
                values[i : i + step, j : j + width] = part
        return values if np.ndim(places) else values[:, 0]

    def numbers(self, places: Sequence[int]) -> np.ndarray:
        """(rows, places). A reading beyond the instrument's range is a gap."""
        values = self.lenient(places)
        beyond = []
        for i in np.flatnonzero(np.isinf(values).any(axis=1)).tolist():
            for k in np.flatnonzero(np.isinf(values[i])).tolist():
                if self.text(i, places[k]).lower() not in OUT_OF_RANGE:
                    raise self._bad_cell(i, places[k], "a finite number")
                values[i, k] = np.nan
                beyond.append((i, places[k]))
        if beyond:
            self.options.warn(
                f"readings beyond the instrument's range became gaps: {len(beyond):,}, from "
                f"{self.text(*beyond[0])!r} in {self.cell(*beyond[0])}. Fits will understate the "
                "extremes, unless you put numbers in their place"
            )
        return values

    def sample(self, j: int) -> list[str]:
        """The first cells that are not missing."""
        present = (cell for cell in self.cells(j) if cell.lower() not in MISSING)
        return list(itertools.islice(present, 20))

    def dated(self, j: int) -> bool:
        return any(map(_dates.DATE.fullmatch, self.sample(j)))

    def worded(self, j: int) -> bool:
        """Whether the column holds text, rather than numbers or dates with a few bad cells."""
        sample = [cell for cell in self.sample(j) if cell.lower() not in OUT_OF_RANGE]
        bad = np.isinf(self.notation.numbers(sample)).sum() if sample else 0
        return 2 * bad > len(sample) and not self.dated(j)

    def times(self, j: int) -> np.ndarray:
        if self.dated(j):
            read = _dates.calendar(self.cells(j), self.options).seconds
            t = np.concatenate([read(part) for part in self.parts([j])])
        elif np.isinf(t := self.lenient(j)).any():
            t = self.spelt(j)
        elif key(self.names[j]) == "date" and (np.abs(t) > 9999).any():
            self.options.warn(
                f"column {self.names[j]!r} holds numbers, which are used as they are. If they "
                "stand for dates, write them as 2024-01-31; if not, rename the column"
            )
        for i in np.flatnonzero(np.isinf(t))[:1]:
            raise self._bad_cell(
                i, j, "a time: use only numbers, only dates as 2024-01-31, or h:mm:ss"
            )
        return t

    def spelt(self, j: int) -> np.ndarray:
        """Times with a unit, as in 600s, and the first age of a group, as in 110+."""
        rest = r"(?:\+|-\d+)" if key(self.names[j]).startswith("age") else r"\+"
        spans, group = all(map(_dates.DURATION.fullmatch, self.sample(j))), rf"^(\d+){rest}$"

        def read(cells: list[str]) -> np.ndarray:
            if spans:
                return np.array(list(map(_dates.duration, cells)))
            return self.notation.numbers([re.sub(group, r"\1", cell) for cell in cells])

        return np.concatenate(list(map(read, self.parts([j]))))

    def _bad_cell(self, i: int, j: int, wanted: str) -> ValueError:
        text, remedy = self.text(i, j)[:40], "Leave a missing value empty"
        if re.fullmatch(r"[-+\d]*[.,][\d.,]+", text):
            remedy = f"The decimal mark was taken to be {self.notation.mark!r}: see decimal="
        elif re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", text):
            remedy = "Begin a negative number with a minus sign"
        elif SUMMARY.fullmatch(text) or (i in (0, len(self) - 1) and not re.search(r"\d", text)):
            remedy += ", and remove a row of units or totals"
        return ValueError(f"{self.cell(i, j)}: {text!r} is not {wanted}. {remedy}")

    def ids(self, places: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The distinct texts of these columns, joined by slashes, and each row's among them."""
        for j in places:
            values = self.lenient(j)  # among numbers NA is missing, but among words a name
            words = np.isinf(values).any()
            for i in map(int, np.flatnonzero(np.isnan(values))):
                if not words or not self.text(i, j):
                    raise ValueError(
                        f"{self.cell(i, j)}: the id is missing. Give one, or remove the row if it "
                        "holds units or totals"
                    )
        known: dict[str, int] = {}
        labels = map("/".join, zip(*map(self.cells, places), strict=True))
        which = np.fromiter((known.setdefault(s, len(known)) for s in labels), np.int32, len(self))
        ids = text_array(list(known))
        if len(ids) > 1 and SUMMARY.fullmatch(last := ids[which[-1]]):
            raise ValueError(f"row {self.row(-1)} ('{last}') summarises the curves. Remove it")
        return ids, which

    def covariate(self, j: int) -> np.ndarray:
        """Floats, unless some cell is text or a code with leading zeros."""
        values, column = self.lenient(j), list(map(functools.cache(str), self.cells(j)))
        if any(re.fullmatch(r"0\d+", cell) for cell in set(column)):
            return text_array(column)
        if np.isinf(values).any() and (mark := decimal_mark(column)):  # pasted from elsewhere
            other = Notation(mark).numbers(column)
            values = values if np.isinf(other).any() else other
        bad = np.flatnonzero(np.isinf(values))
        if 0 < len(bad) < np.isfinite(values).sum():
            where, text = self.cell(bad[0], j), column[bad[0]][:40]
            self.options.warn(f"{where}: {text!r} is no number, so the column is text")
        return text_array(column) if len(bad) else values

    def by_name(self, values: dict[int, np.ndarray]) -> dict[str, np.ndarray]:
        named = {}
        for j, column in values.items():
            if (name := self.names[j] or "row") in named:
                raise ValueError(f"two columns are named {name!r}. Rename one")
            named[name] = column
        return named


def numbered(n: int) -> np.ndarray:
    return np.arange(1, n + 1).astype(f"U{len(str(n))}")


def text_array(texts: list[str]) -> np.ndarray:
    """NumPy pads each text to the longest, so beside one that is far longer they stay objects."""
    padded = 4 * len(texts) * max(map(len, texts), default=0)
    return np.array(texts, object if padded > 10_000_000 + 20 * sum(map(len, texts)) else str)
