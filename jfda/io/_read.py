"""The public reader, which hands each kind of source to its own module."""

import os
from pathlib import Path
from typing import Any, Literal, Protocol

from jfda._core.inputs.dataset import Dataset
from jfda._types import FilePath
from jfda.io import _arrays, _frames, _text
from jfda.io._layout import arrange
from jfda.io._options import Names, ReadOptions, require_size
from jfda.io._table import from_rows

UNREAD = frozenset({".pkl", ".pickle", ".xls", ".ods", ".mat", ".rds", ".rdata", ".gz", ".zip"})


class DataFrame(Protocol):
    """A pandas or Polars frame. Neither library has to be installed."""

    @property
    def columns(self) -> Any: ...


def read_curves(
    source: FilePath | DataFrame,
    *,
    layout: Literal["rows", "columns", "long"] | None = None,
    id: Names = None,
    time: str | None = None,
    value: Names = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    dayfirst: bool | None = None,
) -> Dataset:
    """The curves in a file or a data frame.

    Each option is detected when it is left out. Where the source does not settle one, the error
    names it. Column names match in any letter case. Text and workbooks may take 200 MB, and arrays
    4 GB: fit larger data with `jfda.streaming`.

    Args:
        source: A pandas or Polars frame, or the path of delimited text or of an .xlsx, .parquet,
            .npy, .npz, .mot or .sto file.
        layout: "rows" or "columns" for a curve in each, or "long" for an observation in each row.
        id: The column that names the curves, or a list of columns that do so together.
        time: The column of times.
        value: The column of values in a long table, the columns to read as curves, or the text
            around the times in a header such as hip_0, hip_1. In an .npz file, `id`, `time` and
            `value` name arrays.
        sep: The character between cells.
        decimal: "." or ",". Once it is given, the other may separate thousands.
        encoding: The text's encoding, such as "cp1251".
        sheet: The name of a workbook's sheet.
        dayfirst: Whether 01/02/2024 is the first of February.

    Returns:
        `.y`, `.t`, `.ids` and `.covariates`. A table's times are sorted, and its dates become
        seconds since 1970.
    """
    options = ReadOptions(
        layout=layout,
        id=id,
        time=time,
        value=value,
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        dayfirst=dayfirst,
    )
    if not isinstance(source, str | os.PathLike):
        options.refuse("a data frame", "sep", "encoding", "sheet")
        return arrange(_frames.from_frame(source, options), options)
    try:
        return _read_file(Path(source).expanduser(), options)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


def _read_file(path: Path, options: ReadOptions) -> Dataset:
    suffix, size = path.suffix.lower(), path.stat().st_size
    if suffix in UNREAD:
        raise ValueError(f"{suffix} files are never read. Save it as CSV, .xlsx, .parquet or .npz")
    if suffix in (".npy", ".npz"):
        options.refuse("arrays", "sep", "decimal", "encoding", "sheet", "dayfirst")
        require_size(size)
        return (_arrays.read_npy if suffix == ".npy" else _arrays.read_npz)(path, options)
    if suffix in (".parquet", ".pq"):
        options.refuse("Parquet", "sep", "encoding", "sheet")
        return arrange(_frames.from_parquet(path, options), options)
    require_size(size, text=True)
    if suffix in (".xlsx", ".xlsm"):
        options.refuse("a workbook", "sep", "encoding")
        return arrange(from_rows(_frames.sheet_rows(path, options.sheet), options), options)
    options.refuse("text", "sheet")
    text = _text.decode(path.read_bytes(), options.encoding)
    if suffix in (".mot", ".sto"):
        options.refuse("an OpenSim file", "sep", "id")
        return arrange(from_rows(_text.opensim_rows(text), options), options, default="columns")
    rows, separator = _text.split(text, options.sep)
    return arrange(from_rows(rows, options, separator), options)
