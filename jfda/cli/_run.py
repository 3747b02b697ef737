"""Run a command, and write its files."""

import argparse
import importlib
import shutil
import tempfile
from pathlib import Path
from typing import Any, BinaryIO

import jfda
from jfda.cli import _figure, _input, _stream
from jfda.cli._terminal import stage
from jfda.cli._wording import naming_curves
from jfda.cli._write import Outcome, Outputs


def run(options: argparse.Namespace) -> list[str]:
    """Fit, write any files, and return the lines to print."""
    if options.figure:
        _figure.require_format(options.figure)
    with Outputs(options.out, inputs=[options.file, options.fit]) as outputs:
        for path in filter(None, [options.figure, options.save, options.checkpoint]):
            outputs.claim(path)
        outcome = _stream.run(options, outputs) if _stream.is_wanted(options) else _fit(options)
        stage("writing")
        if options.out:
            outputs.tables(outcome.tables)
        if options.figure:
            stage("drawing")
            with outputs.open(options.figure) as file:
                _figure.draw(file, outcome, options)
        if options.save:
            with outputs.open(options.save) as file:
                _save(file, outcome.fit)
    lines = outcome.lines
    if outputs.written:
        lines.append(f"Wrote {', '.join(map(str, outputs.written))}")
    return lines if options.out else [*lines, "Add --out DIR to write the results."]


def _fit(options: argparse.Namespace) -> Outcome:
    command = importlib.import_module(f"jfda.cli._commands.{options.command}")
    stage("reading")
    data, columns = _input.load(options, command.needs(options))
    stage("compiling and fitting")
    lines = _input.describe(data, options, used=columns)
    with naming_curves(data):
        outcome: Outcome = command.run(data, columns, options)
    return outcome._replace(lines=[*lines, *outcome.lines], dates=_input.are_dates(data.t, options))


def _save(file: BinaryIO, fit: Any) -> None:
    # Saving to the target itself would replace it before the other files were complete.
    with tempfile.TemporaryDirectory() as folder:
        jfda.save(draft := Path(folder, "fit.npz"), fit)
        with draft.open("rb") as saved:
            shutil.copyfileobj(saved, file)
