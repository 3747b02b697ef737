"""Two variables against each other, with a mode of variation as arrows."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.runtime.precision import unit
from jfda.decomposition import FPCAFit
from jfda.plot import _canvas, _reading
from jfda.plot._canvas import Axes
from jfda.plot._components import mean_and_mode


def cycle(
    fit: FPCAFit,
    component: int = 0,
    *,
    sd: float = 1.0,
    t: ArrayLike | None = None,
    variables: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """Draw one variable's mean against another's, with arrows for a component.

    Each arrow leads from the mean at one time to the curve whose score is `sd` standard
    deviations, at the same time. Arrows along the path show a shift in timing, and arrows across
    it a change of shape.

    Args:
        fit: An FPCA of several variables on one domain.
        component: Which component, counted from 0.
        sd: The length of the arrows, in standard deviations of the score.
        t: The times that get an arrow. The default is 20 equal steps. Every fifth is labelled.
        variables: The one that runs across, and the one that runs upwards.
        ax: Where to draw.

    Reference: Rice and Silverman (1991), section 4.
    """
    _reading.require_fpca(fit, "cycle")
    if len(fit._each(fit.mean)) < 2:
        raise ValueError(
            "plot.cycle draws one variable against another, but this fit has only one. "
            "Fit both together, as in jfda.multivariate_fpca([hip, knee], t)"
        )
    both = _reading.pair(variables, "variable", len(fit.mean))
    at, other = (_canvas.grid(fit.mean[i]) for i in both)
    if abs(at[[0, -1]] - other[[0, -1]]).max() > 1e-6 * np.ptp(at):
        raise ValueError(
            f"plot.cycle pairs the variables time by time, but one spans {at[0]:g} to {at[-1]:g} "
            f"and the other {other[0]:g} to {other[-1]:g}. Fit them on one domain"
        )
    closed = all(fit.mean[i].basis.periodic for i in both)
    marks = np.linspace(at[0], at[-1], 20, endpoint=not closed) if t is None else checks.times(t)
    marks = np.ravel(marks)
    path = [np.asarray(fit.mean[i](at)) for i in both]
    parts = [mean_and_mode(fit, component, sd, i, marks)[1:] for i in both]
    tails, steps = np.array(parts, float).transpose(1, 2, 0)

    ax = _canvas.axes(ax, *(f"Variable {i}" for i in both))
    ax.plot(*path, color="black", linewidth=1.2, label="Mean, with times")
    ax.plot(*tails.T, "o", color="black", markersize=2.5)
    to_scale: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1}
    ax.quiver(*tails.T, *steps.T, color=_canvas.HIGH, width=0.006, zorder=3, **to_scale)
    ax.plot([], [], color=_canvas.HIGH, label=f"+{sd:g} SD")  # a quiver has no legend entry
    ax.update_datalim(tails + steps)
    ax.margins(0.22, 0.14)
    spans = unit(np.ptp(np.vstack([np.transpose(path), tails + steps]), axis=0))
    tangents = np.transpose([fit.mean[i](marks, 1) for i in both]) / spans
    for i in range(0, len(marks), 5):
        _name_point(ax, f"{marks[i]:.4g}", tails[i], tangents[i], steps[i] / spans)
    ax.set_title(_reading.component_label(fit, component))
    _canvas.legend_above(ax, 0.04)
    return ax


def _name_point(ax: Axes, text: str, point: Any, tangent: Any, arrow: Any) -> None:
    """Write beside the path, on the side that the arrow leaves free."""
    normal = np.array([-tangent[1], tangent[0]]) / (np.hypot(*tangent) or 1)
    away = -normal if normal @ arrow > 0 else normal
    ax.annotate(
        text,
        tuple(point),
        tuple(3 * away),
        textcoords="offset points",
        ha="left" if away[0] > 0 else "right",
        va="bottom" if away[1] > 0 else "top",
        fontsize="x-small",
        color="0.3",
    )
