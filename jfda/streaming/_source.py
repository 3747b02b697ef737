"""Any source of curves, as batches of one shape."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.runtime.padding import aligned, size_for
from jfda._core.runtime.precision import working_dtype
from jfda._core.runtime.rows import spread_rows
from jfda._core.runtime.sharding import Sliceable
from jfda._types import FilePath

#: An array, the path of a .npy file, or a function that gives the same batches at every call.
SourceLike: TypeAlias = ArrayLike | Sliceable | FilePath | Callable[[], Iterable[ArrayLike]]

#: The curves read for the set-up: enough to place a shift near the mean.
_HEAD_ROWS = 32
#: A default batch's bytes: what stays in a CPU's cache, or enough to fill an accelerator.
_CPU_BYTES, _ACCELERATOR_BYTES = 2**23, 2**28
#: Curves that are read many times are held in memory, if they take no more than this.
_HELD_BYTES = 2**26


class Source:
    """Curves on one grid, which may have `gaps`. `n` is None for a function, until it is read."""

    def __init__(
        self, given: Any, batch_size: Any, name: str = "source", gaps: bool = False
    ) -> None:
        self.name, self._given, self.gaps = name, given, gaps
        if isinstance(given, str | os.PathLike):
            self._given = given = NpyFile(given)
        elif hasattr(given, "iloc") or isinstance(given, list):
            self._given = given = checks.numeric(given, name)
        self.n: int | None = None
        if hasattr(given, "shape"):
            if len(given.shape) != 2:
                raise ValueError(
                    f"{name} must be (n, p), with a curve in each row; got shape {given.shape}"
                )
            self.n = given.shape[0]
        elif not callable(given):
            raise TypeError(
                f"{name} must be sliceable, or a function that returns its batches; got "
                f"{type(given).__name__}. It is read more than once, so an iterator will not do"
            )
        first = next((batch for batch in self._pieces(0, _HEAD_ROWS) if len(batch)), None)
        if first is None or first.shape[1] == 0:
            raise ValueError(f"{name} holds no curves")
        #: The first few curves.
        self.head = first[:_HEAD_ROWS].copy()
        self.dtype, self.p = working_dtype(first), first.shape[1]
        budget = _CPU_BYTES if jax.default_backend() == "cpu" else _ACCELERATOR_BYTES
        size = (
            max(budget // (self.p * self.dtype.itemsize), 1) if batch_size is None else batch_size
        )
        self.batch_size = min(checks.integer(size, "batch_size", 1), self.n or size)

    def _pieces(self, start: int, size: int) -> Iterator[np.ndarray]:
        """The rows from `start` on, as they come."""
        given, row = self._given, 0
        if hasattr(given, "shape"):
            row = start
            pieces: Any = (
                given[i : min(i + size, given.shape[0])] for i in range(start, given.shape[0], size)
            )
        else:
            pieces = given()
        for piece in pieces:
            where = f"the batch of {self.name} from row {row}"
            batch = np.asarray(checks.numeric(piece, where))
            width = getattr(self, "p", "p")
            if batch.ndim != 2 or width not in ("p", batch.shape[1]):
                raise ValueError(f"{where} has shape {batch.shape}, but must be (rows, {width})")
            yield batch[max(start - row, 0) :]
            row += len(batch)

    def sample(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """These rows, in increasing order, or as many of them as there are."""
        if hasattr(self._given, "shape"):
            yield from (
                next(self._pieces(int(row), 1))[0] for row in rows if row < self._given.shape[0]
            )
            return
        start = 0
        for piece in self._pieces(0, 0):
            low, high = np.searchsorted(rows, [start, start + len(piece)])
            yield from piece[rows[low:high] - start]
            start += len(piece)
            if high == len(rows):
                return

    def pilot(self, most: int) -> np.ndarray:
        """A few curves: evenly spread, or a function's first, since the rest would cost a pass."""
        rows = spread_rows(self._given.shape[0] if hasattr(self._given, "shape") else most, most)
        return np.array(list(self.sample(rows)), self.dtype)

    def columns(self, keep: np.ndarray) -> "Source":
        """The same curves at some of the times."""

        def pieces() -> Iterator[np.ndarray]:
            return (piece[:, keep] for piece in self._pieces(0, self.batch_size))

        return Source(pieces, self.batch_size, self.name, self.gaps)

    def incomplete(self) -> "Source":
        """The curves with gaps, in memory if they are few, after one row that is all gaps.

        That row keeps the source from being empty.
        """

        def pieces() -> Iterator[np.ndarray]:
            yield np.full((1, self.p), np.nan, self.dtype)
            row = 0
            for piece in self._pieces(0, self.batch_size):
                missing = np.isnan(piece)
                if (empty := missing.all(axis=1)).any():
                    which = checks.listing(row + np.flatnonzero(empty), "row")
                    raise ValueError(
                        f"{which} of {self.name}: no value is observed. Drop such curves"
                    )
                row += len(piece)
                yield piece[missing.any(axis=1)]

        held, size = [], 0
        for piece in pieces():
            held.append(piece)
            if (size := size + piece.nbytes) > _HELD_BYTES:
                return Source(pieces, self.batch_size, self.name, gaps=True)
        rows = sum(map(len, held))
        return Source(
            lambda: held, min(size_for(rows, self.p), self.batch_size), self.name, gaps=True
        )

    def batches(self, start: int) -> Iterator[tuple[np.ndarray, int]]:
        """Buffers, and how many of their rows are real. Each is overwritten two batches later."""
        size, filled, row = self.batch_size, 0, start
        buffer, spare = (aligned((size, self.p), self.dtype) for _ in range(2))
        for piece in self._pieces(start, size):
            while len(piece):
                count = min(size - filled, len(piece))
                with np.errstate(over="ignore"):  # reported with its row, as an infinity
                    np.copyto(buffer[filled : filled + count], piece[:count], casting="unsafe")
                piece, filled, row = piece[count:], filled + count, row + count
                if filled == size:
                    yield buffer, size
                    buffer, spare, filled = spare, buffer, 0
        if filled:
            buffer[filled:] = buffer[0]
            yield buffer, filled
        if self.n not in (None, row):
            raise ValueError(f"{self.name} gave {self.n} rows the first time, but {row} now")
        self.n = row


class NpyFile:
    """Mapping the file afresh for each slice keeps what has been read out of resident memory."""

    def __init__(self, path: Any) -> None:
        self.path = path
        try:
            self.shape = np.lib.format.open_memmap(path, "r").shape
        except ValueError as error:
            raise ValueError(f"{path} is not a whole .npy file of numbers: {error}") from None

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.lib.format.open_memmap(self.path, "r")[rows]
