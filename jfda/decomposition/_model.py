"""One variable's Gaussian model, which scores new curves wherever they are observed.

A curve is b(t)'(m + Fx) plus white noise, with x standard normal. Given its residual r from the
mean at times with design B, x has precision I + (BF)'(BF) / v and mean (BF)'r / v times the
inverse of that.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core import checks, linalg
from jfda._core.precision import epsilon, is_traced, kernel, product, to_dtype
from jfda._core.pytree import Pytree, freeze, static, thaw
from jfda._core.rows import Reducer, reduce_rows
from jfda._core.sample import Sample, read_sample
from jfda.basis import Curves


class Model(Pytree):
    """The mean and covariance of the observed curves, and how they give scores."""

    mean: Curves
    factor: Float[Array, "K r"]
    noise_variance: Float[Array, ""]
    #: From a centred curve's coefficients to its scores.
    functionals: Float[Array, "K k"]
    #: The training times, and the map to scores from a complete centred curve on them.
    t: Any
    from_values: Float[Array, "p k"] | None
    derivative: int = static()

    def covariance(self, s: Any, t: Any) -> Array:
        left, right = (self.modes()(x, self.derivative) for x in (s, t))
        return product(jnp.moveaxis(left, 0, -1), jnp.moveaxis(right, 0, -1))

    def modes(self) -> Curves:
        return Curves(self.mean.basis, self.factor.T)

    def read(self, y: Any, t: Any, mask: Any, name: str = "y") -> Sample:
        """New curves, on the training times unless `t` is given."""
        sample = read_sample(y, thaw(self.t) if t is None else t, mask, name)
        return sample if is_traced(sample.y) else sample.with_gaps()

    def score(self, sample: Sample) -> Float[Array, "n k"]:
        if sample.mask is not None:
            where = "" if is_traced(sample.mask) else checks.position(~sample.mask)
            raise ValueError(f"{sample.name}{where} is a gap, and gaps are not supported")
        dtype = np.promote_types(sample.dtype, self.factor.dtype)
        design = to_dtype(self.mean.basis._matrix(sample.t), dtype)
        weights = self.from_values
        trained = sample.t is self.t or (
            not is_traced(sample.t, self.t) and freeze(sample.t) == freeze(thaw(self.t))
        )
        if weights is None or not trained:
            weights = _weights(design, self.factor, self.noise_variance, self.functionals)
        mean = product(self.mean.coefficients, design)
        return reduce_rows(Reducer(_apply, (mean, weights)), sample.y, dtype)[0]


def regularised(gram: Float[Array, "... r r"], noise: Array) -> Float[Array, "... r r"]:
    """`gram + noise I`, raised just enough to factorise when there is no noise."""
    diagonal = jnp.diagonal(gram, axis1=-2, axis2=-1)
    floor = noise + 16 * epsilon(gram) * diagonal
    floor = floor + epsilon(gram) ** 2 * diagonal.max(axis=-1, keepdims=True)
    return gram + jnp.where(floor > 0, floor, 1)[..., None] * jnp.eye(gram.shape[-1], dtype=bool)


@kernel()
def _weights(design: Array, factor: Array, noise: Array, functionals: Array) -> Array:
    modes = design @ factor
    return modes @ linalg.solve(regularised(modes.T @ modes, noise), factor.T @ functionals)


@kernel()
def _apply(y: Array, _: Any, mean: Array, weights: Array) -> tuple[Array, None]:
    return (y - mean) @ weights, None
