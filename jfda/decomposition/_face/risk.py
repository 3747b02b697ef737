"""Estimates of the error of a smoothed covariance.

The debiased covariance C is the sample's noise-free covariance plus errors of variance V. Scaling
its entries by M = hh' gives the expected squared error sum (1 - M)^2 S + M^2 V, where S = C^2 - V
is unbiased for the squared signal. GCV, in contrast, suits one curve, and oversmooths an average
over n of them.

For a derivative, each coordinate is weighted by its derivative's squared norm. That puts most of
the weight where S is pure noise, so S is first shrunk by the M that is best without the weights.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jfda._core.algebra.diagonalise import Spectrum
from jfda._core.optimise.search import Criterion, minimise

#: The pilot only weights the final search, so a coarser grid serves.
_PILOT_POINTS, _PILOT_STEPS = 32, 8


def debiased(
    covariance: Float[Array, "K K"], noise: Array, seen: Array, n: Array
) -> tuple[Float[Array, "K K"], Float[Array, "K K"]]:
    """C, and the variance V that the noise gives each of its entries."""
    signal = covariance - noise * jnp.diag(seen)
    d = jnp.maximum(jnp.diagonal(signal), 0)
    return signal, (noise * (d + d[:, None]) + noise**2) * (1 + jnp.eye(len(d), dtype=d.dtype)) / n


def risk(
    spectrum: Spectrum,
    covariance: Float[Array, "K K"],
    noise: Array,
    n: Array,
    to_derivative: Float[Array, "L K"] | None,
) -> tuple[Criterion, Array | None]:
    """The risk as a function of lambda: of the curves' covariance, or of their derivative's.

    The second depends on its pilot, so it cannot compare penalties. The pilot's own risk can, and
    comes with it.
    """
    signal, variance = debiased(covariance, noise, spectrum.seen, n)
    squares = signal**2 - variance

    def weighted(weights: Any, squares: Array) -> Criterion:
        bias, spread = (weights * weights[:, None] * x for x in (squares, variance))

        def criterion(lam: Array) -> Array:
            # 1 - hh' is r + h r', with r = 1 - h, so the sum is four forms that do not cancel.
            kept, removed = spectrum.shrinkage(lam)
            lost = removed**2
            return (
                lost @ bias.sum(axis=1)
                + (2 * removed * kept) @ bias @ removed
                + kept**2 @ (bias @ lost + spread @ kept**2)
            )

        return criterion

    plain = weighted(spectrum.seen, squares)
    if to_derivative is None:
        return plain, None
    lam = minimise(plain, spectrum.bounds, points=_PILOT_POINTS, steps=_PILOT_STEPS)[0]
    pilot = spectrum.shrinkage(lam)[0]
    return weighted(_norms(spectrum, to_derivative), jnp.outer(pilot, pilot) * squares), plain(lam)


def curve_risk(
    spectrum: Spectrum, z: Array, noise: Array, pilot: Array, to_derivative: Array
) -> Criterion:
    """The same for the derivative of one curve with coordinates z, given the pilot's lambda."""
    norms, squares = _norms(spectrum, to_derivative), spectrum.shrinkage(pilot)[0] * (z**2 - noise)

    def criterion(lam: Array) -> Array:
        kept, removed = spectrum.shrinkage(lam)
        return norms @ (removed**2 * squares + kept**2 * noise)

    return criterion


def _norms(spectrum: Spectrum, to_derivative: Array) -> Array:
    return jnp.sum((to_derivative @ spectrum.transform) ** 2, axis=0) * spectrum.seen
