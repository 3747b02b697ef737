"""A regression's coefficient curves and diagnostics."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._types import PerName, Predictors, Times
from jfda.basis import Curves
from jfda.plot import _canvas, _reading
from jfda.plot._canvas import LOW, Axes
from jfda.regression import FLARSFit, FunctionOnScalarFit, GLMFit
from jfda.regression._inference.wald import ResidualKind


def coefficient(
    fit: GLMFit | FLARSFit | FunctionOnScalarFit,
    name: str | None = None,
    *,
    level: float = 0.95,
    simultaneous: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw a coefficient curve with its band. `name` is needed if the fit has several curves.

    A fit of `flars` has no standard errors, and so no band. In one of `function_on_scalar`, a
    category has a curve for each level but the first, and "intercept" is a curve too.
    """
    kinds = GLMFit, FLARSFit, FunctionOnScalarFit
    _reading.require_kind(fit, kinds, "coefficient", "a regression with coefficient curves")
    found = {key: value for key, value in fit.coefficients.items() if isinstance(value, Curves)}
    if not found:
        raise ValueError("this fit has no coefficient curve. Its numbers are in fit.coefficients")
    only = next(iter(found)) if len(found) == 1 else None
    if isinstance(fit, FunctionOnScalarFit):
        found["intercept"] = fit.intercept
    name = checks.option(only if name is None else name, "name", found)
    at = _canvas.grid(found[name])
    limits = None if isinstance(fit, FLARSFit) else fit.band(name, at, level, simultaneous)
    values = np.atleast_2d(found[name](at))
    levels = getattr(fit, "levels", {}).get(name)
    labels = [f"{other} \N{MINUS SIGN} {levels[0]}" for other in levels[1:]] if levels else [None]
    colours = [f"C{i}" for i in range(len(values))]

    ax = _canvas.axes(ax, "t", "Intercept" if name == "intercept" else f"Coefficient of {name}")
    _canvas.guide(ax, y=0)
    for row, colour, label in zip(values, colours, labels, strict=True):
        ax.plot(at, row, color=colour, label=label)
    if limits is not None:
        text = _canvas.band_label(level, simultaneous)
        _canvas.shade(ax, at, *limits, facecolor=colours, label=text)
    _canvas.legend(ax)
    return ax


def residuals(fit: GLMFit, kind: ResidualKind = "deviance", *, ax: Axes | None = None) -> Axes:
    """Draw the "deviance", "pearson" or "response" residuals against the fitted means."""
    _reading.require_kind(
        fit, GLMFit, "residuals", "a regression of numbers, such as jfda.glm(x, y, t)"
    )
    values = np.asarray(fit.residuals(kind))
    ax = _canvas.axes(ax, "Fitted mean", f"{kind.capitalize()} residual")
    _canvas.guide(ax, y=0)
    _canvas.dots(ax, np.asarray(fit.fitted), values, color=LOW)
    return ax


def roc(
    fit: GLMFit,
    x: Predictors | None = None,
    y: ArrayLike | None = None,
    t: PerName[Times] | None = None,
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
