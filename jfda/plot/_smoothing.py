"""How a smoother arrives at its curves."""

import numpy as np

from jfda._core.inputs import checks
from jfda._core.runtime.pytree import thaw
from jfda._types import CurvesLike, Times
from jfda.basis._internal import TimePoints
from jfda.plot import _canvas, _reading
from jfda.plot._canvas import HIGH, LOW, Axes
from jfda.plot._dates import time_axes
from jfda.smoothing import BiResolutionFit, SmoothFit

#: Up to this many observations get a mark each.
_MARKED = 60


def linear_filter(
    fit: SmoothFit, at: TimePoints, *, derivative: int = 0, curve: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw the weight that each observation of a curve has in its estimate at each time in `at`."""
    _reading.require_kind(fit, SmoothFit, "linear_filter", "the result of jfda.smooth")
    at = checks.times(at, "at").reshape(-1)
    weights = np.asarray(fit.linear_filter(at, derivative, curve=curve))
    observed = fit._smoother.observed
    seen = np.arange(weights.shape[1]) if observed is None else np.flatnonzero(observed.mask[curve])
    if observed is None or observed.u is None:
        times = thaw(fit._t)
    else:
        times = fit.curves.basis._times(np.asarray(observed.u, float)[curve])
    seen = seen[np.argsort(times[seen], kind="stable")]

    name = f"Weight in derivative {derivative}" if derivative else "Weight in the estimate"
    ax = _canvas.axes(ax, "Time of the observation", name)
    _canvas.guide(ax, y=0)
    marker = "o" if len(seen) <= _MARKED else ""
    for time, row in zip(at, weights, strict=True):
        ax.plot(times[seen], row[seen], marker=marker, markersize=3.5, label=f"At t = {time:g}")
    _canvas.legend(ax)
    return ax


def parts(
    fit: BiResolutionFit,
    y: CurvesLike | None = None,
    t: Times | None = None,
    *,
    curve: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw one curve's smooth part, its rough part and their sum, over its row of `y` if given."""
    _reading.require_kind(fit, BiResolutionFit, "parts", "the result of jfda.bi_resolution")
    n, at = len(_reading.rows(fit.curves)), _canvas.grid(fit.curves)
    curve = _reading.position(curve, "curve", n)
    data = _reading.observations(y, t, at, n, np.array([curve]))

    ax = time_axes(ax, "Value", y, t)
    _canvas.guide(ax, y=0)
    if data is not None:
        _canvas.dots(ax, *data[1:], color=_canvas.GREY, zorder=1)
    for part, colour, dashes, label in (
        (fit.curves, "black", "-", "Sum"),
        (fit.smooth_part, LOW, "--", "Smooth part"),
        (fit.rough_part, HIGH, "-", "Rough part"),
    ):
        ax.plot(at, _reading.rows(part)[curve](at), dashes, color=colour, label=label)
    _canvas.legend(ax)
    return ax
