"""Principal components: their sizes, shapes and scores, and the covariance behind them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.results.summary import count
from jfda.decomposition import FPCAFit
from jfda.plot import _canvas, _reading
from jfda.plot._canvas import HIGH, LOW, Axes

#: The colours in Matplotlib's cycle.
_COLOURS = 10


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
    ax: Axes | None = None,
) -> Axes:
    """Draw each curve as a point, at its scores on two components.

    `by` has a label or a number for each curve. Up to 10 distinct values get a colour each, and
    more numbers than that get a colour scale.
    """
    _reading.require_fpca(fit, "scores")
    first, second = _reading.pair(components, "component", fit.n_components)
    x, y = _reading.scores_of(fit)[:, [first, second]].T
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
    limit = 1 if correlation else abs(surface).max() or 1

    labels = (f"s (variable {a})", f"t (variable {b})") if fit._several else ("s", "t")
    ax = _canvas.axes(ax, *labels)
    style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "rasterized": True}
    mesh = ax.pcolormesh(times[a], times[b], surface.T, **style)
    ax.set_box_aspect(1)
    ax.figure.colorbar(mesh, ax=ax, label="Correlation" if correlation else "Covariance")
    return ax


def _one_each(value: Any, name: str, n: int) -> np.ndarray:
    found = checks.labels(value, name)
    if found.shape != (n,):
        raise ValueError(f"{name} has shape {found.shape}, but the fit has {count(n, 'curve')}")
    return found
