"""The commands for a .npy file that is read a batch at a time."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import jfda
from jfda._core.results.summary import count
from jfda.cli import _figure, _fits, _input
from jfda.cli._fits import Outcome
from jfda.cli._options import STREAM_ABOVE_MB, UsageError, is_array
from jfda.cli._write import Outputs, OutputTable
from jfda.streaming._sinks import InFile
from jfda.streaming._source import NpyFile, Source


class _CastFile(NpyFile):
    """The file's curves in the command's precision. The library would follow the file's."""

    def __init__(self, options: argparse.Namespace) -> None:
        super().__init__(options.file)
        self.dtype = np.dtype(np.float32 if options.float32 else np.float64)
        stored = np.lib.format.open_memmap(self.path, "r").dtype
        if stored.kind not in "biuf" or len(self.shape) != 2 or 0 in self.shape:
            raise ValueError(
                f"{self.path}: expected real numbers of shape (curves, times), got {stored} "
                f"{self.shape}"
            )

    def __getitem__(self, rows: slice) -> np.ndarray:
        with np.errstate(over="ignore"):  # reported with its row, as an infinity
            return np.asarray(super().__getitem__(rows), self.dtype)


def is_wanted(options: argparse.Namespace) -> bool:
    if options.stream is not None or options.checkpoint:
        return options.stream is not False
    return is_array(options) and options.file.stat().st_size > STREAM_ABOVE_MB * 10**6


def run(options: argparse.Namespace, outputs: Outputs) -> Outcome:
    if options.per_curve or options.layout not in (None, "rows"):
        flag = "--per-curve" if options.per_curve else f"--layout {options.layout}"
        raise UsageError(f"{flag} does not apply to a streamed file. Use --no-stream")
    rows = _CastFile(options)
    t = _input.array_times(options, rows.shape[1])
    name = "coefficients.npy" if options.command == "smooth" else "scores.npy"
    out = outputs.draft(name, options.checkpoint) if options.out else None
    if options.command == "score":
        fit = _fits.saved_fpca(options)
        t = _fits.scoring_times(fit, t, options)
        if out:
            _score(fit, rows, t, out)
        outcome = Outcome(lines=[], fit=fit, tables={}, drawn=None)
    else:
        outcome = _fit(rows, t, out, options)
    found = f"{count(rows.shape[0], 'curve')} streamed, {count(len(t), 'time')} {_input.span(t)}"
    return outcome._replace(lines=[f"{options.file}: {found}", *outcome.lines])


def _fit(rows: _CastFile, t: np.ndarray, out: Path | None, options: argparse.Namespace) -> Outcome:
    name, settings = _fits.estimator(options)
    estimate = getattr(jfda.streaming, name)
    try:
        fit = estimate(rows, t, out=out or False, checkpoint=options.checkpoint, **settings)
    except ValueError as error:
        message = str(error).replace(" of source", f" of {options.file} (counted from 0)")
        remedy = ". For gaps, use --no-stream" * ("needs complete" in message)
        raise ValueError(message + remedy) from None
    summary, at = repr(fit), _input.output_times(t, options.grid)
    # Each curve's results stay in their file, so that saving and drawing take no more memory.
    if options.command == "fpca":
        fit = fit._replace(scores=np.zeros((0, fit.n_components), rows.dtype))
        return Outcome(lines=[summary], fit=fit, tables=_fits.component_tables(fit, at), drawn=fit)

    basis, size = fit.curves.basis, fit.curves.basis.n_basis
    fit = fit._replace(curves=jfda.Curves(basis, np.zeros((0, size), rows.dtype)))
    functions = jfda.Curves(basis, np.eye(size))(at, options.derivative)
    tables = {
        "basis.csv": OutputTable(
            labels=[("id", range(1, size + 1))], header=at.tolist(), values=functions
        ),
        "smoothing.csv": _fits.smoothing_table(fit, [("id", ["all"])]),
    }
    drawn: Any = None
    if options.figure:
        y, fixed = rows[: _figure.MOST_CURVES], {"basis": basis, "lam": fit.lam, "df": None}
        drawn = _figure.Smoothed(
            fit=jfda.smooth(y, t, **settings | fixed), y=y, t=t, n=rows.shape[0]
        )
    # Without --out the fit holds no coefficients to count.
    return Outcome(
        lines=[summary.replace(" 0 curves", f" {count(rows.shape[0], 'curve')}")],
        fit=fit,
        tables=tables,
        drawn=drawn,
    )


def _score(fit: jfda.FPCAFit, rows: _CastFile, t: np.ndarray, out: Path) -> None:
    sink = InFile(out, fit.n_components, rows.dtype)
    done = sink.resume(0)
    for batch, size in Source(rows, None).batches(0):
        try:
            sink.write(done, np.asarray(fit.transform(batch, t))[:size])
        except ValueError as error:
            raise ValueError(f"{rows.path}, counting from 0 at row {done}: {error}") from None
        done += size
    sink.finish(done)
