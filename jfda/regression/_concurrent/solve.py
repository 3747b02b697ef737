"""Least squares at each time, and each curve's influence on it (the sandwich HC2)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jfda._core.algebra.linalg import small_inverses
from jfda._core.inputs.choice import Choice
from jfda._core.results.status import first_failure, nonfinite
from jfda._core.results.tails import Significance
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import epsilon, ratio, unit
from jfda.regression._pointwise.contrasts import ALONE, is_determined, ridge
from jfda.regression._pointwise.smooth import Series, Smoothed, smoothed, tests
from jfda.smoothing._linear.grid import Grid

#: In smoothing, a time with this share of the average precision counts half.
_HALF_WEIGHT = 0.1


class ConcurrentSolution(NamedTuple):
    effects: Smoothed
    tests: list[Significance]
    status: Array


@kernel("widths")
def solve(
    columns: list[Any],
    y: Float[Array, "n p"],
    mask: Bool[Array, "n p"],
    origins: Float[Array, " d"],
    scales: Float[Array, " d"],
    basis: Float[Array, "p K"],
    grid: Grid,
    choice: Choice,
    widths: tuple[int, ...],
) -> ConcurrentSolution:
    """Each column is (n, p) or (n, 1), and is `origins` at a predictor of 0. Padding is masked."""
    values = jnp.stack([jnp.where(mask, x, 0) for x in (*columns, y)], axis=-1).swapaxes(0, 1)
    seen = mask.T.astype(y.dtype)
    counts = seen.sum(axis=1)
    means = ratio(values.sum(axis=1), counts[:, None])
    values = (values - means[:, None]) * seen[..., None]
    # Mere rounding about the mean, as where all curves start at one value, is no variation.
    sizes = jax.lax.stop_gradient(abs(values).max(axis=1))
    values = values * (sizes > 16 * epsilon(y) * abs(means))[:, None]
    size = unit(sizes.max(axis=0))
    x, y = values[..., :-1] / size[:-1], values[..., -1]

    information = x.mT @ x
    inverse = small_inverses(information + ridge(information))
    pulls = x @ inverse  # (p, n, d): each value's weight in each slope
    slopes = jnp.sum(pulls * y[..., None], axis=1)
    left = 1 - jnp.sum(pulls * x, axis=2) - ratio(seen, counts[:, None])
    residual = (y - jnp.sum(x * slopes[:, None], axis=2)) / jnp.sqrt(jnp.maximum(left, ALONE))
    enough = counts > len(columns) + 1
    determined = (is_determined(inverse, information) & enough[:, None]).T

    def series(estimates: Array, pulls: Array, determined: Array) -> Series:
        """`pulls` is (c, n, p)."""
        pulls = pulls * determined[:, None]
        squares = (
            ratio(pulls, jax.lax.stop_gradient(abs(pulls).max(axis=(1, 2), keepdims=True))) ** 2
        )
        total = squares.sum(axis=1)
        shares = ratio(squares, total[:, None])
        df = ratio(jnp.sum(shares * left.T, axis=1), jnp.sum(shares**2, axis=1))
        alone = jnp.sum(shares * (left.T < ALONE), axis=1) > ALONE
        precision = ratio(jnp.ones_like(total), total)
        return Series(
            estimates=estimates * determined,
            influences=pulls * residual.T,
            df=jnp.where(alone, 0, jnp.maximum(df, 1)),
            weights=ratio(
                precision, precision + _HALF_WEIGHT * precision.mean(axis=1, keepdims=True)
            ),
        )

    units = (size[:-1] * scales)[:, None]
    of_slopes = series(slopes.T / units, pulls.T / units[..., None], determined)
    found = smoothed(of_slopes, grid, choice)
    # The intercept is that of the smoothed slopes, so that together they predict well.
    distances, at_times = (means[:, :-1] - origins) * scales, found.curves @ basis.T
    own = ratio(seen, counts[:, None]) - jnp.sum(pulls * (distances / units.T)[:, None], axis=2)
    level = means[:, -1] - jnp.sum(distances * at_times.T, axis=1)
    of_intercept = series(level[None], own.T[None], enough[None])
    joined = jax.tree.map(
        lambda *parts: jnp.concatenate(parts), smoothed(of_intercept, grid, choice), found
    )
    status = first_failure(
        INVALID=choice.invalid(),
        NONFINITE=nonfinite(means, joined.curves),
        UNIDENTIFIED=~determined.any(axis=1).all(),
    )
    found_tests = tests(of_intercept, grid, (1,)) + tests(of_slopes, grid, widths)
    return ConcurrentSolution(effects=joined, tests=found_tests, status=status)
