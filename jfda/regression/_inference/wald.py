"""Residuals, Wald tests and comparisons of nested fits, as functions of an `Estimate`."""

from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.results.tails import Significance, significance
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import ratio, safe_sqrt
from jfda.regression._engine.estimate import Estimate
from jfda.regression._terms.steps import light

ResidualKind = Literal["deviance", "pearson", "response"]
RESIDUALS = ("deviance", "pearson", "response")

#: Rows that agree to this share of their size are the same data, even in float32.
_SAME_ROWS = 1e-5
#: A smaller difference in degrees of freedom may be float32's rounding.
_SAME_DF = 1e-3


def residual_df(found: Estimate) -> Array | None:
    """The degrees of freedom of the dispersion, or None if it is known."""
    return _rows_less(found.problem.weights, found.df) if found.problem.family.dispersed else None


@light
def _rows_less(weights: Array, df: Array) -> Array:
    return (weights > 0).sum().astype(df.dtype) - df


@kernel("kind")
def residuals(found: Estimate, kind: str) -> Float[Array, " n"]:
    """Each row's residual. All but the "response" kind carry the root of its weight."""
    problem, eta = found.problem, found.solved.eta
    family, y = problem.family, problem.y
    raw, variance = family.residual_and_variance(y, eta)
    if kind == "response":
        return found.unit * raw
    if kind == "pearson":
        scaled = raw / jnp.sqrt(variance)
    else:
        scaled = jnp.sign(raw) * safe_sqrt(family.deviance(y, eta))
    return found.unit * safe_sqrt(problem.weights) * scaled


@kernel()
def explained_share(deviance: Array, null_deviance: Array) -> Array:
    """The share of the null deviance that the fit removes."""
    return ratio(null_deviance - deviance, null_deviance)


@kernel()
def wald(
    value: Float[Array, "*k"], loadings: Float[Array, "*k d"], residual_df: Array | None
) -> Significance:
    """Test that estimates are all zero, when their errors are `loadings` times standard normals."""
    value, loadings = value.reshape(-1), loadings.reshape(value.size, -1)
    size = abs(loadings).max(axis=1)
    root = linalg.qr_triangle(loadings.T / size)
    standard = linalg.solve_triangular(root.T, value / size, lower=True)
    return significance(standard @ standard, len(value), residual_df)


@kernel()
def same_rows(first: Estimate, second: Estimate) -> Bool[Array, ""]:
    """Whether two fits have one response, and the same weights and offset."""

    def rows(found: Estimate) -> Array:
        problem = found.problem
        return jnp.stack([found.y, found.unit * problem.y, problem.weights, problem.offset])

    ours, theirs = rows(first), rows(second)
    return jnp.all(abs(ours - theirs) <= _SAME_ROWS * abs(ours).max(axis=1, keepdims=True))


@kernel()
def nested(larger: Estimate, smaller: Estimate) -> Significance:
    """The drop in deviance, by chi-square or partial F. NaN if the fits cannot be compared."""
    extra = larger.df - smaller.df
    gain = jnp.maximum(smaller.deviance - larger.deviance, 0)
    drop = gain / jnp.maximum(larger.dispersion, jnp.finfo(gain.dtype).tiny)
    drop = jnp.where(same_rows(larger, smaller) & adds_df(larger.df, smaller.df), drop, jnp.nan)
    return significance(drop, extra, residual_df(larger))


def adds_df(larger: Array, smaller: Array) -> Bool[Array, ""]:
    """Whether the first fit has more degrees of freedom, by more than rounding."""
    return larger - smaller > _SAME_DF
