"""The outcome of a test, and the tail areas behind it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import betainc, gammaincc, gammaln
from jaxtyping import Array

from jfda._core.runtime.precision import epsilon

#: The beta function's rounding grows with the residual df, and Bartlett's error falls as the cube
#: of df / residual df. His form is taken once that cube is below this many epsilons.
_BARTLETT_EPSILONS = 200
#: An infinite statistic counts as this, so that its asymptote is not infinity less infinity.
_FARTHEST = 1e30


class Significance(NamedTuple):
    """The outcome of a test.

    Attributes:
        statistic: A chi-square or an F statistic.
        df: Its degrees of freedom: for F, the numerator's.
        p_value: The chance of a statistic at least as large, if there is no effect.
    """

    statistic: Array
    df: Array
    p_value: Array


def significance(drop: Array, df: Any, residual_df: Any = None) -> Significance:
    """Test a drop in deviance over the dispersion: by F if that was estimated on `residual_df`."""
    df = jnp.zeros_like(drop) + df
    statistic = drop if residual_df is None else drop / df
    return Significance(
        statistic=statistic, df=df, p_value=jnp.exp(log_tail(drop, df, residual_df))
    )


def log_tail(drop: Array, df: Array, residual_df: Any = None) -> Array:
    """The log of that test's p-value, which stays finite where the p-value underflows."""
    half = drop / 2
    if residual_df is not None:  # Bartlett's chi-square equivalent of an F statistic
        half = (residual_df + df / 2 - 1) * jnp.log1p(drop / residual_df) / 2
    tail = gammaincc(df / 2, half)
    if residual_df is not None:
        many = df + 2 < residual_df * (_BARTLETT_EPSILONS * epsilon(drop)) ** (1 / 3)
        exact = betainc(residual_df / 2, df / 2, residual_df / (residual_df + drop))
        tail = jnp.where(residual_df > 0, jnp.where(many, tail, exact), jnp.nan)
    underflows = tail < jnp.finfo(drop.dtype).tiny
    far = jnp.where(underflows, jnp.minimum(half, _FARTHEST), 1)
    asymptote = (df / 2 - 1) * jnp.log(far) - far - gammaln(df / 2)
    return jnp.where(underflows, asymptote, jnp.log(jnp.where(underflows, 1, tail)))
