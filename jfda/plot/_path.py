"""The criterion that chose a smoothing parameter."""

from typing import Any

import numpy as np

from jfda._core.inputs import checks
from jfda.decomposition import FPCAFit
from jfda.plot import _canvas, _reading
from jfda.plot._canvas import Axes
from jfda.regression import GLMFit
from jfda.smoothing import LocalPolynomialFit, MeanFit, SmoothFit

_CRITERIA = {"gcv": "GCV", "loo": "Leave-one-out", "alo": "ALO", "reml": "REML", "cv": "CV"}
_LAMBDA = "\N{GREEK SMALL LETTER LAMDA}"


def cv_path(
    fit: SmoothFit | MeanFit | LocalPolynomialFit | FPCAFit | GLMFit,
    which: int | str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the criterion against lambda, or the bandwidth, and mark the value that was chosen.

    Args:
        fit: The result of a smoother, an FPCA or `glm`.
        which: Where the fit made several searches, the one to draw: the position of a curve,
            component or variable, by default the first. For `glm`, the name of a curve. Its
            path moves every curve's lambda together, so the final choice can lie off its minimum.
        ax: Where to draw.
    """
    kinds = SmoothFit, MeanFit, LocalPolynomialFit, FPCAFit, GLMFit
    _reading.require_kind(fit, kinds, "cv_path", "the result of a smoother, an FPCA or glm")
    if fit.path is None or (isinstance(fit, GLMFit) and not fit.lam):
        raise ValueError("this fit has no smoothing parameter, so it has no path")
    found = _of_curve(fit, which) if isinstance(fit, GLMFit) else _of_position(fit, which)
    tried, scores, choice, title = found
    tried, scores = _profile(np.asarray(tried, float), np.asarray(scores, float))
    name = _LAMBDA
    if isinstance(fit, LocalPolynomialFit):
        name = "Bandwidth" if fit.span is None else "Span"
    if len(tried) < 2:
        grid = "lam_grid" if name == _LAMBDA else "bandwidth_grid"
        raise ValueError(
            f"the fit kept the criterion at one value only, so there is no path. Fit with the "
            f"name of a criterion, and if need be a {grid}"
        )

    criterion = _CRITERIA.get(fit._method.lower())
    ax = _canvas.axes(ax, name, f"{criterion} score" if criterion else "Criterion")
    ax.plot(tried, scores, ".-", color=_canvas.LOW, markersize=4)
    ax.axvline(float(choice), color=_canvas.HIGH, linestyle="--", label=f"Chosen: {choice:.3g}")
    ax.set_xscale("log" if tried[0] > 0 else "symlog", **_linear_part(tried))
    if 0 < 30 * scores.min() < scores.max():  # or else the minimum would look flat
        ax.set_yscale("log")
    ax.set_title(title)
    _canvas.legend(ax)
    return ax


def _linear_part(tried: np.ndarray) -> dict[str, float]:
    """A logarithmic axis would drop a lambda of zero."""
    return {} if tried[0] > 0 else {"linthresh": tried[1]}


def _profile(tried: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in order, each with its lowest finite score."""
    usable = np.isfinite(scores) & np.isfinite(tried)
    order = np.argsort(scores[usable])
    values, first = np.unique(tried[usable][order], return_index=True)
    return values, scores[usable][order][first]


def _of_curve(fit: GLMFit, which: Any) -> tuple[Any, Any, float, str]:
    names = list(fit.lam)
    name = checks.option(names[0] if which is None else which, "which", names)
    ordered = [term.name for term in fit._terms if term.name in names]
    tried = np.asarray(fit.path.lams).reshape(-1, len(names))[:, ordered.index(name)]
    title = f"{name}, as the other lambdas move too" * (len(names) > 1)
    return tried, fit.path.scores, float(fit.lam[name]), title


def _of_position(fit: Any, which: Any) -> tuple[Any, Any, float, str]:
    if isinstance(fit, LocalPolynomialFit):
        choices = np.ravel(np.asarray(fit.bandwidth if fit.span is None else fit.span))
    else:
        choices = np.ravel(fit.lam)
    listed = isinstance(fit.path, tuple)
    noun = "variable" if listed else "component" if isinstance(fit, FPCAFit) else "curve"
    if len(choices) == 1 and which not in (None, 0):
        raise ValueError(f"the fit made only one search, so leave out which={which!r}")
    i = _reading.position(0 if which is None else which, noun, len(choices))
    path = fit.path[i] if listed else fit.path
    tried, scores = np.broadcast_arrays(np.atleast_2d(path.lams), np.atleast_2d(path.scores))
    row = 0 if listed else i
    title = f"{noun.capitalize()} {i + (noun == 'component')}" * (len(choices) > 1)
    return tried[row], scores[row], float(choices[i]), title
