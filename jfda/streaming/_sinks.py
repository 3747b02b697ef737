"""Where results for each curve go, as they come."""

import io
import os
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

from jfda._core.runtime.sharding import Sliceable
from jfda._types import FilePath

#: A .npy file's path or an array to write into; None keeps the rows in memory, False skips them.
OutLike: TypeAlias = FilePath | Sliceable | Literal[False] | None

#: NumPy pads the header of a matrix to this length, so the rows can be written before it.
_HEADER_BYTES = 128


class Sink:
    """Rows written in order into an array that someone else made."""

    def __init__(self, array: Any, width: int) -> None:
        if len(getattr(array, "shape", ())) != 2 or array.shape[1] != width:
            found = getattr(array, "shape", type(array).__name__)
            raise ValueError(
                f"out must be a path, False, or an array of shape (n, {width}); got {found}"
            )
        if np.dtype(array.dtype).kind != "f":
            raise ValueError(f"out must hold floats, got {array.dtype}")
        self.array = array

    def resume(self, row: int) -> int:
        """Get ready to write from this row, or return an earlier one to write from instead."""
        return 0  # nothing says that this is the array that was written before

    def write(self, start: int, rows: np.ndarray) -> None:
        if start + len(rows) > self.array.shape[0]:
            raise ValueError(f"out has only {self.array.shape[0]} rows, but there are more curves")
        self.array[start : start + len(rows)] = rows

    def flush(self) -> None:
        pass

    def finish(self, n: int) -> Any:
        if self.array.shape[0] != n:
            raise ValueError(f"out has {self.array.shape[0]} rows, but there are {n} curves")
        return self.array


class InMemory(Sink):
    def __init__(self) -> None:
        self.blocks: list[np.ndarray] = []

    def write(self, start: int, rows: np.ndarray) -> None:
        self.blocks.append(rows.copy())

    def finish(self, n: int) -> Any:
        return np.concatenate(self.blocks)


class InFile(Sink):
    """A .npy file, which gets its header and its name only when it is complete."""

    def __init__(self, path: Any, width: int, dtype: np.dtype) -> None:
        self.path, self.width, self.dtype = Path(path), width, dtype
        self.partial = self.path.with_name(self.path.name + ".partial")

    def _offset(self, row: int) -> int:
        return _HEADER_BYTES + row * self.width * self.dtype.itemsize

    def resume(self, row: int) -> int:
        self.partial.touch()
        row = row if self.partial.stat().st_size >= self._offset(row) else 0
        os.truncate(self.partial, self._offset(row))
        return row

    def write(self, start: int, rows: np.ndarray) -> None:
        with self.partial.open("ab") as file:
            file.write(np.ascontiguousarray(rows, self.dtype).data)

    def flush(self) -> None:
        with self.partial.open("ab") as file:
            os.fsync(file.fileno())

    def finish(self, n: int) -> Any:
        header = io.BytesIO()
        fields = {"descr": self.dtype.str, "fortran_order": False, "shape": (n, self.width)}
        np.lib.format.write_array_header_1_0(header, fields)
        assert header.tell() == _HEADER_BYTES
        with self.partial.open("r+b") as file:
            file.write(header.getvalue())
        self.flush()
        return np.load(self.partial.replace(self.path), "r")
