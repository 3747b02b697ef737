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
from jfda._core.runtime.host import anywhere, take_rows
from jfda._core.runtime.padding import by_row
from jfda._core.runtime.precision import namespace, ratio, safe_sqrt
from jfda._core.runtime.pytree import Pytree
from jfda.basis._internal import Placement
from jfda.smoothing._linear.markov import whiten_back
from jfda.smoothing._linear.systems import MOST_PENALTY, decompose
from jfda.smoothing._spline.gaps_problem import Observed

#: Rows count as no dearer than this when they are padded, since a few cost less than compiling.
_DEAREST = 2**13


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

    @property
    def shared(self) -> "SplineSmoother":
        """Without whatever may have a row for each curve."""
        return self._replace(lam=None, residual_df=None, observed=None)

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
        chain, design = observed.chain, self.placement.design(observed.u)
        q, r, _ = decompose(weights, chain, design, lam, spectrum)
        bayesian = linalg.solve_triangular(r.T, rotated.T, lower=True).T
        return bayesian, bayesian @ q.T, bayesian @ whiten_back(q, weights, chain).T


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
    lam, observed = smoother.lam, smoother.observed
    others = smoother.shared, functionals, error_covariance, level, kind, whole
    if observed is None and lam.ndim == 0:
        return _spread((lam, noise_variance, None), *others)
    if observed is not None:
        lam, noise_variance = _for_each(observed.mask, (lam, noise_variance))
    cost = _cost(smoother.points, functionals, whole)
    return by_row(_spread, (lam, noise_variance, observed), *others, cost=min(cost, _DEAREST))


@anywhere
def _for_each(rows: Any, values: Any) -> Any:
    return jax.tree.map(lambda x: namespace(x).broadcast_to(x, len(rows)), values)


def _cost(points: int, functionals: Any, whole: bool) -> int:
    """How many numbers one curve's errors take."""
    count, size = functionals.shape
    return (count + size) * (size + points + bands.DRAWS * whole)


@kernel("kind", "whole")
def _spread(
    rows: tuple[Array, Array, Observed | None],
    smoother: SplineSmoother,
    functionals: Array,
    error_covariance: Any,
    level: Any,
    kind: str,
    whole: bool,
) -> Array:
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

    lam, _, observed = rows
    if lam.ndim == 0:
        return one(*rows)
    cost = _cost(smoother._replace(observed=observed).points, functionals, whole)
    return in_chunks(lambda rows: jax.vmap(one)(*rows), rows, chunk_size(cost))


def linear_filter(smoother: SplineSmoother, functionals: Array, curve: int) -> Float[Array, "T p"]:
    lam = take_rows(smoother.lam, curve) if smoother.lam.ndim else smoother.lam
    return _filter(smoother.shared, functionals, lam, take_rows(smoother.observed, curve))


@kernel()
def _filter(smoother: SplineSmoother, functionals: Array, lam: Array, observed: Any) -> Array:
    return smoother.maps(functionals, lam, observed)[2]


def at_own_times(
    smoother: SplineSmoother, coefficients: Array, timed: Array
) -> Float[Array, "n p"]:
    assert smoother.observed is not None
    return by_row(_at_own_times, (coefficients, smoother.observed.u, timed), smoother.placement)


@kernel()
def _at_own_times(rows: tuple[Array, Array, Array], placement: Placement) -> Array:
    coefficients, u, timed = rows
    most = chunk_size(timed.shape[1] * coefficients.shape[1])
    values = in_chunks(lambda rows: placement.values(*rows), (coefficients, u), most)
    return jnp.where(timed, values, jnp.nan)
