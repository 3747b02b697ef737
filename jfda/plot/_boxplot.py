"""The functional boxplot."""

import numpy as np

from jfda._types import CurvesLike, Times
from jfda.exploratory import OutlyingCurves, outlying_curves
from jfda.plot import _canvas, _reading
from jfda.plot._canvas import HIGH, LOW, Axes
from jfda.plot._dates import time_axes


def boxplot(
    y: CurvesLike | OutlyingCurves, t: Times | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the deepest curve, the central half, the range of the ordinary curves, and the odd ones.

    Args:
        y: Curves, or the result of `outlying_curves`.
        t: The curves' times.
        ax: Where to draw.
    """
    if isinstance(y, OutlyingCurves) and t is not None:
        raise ValueError("the result of outlying_curves has times of its own, so leave out t")
    found = y if isinstance(y, OutlyingCurves) else outlying_curves(y, t)
    _reading.require_kind(found, OutlyingCurves, "boxplot", "curves")
    order = np.argsort(found.t)
    at, values = found.t[order], np.asarray(found._y)[:, order]
    magnitude, shape = np.asarray(found.magnitude), np.asarray(found.shape)
    low, high = (np.asarray(x)[order] for x in found.central_band)
    whiskers = [extreme.reduce(values[~magnitude]) for extreme in (np.fmin, np.fmax)]

    ax = time_axes(ax, "Value", y, t)
    ax.fill_between(at, low, high, color=LOW, alpha=0.3, linewidth=0, label="Central half")
    _canvas.lines(ax, at, whiskers, color=LOW, label="Range inside the fences")
    ax.plot(at, np.asarray(found.median)[order], color="black", zorder=3, label="Median")
    for rows, colour, dashes, label in (
        (magnitude, HIGH, "-", "Odd in magnitude"),
        (shape & ~magnitude, "C4", "--", "Odd in shape only"),
    ):
        if rows.any():
            _canvas.lines(ax, at, values[rows], color=colour, ls=dashes, linewidth=1, label=label)
    _canvas.legend_above(ax)
    return ax
