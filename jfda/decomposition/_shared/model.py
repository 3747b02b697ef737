"""One variable's Gaussian model, which scores new curves wherever they are observed.

A curve is b(t)'(m + Fx) plus white noise of variance v, with x standard normal. Given its residual
r from the mean at times with design B, and with M = (BF)'(BF) + vI, x has mean M^-1 (BF)'r and
covariance v M^-1.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.inputs.sample import Sample, read_sample
from jfda._core.runtime.chunks import chunk_size, in_chunks
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.host import product
from jfda._core.runtime.precision import epsilon, is_traced, namespace, to_dtype, unit
from jfda._core.runtime.pytree import Pytree, freeze, thaw
from jfda._core.runtime.rows import Reducer, as_input, reduce_rows
from jfda.basis import Curves
from jfda.basis._internal import Placement, place


class Model(Pytree):
    """The mean and covariance of the observed curves, and how they give scores."""

    mean: Curves
    factor: Float[Array, "K r"]
    noise_variance: Float[Array, ""]
    #: From a centred curve's coefficients to its scores.
    functionals: Float[Array, "K k"]
    #: The training times if the curves shared them, frozen.
    t: Any
    #: From a complete centred curve on those times to its scores, in place of the expectation.
    from_values: Float[Array, "p k"] | None = None

    def read(self, y: Any, t: Any, mask: Any, name: str = "y") -> Sample:
        """New curves, on the training times unless `t` is given."""
        if t is None and self.t is None:
            raise ValueError("the training curves had their own times, so pass t for the new ones")
        return read_sample(y, thaw(self.t) if t is None else t, mask, name).with_gaps()

    def score(self, sample: Sample) -> tuple[Float[Array, "n k"], Float[Array, "*n k k"]]:
        """The curves' scores, and the covariance of their errors: one matrix if they share it."""
        dtype = jax.dtypes.canonicalize_dtype(np.promote_types(sample.dtype, self.factor.dtype))
        # The basis stays out of the kernels, since its domain would be part of their signature.
        mean, *rest = self.mean.coefficients, self.factor, self.noise_variance, self.functionals
        sample = self._without_unused_gaps(sample)
        if sample.mask is not None:
            sample.require_points()
            placement, u = place(self.mean.basis, sample.t, dtype)
            return _with_gaps(as_input(sample.y, dtype), sample.mask, u, placement, mean, *rest)
        design = to_dtype(self.mean.basis._matrix(sample.t), dtype)
        weights, covariance = _on_grid(design, *rest)
        if self.from_values is not None and self._trained_on(sample.t):
            weights = self.from_values
        reducer = Reducer(centred_map, (product(mean, design), weights))
        return reduce_rows(reducer, sample.y, dtype)[0], covariance

    def _without_unused_gaps(self, sample: Sample) -> Sample:
        """Gaps at the times that training never saw do not keep `from_values` from applying."""
        if (
            sample.mask is None
            or self.from_values is None
            or is_traced(sample.mask, self.from_values)
        ):
            return sample
        keep = sample.shared_columns()
        if (
            keep is None
            or not self._trained_on(sample.t)
            or np.asarray(self.from_values)[~keep].any()
        ):
            return sample
        y = namespace(sample.y).where(keep, sample.y, 0)
        return dataclasses.replace(sample, y=y, mask=None)

    def _trained_on(self, t: Any) -> bool:
        if t is self.t or self.t is None or is_traced(t, self.t):
            return t is self.t
        return bool(freeze(t) == freeze(thaw(self.t)))


def _posterior(gram: Float[Array, "r r"], noise: Array, loadings: Array) -> tuple[Array, Array]:
    """The map from (BF)'r to the scores, and their covariance."""
    diagonal = jnp.diagonal(gram)
    # Without noise the matrix needs just enough to factorise.
    floor = noise + 16 * epsilon(gram) * diagonal + epsilon(gram) ** 2 * diagonal.max()
    solved = linalg.solve(gram + jnp.diag(unit(floor)), loadings)
    return solved, noise * loadings.T @ solved


@kernel()
def _on_grid(design: Array, factor: Array, noise: Array, functionals: Array) -> tuple[Array, Array]:
    modes = design @ factor
    solved, covariance = _posterior(modes.T @ modes, noise, factor.T @ functionals)
    return modes @ solved, covariance


@kernel()
def centred_map(y: Array, _: Any, mean: Array, weights: Array) -> tuple[Array, None]:
    return (y - mean) @ weights, None


@kernel()
def _with_gaps(
    y: Array,
    mask: Array,
    u: Any,
    placement: Placement,
    mean: Array,
    factor: Array,
    noise: Array,
    functionals: Array,
) -> tuple[Array, Array]:
    loadings = factor.T @ functionals

    def one(y: Array, mask: Array, u: Any) -> tuple[Array, Array]:
        design = placement.design(u)
        modes = mask[:, None] * (design @ factor)
        solved, covariance = _posterior(modes.T @ modes, noise, loadings)
        scores = jnp.where(mask, y - design @ mean, 0) @ modes @ solved
        return jnp.where(mask.any(), scores, jnp.nan), covariance

    (size, rank), p = factor.shape, y.shape[1]
    most = chunk_size((p + rank) * (rank if u is None else size + rank))
    return in_chunks(lambda rows: jax.vmap(one)(*rows), (y, mask, u), most)
