"""Sources whose cells have types: pandas and Polars frames, Parquet files and workbooks."""

import contextlib
import datetime
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jfda._core.runtime.extras import require
from jfda.io._options import ReadOptions, require_size
from jfda.io._table import Row, Table, assemble


def from_frame(frame: Any, options: ReadOptions) -> Table:
    kinds = {(c.__module__.split(".")[0], c.__name__) for c in type(frame).__mro__}
    if ("pandas", "DataFrame") in kinds:
        named = _pandas_columns(frame)
    elif ("polars", "DataFrame") in kinds:
        named = [(series.name, _polars_column(series)) for series in frame.get_columns()]
    else:
        raise TypeError(
            f"source must be a path, or a pandas or Polars DataFrame; got {type(frame).__name__}"
        )
    names, columns = [_as_text(name) for name, _ in named], [column for _, column in named]
    return assemble(names, columns, np.arange(1, len(frame) + 1), options)


def _pandas_columns(frame: Any) -> list[tuple[Any, np.ndarray]]:
    index = frame.index
    if frame.columns.nlevels > 1:
        raise ValueError("the columns have several levels. Select one variable, as in frame['hip']")
    counts_rows = index.names == [None] and index.tolist() == list(range(len(index)))
    levels = [] if counts_rows else [index.get_level_values(k) for k in range(index.nlevels)]
    named = [(level.name, level) for level in levels if level.name not in frame.columns]
    return [(name, _pandas_column(series)) for name, series in (*named, *frame.items())]


def _pandas_column(series: Any) -> np.ndarray:
    if series.dtype.kind == "f" or (series.dtype.kind in "iu" and not series.hasnans):
        return np.asarray(series.to_numpy(na_value=np.nan) if series.hasnans else series.to_numpy())
    absent = np.asarray(series.isna())
    return np.array(["" if a else _as_text(x) for x, a in zip(series, absent, strict=True)], object)


def _polars_column(series: Any) -> np.ndarray:
    if series.dtype.is_float() or (series.dtype.is_integer() and not series.null_count()):
        return series.to_numpy()
    return np.array([_as_text(cell) for cell in series.to_list()], object)


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    if isinstance(cell, datetime.datetime):
        return cell.isoformat().removesuffix("T00:00:00")
    return "" if cell is None else str(cell).strip()


def from_parquet(path: Path, options: ReadOptions) -> Table:
    pandas, parquet = require("pandas", "io"), require("pyarrow.parquet", "io")
    with path.open("rb") as file:
        size = parquet.read_metadata(file)
        require_size(8 * size.num_rows * size.num_columns)
        return from_frame(pandas.read_parquet(file, engine="pyarrow"), options)


def sheet_rows(path: Path, sheet: str | None) -> list[Row]:
    """A sheet's cells as text. pandas would turn errors and unworked formulas into NaN."""
    try:
        with zipfile.ZipFile(path) as archive:
            require_size(sum(member.file_size for member in archive.infolist()), text=True)
        cells = _cells(path, sheet, results=False)
    except (zipfile.BadZipFile, KeyError) as error:
        raise ValueError(f"not a whole .xlsx workbook: {error}") from None
    formulas = [cell for row in cells for cell in row if cell.data_type == "f"]
    if formulas:
        cells = _cells(path, sheet, results=True)
    for formula in formulas:
        result = cells[formula.row - 1][formula.column - 1]
        if result.value is None and result.data_type == "n":
            raise ValueError(
                f"row {formula.row}, column {formula.column} is a formula with no saved result. "
                "Open the workbook in a spreadsheet program and save it"
            )
    width = max(map(len, cells), default=0)
    return [(i, [*map(_shown, row)] + [""] * (width - len(row))) for i, row in enumerate(cells, 1)]


def _cells(path: Path, sheet: str | None, *, results: bool) -> list[Any]:
    openpyxl = require("openpyxl", "io")
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore", UserWarning)  # about styles that it does not keep
        book = openpyxl.load_workbook(file, read_only=True, data_only=results)
        with contextlib.closing(book):
            for page in book.worksheets:
                page.reset_dimensions()  # some programs state too small a size
            pages = [p for p in book.worksheets if any(any(row) for row in p.values)]
            found = [p for p in pages if sheet is None or p.title.lower() == str(sheet).lower()]
            if pages and len(found) != 1:
                raise ValueError(f"which sheet? Pass sheet=, one of {[p.title for p in pages]}")
            return list(found[0].iter_rows()) if found else []


def _shown(cell: Any) -> str:
    """An id typed as 7 and shown as 007 keeps its zeros."""
    padded = isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format)
    return _as_text(cell.value).zfill(len(padded[0]) if padded else 0)
