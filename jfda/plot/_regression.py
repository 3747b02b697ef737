"""A regression's coefficient curves and diagnostics."""

from typing import Any

import numpy as np

from jfda._core import checks
from jfda.basis import Curves
from jfda.plot import _canvas, _reading
from jfda.plot._canvas import LOW, Axes
from jfda.regression import GLMFit

_WANTED = "the result of a regression, such as jfda.glm(x, y, t)"


def coefficient(
    fit: GLMFit,
    name: str | None = None,
    *,
    level: float = 0.95,
    simultaneous: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw a coefficient curve with its band. `name` is needed if the fit has several curves."""
    _reading.require_kind(fit, GLMFit, "coefficient", _WANTED)
    found = {key: value for key, value in fit.coefficients.items() if isinstance(value, Curves)}
    if not found:
        raise ValueError("this fit has no coefficient curve. For scalars, see fit.summary()")
    name = checks.option(
        next(iter(found)) if name is None and len(found) == 1 else name, "name", found
    )
    at = _canvas.grid(found[name])
    lower, upper = fit.band(name, at, level, simultaneous)
    ax = _canvas.axes(ax, "t", f"Coefficient of {name}")
    _canvas.guide(ax, y=0)
    ax.plot(at, found[name](at), color=LOW)
    _canvas.shade(
        ax, at, lower, upper, facecolor=LOW, label=_canvas.band_label(level, simultaneous)
    )
    _canvas.legend(ax)
    return ax


def residuals(fit: GLMFit, kind: str = "deviance", *, ax: Axes | None = None) -> Axes:
    """Draw the "deviance", "pearson" or "response" residuals against the fitted means."""
    _reading.require_kind(fit, GLMFit, "residuals", _WANTED)
    values = np.asarray(fit.residuals(kind))
    ax = _canvas.axes(ax, "Fitted mean", f"{kind.capitalize()} residual")
    _canvas.guide(ax, y=0)
    _canvas.dots(ax, np.asarray(fit.fitted), values, color=LOW)
    return ax


def roc(
    fit: GLMFit,
    x: Any = None,
    y: Any = None,
    t: Any = None,
    *,
    label: str | None = None,
    ax: Axes | None = None,
    **new: Any,
) -> Axes:
    """Draw a binomial fit's ROC curve, for its training rows or for new `x` and `y`.

    The data and any other keywords go to `fit.roc`. The legend adds the area to `label`.
    """
    _reading.require_kind(fit, GLMFit, "roc", "the result of jfda.glm(..., family='binomial')")
    curve = fit.roc(x, y, t, **new)
    label = label or ("Training rows" if x is None else "New rows")
    ax = _canvas.axes(ax, "False positive rate", "True positive rate")
    ax.plot(*curve[:2], label=f"{label}, AUC {float(curve.auc):.3f}")
    ax.plot([0, 1], [0, 1], ":", color=_canvas.GREY, linewidth=1, zorder=0)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), aspect="equal")
    _canvas.legend(ax, loc="lower right")
    return ax
