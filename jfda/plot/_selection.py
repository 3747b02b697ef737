"""The steps of functional least angle regression."""

from typing import Literal

import numpy as np

from jfda._core.inputs import checks
from jfda.plot import _canvas, _reading
from jfda.plot._canvas import HIGH, LOW, Axes
from jfda.regression import FLARSFit
from jfda.regression._flars.solve import CD_SHARE

_MEASURES = {
    "cd": "CD (correlation \N{MULTIPLICATION SIGN} distance)",
    "cp": "Mallows' Cp",
    "cv": "Cross-validated RMSE",
    "rss": "Residual sum of squares",
}


def flars_path(
    fit: FLARSFit,
    measure: Literal["cd", "rss", "cp", "cv"] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw a measure at each step of `flars`, above the name of the predictor that entered.

    `measure` is "cd", "rss", "cp" or "cv". The default is the one that stopped the path. The
    predictors of the chosen model are filled in.
    """
    _reading.require_kind(fit, FLARSFit, "flars_path", "the result of jfda.flars")
    name = checks.option(fit._stop if measure is None else measure, "measure", _MEASURES)
    recorded = fit._measure(name)
    if recorded is None:
        raise ValueError(f"this fit did not compute {name!r}. Fit with stop={name!r}")
    names = fit.entry_order
    steps, values = np.arange(1, len(names) + 1), np.asarray(recorded)[: len(names)]
    kept = np.isin(names, fit.selected)

    ax = _canvas.axes(ax, "Predictor, in order of entry", _MEASURES[name])
    ax.plot(steps, values, color="0.7", linewidth=1)
    for which, face, label in (kept, LOW, "Selected"), (~kept, "white", "Left out"):
        if which.any():
            ax.plot(steps[which], values[which], "o", color=LOW, markerfacecolor=face, label=label)
    step = int(fit.step)
    ax.axvline(step + 0.5, color=HIGH, linestyle="--", label=f"Stops after step {step}")
    if name == fit._stop == "cd":
        least, text = CD_SHARE * values.max(initial=0), f"{CD_SHARE:.0%} of the largest"
        ax.axhline(least, color=_canvas.GREY, linestyle=":", label=text)
    ax.set_xticks(steps, names, rotation=60, ha="right", rotation_mode="anchor", fontsize="small")
    _canvas.legend(ax)
    return ax
