"""From estimates at each time to smooth coefficient curves, their errors and their tests.

An estimate comes with the influence of each independent unit on it. The products of those add up to
its covariance across time, and smoothing them as the estimate is smoothed carries that along.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.inputs.choice import Choice
from jfda._core.results import bands
from jfda._core.results.tails import Significance, significance
from jfda._core.runtime.precision import epsilon, ratio, unit
from jfda.smoothing._linear.grid import Grid

#: A lambda that estimates best flattens weak effects, so bands use one this many times smaller.
_UNDERSMOOTHING = 16
#: Bands and tests keep at least this share of the basis, and that many functions, half or more.
_KEPT_SHARE, _LEAST_KEPT = 1 / 3, 12
#: Few units understate the errors' dimension. This share of that bias is undone, since the
#: whole correction, Huynh and Feldt's, is unstable on few degrees of freedom.
_CORRECTED = 0.5
#: The risk is smooth in log lambda, and each trial costs a solve.
_SEARCH_POINTS, _SEARCH_STEPS = 16, 6


class Series(NamedTuple):
    """The estimates of c contrasts at each time."""

    estimates: Float[Array, "c p"]
    influences: Float[Array, "c units p"]
    #: The degrees of freedom of each one's error.
    df: Float[Array, "c p"]
    #: How much each counts in smoothing. It is 0 where the data do not determine the contrast.
    weights: Float[Array, "c p"]


class Smoothed(NamedTuple):
    """Coefficients in the basis: of each contrast's curve, and of those behind its band."""

    curves: Float[Array, "c K"]
    lams: Float[Array, " c"]
    df: Float[Array, " c"]
    centres: Float[Array, "c K"]
    #: Curves whose products sum to the covariance of those centres.
    errors: Float[Array, "c r K"]
    error_df: Float[Array, "c p"]
    undetermined: Bool[Array, "c p"]


def _lightest(grid: Grid) -> Array:
    """The largest lambda of a band, and that of every test. The data play no part in it."""
    roughness = grid.spectrum.roughness
    place = min(max(int(_KEPT_SHARE * len(roughness)), _LEAST_KEPT), len(roughness) - 1)
    return 1 / unit(jnp.sort(roughness)[place])


def smoothed(series: Series, grid: Grid, choice: Choice) -> Smoothed:
    """Each contrast with the lambda that minimises an unbiased estimate of its squared error."""
    columns, spectrum = grid.columns, grid.spectrum

    def one(series: Series) -> Smoothed:
        size = unit(lax.stop_gradient(abs(series.influences).max()))
        y, weighted = series.estimates / size, series.weights[:, None] * columns
        gram, right = columns.T @ weighted, y @ weighted
        errors = bands.compressed(series.influences / size @ weighted, jnp.array(True))

        def inverse(lam: Array) -> Array:
            penalty = jnp.minimum(lam * spectrum.roughness, 1 / epsilon(y) ** 2)
            scale = lax.rsqrt(1 + penalty)
            system = scale[:, None] * (gram + jnp.diag(penalty + 4 * epsilon(y))) * scale
            return scale[:, None] * linalg.inverse(system) * scale

        def risk(lam: Array) -> Array:
            solved = inverse(lam)
            residual = y - columns @ (solved @ right)
            return series.weights @ residual**2 + 2 * jnp.vdot(errors @ solved, errors)

        search: Any = {"batch": 1, "points": _SEARCH_POINTS, "steps": _SEARCH_STEPS}
        lam = choice.select(risk, spectrum.bounds, **search)[0]
        lighter = jnp.minimum(lam / _UNDERSMOOTHING, _lightest(grid))
        best, light = lax.map(inverse, jnp.stack([lam, lighter]))
        to_basis = size * spectrum.transform.T
        return Smoothed(
            curves=right @ best @ to_basis,
            lams=lam,
            df=jnp.vdot(best, gram),
            centres=right @ light @ to_basis,
            errors=errors @ light @ to_basis,
            error_df=series.df,
            undetermined=series.weights == 0,
        )

    return lax.map(one, series)


def test(series: Series, grid: Grid) -> Significance:
    """That all these contrasts are zero at every time, by Box's F for a sum of squares.

    Both its degrees of freedom are multiplied by the effective dimension of the errors.
    """
    series = lax.stop_gradient(series)
    kept = grid.columns * grid.spectrum.shrinkage(_lightest(grid))[0]
    size = unit(abs(series.influences).max(axis=(1, 2), keepdims=True))
    influences = series.weights[:, None] * series.influences / size
    variances = jnp.sum(influences**2, axis=1)
    df = ratio(variances.sum(), jnp.sum(ratio(variances, series.df)))
    estimates, errors = series.weights * series.estimates / size[:, 0] @ kept, influences @ kept
    spread = unit(jnp.sqrt(jnp.sum(errors**2, axis=(1, 2))))  # so that contrasts count alike
    estimates = estimates / spread[:, None]
    errors = jnp.moveaxis(errors / spread[:, None, None], 0, 1).reshape(errors.shape[1], -1)
    products = errors @ errors.T if len(errors) < errors.shape[1] else errors.T @ errors
    total = jnp.trace(products)
    concentration, bias = ratio(jnp.sum(products**2), total**2), _CORRECTED / jnp.maximum(df, 1)
    dimension = (1 - bias) / jnp.maximum(concentration - bias, concentration / 2)
    dimension = jnp.where(total > 0, jnp.maximum(dimension, 1), 1)
    statistic = jnp.sum(estimates**2) / total
    found = significance(statistic * dimension, dimension, dimension * df)
    possible = jnp.any(estimates != 0) & jnp.any((series.df > 0) & (series.weights > 0), 1).all()
    return found._replace(p_value=jnp.where(possible, found.p_value, 1))


def tests(series: Series, grid: Grid, widths: tuple[int, ...]) -> list[Significance]:
    """One for each run of contrasts."""
    ends = [sum(widths[:i]) for i in range(len(widths) + 1)]
    spans = map(slice, ends, ends[1:])
    return [test(jax.tree.map(lambda x, span=span: x[span], series), grid) for span in spans]
