"""pandas and Polars frames, and Parquet files."""

from typing import IO, Any

import numpy as np

from jfda._core.runtime.extras import require
from jfda.io._options import ReadOptions, require_size
from jfda.io._tables.table import Table
from jfda.io._tables.typed import as_text, from_columns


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
    return from_columns(named, options)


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
    return np.array(["" if a else as_text(x) for x, a in zip(series, absent, strict=True)], object)


def _polars_column(series: Any) -> np.ndarray:
    if series.dtype.is_float() or (series.dtype.is_integer() and not series.null_count()):
        return series.to_numpy()
    return np.array([as_text(cell) for cell in series.to_list()], object)


def from_parquet(file: IO[bytes], options: ReadOptions) -> Table:
    pandas, parquet = require("pandas", "io"), require("pyarrow.parquet", "io")
    size = parquet.read_metadata(file)
    require_size(8 * size.num_rows * size.num_columns)
    require_size(sum(size.row_group(k).total_byte_size for k in range(size.num_row_groups)))
    return from_frame(pandas.read_parquet(file, engine="pyarrow"), options)
