"""Numbers as people write them."""

import contextlib
import dataclasses
import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

NUMBER = re.compile(r"[+-]?(\d+(?:\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "missing"}
    | {".", "..", "...", ":", "?", "no data", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
)
#: What instruments write for a reading beyond their range.
OUT_OF_RANGE = frozenset({"low", "high", "lo", "hi", "over", "ovrflw", "overflow", "#sat"})
_AS_NAN = {spell(text): "nan" for text in MISSING for spell in (str.lower, str.upper)}
#: A mark that may be decimal, or may separate thousands.
DOUBTFUL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
MARKED = re.compile(r"[+-]?(?:\d[\d.,' ]*)?([.,])\d+(?:[eE][+-]?\d+)?")
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?!\1)([.,]\d+)?")


@dataclasses.dataclass(frozen=True)
class Notation:
    """A decimal mark. Unless it was `stated`, a cell such as 1,234 is refused."""

    mark: str
    stated: bool = False

    def number(self, text: str) -> float | None:
        """A finite number, NaN for a missing value, or None for anything else."""
        if text.lower() in MISSING:
            return math.nan
        text = plain(text)
        grouped = GROUPED.fullmatch(text)
        if grouped and grouped[1] != self.mark and (self.stated or not DOUBTFUL.fullmatch(text)):
            text = text.replace(grouped[1], "")
        if self.mark == ",":
            text = text.replace(".", "?").replace(",", ".")
        return x if NUMBER.fullmatch(text) and math.isfinite(x := float(text)) else None

    def numbers(self, cells: list[str]) -> np.ndarray:
        """Floats, infinite where a cell is neither a number nor missing."""
        clean = list(map(_AS_NAN.get, cells, cells))
        text = "\0".join(clean)
        if text.isascii() and "_" not in text and not (self.mark == "," and "." in text):
            clean = text.replace(",", ".").split("\0") if self.mark == "," else clean
            with contextlib.suppress(ValueError):  # the quick way, for clean cells
                return np.fromiter(map(float, clean), float, len(cells))
        known = {cell: self.number(cell) for cell in set(cells)}
        return np.array([math.inf if known[cell] is None else known[cell] for cell in cells])


def plain(text: str) -> str:
    """With the ASCII minus sign, spaces and digits. Superscripts are left as they are."""
    if text.isascii():
        return text
    text = re.sub(r"\s", " ", text.replace("\N{MINUS SIGN}", "-"))
    return re.sub("[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most cells show to be decimal, if any does."""
    votes = {".": 0, ",": 0}
    for cell in map(plain, cells):
        found = MARKED.fullmatch(cell)
        if found and cell.count(found[1]) == 1 and not DOUBTFUL.fullmatch(cell):
            votes[found[1]] += 1
            if votes[found[1]] > 1000:
                break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None
