"""A regression's coefficient curves and diagnostics."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._types import PerName, Predictors, Times
from jfda.basis import Curves
from jfda.basis._internal import Surface
from jfda.plot import _canvas, _reading
from jfda.plot._canvas import HIGH, LOW, Axes
from jfda.regression import (
    ConcurrentFit,
    FLARSFit,
    FunctionOnFunctionFit,
    FunctionOnScalarFit,
    GLMFit,
    MultilevelRegressionFit,
    RepeatedStimulusFit,
)
from jfda.regression._inference.wald import ResidualKind


def coefficient(
    fit: GLMFit | FLARSFit | FunctionOnScalarFit | MultilevelRegressionFit | ConcurrentFit,
    name: str | None = None,
    *,
    level: float = 0.95,
    simultaneous: bool = False,
    ax: Axes | None = None,
    **band: Any,
) -> Axes:
    """Draw a coefficient curve with its band. `name` is needed if the fit has several curves.

    A fit of `flars` has no standard errors, and so no band. Where responses are curves, a
    category has a curve for each level but the first, and "intercept" is a curve too. Other
    keywords, such as `undersmooth=False`, go to `fit.band`.
    """
    of_curves = FunctionOnScalarFit, MultilevelRegressionFit, ConcurrentFit
    kinds = GLMFit, FLARSFit, *of_curves
    _reading.require_kind(fit, kinds, "coefficient", "a regression with coefficient curves")
    found = {key: value for key, value in fit.coefficients.items() if isinstance(value, Curves)}
    if not found:
        raise ValueError("this fit has no coefficient curve. Its numbers are in fit.coefficients")
    only = next(iter(found)) if len(found) == 1 else None
    if isinstance(fit, of_curves):
        found["intercept"] = fit.intercept
    name = checks.option(only if name is None else name, "name", found)
    at = _canvas.grid(found[name])
    if band and isinstance(fit, FLARSFit):
        raise TypeError(f"a fit of flars has no band, so leave out {', '.join(band)}")
    limits = None if isinstance(fit, FLARSFit) else fit.band(name, at, level, simultaneous, **band)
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


def surface(fit: FunctionOnFunctionFit, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a coefficient surface beta(s, t). `name` is needed if several predictors are curves."""
    _reading.require_kind(
        fit, FunctionOnFunctionFit, "surface", "the result of jfda.function_on_function"
    )
    found = {key: value for key, value in fit.coefficients.items() if isinstance(value, Surface)}
    only = next(iter(found)) if len(found) == 1 else None
    name = checks.option(only if name is None else name, "name", found)
    s, t = (np.linspace(*basis.domain, 201) for basis in (found[name].s_basis, found[name].t_basis))
    ax = _canvas.axes(ax, f"s, the time of {name}", "t, the time of the response")
    _canvas.surface(ax, s, t, np.asarray(found[name](s, t), float), f"Coefficient of {name}")
    return ax


def stimulus_weights(
    fit: RepeatedStimulusFit,
    *,
    level: float = 0.95,
    simultaneous: bool = False,
    ax: Axes | None = None,
    **band: Any,
) -> Axes:
    """Draw each stimulus's weight with its interval. Equal weights lie on the dotted line.

    Other keywords, such as `undersmooth=False`, go to `fit.band`.
    """
    _reading.require_kind(
        fit, RepeatedStimulusFit, "stimulus_weights", "the result of jfda.repeated_stimulus_glm"
    )
    weights = np.asarray(fit.stimulus_weights)
    lower, upper = map(np.asarray, fit.band("stimulus_weights", None, level, simultaneous, **band))
    numbers, text = np.arange(len(weights)), _canvas.band_label(level, simultaneous)
    ax = _canvas.axes(ax, "Stimulus", "Weight")
    _canvas.guide(ax, y=0)
    ax.axhline(1, color=_canvas.GREY, linestyle=":", linewidth=1, zorder=0)
    ax.vlines(numbers, lower, upper, color=LOW, alpha=0.5, label=text.replace("band", "interval"))
    ax.plot(numbers, weights, "o-", color=LOW, linewidth=1, markersize=5)
    _canvas.count_along_x(ax)
    _canvas.legend_above(ax, 0.12)
    return ax


def probabilities(
    fit: GLMFit,
    x: Predictors | None = None,
    y: ArrayLike | None = None,
    t: PerName[Times] | None = None,
    *,
    loo: bool = False,
    bins: int = 10,
    ax: Axes | None = None,
    **new: Any,
) -> Axes:
    """Draw a histogram of a binomial fit's predicted probabilities for each observed class.

    The rows are those of `fit.roc`: the training rows, judged without themselves if `loo`, or new
    `x` and `y`.
    """
    wanted = "the result of jfda.glm(..., family='binomial')"
    _reading.require_kind(fit, GLMFit, "probabilities", wanted)
    edges = np.linspace(0, 1, checks.integer(bins, "bins", 1) + 1)
    chances, shares, weights = np.broadcast_arrays(*fit._outcomes(loo, x, y, t, **new))
    known = np.isfinite(chances) & (weights > 0)
    failure, success = fit.classes or ("failure", "success")

    kind = "Leave-one-out" if loo else "Predicted"
    ax = _canvas.axes(ax, f"{kind} probability of {success}", "Count")
    ax.hist(
        [chances[known]] * 2,
        edges.tolist(),
        weights=[(weights * share)[known] for share in (1 - shares, shares)],
        color=[LOW, HIGH],
        label=[f"Observed {failure}", f"Observed {success}"],
    )
    ax.set_xlim(0, 1)
    _canvas.legend_above(ax, 0.12)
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
    label = label or (
        "Left out" if new.get("loo") else "Training rows" if x is None else "New rows"
    )
    ax = _canvas.axes(ax, "False positive rate", "True positive rate")
    ax.plot(*curve[:2], label=f"{label}, AUC {float(curve.auc):.3f}")
    ax.plot([0, 1], [0, 1], ":", color=_canvas.GREY, linewidth=1, zorder=0)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), aspect="equal")
    _canvas.legend(ax, loc="lower right")
    return ax
