"""Short printed summaries of fits."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def figure(value: Any) -> str:
    """One number to four digits, or the range of several."""
    values = np.asarray(value, float)
    low, high = f"{values.min():.4g}", f"{values.max():.4g}"
    return low if low == high else f"{low} to {high}"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> list[str]:
    """Aligned lines: the first column to the left, the others to the right."""
    cells = [list(header), *([c if isinstance(c, str) else figure(c) for c in r] for r in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in cells
    ]
