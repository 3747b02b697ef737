"""The public reader, which hands each kind of source to its own module."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any, Literal, Protocol

import numpy as np

from jfda._core.inputs.dataset import Dataset
from jfda._core.results.status import warn
from jfda._types import FilePath
from jfda.io._layouts.arrays import from_arrays
from jfda.io._layouts.detect import arrange
from jfda.io._layouts.objects import from_objects
from jfda.io._options import Names, ReadOptions
from jfda.io._sources import folder, frames, matlab, numpy_files, packed, r, sktime, text, workbook
from jfda.io._tables.assemble import from_cells
from jfda.io._tables.cells import Cells, Row

UNREAD = frozenset({".pkl", ".pickle", ".xls", ".ods", ".c3d", ".h5", ".hdf5", ".json"})
ARCHIVES = frozenset({".zip", ".tar", ".tgz", ".7z"})
ARRAYS = frozenset({".npy", ".npz", ".parquet", ".pq", ".mat"})


class DataFrame(Protocol):
    """A pandas or Polars frame. Neither library has to be installed."""

    @property
    def columns(self) -> Any: ...


def read_curves(
    source: FilePath | DataFrame,
    *,
    layout: Literal["rows", "columns", "long"] | None = None,
    id: Names = None,
    time: Names = None,
    value: Names = None,
    covariates: Sequence[str | int] | str | int | None = None,
    header: bool | None = None,
    skip: int | None = None,
    table: int | str | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    dayfirst: bool | None = None,
) -> Dataset:
    """The curves in a file, a folder or a data frame.

    Each option is detected when it is left out. Where the source does not settle one, the error
    names it, and a `FitWarning` names what was left out of the table. Column names match in any
    letter case. Text, and whatever is compressed, may take 200 MB, and arrays 4 GB: fit larger data
    with `jfda.streaming`.

    Args:
        source: A pandas or Polars frame; the path of delimited text, or of an .xlsx, .parquet,
            .npy, .npz, .mat, .rda, .rds or .ts file, which may be compressed with gzip, bzip2 or
            xz; or a folder with such a file for each trial.
        layout: "rows" or "columns" for a curve in each, or "long" for an observation in each row.
        id: The column that names the curves, or a list of columns that do so together.
        time: The column of times, or those of the date and the time of day.
        value: The column of values in a long table, the columns to read as curves, or the text
            around the times in a header such as hip_0, hip_1. In a file of arrays, `id`, `time`
            and `value` name arrays.
        covariates: Columns that are no part of the curves, by name or by position from 0. Negative
            positions count from the end.
        header: Whether a row names the columns. Without one they are named "0", "1" and so on, and
            curves in rows get equal steps on [0, 1].
        skip: The number of rows to pass over at the top.
        table: Which of a file's tables, counted from 1, or the name of an R or MATLAB object.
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
        covariates=(covariates,) if isinstance(covariates, str | int) else tuple(covariates or ()),
        header=header,
        skip=skip,
        table=table,
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        dayfirst=dayfirst,
    )
    with np.errstate(all="ignore"):  # the guesses do sums on cells that may be anything
        data = _any_source(source, options)
    for note in options.notes:
        warn(note)
    return data


def _any_source(source: FilePath | DataFrame, options: ReadOptions) -> Dataset:
    if not isinstance(source, str | os.PathLike):
        options.refuse("a data frame", "sep", "encoding", "sheet", "table")
        return arrange(frames.from_frame(source, options), options)
    path = Path(source).expanduser()
    try:
        return folder.read_folder(path, options, _read) if path.is_dir() else _read(path, options)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


def _read(path: Path, options: ReadOptions) -> Dataset:
    suffix = (
        path.with_suffix("") if path.suffix.lower() in packed.SUFFIXES else path
    ).suffix.lower()
    path.stat()  # a missing file is named as such, whatever its kind
    if suffix in UNREAD:
        raise ValueError(f"{suffix} files are never read. Save it as CSV, .xlsx, .parquet or .npz")
    if suffix in ARCHIVES:
        raise ValueError("archives are never read. Unpack it, and pass a file or the folder")
    if suffix not in (".xlsx", ".xlsm"):
        options.refuse("anything but a workbook", "sheet")
    with packed.opened(path, text=suffix not in ARRAYS) as file:
        return _READERS.get(suffix, _text)(file, options)


def _npy(file: IO[bytes], options: ReadOptions) -> Dataset:
    options.refuse("a .npy file", "id", "time", "value")
    return _arrays({"y": numpy_files.read_npy(file)}, options)


def _npz(file: IO[bytes], options: ReadOptions) -> Dataset:
    return _arrays(numpy_files.read_npz(file), options)


def _arrays(arrays: dict[str, Any], options: ReadOptions) -> Dataset:
    options.refuse("arrays", "sep", "decimal", "encoding", "dayfirst", "table")
    return from_arrays(arrays, options)


def _matlab(file: IO[bytes], options: ReadOptions) -> Dataset:
    options.refuse("a MATLAB file", "sep", "decimal", "encoding", "dayfirst")
    return from_objects(matlab.read_mat(file), options)


def _r(file: IO[bytes], options: ReadOptions) -> Dataset:
    options.refuse("an R file", "sep")
    return from_objects(r.read_r(file, options.encoding), options)


def _parquet(file: IO[bytes], options: ReadOptions) -> Dataset:
    options.refuse("Parquet", "sep", "encoding", "table")
    return arrange(frames.from_parquet(file, options), options)


def _workbook(file: IO[bytes], options: ReadOptions) -> Dataset:
    options.refuse("a workbook", "sep", "encoding")
    cells = Cells(_after_skip(workbook.sheet_rows(file, options.sheet), options), ragged=True)
    return arrange(from_cells(cells, options), options)


def _sktime(file: IO[bytes], options: ReadOptions) -> Dataset:
    others = "id", "time", "covariates", "header", "skip", "table", "sep", "decimal"
    options.refuse("a .ts file", *others)
    return sktime.read_ts(text.decode(file.read(), options.encoding), options)


def _opensim(file: IO[bytes], options: ReadOptions) -> Dataset:
    options.refuse("an OpenSim file", "id")
    if not re.search(r"(?i)endheader", text.decode(file.read(), options.encoding)):
        raise ValueError("no line says endheader, so this is not an OpenSim file")
    file.seek(0)
    return _text(file, options, "columns")


def _text(file: IO[bytes], options: ReadOptions, layout: str | None = None) -> Dataset:
    rows, separator = text.split(text.decode(file.read(), options.encoding), options.sep)
    cells = Cells(_after_skip(rows, options))
    return arrange(from_cells(cells, options, separator), options, layout)


def _after_skip(rows: Iterable[Row], options: ReadOptions) -> Iterable[Row]:
    return (row for row in rows if row[0] > options.skip) if options.skip else rows


_READERS = {
    ".npy": _npy,
    ".npz": _npz,
    ".mat": _matlab,
    ".ts": _sktime,
    **dict.fromkeys((".rda", ".rdata", ".rds"), _r),
    **dict.fromkeys((".parquet", ".pq"), _parquet),
    **dict.fromkeys((".xlsx", ".xlsm"), _workbook),
    **dict.fromkeys((".mot", ".sto"), _opensim),
}
