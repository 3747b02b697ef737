"""Curves, with their bands and the data behind them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.runtime.pytree import thaw
from jfda._types import CurvesLike, Times
from jfda.basis import Curves
from jfda.decomposition import FPCAFit
from jfda.plot import _canvas, _reading
from jfda.plot._canvas import Axes, ColorType
from jfda.plot._dates import time_axes
from jfda.smoothing import GeneralizedSmoothFit, LocalPolynomialFit, MeanFit, SmoothFit

#: Up to this many curves can be told apart by colour, and their bands read.
_FEW = 10


def curves(
    fit: Curves | SmoothFit | MeanFit | LocalPolynomialFit | FPCAFit,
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
        fit: `Curves`, or the result of `smooth`, `bi_resolution`, `smooth_mean`,
            `local_polynomial` or an FPCA. A local polynomial is drawn through its fitted values.
            Robust, constrained and generalised smooths are drawn too, the last as their means.
        y: The data, to draw as points. Pass every row: `index` selects among these too.
        t: Their times. As in the fits, the default is those of a frame or a `Dataset`, or else
            equal steps on [0, 1].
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
    kinds = Curves, SmoothFit, MeanFit, LocalPolynomialFit, FPCAFit
    _reading.require_kind(fit, kinds, "curves", "Curves, or the result of a smoother or an FPCA")
    derivative = checks.integer(derivative, "derivative")
    if isinstance(fit, LocalPolynomialFit):
        _reading.position(variable, "variable", 1)
        at, values = _local_values(fit, derivative)
        n, derivative, ends = len(values), fit._derivative, np.array([np.nanmin(at), np.nanmax(at)])
        which = _reading.chosen(index, n)
        at, values = at[which], values[which]
    else:
        every = _reading.rows(_estimate(fit, variable))
        n, which, at = len(every), _reading.chosen(index, len(every)), _canvas.grid(every)
        values, ends = np.asarray(every[which](at, derivative)), at
        if isinstance(fit, GeneralizedSmoothFit) and not derivative:
            values = np.asarray(fit._family.mean(values))  # type: ignore[arg-type]
    name = f"Derivative {derivative}" if derivative else _reading.value_label(fit)
    if derivative and _reading.value_label(fit) != "Value":
        name += " of the fitted derivative"
    if derivative and isinstance(fit, GeneralizedSmoothFit):
        name += " on the link's scale"
    if y is not None and name != "Value":
        raise ValueError("this plot is of derivatives, which y is not. Leave out y")
    data = _reading.observations(y, t, ends, None if isinstance(fit, MeanFit) else n, which)

    has_band = isinstance(fit, SmoothFit | MeanFit) or (isinstance(fit, FPCAFit) and not derivative)
    if band and not has_band:
        what = "derivatives of an FPCA's curves" if isinstance(fit, FPCAFit) else "these curves"
        raise ValueError(f"{what} have no band. Plot the result of smooth or derivative_fpca")
    limits = None
    if has_band and (len(which) <= _FEW if band is None else band):
        limits = _limits(fit, which, at, derivative, variable, level, simultaneous)

    ax = time_axes(ax, name, y, t)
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


def _local_values(fit: LocalPolynomialFit, derivative: int) -> tuple[Any, Any]:
    """Each curve's times and fitted values, in order of time."""
    if derivative not in (0, fit._derivative):
        raise ValueError(f"a local polynomial holds only its values. Fit with {derivative=}")
    if fit._at is None:
        raise ValueError("this fit was saved without its times. Fit it again")
    values = np.atleast_2d(np.asarray(fit.fitted))
    at = np.broadcast_to(thaw(fit._at), values.shape)
    order = np.argsort(at, axis=1, kind="stable")
    return np.take_along_axis(at, order, axis=1), np.take_along_axis(values, order, axis=1)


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
