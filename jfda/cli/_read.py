"""Read a wide CSV file or a .npy array. What could be misread is refused."""

import codecs
import csv
import io
import math
import re
from pathlib import Path

import numpy as np

from jfda._core.dataset import Dataset

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null"})
SUMMARIES = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})
#: What a time becomes by accident: a missing value, a spreadsheet error, or words and a number.
DAMAGED_TIME = re.compile(r"NA|(?i:n/a|nan|null|-?inf(inity)?)|#[A-Z/0]{3,}[!?]?|.*[\s=][-\d.]*\d")
LAYOUT = "The first row must hold the times as plain numbers, as in id,0,0.5,1"

#: A row's number as a spreadsheet shows it, and its cells.
Row = tuple[int, list[str]]


def is_npy(path: Path) -> bool:
    return path.suffix.lower() == ".npy"


def read(path: Path) -> Dataset:
    """The curves in a file. Ids and covariates stay text, and missing values become NaN."""
    try:
        return _array(path) if is_npy(path) else _wide(_rows(_decode(path.read_bytes())))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _array(path: Path) -> Dataset:
    with path.open("rb") as file:
        try:
            y = np.lib.format.read_array(file, allow_pickle=False)
        except (ValueError, EOFError):
            raise ValueError("not a whole .npy array of numbers. Pickles are never read") from None
    if y.dtype.kind not in "biuf" or y.ndim not in (1, 2) or not y.size:
        raise ValueError(f"expected real numbers of shape (curves, times), got {y.dtype} {y.shape}")
    y = np.atleast_2d(y).astype(float, copy=False)
    if np.isinf(y).any():
        row, column = np.argwhere(np.isinf(y))[0] + 1
        raise ValueError(f"row {row}, column {column} is infinite. Use NaN for a missing value")
    return Dataset(y, np.linspace(0, 1, y.shape[1]), _numbered(len(y)))


def _numbered(n: int) -> np.ndarray:
    return np.arange(1, n + 1).astype(str)


def _decode(raw: bytes) -> str:
    marked = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if marked else "utf-8-sig")
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise ValueError("neither UTF-8 text nor a .npy file. Save it as 'CSV UTF-8'")
    return text


def _rows(text: str) -> list[Row]:
    """The rows that hold anything, split at the separator that the first has most of."""
    first = re.search(r"[^\r\n]*\w[^\r\n]*|$", re.sub(r'"[^"]*"', "x", text[:10_000]))
    header = first[0] if first else ""
    # Commas in the header of a semicolon or tab file may be decimal, so they get less say.
    separator = max(";\t,", key=lambda s: header.count(s) * (1 if s == "," else 2))
    source = io.StringIO(text, newline="")
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=True)
    rows: list[Row] = []
    try:
        for number, cells in enumerate(reader, 1):
            rows.append((number, [cell.strip() for cell in cells]))
    except csv.Error as error:
        raise ValueError(f"row {len(rows) + 1} is not valid CSV: {error}") from None
    return [row for row in rows if any(row[1])]


def _wide(rows: list[Row]) -> Dataset:
    if len(rows) < 2:
        raise ValueError("no curves: expected a header, and then a row for each curve")
    (top, header), *body = rows
    timed = _time_columns(header, top)
    for number, cells in body:
        if len(cells) != len(header):
            raise ValueError(f"row {number} has {len(cells)} cells, but the header {len(header)}")
        if cells == header and not all(map(NUMBER.fullmatch, header)):
            raise ValueError(f"row {number} repeats the header. Remove it")
    labels = _labels(header, body, timed)
    key = next((name for name in labels if name.lower() == "id"), None)
    t = np.array([_value(header[j], top, j, header) for j in timed])
    if key is None:
        _require_header(t, labels)
    y = np.array([[_value(cells[j], i, j, header) for j in timed] for i, cells in body])
    if key is None and timed[0] > 0:
        key = next(iter(labels), None)
    ids = _numbered(len(y)) if key is None else labels.pop(key)
    if len(ids) > 1 and ids[-1].lower() in SUMMARIES:
        raise ValueError(f"row {body[-1][0]} ('{ids[-1]}') summarises the curves. Remove it")
    return Dataset(y, t, ids, labels)


def _time_columns(header: list[str], row: int) -> list[int]:
    """The columns headed by numbers. A misspelt time must not pass for a covariate."""
    timed = [j for j, name in enumerate(header) if NUMBER.fullmatch(name)]
    if len(timed) < 2:
        raise ValueError(f"row {row} has fewer than two times. {LAYOUT}")
    for j, name in enumerate(header):
        among = timed[0] < j < timed[-1]
        beside = j in (timed[0] - 1, timed[-1] + 1) and DAMAGED_TIME.fullmatch(name)
        if not NUMBER.fullmatch(name) and (among or beside or re.match(r"\W*\d", name)):
            raise ValueError(f"row {row}, column {j + 1}: {name[:40]!r} is not a time. {LAYOUT}")
    return timed


def _labels(header: list[str], body: list[Row], timed: list[int]) -> dict[str, np.ndarray]:
    labels = {}
    for j in (*range(timed[0]), *range(timed[-1] + 1, len(header))):
        texts = [cells[j] for _, cells in body]
        if not header[j] and not any(texts):
            continue
        if not header[j] and j > 0:  # R and pandas leave only their row names unnamed
            raise ValueError(f"column {j + 1} has values but no header. Give it a time or a name")
        name = header[j] or "row"
        if name in labels:
            raise ValueError(f"two columns are named {name!r}. Rename one")
        labels[name] = np.array(texts)
    return labels


def _require_header(t: np.ndarray, labels: dict[str, np.ndarray]) -> None:
    """Refuse a first row that looks like one more curve."""
    steps = np.diff(t)
    ordered = (steps >= 0).all() or (steps <= 0).all()
    alike = any(
        re.sub(r"\d+", "0", name) in {re.sub(r"\d+", "0", text) for text in texts}
        for name, texts in labels.items()
    )
    if alike or not ordered:
        raise ValueError(
            f"the first row looks like a curve, not a header. {LAYOUT}. If it does, add a column "
            "named id"
        )


def _value(text: str, row: int, column: int, header: list[str]) -> float:
    if NUMBER.fullmatch(text) and math.isfinite(value := float(text)):
        return value
    if text.lower() in MISSING:
        return math.nan
    remedy = "Use a decimal point, and no commas" if "," in text else "Leave a missing value empty"
    raise ValueError(
        f"row {row}, column {column + 1} (time {header[column]}): {text[:40]!r} is not a finite "
        f"number. {remedy}"
    )
