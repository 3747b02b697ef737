"""One subject of a mixed model: the visits so far, and what its Gaussian process expects."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from jfda._core.inputs import checks
from jfda._core.results import bands
from jfda._core.runtime.pytree import thaw
from jfda.plot import _canvas, _reading
from jfda.plot._canvas import GREY, HIGH, LOW, Axes
from jfda.regression import MixedModelFit
from jfda.regression._mixed.inputs import input_names, read_inputs


def forecast(
    fit: MixedModelFit,
    subject: Any,
    x: Any = None,
    inputs: Any = None,
    *,
    t: Any = None,
    along: int | str = 0,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw a subject's visits, and its forecast with a prediction interval.

    With `x`, the plot is of the response, and the forecast is for those new visits. Without it the
    fixed part is unknown, so the plot is of the response less the fixed part, and the forecast is
    the subject's own curve.

    Args:
        fit: The result of `mixed_model`, or of its `update`.
        subject: One of `fit.subjects`.
        x: The predictors of the new visits.
        inputs: Where to forecast. With one input and no `x`, the default spans every subject's.
        t: The times of the curves in `x`, if they are not the training times.
        along: The position or name of the input that runs across.
        level: The chance that the interval holds a new response. With `x`, it allows for the
            error of the coefficients.
        ax: Where to draw.
    """
    _reading.require_kind(fit, MixedModelFit, "forecast", "the result of jfda.mixed_model")
    if np.ndim(subject) or subject not in fit.subjects:
        known = checks.listing(map(repr, fit.subjects), "subject")
        raise ValueError(f"subject {subject!r} is not in the fit, which has {known}")
    code, origin, names = fit.subjects.index(subject), thaw(fit._origin), fit._input_names
    if isinstance(along, str) and names:
        along = names.index(checks.option(along, "along", names))
    along = _reading.position(along, "input", len(origin))
    multiple = ndtri(0.5 + bands.read_level(level) / 2)

    visits, own = fit._random.visits, fit._known_codes == code
    seen, observed = np.asarray(visits.inputs, float) + origin, np.asarray(visits.residuals)[own]
    if x is None:
        points = _where(fit, inputs, seen)
        design: Any = np.zeros((len(points), visits.design.shape[1]), observed.dtype)
        centred, asked = (points - origin).astype(observed.dtype), np.full(len(points), code)
        mean, variance, _ = fit._posterior(design, centred, asked)
    else:
        mean = fit.predict(x, subject, inputs, t=t)
        variance = fit.predictive_variance(x, subject, inputs, t=t, coefficient_error=True)
        points = read_inputs(inputs, len(mean), names)
        observed = observed + np.asarray(visits.design)[own] @ np.asarray(fit._single.theta)
    order = np.argsort(points[:, along], kind="stable")
    at, centre = points[order, along], np.asarray(mean)[order]
    half = multiple * np.sqrt(np.asarray(variance))[order]

    name = str(names[along]) if names else "Input" if len(origin) == 1 else f"Input {along}"
    ax = _canvas.axes(ax, name, "Response less the fixed part" if x is None else "Response")
    interval = f"{100 * level:g}% prediction interval"
    if x is None:
        _canvas.guide(ax, y=0)
        ax.plot(at, centre, color=LOW, label="Subject's effect")
        _canvas.shade(ax, at, centre - half, centre + half, facecolor=LOW, label=interval)
    else:
        ax.plot(at, centre, "D", color=HIGH, markersize=5, label="Forecast", zorder=3)
        ax.vlines(at, centre - half, centre + half, color=HIGH, alpha=0.6, label=interval)
        ax.plot(
            at,
            np.asarray(fit.predict(x, inputs=inputs, t=t))[order],
            "x",
            color=GREY,
            label="Fixed part",
        )
    _canvas.dots(ax, seen[own, along], observed, color="black", label="Visits", zorder=3)
    ax.set_title(f"Subject {subject}")
    _canvas.legend_above(ax)
    return ax


def _where(fit: MixedModelFit, inputs: Any, seen: np.ndarray) -> Any:
    """The inputs at which to draw a subject's own curve, (n, h)."""
    if inputs is not None:
        given = input_names(inputs)
        n = len(inputs[given[0]] if given else inputs)
        points = read_inputs(inputs, n, fit._input_names)
        if points.shape[1] != seen.shape[1]:
            raise ValueError(f"inputs needs {seen.shape[1]} columns, but has {points.shape[1]}")
        return points
    if seen.shape[1] > 1:
        raise ValueError(
            f"the fit has {seen.shape[1]} inputs, so pass inputs: the values of all of them "
            "at which to forecast"
        )
    return np.linspace(seen.min(), seen.max(), 201)[:, None]
