"""The figure of a fit. It is drawn without pyplot, so it needs no display."""

import argparse
import functools
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

import jfda
from jfda._core.results.summary import count
from jfda._core.runtime.extras import require
from jfda.cli._options import UsageError

MOST_CURVES = 200
#: Up to this many curves are drawn with their data.
_FEW = 10
_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff")


class Smoothed(NamedTuple):
    """A fit and its data, which are the first of `n` curves."""

    fit: jfda.SmoothFit
    y: np.ndarray
    t: np.ndarray
    n: int


def require_format(path: Path) -> None:
    """Fail now, and not after a long fit."""
    if path.suffix.lower() not in _FORMATS:
        raise UsageError(f"--figure needs a name that ends in one of {', '.join(_FORMATS)}")
    try:
        require("matplotlib.figure", "plot")
    except ImportError as error:
        raise ImportError(f"--figure: {error}") from None


def draw(file: BinaryIO, drawn: Any, options: argparse.Namespace) -> None:
    figure = require("matplotlib.figure", "plot").Figure(layout="constrained")
    if isinstance(drawn, Smoothed):
        _curves(figure, drawn, options.derivative)
    else:
        _components(figure, drawn)
    figure.savefig(file, format=options.figure.suffix[1:].lower(), dpi=150)


def _curves(figure: Any, drawn: Smoothed, derivative: int) -> None:
    data = (drawn.y, drawn.t) if drawn.n <= _FEW and not derivative else ()
    many = drawn.n > MOST_CURVES
    index = slice(MOST_CURVES) if many else None
    ax = jfda.plot.curves(
        drawn.fit, *data, index=index, derivative=derivative, ax=figure.subplots()
    )
    ax.set_title(f"The first {MOST_CURVES} of " * many + count(drawn.n, "smoothed curve"))


def _components(figure: Any, fit: jfda.FPCAFit) -> None:
    modes = [functools.partial(jfda.plot.modes, component=k) for k in range(fit.n_components)]
    scores = [jfda.plot.scores] if len(modes) > 1 and fit.scores.size else []
    panels: list[Any] = [jfda.plot.scree, *scores, *modes][:4]
    rows = (len(panels) + 1) // 2
    figure.set_size_inches(10, 3.75 * rows)
    for place, panel in enumerate(panels, 1):
        panel(fit, ax=figure.add_subplot(rows, 2, place))
