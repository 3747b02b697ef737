"""How noise in the data reaches linear functionals of the smoothed curves.

With M = B'WB + lambda R, functionals L of the coefficients are the filter F = L M^-1 B'W applied
to the data. Their sampling covariance is F Sigma F', and their Bayesian one is sigma^2 L M^-1 L',
which also counts the bias that the penalty expects to cause.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.algebra.diagonalise import Spectrum, weigh
from jfda._core.algebra.eigen import leading_eigh
from jfda._core.results import bands
from jfda._core.runtime.chunks import chunk_size, in_chunks
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import ratio, safe_sqrt
from jfda._core.runtime.pytree import Pytree
from jfda.basis._internal import Placement
from jfda.smoothing._linear.systems import MOST_PENALTY, decompose
from jfda.smoothing._spline.solve_gaps import Observed


class SplineSmoother(Pytree):
    """What a fit keeps of its linear map. Curves with gaps have `observed` and a `placement`."""

    spectrum: Spectrum
    #: In the units of the spectrum.
    lam: Float[Array, "..."]
    residual_df: Float[Array, "..."]
    #: On one grid: those of its `Grid`, and the weights that the curves share.
    columns: Float[Array, "p K"] | None = None
    weights: Any = None
    placement: Placement | None = None
    observed: Observed | None = None

    @property
    def points(self) -> int:
        return self.columns.shape[-2] if self.observed is None else self.observed.mask.shape[-1]  # type: ignore[union-attr]

    def maps(self, functionals: Array, lam: Array, observed: Observed | None) -> tuple[Array, ...]:
        """For one curve and unit noise: Bayesian loadings, sampling loadings, and the filter."""
        spectrum = self.spectrum
        rotated = functionals @ spectrum.transform
        if observed is None:
            sampling = rotated * spectrum.shrinkage(lam)[0]
            precision = spectrum.seen + jnp.minimum(lam * spectrum.roughness, MOST_PENALTY)
            bayesian = ratio(rotated, safe_sqrt(precision))
            return bayesian, sampling, sampling @ weigh(self.weights, self.columns).T
        assert self.placement is not None
        weights = observed.weight(rotated.dtype)
        q, r, _ = decompose(weights, self.placement.design(observed.u), lam, spectrum)
        bayesian = linalg.solve_triangular(r.T, rotated.T, lower=True).T
        return bayesian, bayesian @ q.T, bayesian @ q.T * safe_sqrt(weights)


@kernel("kind", "whole")
def spread(
    smoother: SplineSmoother,
    functionals: Float[Array, "T K"],
    noise_variance: Array,
    error_covariance: Any,
    level: Any,
    kind: str,
    whole: bool,
) -> Float[Array, "*n T"]:
    """Standard errors, or with a `level` the half-widths of a band; one row if curves share it."""
    root = error_covariance
    if root is not None and root.ndim == 2:
        values, vectors = leading_eigh(root)
        root = vectors * safe_sqrt(values)

    def one(lam: Array, noise: Array, observed: Observed | None) -> Array:
        bayesian, sampling, filtered = smoother.maps(functionals, lam, observed)
        if root is None:
            loadings = safe_sqrt(noise) * (bayesian if kind == "bayesian" else sampling)
        else:
            loadings = filtered @ root if root.ndim == 2 else filtered * safe_sqrt(root)
        return bands.spread(loadings, level, whole)

    lam, observed = smoother.lam, smoother.observed
    if observed is None and lam.ndim == 0:
        return one(lam, noise_variance, None)
    n = len(lam if observed is None else observed.mask)
    rows = jnp.broadcast_to(lam, n), jnp.broadcast_to(noise_variance, n), observed
    count, size = functionals.shape
    cost = (count + size) * (size + smoother.points + bands.DRAWS * whole)
    return in_chunks(lambda rows: jax.vmap(one)(*rows), rows, chunk_size(cost))


@kernel()
def linear_filter(smoother: SplineSmoother, functionals: Array, curve: Any) -> Float[Array, "T p"]:
    lam = smoother.lam[curve] if smoother.lam.ndim else smoother.lam
    return smoother.maps(functionals, lam, jax.tree.map(lambda x: x[curve], smoother.observed))[2]


@kernel()
def at_own_times(
    smoother: SplineSmoother, coefficients: Array, timed: Array
) -> Float[Array, "n p"]:
    placement, observed = smoother.placement, smoother.observed
    assert placement is not None and observed is not None
    most = chunk_size(timed.shape[1] * coefficients.shape[1])
    values = in_chunks(lambda rows: placement.values(*rows), (coefficients, observed.u), most)
    return jnp.where(timed, values, jnp.nan)
