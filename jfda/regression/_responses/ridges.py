"""Penalised regression of complete curves, with lambdas chosen by deleting whole curves.

In coordinates that make the penalty along t diagonal, the Kronecker system falls apart. Each
coordinate k of the centred response is a ridge regression of its own, on the same centred design:

    (X'X / n + S_k) theta_k = X'z_k / n        S_k = lam_s diag(r_s) + lam_t r_k C

where C is a scalar's or a category's covariance, and the identity for a curve. Deleting a curve
deletes one row from each regression, so its error is residual / (1 - leverage) in each.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.algebra.diagonalise import Spectrum
from jfda._core.inputs.choice import Choice
from jfda._core.optimise.many import Lambdas, coordinate_scan, select_many
from jfda._core.results.bands import compressed
from jfda._core.runtime.precision import epsilon, safe_sqrt

#: Lambda times a roughness is cut off here, so that float32 can still square its root's sums.
_MOST_PENALTY = 1e18
#: A unit column shorter than this power of epsilon is rounding.
_NEGLIGIBLE = 0.6
#: Along s, the search runs from where the roughest column loses this share to where the smoothest
#: keeps that one.
_LEAST_SHRINKAGE, _MOST_SHRINKAGE = 1e-8, 1e4
#: A curve's columns share a variance of 1, so most need a log lambda along t this much lower.
_LOWER_FOR_CURVES = 10


class Design(NamedTuple):
    """Each term's centred columns. Rows of zeros may follow the curves' own."""

    #: The mean's column: 1 in a curve's row.
    ones: Float[Any, " n"]
    blocks: list[Array]
    #: Along s, for a curve's block, and None for any other.
    roughness: list[Any]

    @property
    def matrix(self) -> Float[Array, "n D"]:
        return jnp.column_stack([self.ones, *self.blocks])


class Penalties(NamedTuple):
    """What the m lambdas act on. A curve has one along s and then one along t."""

    #: A root of C, and rows that hold at zero what no curve varies along.
    across: Float[Array, "d d"]
    held: Float[Array, "d d"]
    #: Each lambda's weight on each column, along s and along t, and 1 on its term's columns.
    along_s: Float[Array, "m d"]
    along_t: Float[Array, "m d"]
    owned: Float[Array, "m d"]
    #: Each coordinate's r_k.
    roughness: Float[Array, " K"]
    #: The range of each log lambda that is worth searching.
    bounds: Float[Array, "2 m"]

    def roots(self, lams: Float[Array, " m"]) -> Float[Array, "K d d"]:
        """A root of each S_k."""
        weights = lams @ self.along_s + self.roughness[:, None] * (lams @ self.along_t)
        return safe_sqrt(jnp.minimum(weights, _MOST_PENALTY))[..., None] * self.across


class RidgeRegressions(NamedTuple):
    """The K regressions, on a design X that is divided by the root of n."""

    x: Float[Array, "n d"]
    n: Array
    #: A root of X'X.
    root: Float[Array, "r d"]
    penalties: Penalties

    def factors(self, lams: Float[Array, " m"]) -> Float[Array, "K d d"]:
        """Each F_k with F_k F_k' = (X'X + S_k)^-1, by QR so that nothing is squared."""
        identity = jnp.eye(self.x.shape[1], dtype=self.x.dtype)

        def one(prior: Array) -> Array:
            triangle = linalg.qr_triangle(jnp.vstack([self.root, prior + self.penalties.held]))
            return linalg.solve_triangular(triangle, identity)

        return jax.vmap(one)(self.penalties.roots(lams))

    def fit(
        self, factors: Array, z: Float[Array, "n K"]
    ) -> tuple[Float[Array, "K d"], Float[Array, "K n"], Float[Array, "K n"]]:
        """Each regression's coefficients, residuals and 1 - leverage."""

        def one(parts: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            factor, response = parts
            whitened = self.x @ factor
            effects = response @ whitened
            leverage = 1 / self.n + jnp.sum(whitened**2, axis=1)
            return factor @ effects / self.n**0.5, response - whitened @ effects, 1 - leverage

        return lax.map(one, (factors, z.T))

    def choose(self, z: Float[Array, "n K"], choices: list[Choice]) -> tuple[Array, Array]:
        """The lambdas with the least error of prediction, and whether the search settled."""
        given = jnp.stack([jnp.zeros((), z.dtype) if c.searches else c.values for c in choices])
        free = np.flatnonzero([choice.searches for choice in choices])
        if not len(free):
            return given, jnp.array(True)
        lambdas = Lambdas(candidates=given[None], free=free, bounds=self.penalties.bounds[:, free])
        # No lambda lets the others predict a curve that is alone in its level.
        smoothest = self.fit(self.factors(lambdas.at(lambdas.bounds[1])), z)
        counted = smoothest[2] > 2 * epsilon(z) ** 0.5
        errors = Partial(_deletion_errors, self, z, counted)
        chosen = select_many(errors, lambdas, scan=coordinate_scan, rows=self.n)
        return chosen.lam, chosen.settled

    def dependent(self) -> Bool[Array, " d"]:
        """The columns that repeat earlier ones where no penalty tells them apart."""
        penalties = self.penalties
        free = penalties.along_s.sum(axis=0) == 0
        stack = jnp.vstack([self.root * free, penalties.held, jnp.diag(~free).astype(self.x.dtype)])
        pivots = jnp.diagonal(linalg.qr_triangle(lax.stop_gradient(stack)))
        constant = (penalties.owned @ abs(self.x).max(axis=0)) @ penalties.owned == 0
        return constant | (abs(pivots) < epsilon(pivots) ** _NEGLIGIBLE)


def regressions(design: Design, spectrum: Spectrum) -> RidgeRegressions:
    n = design.ones.sum()
    x = jnp.concatenate(design.blocks, axis=1) / n**0.5
    root = compressed(x, jnp.array(True))
    return RidgeRegressions(x=x, n=n, root=root, penalties=_penalties(root, design, spectrum))


def with_mean(first: Float[Array, " K"], squares: Float[Array, "K d d"]) -> Float[Array, "K D D"]:
    """Each matrix with a row and a column for the mean, which is orthogonal to the design."""
    return jax.vmap(_block_diagonal)(first[:, None, None], squares)


def _deletion_errors(
    ridges: RidgeRegressions, z: Array, counted: Array, lams: Array, _: None
) -> Any:
    residual, one_minus_leverage = ridges.fit(ridges.factors(lams), z)[1:]
    floor = epsilon(residual) ** 0.5
    error = residual / jnp.maximum(one_minus_leverage, floor)
    return jnp.where(counted, jnp.where(one_minus_leverage > floor, error, jnp.inf), 0), None


def _penalties(root: Array, design: Design, spectrum: Spectrum) -> Penalties:
    across, held, along_s, along_t, owned, bounds = [], [], [], [], [], []
    ends, nothing = np.cumsum([0, *(b.shape[1] for b in design.blocks)]), jnp.zeros_like(root[0])
    for start, stop, rough in zip(ends[:-1], ends[1:], design.roughness, strict=True):
        columns, own = root[:, start:stop], nothing.at[start:stop].set(1)
        if rough is None:
            across.append(linalg.qr_triangle(columns))
            held.append(jnp.zeros_like(across[-1]))
        else:
            across.append(jnp.eye(len(rough), dtype=root.dtype))
            held.append(_invisible(columns, rough == 0))
            along_s.append(nothing.at[start:stop].set(rough))
            along_t.append(nothing)
            owned.append(own)
            positive = jnp.where(rough > 0, rough, 1)
            ends_s = [_LEAST_SHRINKAGE / positive.max(), _MOST_SHRINKAGE / positive.min()]
            bounds.append(jnp.log(jnp.stack(ends_s)))
        along_s.append(nothing)
        along_t.append(own)
        owned.append(own)
        bounds.append(spectrum.bounds.at[0].add(0 if rough is None else -_LOWER_FOR_CURVES))
    return Penalties(
        across=_block_diagonal(*across),
        held=_block_diagonal(*held),
        along_s=jnp.stack(along_s),
        along_t=jnp.stack(along_t),
        owned=jnp.stack(owned),
        roughness=spectrum.roughness,
        bounds=lax.stop_gradient(jnp.stack(bounds, axis=1)),
    )


def _block_diagonal(*squares: Array) -> Array:
    ends = np.cumsum([len(square) for square in squares])
    margins = [(end - len(a), ends[-1] - end) for a, end in zip(squares, ends, strict=True)]
    return jnp.vstack([jnp.pad(a, ((0, 0), m)) for a, m in zip(squares, margins, strict=True)])


def _invisible(columns: Array, free: Bool[Array, " width"]) -> Float[Array, "width width"]:
    """The projector on unpenalised functions that no curve varies along, such as the constant
    when every curve has the same integral. They change no fitted value."""
    others = jnp.diag(~free).astype(columns.dtype)
    _, lengths, directions = linalg.svd(jnp.vstack([jnp.where(free, columns, 0), others]))
    return directions.T @ jnp.where(
        lengths[:, None] < epsilon(columns) ** _NEGLIGIBLE, directions, 0
    )
