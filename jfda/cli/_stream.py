"""The commands for a .npy file that is read a batch at a time."""

import argparse
import functools
from pathlib import Path
from typing import Any

import numpy as np

import jfda
from jfda._core.results.summary import count
from jfda.cli import _input
from jfda.cli._commands import fpca, score, smooth
from jfda.cli._flags import STREAM_ABOVE_MB
from jfda.cli._options import UsageError, is_array, refuse
from jfda.cli._terminal import stage
from jfda.cli._write import Outcome, Outputs, curves_table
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
    if options.command not in ("smooth", "fpca", "score"):
        return False
    if options.stream is not None or options.checkpoint:
        return options.stream is not False
    return is_array(options) and options.file.stat().st_size > STREAM_ABOVE_MB * 10**6


def run(options: argparse.Namespace, outputs: Outputs) -> Outcome:
    why = "does not apply to a streamed file. Use --no-stream"
    refuse(options, why, "per_curve", "robust", "constraint", "family", "groups")
    refuse(options, why, "normalize_time", "reconstruct")
    for name, usual in ("layout", "rows"), ("noise", "white"):
        if getattr(options, name) not in (None, usual):
            raise UsageError(f"--{name} {getattr(options, name)} {why}")
    stage("streaming")
    rows = _CastFile(options)
    t = _input.array_times(options, rows.shape[1])
    name = "coefficients.npy" if options.command == "smooth" else "scores.npy"
    out = outputs.draft(name, options.checkpoint) if options.out else None
    if options.command == "score":
        fit = score.saved(options)
        if not isinstance(fit, jfda.FPCAFit):
            raise UsageError(f"a saved regression {why}")
        t = score.times(fit, t, options)
        if out:
            _score(fit, rows, t, out)
        outcome = Outcome(lines=[], fit=fit, tables={})
    else:
        outcome = _fit(rows, t, out, options)
    found = f"{count(rows.shape[0], 'curve')} streamed, {count(len(t), 'time')} {_input.span(t)}"
    return outcome._replace(
        lines=[f"{options.file}: {found}", *outcome.lines], dates=bool(options.dates)
    )


def _fit(rows: _CastFile, t: np.ndarray, out: Path | None, options: argparse.Namespace) -> Outcome:
    name, settings = (fpca if options.command == "fpca" else smooth).estimator(options)
    estimate = getattr(jfda.streaming, name)
    try:
        fit = estimate(rows, t, out=out or False, checkpoint=options.checkpoint, **settings)
    except ValueError as error:
        message = str(error).replace(" of source", f" of {options.file} (counted from 0)")
        remedy = ". For gaps, use --no-stream" * ("needs complete" in message)
        remedy += ", as --no-stream does" * ("no value is observed" in message)
        raise ValueError(message + remedy) from None
    summary, at = repr(fit), _input.output_times(t, options.grid)
    # Each curve's results stay in their file, so that saving and drawing take no more memory.
    if options.command == "fpca":
        fit = fit._replace(scores=np.zeros((0, fit.n_components), rows.dtype))
        tables, drawing = fpca.component_tables(fit, at), functools.partial(fpca.draw, fit)
        return Outcome(lines=summary.splitlines(), fit=fit, tables=tables, draw=drawing)

    basis, size = fit.curves.basis, fit.curves.basis.n_basis
    fit = fit._replace(curves=jfda.Curves(basis, np.zeros((0, size), rows.dtype)))
    functions = jfda.Curves(basis, np.eye(size))(at, options.derivative)
    tables = {
        "basis.csv": curves_table([("id", range(1, size + 1))], at, functions),
        "smoothing.csv": smooth.smoothing_table(fit, [("id", ["all"])]),
    }

    def draw(canvas: Any) -> None:
        y, fixed = rows[: smooth.MOST_DRAWN], {"basis": basis, "lam": fit.lam, "df": None}
        first = jfda.smooth(y, t, **settings | fixed)
        smooth.draw(first, y, t, rows.shape[0], (), options.derivative, canvas)

    # Without --out the fit holds no coefficients to count.
    summary = summary.replace(" 0 curves", f" {count(rows.shape[0], 'curve')}")
    return Outcome(lines=summary.splitlines(), fit=fit, tables=tables, draw=draw)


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
