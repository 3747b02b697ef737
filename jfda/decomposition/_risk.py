"""An unbiased estimate of the error of a smoothed covariance.

The debiased covariance C is the sample's noise-free covariance plus errors of variance V. Scaling
its entries by M = hh' gives the expected squared error sum (1 - M)^2 (C^2 - V) + M^2 V. GCV, in
contrast, suits one curve, and oversmooths an average over n of them.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jfda._core.diagonalise import Spectrum


def risk(
    spectrum: Spectrum,
    lam: Array,
    covariance: Float[Array, "K K"],
    noise: Array,
    n: Array,
    to_l2: Float[Array, "L K"],
) -> Array:
    """The risk, with each coordinate weighted by its squared norm in the target's L2."""
    kept, removed = spectrum.shrinkage(lam)
    signal = covariance - noise * jnp.diag(spectrum.seen)
    d = jnp.maximum(jnp.diagonal(signal), 0)
    variance = (noise * (d + d[:, None]) + noise**2) * (1 + jnp.eye(len(d), dtype=d.dtype)) / n
    lost = removed + kept * removed[:, None]  # 1 - hh', without cancellation
    terms = lost**2 * (signal**2 - variance) + jnp.outer(kept, kept) ** 2 * variance
    weights = jnp.sum(to_l2**2, axis=0) * spectrum.seen
    return weights @ terms @ weights
