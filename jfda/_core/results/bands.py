"""Confidence bands for an estimate whose error is Gaussian."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.inputs import checks
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import is_traced, namespace, ratio, safe_sqrt, to_dtype

#: This many draws hold a simultaneous band's level to about half a percent.
DRAWS = 2000
#: Loadings with more columns than this, and than rows, are worth a QR to need fewer normals.
_MOST_COLUMNS = 512
#: A band that divides by a noisy error crosses it more often than one time's t would suggest. This
#: share of the degrees of freedom holds a simultaneous band's level down to groups of five.
_WHOLE_DF_SHARE = 0.85


def read_level(level: Any) -> Any:
    """A confidence level, strictly between 0 and 1."""
    if not is_traced(level) and not 0 < checks.numeric(level, "level") < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}")
    return level if is_traced(level) else float(level)


def band(
    estimate: Float[Array, "... T"], loadings: Float[Array, "... T r"], level: Any, whole: bool
) -> tuple[Array, Array]:
    """The lower and upper limits, when the error is `loadings` times standard normals."""
    half = half_width(loadings, read_level(level), bool(whole))
    return estimate - half, estimate + half


def spread(loadings: Float[Array, "... T r"], level: Any, whole: bool) -> Float[Array, "... T"]:
    """Standard errors, or with a `level` the half-widths of a band."""
    return stderr(loadings) if level is None else half_width(loadings, level, whole)


@kernel("whole")
def half_width(loadings: Float[Array, "... T r"], level: Any, whole: bool) -> Float[Array, "... T"]:
    """A multiple of the standard error that covers each time, or the `whole` of them at once.

    The second is a quantile of the largest standardised error over fixed draws, so that the same
    fit always gives the same band.
    """
    error = stderr(loadings)
    pointwise = jax.scipy.special.ndtri(jnp.asarray(0.5 + level / 2, error.dtype))
    if not whole or loadings.ndim == 1:
        return pointwise * error

    def multiple(unit: Array) -> Array:
        if unit.shape[1] > max(len(unit), _MOST_COLUMNS):
            unit = linalg.qr_triangle(jax.lax.stop_gradient(unit).T).T
        draws = to_dtype(_draws(unit.shape[1]), unit.dtype)
        return jnp.quantile(abs(unit @ draws).max(axis=0), jnp.asarray(level, error.dtype))

    units = ratio(loadings, error[..., None]).reshape(-1, *loadings.shape[-2:])
    multiples = jax.lax.map(multiple, units).reshape(*error.shape[:-1], 1)
    return jnp.maximum(multiples, pointwise) * error


def effective_df(
    weights: Float[Array, "... n"], spreads: Float[Array, " n"], residual_share: Array, whole: bool
) -> Float[Array, "..."]:
    """Satterthwaite's degrees of freedom, for a weighted sum of n units with their own spreads.

    Each spread is itself a noisy estimate, so only its root counts. `residual_share` is the share
    of the units that fitting leaves.
    """
    sizes = weights * safe_sqrt(spreads)
    count = ratio(1, jnp.sum(ratio(sizes, stderr(sizes)[..., None]) ** 4, axis=-1))
    return jnp.maximum((_WHOLE_DF_SHARE if whole else 1) * residual_share * count, 1)


def student_half_width(
    loadings: Float[Array, "... T r"], df: Any, level: Any, whole: bool
) -> Float[Array, "... T"]:
    """As `half_width`, when the loadings were estimated on `df`, which may vary with time."""
    error = stderr(loadings)
    return error * student(ratio(half_width(loadings, level, whole), error), df)


@kernel(brief=True)
def student(z: Array, df: Any) -> Array:
    """The quantile of Student's t that matches a normal one, by Fisher's series in 1 / df."""
    series = (
        ([1, 1], 4),
        ([5, 16, 3], 96),
        ([3, 19, 17, -15], 384),
        ([79, 776, 1482, -1920, -945], 92160),
    )
    total = jnp.zeros_like(z)
    for weights, divisor in reversed(series):
        total = (total + jnp.polyval(jnp.array(weights, z.dtype), z**2) / divisor) / df
    return z * (1 + total)


def stderr(loadings: Float[Array, "... r"]) -> Float[Array, "..."]:
    """Each row's length, without squaring numbers that float32 cannot square."""
    size = jax.lax.stop_gradient(abs(loadings).max(axis=-1, keepdims=True))
    return size[..., 0] * safe_sqrt(jnp.sum(ratio(loadings, size) ** 2, axis=-1))


@kernel()
def compressed(rows: Float[Array, "... n K"], defined: Array) -> Float[Array, "... r K"]:
    """At most K rows with the same cross-product; NaN where that is not `defined`.

    Holding Q constant leaves that product's derivative exact, whatever the rank.
    """
    if rows.shape[-2] > rows.shape[-1]:
        unit = ratio(rows, abs(rows).max(axis=(-2, -1), keepdims=True))
        rows = linalg.qr(jax.lax.stop_gradient(unit))[0].mT @ rows
    return jnp.where(defined[..., None, None], rows, jnp.nan)


@functools.lru_cache(maxsize=4)
def _draws(rank: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((rank, DRAWS))


def holding(estimate: Array, centre: Array, half: Array) -> tuple[Array, Array]:
    """The band about a rougher fit's `centre`, widened where it would not hold the estimate."""
    xp = namespace(estimate, centre, half)
    return xp.minimum(centre - half, estimate), xp.maximum(centre + half, estimate)
