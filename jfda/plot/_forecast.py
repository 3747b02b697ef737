"""One subject of a mixed model: the visits so far, and what its Gaussian process expects."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy.special import ndtri

from jfda._core.inputs import checks
from jfda._core.results import bands
from jfda._types import PerName, Predictors, Times
from jfda.plot import _canvas, _reading
from jfda.plot._canvas import GREY, HIGH, LOW, Axes
from jfda.regression import MixedModelFit
from jfda.regression._mixed.inputs import Inputs, count_rows, read_inputs
from jfda.regression._mixed.result import KnownVisits


def forecast(
    fit: MixedModelFit,
    subject: Hashable,
    x: Predictors | None = None,
    inputs: Inputs | None = None,
    *,
    t: PerName[Times] | None = None,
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
    label: Any = subject
    if np.ndim(label) or subject not in fit.subjects:
        known = checks.listing(map(repr, fit.subjects), "subject")
        raise ValueError(f"subject {subject!r} is not in the fit, which has {known}")
    code, visits = fit.subjects.index(subject), fit._known_visits()
    names, width = visits.input_names, visits.inputs.shape[1]
    if isinstance(along, str) and names:
        along = names.index(checks.option(along, "along", names))
    along = _reading.position(along, "input", width)
    multiple = ndtri(0.5 + bands.read_level(level) / 2)

    own = visits.codes == code
    if x is None:
        points, observed = _where(inputs, visits), visits.residuals[own]
        mean, variance = fit._own_effect(code, points)
    else:
        mean = fit.predict(x, label, inputs, t=t)
        assert inputs is not None  # `predict` has refused that
        variance = fit.predictive_variance(x, label, inputs, t=t, coefficient_error=True)
        points = read_inputs(inputs, len(mean), names)
        observed = (visits.fixed_part + visits.residuals)[own]
    order = np.argsort(points[:, along], kind="stable")
    at, centre = points[order, along], np.asarray(mean)[order]
    half = multiple * np.sqrt(np.asarray(variance))[order]

    name = str(names[along]) if names else "Input" if width == 1 else f"Input {along}"
    ax = _canvas.axes(ax, name, "Response less the fixed part" if x is None else "Response")
    interval = f"{100 * level:g}% prediction interval"
    if x is None:
        _canvas.guide(ax, y=0)
        ax.plot(at, centre, color=LOW, label="Subject's effect")
        _canvas.shade(ax, at, centre - half, centre + half, facecolor=LOW, label=interval)
    else:
        ax.plot(at, centre, "D", color=HIGH, markersize=5, label="Forecast", zorder=3)
        ax.vlines(at, centre - half, centre + half, color=HIGH, alpha=0.6, label=interval)
        fixed_part = np.asarray(fit.predict(x, inputs=inputs, t=t))[order]
        ax.plot(at, fixed_part, "x", color=GREY, label="Fixed part")
    _canvas.dots(ax, visits.inputs[own, along], observed, color="black", label="Visits", zorder=3)
    ax.set_title(f"Subject {subject}")
    _canvas.legend_above(ax)
    return ax


def _where(inputs: Any, visits: KnownVisits) -> Any:
    """The inputs at which to draw a subject's own curve, (n, h)."""
    seen = visits.inputs
    if inputs is not None:
        points = read_inputs(inputs, count_rows(inputs), visits.input_names)
        if points.shape[1] != seen.shape[1]:
            raise ValueError(f"inputs needs {seen.shape[1]} columns, but has {points.shape[1]}")
        return points
    if seen.shape[1] > 1:
        raise ValueError(
            f"the fit has {seen.shape[1]} inputs, so pass inputs: the values of all of them "
            "at which to forecast"
        )
    return np.linspace(seen.min(), seen.max(), 201)[:, None]
