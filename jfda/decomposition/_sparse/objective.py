"""The penalised likelihood, and the equation that chooses lambda.

The coordinates make the penalty diagonal, and the objective is

    -log-likelihood + lambda / (2v) sum_k roughness_k |row k of [m, F]|^2.

Read as a prior, the penalty gives a marginal likelihood. In its Laplace approximation, take the
information about row k to be (B'B)_kk zz' / v, from the mean of B'B and the sum of zz'. A column
that is shrunk to zero then counts for nothing. Holding that information fixed, as Fellner and
Schall's update does, lambda is stationary where the penalty over v equals the degrees of freedom
of the penalised rows.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfda._core.algebra.eigen import leading_eigh
from jfda._core.runtime.precision import epsilon, ratio
from jfda._core.runtime.pytree import Pytree, static
from jfda.decomposition._sparse.likelihood import CurveStatistics, FirstOrder, pack, unpack

#: The least noise variance, and the same in roundings. Below either, rounding swamps the Hessian.
_LEAST_NOISE, _LEAST_NOISE_ROUNDINGS = 1e-8, 100
#: Limits on lambda times roughness. Its square stays within float32, and so does a ratio to it.
_MOST_PENALTY, _LEAST_PENALTY = 1e18, 1e-20
#: These keep the logs of df and of the penalty finite. Where both vanish, lambda rises.
_LEAST_DF, _LEAST_PENALTY_SUM = 1e-12, 1e-14
#: An eigenvalue within this many roundings of the largest is zero.
_RANK_ROUNDINGS = 10


class SparseProblem(Pytree):
    """Curves scaled to a mean square of 1, and their penalty."""

    data: CurveStatistics
    roughness: Float[Array, " K"]
    #: The diagonal of the mean of B'B.
    coverage: Float[Array, " K"]
    #: The range of log lambda.
    bounds: Float[Array, " 2"]
    center: Bool[Array, ""]
    rank: int = static()

    @property
    def least_log_noise(self) -> float:
        return float(np.log(max(_LEAST_NOISE_ROUNDINGS * epsilon(self.roughness), _LEAST_NOISE)))

    @property
    def penalised(self) -> Bool[Array, "K 1"]:
        return (self.roughness > 0)[:, None]

    def columns(self, x: Array) -> Float[Array, "K r+1"]:
        """[m, F]."""
        return unpack(x, len(self.roughness))[0]

    def free(self, x: Array, gradient: Array) -> Array:
        """Which parameters may move: not m without centring, nor a v that presses on its bound."""
        columns = jnp.ones_like(self.columns(x), bool).at[:, 0].set(self.center)
        return pack(columns, (x[-1] > self.least_log_noise) | (gradient[-1] < 0))

    def prior_precision(self, x: Array, lam: Array) -> Array:
        """The diagonal of lambda P / v, for each parameter."""
        rows = self._row_penalty(lam) * jnp.exp(-x[-1])
        return pack(jnp.repeat(rows, self.rank + 1), 0)

    def penalty(self, x: Array, lam: Array) -> Array:
        """lambda x'Px / v, kept above zero."""
        return self.prior_precision(x, lam) @ x**2 + _LEAST_PENALTY_SUM

    def value(self, x: Array, lam: Array, at: FirstOrder) -> Array:
        return at.value + (self.prior_precision(x, lam) * x) @ x / 2

    def gradient(self, x: Array, lam: Array, at: FirstOrder) -> Array:
        by_columns = self.prior_precision(x, lam) * x
        by_log_noise = -by_columns @ x / 2
        return at.gradient + by_columns.at[-1].set(by_log_noise)

    def information(self, at: FirstOrder) -> Float[Array, "K r+1"]:
        """v times the information about each row, along the axes of the sum of zz'."""
        used = jnp.ones_like(at.moments[0]).at[0].set(self.center)
        sizes = leading_eigh(at.moments * used * used[:, None])[0]
        real = sizes > _RANK_ROUNDINGS * epsilon(sizes) * sizes[0]
        return self.coverage[:, None] * jnp.where(real, sizes, 0)

    def shrinkage(self, lam: Array, at: FirstOrder) -> Float[Array, "K r+1"]:
        """The share of each coefficient that the penalty leaves. Their sum is the df."""
        information = self.information(at)
        return ratio(information, information + self._row_penalty(lam)[:, None])

    def fellner_schall(self, x: Array, lam: Array, at: FirstOrder) -> Array:
        """log(df / penalty): zero at the chosen lambda, and positive where it should rise."""
        df = jnp.sum(self.shrinkage(lam, at) * self.penalised)
        return jnp.log(df + _LEAST_DF) - jnp.log(self.penalty(x, lam))

    def marginal_deviance(self, x: Array, lam: Array, at: FirstOrder) -> Array:
        """Minus twice the approximate log marginal likelihood, up to a constant."""
        prior = jnp.maximum(lam * self.roughness, _LEAST_PENALTY)[:, None]
        log_determinant = jnp.sum(jnp.log1p(self.information(at) / prior) * self.penalised)
        return 2 * self.value(x, lam, at) + log_determinant

    def _row_penalty(self, lam: Array) -> Float[Array, " K"]:
        return jnp.minimum(lam * self.roughness, _MOST_PENALTY)
