"""Principal components: their sizes, shapes and scores, and the covariance behind them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.sample import read_sample
from jfda._core.results.status import warn
from jfda._core.results.summary import count
from jfda._types import CurvesLike, Times
from jfda.basis import Curves
from jfda.decomposition import FPCAFit
from jfda.plot import _canvas, _reading
from jfda.plot._canvas import HIGH, LOW, Axes
from jfda.plot._dates import time_axes

#: The colours in Matplotlib's cycle.
_COLOURS = 10
#: More eigenfunctions than this tangle on one pair of axes.
_USUAL = 4


def scree(fit: FPCAFit, *, ax: Axes | None = None) -> Axes:
    """Draw each component's share of the variance as a bar, and their running total."""
    _reading.require_fpca(fit, "scree")
    shares = 100 * np.asarray(fit.explained_variance_ratio, float)
    numbers = np.arange(1, len(shares) + 1)
    ax = _canvas.axes(ax, "Component", "Variance explained (%)")
    ax.bar(numbers, shares, width=0.7, color=LOW, label="Each")
    ax.plot(numbers, np.cumsum(shares), "o-", color=HIGH, markersize=4, label="Cumulative")
    ax.set(xlim=(0.4, len(shares) + 0.6), ylim=(0, 104))
    _canvas.count_along_x(ax)
    _canvas.legend(ax, loc="center right")
    return ax


