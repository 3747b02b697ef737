"""Curves, with their bands and the data behind them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.sample import read_sample
from jfda._core.results.summary import count
from jfda._types import CurvesLike, Times
from jfda.basis import Curves
from jfda.decomposition import FPCAFit
from jfda.plot import _canvas, _reading
from jfda.plot._canvas import Axes, ColorType
from jfda.smoothing import MeanFit, SmoothFit

#: Up to this many curves can be told apart by colour, and their bands read.
_FEW = 10


def curves(
    fit: Curves | SmoothFit | MeanFit | FPCAFit,
    y: CurvesLike | None = None,
    t: Times | None = None,
    *,
    index: ArrayLike | slice | None = None,
    derivative: int = 0,
    band: bool | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
    variable: int = 0,
    color: ColorType | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `Curves`, smoothed curves, a smooth mean, or the curves that an FPCA reconstructs.

    Args:
        fit: `Curves`, or the result of `smooth`, `bi_resolution`, `smooth_mean` or an FPCA.
        y: The data, to draw as points. Pass every row: `index` selects among these too.
        t: Their times. The default is equal steps on [0, 1], as in the fits.
        index: Which curves to draw: a position, a list, a slice or a boolean mask.
        derivative: Draw this derivative.
        band: Whether to shade the fit's `band`. By default it is shaded for up to 10 curves.
        level: The band's coverage.
        simultaneous: Cover the whole curve at once, and not each time alone.
        variable: Which variable of a multivariate FPCA.
        color: One colour for all. By default up to 10 curves each have their own.
        label: The curves' entry in the legend.
        ax: Where to draw.
    """
    wanted = "Curves, or the result of smooth, smooth_mean or an FPCA"
    _reading.require_kind(fit, (Curves, SmoothFit, MeanFit, FPCAFit), "curves", wanted)
    derivative = checks.integer(derivative, "derivative")
    every = _reading.rows(_estimate(fit, variable))
    which, at = _reading.chosen(index, len(every)), _canvas.grid(every)
    values = np.asarray(every[which](at, derivative))
    name = f"Derivative {derivative}" if derivative else _reading.value_label(fit)
    if derivative and _reading.value_label(fit) != "Value":
        name += " of the fitted derivative"

    data = None
    if y is not None:
        if name != "Value":
            raise ValueError("this plot is of derivatives, which y is not. Leave out y")
        data = _observations(y, t, at, None if isinstance(fit, MeanFit) else len(every), which)
    elif t is not None:
        raise ValueError("t gives the times of y, so pass y too. Curves span their whole domain")

    has_band = isinstance(fit, SmoothFit | MeanFit) or (isinstance(fit, FPCAFit) and not derivative)
    if band and not has_band:
        what = "Curves have" if isinstance(fit, Curves) else "derivatives of an FPCA's curves have"
        raise ValueError(f"{what} no band. Plot the result of smooth or derivative_fpca")
    limits = None
    if has_band and (len(which) <= _FEW if band is None else band):
        limits = _limits(fit, which, at, derivative, variable, level, simultaneous)

    ax = _canvas.axes(ax, "t", name)
    apart = color is None and 1 < len(which) <= _FEW and label is None
    colours = [f"C{i}" for i in range(len(which))] if apart else "C0" if color is None else color
    if data is not None:
        owners, times, observed = data
        tint = np.array(colours)[owners].tolist() if apart else _canvas.GREY
        _canvas.dots(ax, times, observed, color=tint, zorder=1)
    _canvas.lines(ax, at, values, color=colours, label=label)
    if apart and index is not None:
        for row, colour in zip(which, colours, strict=True):
            ax.plot([], [], color=colour, label=f"Curve {row}")
    if limits is not None:
        text = _canvas.band_label(level, simultaneous)
        repeated = text in ax.get_legend_handles_labels()[1]
        _canvas.shade(ax, at, *limits, facecolor=colours, label=None if repeated else text)
    _canvas.legend(ax)
    return ax


def _estimate(fit: Any, variable: int) -> Curves:
    if isinstance(fit, FPCAFit):
        return _reading.of_variable(fit, fit.inverse_transform(_reading.scores_of(fit)), variable)
    _reading.position(variable, "variable", 1)
    return fit if isinstance(fit, Curves) else fit.mean if isinstance(fit, MeanFit) else fit.curves


def _limits(
    fit: Any,
    which: np.ndarray,
    at: np.ndarray,
    derivative: int,
    variable: int,
    level: float,
    simultaneous: bool,
) -> list[np.ndarray]:
    """The lower and the upper limits of the chosen curves."""
    if not isinstance(fit, FPCAFit):
        found = fit.band(at, level, derivative, simultaneous)
        return [np.asarray(x).reshape(-1, len(at))[which] for x in found]
    errors = fit._score_covariance
    few = fit._replace(
        scores=_reading.scores_of(fit)[which],
        _score_covariance=errors[which] if errors.ndim == 3 else errors,
    )
    means = enumerate(fit._each(fit.mean))
    times = fit._pack([at if i == variable else _canvas.grid(mean) for i, mean in means])
    found = _reading.of_variable(fit, few.band(times, level, simultaneous), variable)
    return [np.asarray(x) for x in found]


def _observations(
    y: Any, t: Any, at: np.ndarray, n: int | None, which: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each observed point's row, time and value. If `n` is given, only the rows `which` of n."""
    sample = read_sample(y, t).with_gaps()
    values = np.asarray(sample.y, float)
    times = np.broadcast_to(sample.t, values.shape)
    tolerance = 1e-5 * (at[-1] - at[0])
    if t is None and max(abs(at[0]), abs(at[-1] - 1)) > tolerance:
        raise ValueError(f"the curves span {at[0]:g} to {at[-1]:g}, so pass t, the times of y")
    if n is not None and n > 1:
        if len(values) != n:
            raise ValueError(
                f"y has {count(len(values), 'row')}, but there are {n:,} curves. Pass all of y, "
                "and choose among the curves with index"
            )
        values, times = values[which], times[which]
    seen = np.isfinite(values) & np.isfinite(times)
    return np.nonzero(seen)[0], times[seen], values[seen]
