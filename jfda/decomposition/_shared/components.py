"""The one convention for every FPCA: from a covariance to its eigenfunctions in L2.

A covariance b(s)' FF' b(t) has the d-th derivative b_d(s)' (DF)(DF)' b_d(t), in a basis b_d of
lower order whose Gram matrix U'U is never singular. Its eigenfunctions have coefficients
U^-1 v, for the eigenvectors v of (UDF)(UDF)'.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.algebra.eigen import leading_eigh
from jfda._core.inputs import checks
from jfda._core.runtime.cache import remembered
from jfda._core.runtime.precision import HostArray, constant, is_traced, like, ratio, unit
from jfda._core.runtime.pytree import Pytree
from jfda.basis import Basis
from jfda.basis._internal import Stretches, is_observed, observed_products


class Geometry(Pytree):
    """Maps between a basis's coefficients and L2 coordinates of a derivative."""

    to_l2: Float[Array, "L K"]
    from_l2: Float[Array, "L L"]
    #: Values at equal steps across the domain, from L2 coordinates.
    across: Float[Array, "steps L"]


class Components(Pytree):
    """All the eigenpairs of a covariance, largest first, in L2 coordinates."""

    values: Float[Array, " L"]
    vectors: Float[Array, "L L"]
    shares: Float[Array, " L"]


@remembered
def geometry(basis: Basis, derivative: int, stretches: Stretches = ()) -> Geometry:
    """For L2 on the domain, less any stretches without data."""
    if getattr(basis, "order", np.inf) <= derivative:
        raise ValueError(
            f"derivative {derivative} needs splines of order above {derivative}, got {basis!r}"
        )
    lower, step = basis._differentiate(derivative)
    root = linalg.cholesky(observed_products(lower, stretches)).T
    inverse = linalg.inverse(root)
    u = np.linspace(0, 1, max(257, 2 * lower.n_basis + 1))
    steps: HostArray = lower._values(u) * is_observed(u, stretches)[:, None]
    return Geometry(to_l2=root @ step, from_l2=inverse, across=steps @ inverse)


def signs(values: Float[Array, "steps k"]) -> Float[Array, " k"]:
    """Make each function positive where it first reaches half of its largest size.

    The sign at the largest size itself would be a coin toss for a mode like a sine.
    """
    xp, values = like(values), constant(values)
    first = xp.argmax(abs(values) > 0.5 * abs(values).max(axis=0), axis=0)
    return xp.where(xp.take_along_axis(values, first[None], axis=0)[0] < 0, -1, 1).astype(
        values.dtype
    )


def components(factor: Float[Array, "L r"], across: Float[Array, "steps L"]) -> Components:
    """The eigenpairs of `factor @ factor.T`, for a factor in L2 coordinates."""
    size = unit(constant(abs(factor).max()))
    values, vectors = leading_eigh((factor / size) @ (factor / size).T)
    values = like(values).maximum(values, 0)
    vectors = vectors * signs(across @ vectors)
    return Components(
        values=values * size * size, vectors=vectors, shares=ratio(values, values.sum())
    )


def read_count(n_components: Any, pve: Any, limits: dict[str, int]) -> int | None:
    """Check the request against the limits on rank, each named by its cause."""
    cause = min(limits, key=limits.__getitem__)
    if limits[cause] < 1:
        raise ValueError(f"{cause} cannot vary, so the largest possible n_components is 0")
    if n_components is None:
        if is_traced(pve) or not 0 < checks.positive(pve, "pve") <= 1:
            raise ValueError(f"pve must be a plain number above 0 and at most 1, got {pve!r}")
        return None
    wanted = checks.integer(n_components, "n_components", 1)
    if wanted > limits[cause]:
        raise ValueError(
            f"n_components is {wanted}, but with {cause} the largest possible is {limits[cause]}"
        )
    return wanted


def count_for(shares: Float[Array, " L"], pve: float, most: int) -> int:
    """The fewest components that explain `pve` of the variance; at least one."""
    if is_traced(shares):
        raise ValueError(
            "pve chooses a shape from the data, which a JAX transform cannot do. Pass n_components"
        )
    known = np.nan_to_num(np.asarray(jax.device_get(shares), np.float64))
    rounding = 8 * np.finfo(shares.dtype).eps
    return min(int(np.sum(np.cumsum(known) < (pve - rounding) * known.sum())) + 1, most)
