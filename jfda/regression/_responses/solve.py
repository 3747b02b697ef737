"""Penalised regression of curves on a design, with lambdas chosen by deleting whole curves.

In coordinates that make the penalty along t diagonal, the Kronecker system falls apart. Each
coordinate k of the centred response is a ridge regression of its own, on the same centred design:

    (X'X / n + S_k) theta_k = X'z_k / n        S_k = lam_s diag(r_s) + lam_t r_k C

where C is a scalar's or a category's covariance, and the identity for a curve. Deleting a curve
deletes one row from each regression, so its error is residual / (1 - leverage) in each. The mean
is orthogonal to the design. It counts as unpenalised here, and is then smoothed by itself.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.inputs.choice import Choice
from jfda._core.optimise.many import Lambdas, coordinate_scan, select_many
from jfda._core.results.bands import compressed
from jfda._core.results.status import Status, first_failure, nonfinite
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import epsilon, safe_sqrt, unit
from jfda._core.runtime.pytree import Pytree
from jfda.regression._responses.setup import Responses
from jfda.smoothing._mean.solve import solve as solve_mean

#: Lambda times a roughness is cut off here, so that float32 can still square its root's sums.
_MOST_PENALTY = 1e18
#: Powers of epsilon. A unit column shorter than the first is rounding, and a root of an inverse
#: larger than the second has lost every digit.
_NEGLIGIBLE, _LOST = 0.6, -0.85
#: Along s, the search runs from where the roughest column loses this share to where the smoothest
#: keeps that one.
_LEAST_SHRINKAGE, _MOST_SHRINKAGE = 1e-8, 1e4
#: A curve's columns share a variance of 1, so most need a log lambda along t this much lower.
_LOWER_FOR_CURVES = 10


class ResponseSolution(Pytree):
    """A fit in the kernel's units. The first of the D columns is the mean's."""

    #: The mean's, then each term's along t, after its one along s if it is a curve.
    lams: Float[Array, " m"]
    #: Each column's coefficient curve, in the response's basis.
    coefficients: Float[Array, "D K"]
    df: Float[Array, " D"]
    #: (X'X / n + S_k)^-1 for each coordinate.
    inverses: Float[Array, "K D D"]
    design: Float[Array, "n D"]
    centred: Float[Array, "n K"]
    #: The columns that repeat earlier ones where no penalty tells them apart.
    dependent: Bool[Array, " D"]
    status: Array


class RidgeRegressions(NamedTuple):
    """The K regressions, on a design X that is divided by the root of n."""

    x: Float[Array, "n d"]
    z: Float[Array, "n K"]
    #: Roots of X'X and of C, and rows that hold at zero what no curve varies along.
    root: Float[Array, "r d"]
    across: Float[Array, "d d"]
    held: Float[Array, "d d"]
    #: Each lambda's weight on each column, along s and along t, and each coordinate's r_k.
    along_s: Float[Array, "m d"]
    along_t: Float[Array, "m d"]
    roughness: Float[Array, " K"]

    def factors(self, lams: Float[Array, " m"]) -> Float[Array, "K d d"]:
        """Each F_k with F_k F_k' = (X'X + S_k)^-1, by QR so that nothing is squared."""
        penalties = lams @ self.along_s + self.roughness[:, None] * (lams @ self.along_t)
        priors = safe_sqrt(jnp.minimum(penalties, _MOST_PENALTY))[..., None] * self.across
        identity = jnp.eye(len(self.across), dtype=self.x.dtype)

        def one(prior: Array) -> Array:
            triangle = linalg.qr_triangle(jnp.vstack([self.root, prior + self.held]))
            return linalg.solve_triangular(triangle, identity)

        return jax.vmap(one)(priors)

    def fit(self, factors: Array) -> tuple[Float[Array, "K d"], Array, Float[Array, "K n"]]:
        """Each regression's coefficients, residuals and 1 - leverage."""
        n = len(self.x)

        def one(parts: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            factor, response = parts
            whitened = self.x @ factor
            effects = response @ whitened
            leverage = 1 / n + jnp.sum(whitened**2, axis=1)
            return factor @ effects / n**0.5, response - whitened @ effects, 1 - leverage

        return lax.map(one, (factors, self.z.T))


@kernel()
def solve(
    responses: Responses, blocks: list[Array], roughness: list[Any], choices: list[Choice]
) -> ResponseSolution:
    """Fit the blocks of columns. Only a curve's block has a `roughness`, and a second choice."""
    spectrum, x = responses.spectrum, jnp.concatenate(blocks, axis=1)
    size = unit(lax.stop_gradient(abs(responses.z).max()))
    z, offset = responses.z / size, responses.offset / size
    mean = solve_mean(z, 0 * size, offset, responses.one, spectrum, choices[0])
    z = z - z[0]
    z = z - z.mean(axis=0)
    root = compressed(x / len(x) ** 0.5, jnp.array(True))
    across, held, along_s, along_t, bounds = _penalties(root, blocks, roughness, spectrum.bounds)
    ridges = RidgeRegressions(
        x=x / len(x) ** 0.5,
        z=z,
        root=root,
        across=across,
        held=held,
        along_s=along_s,
        along_t=along_t,
        roughness=spectrum.roughness,
    )
    lams, settled = _choose(ridges, choices[1:], lax.stop_gradient(bounds))
    factors = ridges.factors(lams)
    theta = ridges.fit(factors)[0]
    mean_shares = 1 / (1 + mean.lam * spectrum.roughness)
    df = jnp.einsum("k,kij,kij->i", spectrum.seen, factors, root.T @ (root @ factors))
    coefficients = size * jnp.vstack([mean.coefficients, (spectrum.transform @ theta).T])

    dependent, lost = _dependent(ridges, blocks), ~(abs(factors).max() < epsilon(x) ** _LOST)
    status = first_failure(
        INVALID=jnp.any(jnp.array([choice.invalid() for choice in choices])),
        NONFINITE=nonfinite(x, z),
        UNIDENTIFIED=dependent.any() | lost | (mean.status == Status.UNIDENTIFIED),
        NOT_CONVERGED=~settled,
    )
    return ResponseSolution(
        lams=jnp.append(mean.lam, lams),
        coefficients=coefficients,
        df=jnp.append(mean.df, df),
        inverses=jax.vmap(_block_diagonal)(mean_shares[:, None, None], factors @ factors.mT),
        design=jnp.column_stack([jnp.ones_like(x[:, 0]), x]),
        centred=size * z,
        dependent=jnp.append(False, dependent),
        status=jnp.where(
            status == Status.OK, first_failure(NONFINITE=nonfinite(coefficients)), status
        ),
    )


def _choose(ridges: RidgeRegressions, choices: list[Choice], bounds: Array) -> tuple[Array, Array]:
    """The lambdas with the least error of prediction, and whether the search settled."""
    given = jnp.stack([jnp.zeros((), bounds.dtype) if c.searches else c.values for c in choices])
    free = np.flatnonzero([choice.searches for choice in choices])
    if not len(free):
        return given, jnp.array(True)
    lambdas = Lambdas(candidates=given[None], free=free, bounds=bounds[:, free])
    # No lambda lets the others predict a curve that is alone in its level.
    smoothest = ridges.fit(ridges.factors(lambdas.at(lambdas.bounds[1])))
    counted = smoothest[2] > 2 * epsilon(bounds) ** 0.5
    errors = Partial(_deletion_errors, ridges, counted)
    chosen = select_many(errors, lambdas, scan=coordinate_scan, rows=len(ridges.x))
    return chosen.lam, chosen.settled


def _deletion_errors(ridges: RidgeRegressions, counted: Array, lams: Array, _: None) -> Any:
    residual, one_minus_leverage = ridges.fit(ridges.factors(lams))[1:]
    floor = epsilon(residual) ** 0.5
    error = residual / jnp.maximum(one_minus_leverage, floor)
    return jnp.where(counted, jnp.where(one_minus_leverage > floor, error, jnp.inf), 0), None


def _dependent(ridges: RidgeRegressions, blocks: list[Array]) -> Bool[Array, " d"]:
    free = ridges.along_s.sum(axis=0) == 0
    stack = jnp.vstack([ridges.root * free, ridges.held, jnp.diag(~free)])
    pivots = jnp.diagonal(linalg.qr_triangle(lax.stop_gradient(stack)))
    constant = jnp.concatenate([jnp.full(b.shape[1], ~b.any()) for b in blocks])
    return constant | (abs(pivots) < epsilon(pivots) ** _NEGLIGIBLE)


def _penalties(
    root: Array, blocks: list[Array], roughness: list[Any], t_bounds: Array
) -> tuple[Array, ...]:
    """A root of C, what is held at zero, each lambda's weights along s and t, and its log range."""
    across, held, along_s, along_t, bounds = [], [], [], [], []
    ends, nothing = np.cumsum([0, *(b.shape[1] for b in blocks)]), jnp.zeros_like(root[0])
    for start, stop, rough in zip(ends[:-1], ends[1:], roughness, strict=True):
        columns = root[:, start:stop]
        if rough is None:
            across.append(linalg.qr_triangle(columns))
            held.append(jnp.zeros_like(across[-1]))
        else:
            across.append(jnp.eye(len(rough), dtype=root.dtype))
            held.append(_invisible(columns, rough == 0))
            along_s.append(nothing.at[start:stop].set(rough))
            along_t.append(nothing)
            positive = jnp.where(rough > 0, rough, 1)
            ends_s = [_LEAST_SHRINKAGE / positive.max(), _MOST_SHRINKAGE / positive.min()]
            bounds.append(jnp.log(jnp.stack(ends_s)))
        along_s.append(nothing)
        along_t.append(nothing.at[start:stop].set(1))
        bounds.append(t_bounds if rough is None else t_bounds.at[0].add(-_LOWER_FOR_CURVES))
    weights = jnp.stack(along_s), jnp.stack(along_t)
    return _block_diagonal(*across), _block_diagonal(*held), *weights, jnp.stack(bounds, axis=1)


def _block_diagonal(*squares: Array) -> Array:
    ends = np.cumsum([len(square) for square in squares])
    margins = [(end - len(a), ends[-1] - end) for a, end in zip(squares, ends, strict=True)]
    return jnp.vstack([jnp.pad(a, ((0, 0), m)) for a, m in zip(squares, margins, strict=True)])


def _invisible(columns: Array, free: Bool[Array, " width"]) -> Float[Array, "width width"]:
    """The projector on unpenalised functions that no curve varies along, such as the constant
    when every curve has the same integral. They change no fitted value."""
    _, lengths, directions = linalg.svd(jnp.vstack([columns * free, jnp.diag(~free)]))
    return directions.T @ ((lengths < epsilon(columns) ** _NEGLIGIBLE)[:, None] * directions)
