"""A sheet's cells as text. pandas would turn errors and unworked formulas into NaN."""

import contextlib
import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from jfda._core.runtime.extras import require
from jfda.io._options import require_size
from jfda.io._sources.packed import damaged
from jfda.io._tables.cells import Row
from jfda.io._tables.typed import as_text

#: A sheet may skip this many cells, and 100 more for each that it fills.
_MOST_EMPTY = 2_000_000


def sheet_rows(file: IO[bytes], sheet: str | None) -> Iterator[Row]:
    with damaged(".xlsx workbook"):
        with zipfile.ZipFile(file) as archive:
            require_size(sum(m.file_size for m in archive.infolist()), text=True, verb="unpack to")
            pages = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
            worked = any(re.search(rb"<(?:\w+:)?f[ />]", page) for page in pages)
        rows = _rows(file, sheet, results=True)
        formulas = _rows(file, sheet, results=False) if worked else None
        room, clocks = _MOST_EMPTY, set[int]()
        for number, row in enumerate(rows, 1):
            if formulas:
                _require_results(next(formulas), row)
            clocks |= {c.column for c in row if isinstance(c.value, datetime.time)}
            timed = any(isinstance(cell.value, datetime.time) for cell in row)
            texts = [_shown(cell, timed or j in clocks) for j, cell in enumerate(row, 1)]
            room += 100 * len(texts) - 101 * texts.count("")
            if room < 0:
                raise ValueError(f"up to row {number}, the sheet's cells are nearly all empty")
            yield number, "\0".join(texts)


def _require_results(formulas: tuple[Any, ...], results: tuple[Any, ...]) -> None:
    for formula, result in zip(formulas, results, strict=True):
        if formula.data_type == "f" and result.value is None and result.data_type == "n":
            raise ValueError(
                f"row {formula.row}, column {formula.column} is a formula with no saved result. "
                "Open the workbook in a spreadsheet program and save it"
            )


def _rows(file: IO[bytes], sheet: str | None, *, results: bool) -> Iterator[tuple[Any, ...]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles that it does not keep
        book = require("openpyxl", "io").load_workbook(file, read_only=True, data_only=results)
    with contextlib.closing(book):
        for page in book.worksheets:
            page.reset_dimensions()  # some programs state too small a size
        pages = [p for p in book.worksheets if any(any(row) for row in p.values)]
        found = [p for p in pages if sheet is None or p.title.lower() == str(sheet).lower()]
        if pages and len(found) != 1:
            raise ValueError(f"which sheet? Pass sheet=, one of {[p.title for p in pages]}")
        yield from found[0].iter_rows() if found else ()


def _shown(cell: Any, among_clocks: bool) -> str:
    """Times go on past 23:59:59, and an id typed as 7 and shown as 007 keeps its zeros."""
    span = cell.value
    if isinstance(span, datetime.datetime) and span.year == 1900:
        span -= datetime.datetime(1899, 12, 31)
    if among_clocks and isinstance(span, datetime.timedelta):
        return str(span)
    padded = isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format)
    return as_text(cell.value).zfill(len(padded[0]) if padded else 0)
