"""Rows of text in one buffer. A Python string for each cell would take ten times the memory."""

import array
import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from jfda.io._dates import DATE
from jfda.io._numbers import MISSING, OUT_OF_RANGE, Notation, plain

#: A row's number as a spreadsheet shows it, and its cells with a NUL between each two.
Row = tuple[int, str]
#: A row's pattern has one of these for each cell. Dates count as numbers.
EMPTY, ABSENT, NUMERIC, WORD = b" -1a"

_ONES = bytes.maketrans(b"0123456789", b"1" * 10)
_NUMBER_LIKE = re.compile(r"[+-]?[.,]?\d[\d.,' ]*(?:[eE][+-]?\d+)?")
#: Rows and cells up to this many bytes often differ from others only in their digits.
_SHORT = 200
_CHUNK = 1 << 17
#: A row of nothing but these is a ruled line, and as good as blank.
_RULE = b"-=_` \0"


class Cells:
    """The rows that are not blank. A cell beyond the end of its row is empty."""

    def __init__(self, rows: Iterable[Row], *, ragged: bool = False) -> None:
        #: Whether the source leaves out empty cells at the end of a row.
        self.ragged = ragged
        self._text = bytearray(b"\0")  # cell 0 stands for those that are not there
        numbers, codes, known = array.array("i"), array.array("i"), dict[bytes, int]()
        for number, row in rows:
            raw = row.encode()
            pattern = (_short_pattern if len(raw) < _SHORT else _pattern)(raw.translate(_ONES))
            if not pattern.isspace() and raw.strip(_RULE):
                self._text += raw + b"\0"
                numbers.append(number)
                codes.append(known.setdefault(pattern, len(known)))
        self.patterns = list(known)
        self.numbers, self.codes = np.asarray(numbers, np.int32), np.asarray(codes, np.int32)
        self._first = np.cumsum(np.r_[np.int32(1), self.each(map(len, known))], dtype=np.int32)
        self._starts = np.zeros(self._first[-1] + 1, np.int32)
        text, done = np.frombuffer(self._text, np.uint8), 1
        for start in range(0, len(text), _CHUNK):
            ends = np.flatnonzero(text[start : start + _CHUNK] == 0)
            self._starts[done : done + len(ends)] = start + ends + 1
            done += len(ends)

    def __len__(self) -> int:
        return len(self.codes)

    def each(self, by_pattern: Iterable[int], dtype: type = np.int32) -> np.ndarray:
        """A value for each row, from one for each pattern."""
        return np.fromiter(by_pattern, dtype)[self.codes]

    def pattern(self, i: int) -> bytes:
        return self.patterns[self.codes[i]]

    def row(self, i: int) -> list[str]:
        start, end = self._starts[self._first[i : i + 2]]
        return _split(self._text[start:end])

    def label(self, i: int) -> str:
        """The first cell that is not empty."""
        pattern = self.pattern(i)
        cell = self._first[i] + len(pattern) - len(pattern.lstrip())
        return _split(self._text[self._starts[cell] : self._starts[cell + 1]])[0]

    def count(self, rows: np.ndarray) -> int:
        return int((self._first[rows + 1] - self._first[rows]).sum())

    def written(self, places: Sequence[int]) -> list[int]:
        """Those of these columns that hold text, which here is all."""
        return list(places)

    def texts(self, rows: np.ndarray, places: np.ndarray) -> list[str]:
        cells = self._first[rows, None] + places
        cells = np.where(cells < self._first[rows + 1, None], cells, 0).ravel()
        # Neighbours are copied together.
        breaks = np.flatnonzero(np.diff(cells) != 1)
        starts = self._starts[cells[np.r_[0, breaks + 1]]].tolist()
        ends = self._starts[cells[np.r_[breaks, -1]] + 1].tolist()
        return _split(b"".join(map(self._text.__getitem__, map(slice, starts, ends))))

    def values(self, rows: np.ndarray, places: np.ndarray, notation: Notation) -> np.ndarray:
        return notation.numbers(self.texts(rows, places)).reshape(len(rows), len(places))


def _split(raw: bytes | bytearray) -> list[str]:
    return list(map(str.strip, unicodedata.normalize("NFC", raw[:-1].decode()).split("\0")))


def _pattern(row: bytes) -> bytes:
    cells = row.split(b"\0")
    kinds = {cell: _kind(cell) if len(cell) < _SHORT else WORD for cell in set(cells)}
    return bytes(map(kinds.__getitem__, cells))


_short_pattern = functools.lru_cache(4096)(_pattern)


@functools.lru_cache(4096)
def _kind(cell: bytes) -> int:
    text = plain(cell.decode().strip()).lower()
    if text in MISSING or text in OUT_OF_RANGE:
        return ABSENT if text else EMPTY
    return NUMERIC if _NUMBER_LIKE.fullmatch(text) or DATE.fullmatch(text) else WORD