def modes(
    fit: FPCAFit, component: int = 0, *, sd: float = 2.0, variable: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw the mean, and the curves whose score on a component is `sd` deviations either side.

    `component` and `variable` count from 0.
    """
    _reading.require_fpca(fit, "modes")
    at, mean, step = mean_and_mode(fit, component, sd, variable)
    ax = _canvas.axes(ax, "t", _reading.value_label(fit))
    ax.plot(at, mean + step, color=HIGH, label=f"+{sd:g} SD")
    ax.plot(at, mean, color="black", label="Mean")
    ax.plot(at, mean - step, "--", color=LOW, label=f"\N{MINUS SIGN}{sd:g} SD")
    ax.set_title(_reading.component_label(fit, component))
    _canvas.legend(ax)
    return ax


def eigenfunctions(
    fit: FPCAFit,
    y: CurvesLike | Sequence[CurvesLike] | None = None,
    t: Times | None = None,
    *,
    components: ArrayLike | slice | None = None,
    variable: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw eigenfunctions, and as points the raw eigenvectors of `y` if that is given.

    The raw ones are those of the covariance of the complete curves in `y`, with no smoothing, and
    get the fit's scale and signs. `components` counts from 0; the default is the first four.
    """
    _reading.require_fpca(fit, "eigenfunctions")
    functions = _reading.of_variable(fit, fit.eigenfunctions, variable)
    which = range(min(fit.n_components, _USUAL)) if components is None else components
    which = np.arange(fit.n_components)[which] if isinstance(which, slice) else np.ravel(which)
    which = [_reading.position(k, "component", fit.n_components) for k in which]
    at, raw = _canvas.grid(functions), None
    if y is not None:
        raw = _raw_eigenvectors(fit, y, t, max(which, default=0) + 1)[variable]

    ax = time_axes(ax, "Eigenfunction", y, t)
    _canvas.guide(ax, y=0)
    for k, values in zip(which, np.asarray(functions(at))[which], strict=True):
        (line,) = ax.plot(at, values, label=_reading.component_label(fit, k))
        if raw is not None:
            _canvas.dots(ax, raw[0], raw[1][k], color=line.get_color())
    _canvas.legend_above(ax)
    return ax


def _raw_eigenvectors(fit: FPCAFit, y: Any, t: Any, number: int) -> list[tuple[Any, Any]]:
    """For each variable: its times, and its part of the leading ones, orthonormal as functions."""
    if _reading.is_of_derivatives(fit):
        raise ValueError("this fit is of derivatives, which y is not. Leave out y")
    functions = fit._each(fit.eigenfunctions)
    if len(fit._each(y)) != len(functions):
        raise ValueError(f"y must be a list of the fit's {len(functions)} variables")
    samples = [
        read_sample(*pair).with_gaps() for pair in zip(fit._each(y), fit._times(t), strict=True)
    ]
    samples = [
        s.columns(s.coverage.counts > 0) if s.t.ndim == 1 and s.coverage else s for s in samples
    ]
    values = np.concatenate([np.asarray(s.y, float) for s in samples], axis=1)
    values = values[np.isfinite(values).all(axis=1)]
    if any(s.t.ndim == 2 for s in samples) or min(len(values) - 1, values.shape[1]) < number:
        raise ValueError(
            f"{count(number, 'raw eigenvector')} cannot be had from fewer than {number + 1} "
            "complete curves on one grid. Leave out y"
        )
    weights = np.ones(len(samples)) if fit.weights is None else np.asarray(fit.weights)
    cells = [w * _cells(s.t, f) for w, s, f in zip(weights, samples, functions, strict=True)]
    roots = np.sqrt(np.concatenate(cells))
    vectors = np.linalg.svd((values - values.mean(axis=0)) * roots, full_matrices=False)[2][:number]
    smooth = np.concatenate([f(s.t) for s, f in zip(samples, functions, strict=True)], axis=1)
    vectors *= np.where(np.sum(vectors * roots * smooth[:number], axis=1) < 0, -1, 1)[:, None]
    parts = np.split(vectors / roots, np.cumsum([len(s.t) for s in samples])[:-1], axis=1)
    return [(s.t, part) for s, part in zip(samples, parts, strict=True)]


def _cells(t: np.ndarray, functions: Curves) -> np.ndarray:
    """The length of the domain that each time stands for."""
    times, which, copies = np.unique(t, return_inverse=True, return_counts=True)
    start, end = functions.domain
    if functions.basis.periodic:
        start = min((times[0] + times[-1] - (end - start)) / 2, times[0])
        end = max(start + functions.basis._length, times[-1])
    return (np.diff(np.r_[start, (times[1:] + times[:-1]) / 2, end]) / copies)[which]


def mean_and_mode(
    fit: FPCAFit, component: int, sd: float, variable: int, at: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, the mean at them, and what `sd` standard deviations of a score add to it."""
    component = _reading.position(component, "component", fit.n_components)
    size = float(checks.positive(sd, "sd")) * max(float(fit.eigenvalues[component]), 0) ** 0.5
    mean = _reading.of_variable(fit, fit.mean, variable)
    functions = _reading.of_variable(fit, fit.eigenfunctions, variable)
    at = max(_canvas.grid(mean), _canvas.grid(functions), key=len) if at is None else at
    return at, np.asarray(mean(at)), size * np.asarray(functions(at))[component]


def extremes(
    fit: FPCAFit,
    component: int = 0,
    *,
    number: int = 3,
    ids: ArrayLike | None = None,
    variable: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the reconstructed curves with the `number` highest and lowest scores on a component.

    The others are grey. The legend names the extreme ones by `ids`, or else by row, from the
    most extreme inwards.
    """
    _reading.require_fpca(fit, "extremes")
    component = _reading.position(component, "component", fit.n_components)
    found, number = _reading.scores_of(fit), checks.integer(number, "number", 1)
    if 2 * number > len(found):
        raise ValueError(
            f"number={number} at each end needs {2 * number} curves, but the fit has {len(found)}"
        )
    names = np.arange(len(found)) if ids is None else _one_each(ids, "ids", len(found))
    fitted = _reading.of_variable(fit, fit.inverse_transform(found), variable)
    at, order = _canvas.grid(fitted), np.argsort(found[:, component], kind="stable")
    values = np.asarray(fitted(at))

    ax = _canvas.axes(ax, "t", _reading.value_label(fit))
    if (others := order[number:-number]).size:
        _canvas.lines(ax, at, values[others], color="0.75", linewidth=0.6)
    ends = ("Highest", order[::-1][:number], HIGH, "-"), ("Lowest", order[:number], LOW, "--")
    for word, which, colour, dashes in ends:
        listed = ", ".join(map(str, names[which[:5]])) + ", ..." * (number > 5)
        style = {"color": colour, "linestyle": dashes, "label": f"{word}: {listed}"}
        _canvas.lines(ax, at, values[which], **style)
    ax.set_title(_reading.component_label(fit, component))
    _canvas.legend(ax)
    return ax


def scores(
    fit: FPCAFit,
    components: tuple[int, int] = (0, 1),
    *,
    by: ArrayLike | None = None,
    ids: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each curve as a point, at its scores on two components.

    `by` has a label or a number for each curve. Up to 10 distinct values get a colour each, and
    more numbers than that get a colour scale. A fit does not keep its curves' names, so `by` is
    taken in order, unless it is a pandas Series and `ids` names the curves in its index.
    """
    _reading.require_fpca(fit, "scores")
    first, second = _reading.pair(components, "component", fit.n_components)
    x, y = _reading.scores_of(fit)[:, [first, second]].T
    by = _in_order_of_curves(by, ids, len(x))
    values = np.zeros(len(x)) if by is None else _one_each(by, "by", len(x))
    levels = np.unique(values)
    if len(levels) > _COLOURS and values.dtype.kind not in "iuf":
        raise ValueError(
            f"by has {len(levels)} labels, but only {_COLOURS} colours can be told apart"
        )

    ax = _canvas.axes(ax, *(_reading.component_label(fit, i) for i in (first, second)))
    _canvas.guide(ax, x=0, y=0)
    name = getattr(by, "name", None)
    if len(levels) > _COLOURS:
        ax.figure.colorbar(_canvas.dots(ax, x, y, c=values), ax=ax, label=name)
        return ax
    for i, level in enumerate(levels):
        inside, label = values == level, None if by is None else str(level)
        _canvas.dots(ax, x[inside], y[inside], color=f"C{i}", marker="o^sDv"[i % 5], label=label)
    _canvas.legend(ax, title=name)
    return ax


def _in_order_of_curves(by: Any, ids: Any, n: int) -> Any:
    """A Series' value for each of `ids`. They are compared as text, which a `Dataset`'s are."""
    if not hasattr(by, "iloc"):
        if ids is not None:
            warn("ids has no effect unless by is a pandas Series, whose index it is looked up in")
        return by
    index = by.index.tolist()
    if ids is None:
        if set(index) == set(range(n)) and index != sorted(index):
            warn(
                "by has a shuffled index, but was matched to the curves by position. Pass ids, the "
                "curves' labels in that index, or an array if the positions are right"
            )
        return by
    position = {str(label): i for i, label in enumerate(index)}
    if len(position) < len(index):
        raise ValueError("labels repeat in the index of by, so ids cannot be looked up there")
    _one_each(ids, "ids", n)
    wanted = list(map(str, ids))
    if absent := [repr(label) for label in wanted if label not in position]:
        raise ValueError(f"the index of by lacks the {checks.listing(absent, 'id')}")
    return by.iloc[[position[label] for label in wanted]]


def covariance(
    fit: FPCAFit,
    *,
    correlation: bool = False,
    variables: tuple[int, int] = (0, 0),
    ax: Axes | None = None,
) -> Axes:
    """Draw the smoothed covariance, or correlation, on a colour scale that is white at zero.

    For a multivariate FPCA, the first of `variables` runs across and the second upwards.
    """
    _reading.require_fpca(fit, "covariance")
    means = fit._each(fit.mean)
    a, b = _reading.pair(variables, "variable", len(means))
    times = [np.linspace(at[0], at[-1], 201) for at in map(_canvas.grid, means)]
    blocks = [fit._each(row) for row in fit._each(fit.covariance(fit._pack(times)))]
    surface = np.asarray(blocks[a][b], float)
    if correlation:
        spread = np.sqrt(np.outer(*(np.diagonal(blocks[i][i]).astype(float) for i in (a, b))))
        surface = surface / np.where(spread > 0, spread, np.nan)

    labels = (f"s (variable {a})", f"t (variable {b})") if fit._several else ("s", "t")
    ax = _canvas.axes(ax, *labels)
    name, limit = ("Correlation", 1) if correlation else ("Covariance", None)
    _canvas.surface(ax, times[a], times[b], surface, name, limit)
    return ax


def _one_each(value: Any, name: str, n: int) -> np.ndarray:
    found = checks.labels(value, name)
    if found.shape != (n,):
        raise ValueError(f"{name} has shape {found.shape}, but the fit has {count(n, 'curve')}")
    return found
