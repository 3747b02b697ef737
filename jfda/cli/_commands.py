"""What each command fits, prints and writes."""

import argparse
import dataclasses
import itertools
import shutil
import tempfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

import jfda
from jfda._core.results.summary import count, table
from jfda.cli import _figure, _fits, _input, _stream
from jfda.cli._fits import Outcome
from jfda.cli._wording import naming_curves
from jfda.cli._write import Outputs, OutputTable

_SHOWN_SCORES = 10


def run(options: argparse.Namespace) -> str:
    """Fit, write any files, and return the text to print."""
    if options.figure:
        _figure.require_format(options.figure)
    with Outputs(options.out, inputs=[options.file, options.fit]) as outputs:
        for path in filter(None, [options.figure, options.save, options.checkpoint]):
            outputs.claim(path)
        if _stream.is_wanted(options):
            outcome = _stream.run(options, outputs)
        else:
            outcome = _score(options) if options.command == "score" else _fit(options)
        if options.out:
            outputs.tables(outcome.tables)
        if options.figure:
            with outputs.open(options.figure) as file:
                _figure.draw(file, outcome.drawn, options)
        if options.save:
            with outputs.open(options.save) as file:
                _save(file, outcome.fit)
    lines = outcome.lines
    if outputs.written:
        lines.append(f"Wrote {', '.join(map(str, outputs.written))}")
    return "\n".join(lines if options.out else [*lines, "Add --out DIR to write the results."])


def _fit(options: argparse.Namespace) -> Outcome:
    data = _input.load(options)
    name, settings = _fits.estimator(options)
    with naming_curves(data.ids):
        fit = getattr(jfda, name)(data.y, data.t, **settings)
    t, labels, m = (
        _input.output_times(data.t, options.grid),
        _input.labels(data),
        options.derivative,
    )
    lines = [_input.describe(data, options), repr(fit)]
    if options.command == "fpca":
        scores = OutputTable(labels=labels, header=_fits.component_names(fit), values=fit.scores)
        return Outcome(
            lines=lines,
            fit=fit,
            tables={"scores.csv": scores, **_fits.component_tables(fit, t)},
            drawn=fit,
        )
    curves = OutputTable(labels=labels, header=t.tolist(), values=fit.curves(t, derivative=m))
    tables = {f"derivative{m}.csv" if m else "fitted.csv": curves}
    tables["smoothing.csv"] = _fits.smoothing_table(fit, labels)
    return Outcome(
        lines=lines,
        fit=fit,
        tables=tables,
        drawn=_figure.Smoothed(fit=fit, y=data.y, t=data.t, n=len(data.y)),
    )


def _score(options: argparse.Namespace) -> Outcome:
    fit, data = _fits.saved_fpca(options), _input.load(options)
    data = dataclasses.replace(data, t=_fits.scoring_times(fit, data.t, options))
    with naming_curves(data.ids):
        scores, names = np.asarray(fit.transform(data.y, data.t)), _fits.component_names(fit)
    rows = itertools.islice(zip(data.ids, *scores.T, strict=True), _SHOWN_SCORES)
    lines = [_input.describe(data, options), *table(["id", *names], rows)]
    if len(scores) > _SHOWN_SCORES:
        lines.append(f"and {count(len(scores) - _SHOWN_SCORES, 'more curve')}")
    return Outcome(
        lines=lines,
        fit=fit,
        tables={"scores.csv": OutputTable(labels=_input.labels(data), header=names, values=scores)},
        drawn=None,
    )


def _save(file: BinaryIO, fit: Any) -> None:
    # Saving to the target itself would replace it before the other files were complete.
    with tempfile.TemporaryDirectory() as folder:
        jfda.save(draft := Path(folder, "fit.npz"), fit)
        with draft.open("rb") as saved:
            shutil.copyfileobj(saved, file)
