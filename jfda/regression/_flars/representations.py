"""Three ways to write the integral of x(t) beta(t), in coordinates where the penalty is a norm.

With time mapped to [0, 1], the penalty is the integral of beta''^2 + ridge beta^2. Each way gives
functions that are orthonormal under it, so a smoothness penalty is a plain ridge from here on.
"""

from typing import Any, Literal, get_args

import numpy as np
from jaxtyping import Array, Float

from jfda._core.inputs import checks
from jfda._core.inputs.sample import Sample
from jfda._core.runtime.cache import remembered
from jfda._core.runtime.precision import HostArray, is_traced, namespace
from jfda._core.runtime.pytree import Pytree, freeze, static
from jfda.basis import Basis, BSplineBasis, Derivative, LegendreBasis
from jfda.basis._internal import b_splines, distinct_times, l2_spectrum, trapezoid
from jfda.regression._terms.functional import COARSE_POINTS, FINE_POINTS, averages, even_times

Representation = Literal["grid", "quadrature", "basis"]
REPRESENTATIONS = get_args(Representation)
#: How many B-splines or quadrature nodes there are by default.
SIZE = 18
#: A grid has a coefficient for each time, and the cost grows with the cube of their number.
MOST_GRID_POINTS = 500
#: An enlarged basis penalises no function more than about the sixth cosine. Narrow peaks then cost
#: what ridge regression charges, while smooth coefficients stay cheaper.
_ROUGHEST = (6 * np.pi) ** 4


class CurveCoordinates(Pytree):
    """Coefficient curves are `transform @ theta`, and their columns are `x @ functionals`."""

    basis: Basis
    transform: Float[Array, "n_basis K"]
    functionals: Float[Array, "p K"]
    #: The times, frozen, on which curves are integrated.
    t: Any
    #: "grid" if the curves came on those times, and otherwise "own".
    form: str = static()


def default_times(domain: Any, representation: str) -> HostArray:
    """A grid for curves that came without one. It is coarse if each time gets a coefficient."""
    return even_times(domain, COARSE_POINTS if representation == "grid" else FINE_POINTS)


def coordinates(
    sample: Sample,
    used: np.ndarray | None,
    representation: str,
    basis: Any,
    ridge: Any,
    size: int = SIZE,
) -> CurveCoordinates:
    """The coordinates for curves on the times of this sample. Only those `used` have weight.

    `size` is that of the default basis.
    """
    shared, count = sample.t.ndim == 1, distinct_times(sample)
    if count < 2:
        raise ValueError(f"{sample.name} has only one time. Pass a scalar with shape (n,)")
    t = sample.t if shared else default_times(sample.domain, representation)
    if representation == "basis":
        basis = b_splines(basis, sample, 2, min(count, size - 2))
        basis, transform, functionals = _in_basis(t, used, basis, ridge, size > SIZE)
    elif is_traced(t):
        raise ValueError(f'representation="{representation}" needs concrete times. Use "basis"')
    elif representation == "quadrature":
        nodes = min(count, SIZE) if basis is None else checks.integer(basis, "basis", 2)
        basis, transform, functionals = _at_gauss_nodes(t, used, nodes, ridge)
    elif len(t) > MOST_GRID_POINTS:
        raise ValueError(
            f'representation="grid" takes up to {MOST_GRID_POINTS} times, but {sample.name} has '
            f'{len(t)}. Use "basis" or "quadrature"'
        )
    else:
        basis, transform, functionals = _on_grid(t, used, ridge)
    return CurveCoordinates(
        basis=basis,
        transform=transform,
        functionals=functionals,
        t=freeze(t),
        form="grid" if shared else "own",
    )


@remembered
def _in_basis(t: HostArray, used: Any, basis: Basis, ridge: Any, fine: bool) -> tuple[Any, ...]:
    spectrum, xp = l2_spectrum(basis, Derivative(2)._root(basis)), namespace(basis, ridge)
    eigenvalues = spectrum.roughness * xp.exp(spectrum.log_unit + 3 * xp.log(basis._length))
    eigenvalues = xp.minimum(eigenvalues, _ROUGHEST) if fine else eigenvalues
    transform = spectrum.transform / xp.sqrt(eigenvalues + ridge)
    return basis, transform, averages(t, basis, used) @ transform


@remembered
def _on_grid(t: np.ndarray, used: Any, ridge: Any) -> tuple[Any, ...]:
    used = np.ones(len(t), bool) if used is None else used
    times = np.unique([*t[used], t.min(), t.max()])
    nodes, which = (times - times[0]) / np.ptp(times), np.searchsorted(times, t[used])
    values, functionals = (
        _orthonormal(nodes, trapezoid(nodes), ridge),
        np.zeros((len(t), len(times))),
    )
    functionals[used] = trapezoid(nodes[which])[:, None] * values[which]
    return BSplineBasis(times[[0, -1]], order=2, breaks=times), values, functionals


@remembered
def _at_gauss_nodes(t: np.ndarray, used: Any, count: int, ridge: Any) -> tuple[Any, ...]:
    """x is interpolated linearly at the nodes, and beta is the polynomial through its values."""
    used, u = np.ones(len(t), bool) if used is None else used, (t - t.min()) / np.ptp(t)
    times, which, ties = np.unique(u[used], return_inverse=True, return_counts=True)
    nodes, weights = np.polynomial.legendre.leggauss(count)
    nodes, weights = (nodes + 1) / 2, weights / 2
    values, shares = _orthonormal(nodes, weights, ridge), np.zeros((len(t), count))
    place = np.interp(nodes, times, np.arange(len(times)), left=-1, right=len(times))
    shares[used] = np.maximum(1 - abs(place - which[:, None]), 0) / ties[which, None]
    basis = LegendreBasis((t.min(), t.max()), count)
    return basis, np.linalg.inv(basis._values(nodes)) @ values, shares * weights @ values


def _orthonormal(nodes: np.ndarray, weights: np.ndarray, ridge: Any) -> HostArray:
    """Values at the nodes, as columns. Curvature is twice the second divided difference."""
    slopes = np.diff(np.eye(len(nodes)), axis=0) / np.diff(nodes)[:, None]
    curvature = 2 * np.diff(slopes, axis=0) / (nodes[2:] - nodes[:-2])[:, None]
    root = np.sqrt(weights)
    _, singular, axes = np.linalg.svd(root[1:-1, None] * curvature / root)
    return axes.T / root[:, None] / (np.pad(singular, (0, 2)) ** 2 + ridge) ** 0.5
