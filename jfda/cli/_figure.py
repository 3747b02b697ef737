"""The figure of a fit. It is drawn without pyplot, so it needs no display."""

import argparse
import math
from pathlib import Path
from typing import Any, BinaryIO

import jfda
from jfda._core.runtime.extras import require
from jfda.cli._options import UsageError
from jfda.cli._write import Outcome
from jfda.plot._canvas import literal

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff")


def require_format(path: Path) -> None:
    """Fail now, and not after a long fit."""
    if path.suffix.lower() not in _FORMATS:
        raise UsageError(f"--figure needs a name that ends in one of {', '.join(_FORMATS)}")
    try:
        require("matplotlib.figure", "plot")
    except ImportError as error:
        raise ImportError(f"--figure: {error}") from None


def draw(file: BinaryIO, outcome: Outcome, options: argparse.Namespace) -> None:
    assert outcome.draw
    # Whatever the user's settings, text from the file must not reach TeX.
    with require("matplotlib", "plot").rc_context({"text.usetex": False, "text.parse_math": True}):
        figure = require("matplotlib.figure", "plot").Figure(layout="constrained")
        outcome.draw(figure)
        for ax in figure.axes:
            _name_axes(ax, outcome.dates, options)
        figure.savefig(file, format=options.figure.suffix[1:].lower(), dpi=150)


def _name_axes(ax: Any, dates: bool, options: argparse.Namespace) -> None:
    """The plots' "t" and "Value" become the names that the flags gave."""
    if ax.get_xlabel() == "t":
        name = "Percent of the trial" if options.normalize_time else options.time or "t"
        ax.set_xlabel(literal(name))
        if dates:
            jfda.plot.dates(ax)
    if ax.get_ylabel() == "Value" and len(options.value or ()) == 1:
        ax.set_ylabel(literal(options.value[0]))


def panels(figure: Any, number: int, across: int = 2) -> list[Any]:
    """Axes in rows, on a figure that grows to hold them."""
    across = min(across, number)
    rows = math.ceil(number / across)
    figure.set_size_inches(5 * across, 3.75 * rows)
    return [figure.add_subplot(rows, across, place + 1) for place in range(number)]
