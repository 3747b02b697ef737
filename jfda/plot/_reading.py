"""Checks on what a plot is asked to draw."""

from typing import Any

import numpy as np

from jfda._core.inputs import checks
from jfda._core.inputs.sample import read_sample
from jfda._core.results.summary import count
from jfda._core.runtime.precision import is_traced
from jfda.basis import Curves
from jfda.decomposition import FPCAFit, FPCALevel
from jfda.decomposition._joint.result import JointFPCAFit

_OF_LEVELS = "scree", "modes", "scores", "covariance"


def require_kind(fit: Any, kinds: Any, plot: str, wanted: str) -> None:
    """Refuse anything but one concrete result of the right kind."""
    if not isinstance(fit, kinds):
        raise TypeError(f"plot.{plot} draws {wanted}, but got {type(fit).__name__}")
    if is_traced(fit):
        raise TypeError(f"plot.{plot} needs numbers. Return the fit from the JAX transform first")
    if np.ndim(getattr(fit, "status", 0)):
        raise ValueError(
            f"plot.{plot} draws one fit, but this is a batch of shape {fit.status.shape}. "
            "Take one with jax.tree.map(lambda x: x[0], fit)"
        )


def require_fpca(fit: Any, plot: str) -> None:
    kinds = (FPCAFit, FPCALevel) if plot in _OF_LEVELS else FPCAFit
    wanted = "the result of an FPCA, such as jfda.fpca(y, t)"
    levels = ", or .between or .within of a multilevel one" * (plot in _OF_LEVELS)
    require_kind(fit, kinds, plot, wanted + levels)


def position(value: Any, name: str, size: int) -> int:
    """An index, counted from 0, among `size` things that are called `name`."""
    index = checks.integer(value, name)
    if index >= size:
        raise ValueError(
            f"{name} {index} is out of range: the fit has {count(size, name)}, counted from 0"
        )
    return index


def pair(values: Any, name: str, size: int) -> tuple[int, int]:
    if np.shape(values) != (2,):
        raise ValueError(f"{name}s must be two indices, such as (0, 1); got {values!r}")
    return position(values[0], name, size), position(values[1], name, size)


def of_variable(fit: FPCAFit, value: Any, variable: Any) -> Any:
    """One variable's part of something that an FPCA holds for each."""
    parts = fit._each(value)
    return parts[position(variable, "variable", len(parts))]


def scores_of(fit: FPCAFit) -> np.ndarray:
    """The scores, with a row for each curve."""
    if not fit.scores.size:
        raise ValueError("this fit kept no scores. Plot fit.with_curves(y) instead")
    return np.asarray(fit.scores).reshape(-1, fit.n_components)


def is_of_derivatives(fit: FPCAFit) -> bool:
    """Whether the fit's functions are derivatives of the observed curves."""
    if isinstance(fit, JointFPCAFit):  # its model holds the same mean in a larger basis
        return False
    shown, observed = fit._each(fit.mean)[0], fit._models[0].mean
    same = shown.basis == observed.basis
    return not (same and np.array_equal(shown.coefficients, observed.coefficients, equal_nan=True))


def value_label(fit: Any) -> str:
    return "Derivative" if isinstance(fit, FPCAFit) and is_of_derivatives(fit) else "Value"


def component_label(fit: FPCAFit, component: int) -> str:
    return f"Component {component + 1} ({float(fit.explained_variance_ratio[component]):.1%})"


def rows(curves: Curves) -> Curves:
    """Curves of any shape as one list of them."""
    return Curves(curves.basis, curves.coefficients.reshape(-1, curves.basis.n_basis))


def chosen(index: Any, n: int) -> np.ndarray:
    """The positions among n curves that a NumPy index selects; all of them for None."""
    try:
        found = np.arange(n)[slice(None) if index is None else index].reshape(-1)
    except IndexError as error:
        raise IndexError(f"index must select among {count(n, 'curve')}: {error}") from None
    if not found.size:
        raise ValueError("index selects no curve")
    return found


def observations(
    y: Any, t: Any, at: np.ndarray, n: int | None, which: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Each observed point's row, time and value. If `n` is given, only the rows `which` of n."""
    if y is None:
        if t is not None:
            raise ValueError("t gives the times of y, so pass y too. The fit has times of its own")
        return None
    sample = read_sample(y, t).with_gaps()
    values = np.asarray(sample.y, float)
    times = np.broadcast_to(sample.t, values.shape)
    tolerance = 1e-5 * (at[-1] - at[0])
    unit = t is None and np.array_equal(sample.domain, (0, 1))  # a frame brings its own times
    if unit and max(abs(at[0]), abs(at[-1] - 1)) > tolerance:
        raise ValueError(f"the curves span {at[0]:g} to {at[-1]:g}, so pass t, the times of y")
    if n is not None and n > 1:
        if len(values) != n:
            raise ValueError(
                f"y has {count(len(values), 'row')}, but there are {n:,} curves. Pass all of y, "
                "and choose among the curves by position"
            )
        values, times = values[which], times[which]
    seen = np.isfinite(values) & np.isfinite(times)
    return np.nonzero(seen)[0], times[seen], values[seen]
