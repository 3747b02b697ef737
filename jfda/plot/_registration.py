"""Curves before and after registration, and their warps."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jfda._core.runtime.extras import require
from jfda.basis import Curves
from jfda.plot import _canvas, _reading
from jfda.plot._canvas import LOW, Axes
from jfda.registration import RegistrationFit


def registration(
    fit: RegistrationFit,
    *,
    variable: int = 0,
    derivative: int = 0,
    ax: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Draw the smoothed curves before and after alignment, and the warps, on three axes."""
    _reading.require_kind(fit, RegistrationFit, "registration", "the result of jfda.register")
    variable = _reading.position(variable, "variable", fit._before.shape[1])
    after, template = (
        x[variable] if isinstance(x, tuple) else x for x in (fit.curves, fit.template)
    )
    before, at = Curves(after.basis, np.asarray(fit._before)[:, variable]), _canvas.grid(after)
    first, second, third = (np.asarray(x(at, derivative)) for x in (before, after, template))
    panels: Any = ax
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot")
        panels = pyplot.subplots(1, 3, figsize=(12, 3.6), layout="constrained")[1]
        panels[1].sharey(panels[0])
    elif np.shape(panels) != (3,):
        raise TypeError("ax must be three matplotlib Axes, as from plt.subplots(1, 3)")

    name = f"Derivative {derivative}" if derivative else "Value"
    for panel, title, curves, line, label in (
        (panels[0], "Before", first, first.mean(axis=0), "Mean"),
        (panels[1], "After", second, third, "Template"),
    ):
        _canvas.axes(panel, "t", name).set_title(title)
        _canvas.lines(panel, at, curves, color=LOW)
        panel.plot(at, line, color="black", label=label, zorder=3)
        _canvas.legend(panel)
    # Small warps would all lie on the diagonal, so the identity is taken out.
    _canvas.axes(panels[2], "t", "warp(t) - t").set_title("Warps: above 0, a curve is late")
    _canvas.guide(panels[2], y=0)
    _canvas.lines(panels[2], at, np.asarray(fit.warps(at)) - at, color=LOW)
    return np.asarray(panels)
