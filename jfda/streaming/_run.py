"""Passes over a source: the in-memory kernels, fed a batch at a time.

Their sums are taken about one shift near the mean and added in float64 on the host, so neither a
large mean nor many batches cost float32 its accuracy.
"""

import contextlib
import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jfda._core.algebra.panels import Panels
from jfda._core.inputs import checks
from jfda._core.inputs.resolution import require_digits
from jfda._core.inputs.sample import Sample, read_times
from jfda._core.runtime.compile import on_device, outside_transforms
from jfda._core.runtime.rows import Reducer, reduce_rows, spread_rows
from jfda.streaming import _checkpoint
from jfda.streaming._checkpoint import Progress
from jfda.streaming._processes import from_every_process
from jfda.streaming._progress import Bar
from jfda.streaming._sinks import InFile, InMemory, Sink
from jfda.streaming._source import Source

#: The rows of each batch whose checksums are kept: few, since a resumed run reads them again.
_MARKED_ROWS = 3
#: Two set-ups agree if their coordinates differ by no more than float32's rounding could cause.
_SAME_COORDINATES = 1e-4


class Run:
    """One fit's passes, with their checkpoint and the other processes."""

    def __init__(self, settings: Any, checkpoint: Any, checkpoint_every: float) -> None:
        if not outside_transforms():
            raise ValueError("a streamed fit reads data as it goes, so cannot be under a transform")
        self.together, self.every = jax.process_count() > 1, float(checkpoint_every)
        self.path = None if checkpoint is None else self.own(checkpoint)
        self.settings = _checkpoint.describe((settings, jax.process_count()))
        self.scratch: list[Path] = []
        with self.agreeing():
            self.passes = {} if self.path is None else _checkpoint.load(self.path, self.settings)

    def own(self, path: Any) -> Path:
        """A path for this process alone."""
        path = Path(path)
        if not path.parent.is_dir():
            raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")
        return path.with_stem(f"{path.stem}.{jax.process_index()}") if self.together else path

    def gather(self, *arrays: Any) -> list[list[np.ndarray]]:
        """These arrays from each process."""
        mine = [np.asarray(x) for x in arrays]
        return from_every_process(mine) if self.together else [mine]

    @contextlib.contextmanager
    def agreeing(self) -> Iterator[None]:
        """Raise in every process if one fails, since the others would wait for it for ever."""
        try:
            yield
        except Exception as error:
            self.gather(str(error) or repr(error))
            raise
        for process, (message,) in enumerate(self.gather("")):
            if message.item():
                raise RuntimeError(f"process {process} failed: {message.item()}")

    def open(
        self, given: Any, t: Any, batch_size: Any, name: str = "source", gaps: bool = False
    ) -> tuple[Source, Sample]:
        """The source, and the first process's first curves, from which to set up."""
        with self.agreeing():
            source = Source(given, batch_size, name, gaps)
            times = read_times(t, (source.n or len(source.head), source.p), name)
            if times.ndim != 1:
                raise ValueError("streamed curves share their times, so t must be (p,)")
            _require_complete(source, source.head, 0)
            require_digits(source.head, name)
        heads = [head for (head,) in self.gather(source.head.astype(source.dtype))]
        if len({(head.shape[1], head.dtype) for head in heads}) > 1:
            raise ValueError("every process needs curves of the same length and type")
        return source, Sample(
            y=heads[0], t=times, mask=None, single=False, dtype=source.dtype, name=name
        )

    def sums(
        self, source: Source, reducer: Reducer, name: str = "sums", complete_only: bool = False
    ) -> tuple[Any, int]:
        """The reducer's sums over the curves of every process, and the number of curves.

        With `complete_only`, those with gaps are counted but not summed.
        """
        with self.agreeing():
            self._pass(name, source, reducer, None, complete_only)
        shape = jax.ShapeDtypeStruct((source.batch_size, source.p), source.dtype)
        valid = jax.ShapeDtypeStruct((source.batch_size,), source.dtype)
        structure = jax.tree.structure(jax.eval_shape(reducer, shape, valid)[1])
        *sums, n = self.merged(name)
        return jax.tree.unflatten(structure, [np.asarray(x, source.dtype) for x in sums]), int(n)

    def merged(self, name: str) -> list[Any]:
        """A pass's sums, then its number of rows, over all the processes."""
        progress = self.passes[name]
        return [
            sum(parts) for parts in zip(*self.gather(*progress.sums, progress.rows), strict=True)
        ]

    def rows(self, name: str, source: Source, reducer: Reducer, width: int, out: Any) -> Any:
        """The reducer's results for this process's curves: in memory, in `out`, or skipped."""
        if out is False:
            return np.zeros((0, width), source.dtype)
        with self.agreeing():
            sink: Sink
            if isinstance(out, str | os.PathLike):
                sink = InFile(self.own(out), width, source.dtype)
            elif out is not None:
                sink = Sink(out, width)
            elif self.path is not None:
                self.scratch.append(Path(f"{self.path}.{len(self.scratch)}.npy"))
                sink = InFile(self.scratch[-1], width, source.dtype)
            else:
                sink = InMemory()
            written = sink.finish(self._pass(name, source, reducer, sink).rows)
        return np.array(written) if out is None and self.path else written

    def close(self) -> None:
        """A finished run needs no checkpoint."""
        for path in filter(None, [self.path, *self.scratch]):
            path.unlink(missing_ok=True)

    def _pass(
        self,
        name: str,
        source: Source,
        reducer: Reducer,
        sink: Sink | None,
        complete_only: bool = False,
    ) -> Progress:
        progress = self._resumed(name, source, reducer, sink)
        reducer, bar = on_device(reducer), Bar(name, source.n)
        full = on_device(np.ones(source.batch_size, source.dtype))
        due = time.monotonic() + self.every

        def launched() -> Iterator[Any]:
            for buffer, count in source.batches(progress.rows):
                valid = (
                    full
                    if count == len(buffer)
                    else on_device((np.arange(len(buffer)) < count).astype(source.dtype))
                )
                yield buffer, count, reducer(buffer, valid)

        try:
            for buffer, count, (by_row, sums) in _one_ahead(launched()):
                batch, found = buffer[:count], jax.device_get(jax.tree.leaves(sums))
                if complete_only and not all(np.isfinite(x).all() for x in found):
                    counted = ~np.isnan(buffer).any(axis=1) & (np.arange(len(buffer)) < count)
                    sums = reduce_rows(reducer, buffer, source.dtype, counted)[1]
                    found = jax.device_get(jax.tree.leaves(sums))
                rows = [np.asarray(by_row)[: len(batch)]] if sink else []
                if not all(np.isfinite(x).all() for x in found + rows):
                    _require_complete(source, batch, progress.rows)
                    raise ValueError(
                        f"{_rows(source, batch, progress.rows)} overflow. Rescale them"
                    )
                if sink:
                    sink.write(progress.rows, rows[0])
                earlier = progress.sums or [np.zeros(x.shape) for x in found]
                progress.sums = [total + x for total, x in zip(earlier, found, strict=True)]
                if self.path:
                    marked = spread_rows(len(batch), _MARKED_ROWS)
                    progress.marked += (progress.rows + marked).tolist()
                    progress.checksums += [zlib.crc32(batch[row].tobytes()) for row in marked]
                progress.rows += len(batch)
                bar.update(progress.rows)
                if time.monotonic() >= due:
                    self._save(sink)
                    due = time.monotonic() + self.every
        finally:
            bar.close()
        self._save(sink)
        return progress

    def _save(self, sink: Sink | None) -> None:
        if self.path:
            if sink:
                sink.flush()
            _checkpoint.save(self.path, self.settings, self.passes)

    def _resumed(self, name: str, source: Source, reducer: Reducer, sink: Sink | None) -> Progress:
        """Where an earlier run left this pass, if its data and coordinates were the same."""
        # Panels only speed up the same product.
        parts = jax.tree.leaves(reducer, is_leaf=lambda x: isinstance(x, Panels))
        leaves = [np.asarray(x, float).ravel() for x in parts if not isinstance(x, Panels)]
        coordinates = [x @ np.cos(np.arange(len(x))) / (np.linalg.norm(x) or 1) for x in leaves]
        progress = self.passes.get(name)
        if progress is not None:
            rows = source.sample(np.array(progress.marked))
            checksums = [zlib.crc32(row.astype(source.dtype).tobytes()) for row in rows]
            if checksums != progress.checksums:
                raise _checkpoint.refusal(self.path, "other data")
            if not np.allclose(coordinates, progress.coordinates, rtol=0, atol=_SAME_COORDINATES):
                raise _checkpoint.refusal(self.path, "other data, or another build of NumPy")
        if progress is None or (sink and sink.resume(progress.rows) != progress.rows):
            progress = self.passes[name] = Progress(coordinates=coordinates)
            if sink:
                sink.resume(0)
        return progress


def _one_ahead(items: Iterator[Any]) -> Iterator[Any]:
    """Start each item before handing over the last, so that reading overlaps computing."""
    waiting = next(items, None)
    for item in items:
        yield waiting
        waiting = item
    if waiting is not None:
        yield waiting


def _rows(source: Source, batch: np.ndarray, start: int) -> str:
    return f"rows {start} to {start + len(batch) - 1} of {source.name}"


def _require_complete(source: Source, batch: np.ndarray, start: int) -> None:
    if (bad := np.isinf(batch) if source.gaps else ~np.isfinite(batch)).any():
        needed = "finite values, or NaN at gaps" if source.gaps else "complete, finite curves"
        rows = checks.listing(start + np.flatnonzero(bad.any(axis=1)), "row")
        raise ValueError(
            f"{rows} of {source.name}: {batch[bad][0]} in column {np.argwhere(bad)[0, 1]}. A "
            f"streamed fit needs {needed}"
        )
