"""The one penalised solver: minimise deviance + sum(penalty theta^2) by Newton's method.

Under a canonical link that is Fisher scoring. Spectra make designs so collinear that float32
cannot hold their cross-product. So the design is whitened once, weighted cross-products are taken
in those coordinates, and the penalty is added to their root by a QR factorisation.

Throughout, `penalty` is the diagonal of lambda S, which is diagonal in the design's coordinates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.inputs.families import Family
from jfda._core.optimise.backtrack import backtrack
from jfda._core.optimise.implicit import at_root
from jfda._core.runtime.precision import epsilon, safe_sqrt
from jfda._core.runtime.pytree import Pytree

#: Newton's method needs about ten steps, unless the outcomes are separated and it never ends.
_MOST_STEPS = 60
#: A Poisson step from far below can overshoot by many orders of magnitude.
SHORTEST = 2.0**-30
#: The rounding in a deviance or a linear predictor, in epsilons: each is a long sum.
_ROUNDING = 1e3
#: An iteration that runs out of steps within this many tolerances still counts as converged.
NEARLY = 10
#: A penalty this many times the largest column's sum of squares takes a column out of the model.
_OVERWHELMING = 1e12
#: Signs of separation. A row with less information than this is fitted with certainty;
_CERTAIN = 1e-5
#: a pivot has collapsed at this share of its size under even information;
_COLLAPSED = 0.01
#: and a binomial fit is perfect at this share of the null deviance.
_PERFECT = 1e-3


class GLMProblem(Pytree):
    """Rows of a generalised linear model, whose design is `whitened @ whitener`."""

    family: Family
    whitened: Float[Array, "n d"]
    whitener: Float[Array, "d d"]
    y: Float[Array, " n"]
    weights: Float[Array, " n"]
    offset: Float[Array, " n"]
    #: A root of Z'WZ for the prior weights alone.
    root: Float[Array, "d d"]

    @classmethod
    def of(
        cls, family: Family, design: Array, y: Array, weights: Array, offset: Array
    ) -> "GLMProblem":
        gram = lax.stop_gradient(design.T @ (weights[:, None] * design))
        sizes = jnp.diagonal(gram)
        # Any whitener gives the same fit, so a ridge above the rounding costs nothing here.
        floor = 10 * len(gram) * epsilon(gram) * (sizes + epsilon(gram) * sizes.max())
        whitener = linalg.cholesky(gram + jnp.diag(floor)).T
        inverse = linalg.solve_triangular(whitener, jnp.eye(len(gram), dtype=gram.dtype))
        problem = cls(
            family=family,
            whitened=design @ inverse,
            whitener=whitener,
            y=y,
            weights=weights,
            offset=offset,
            root=whitener,
        )
        return problem._replace(root=problem.weighted_root(weights))

    def with_rows(self, change: Callable[[Array, Any], Array]) -> "GLMProblem":
        """With `change(rows, fill)` for each array of rows. A fill of None means a copy."""
        return self._replace(
            whitened=change(self.whitened, None),
            y=change(self.y, None),
            weights=change(self.weights, 0),
            offset=change(self.offset, None),
        )

    @property
    def count(self) -> Array:
        return jnp.sum(self.weights > 0, dtype=self.y.dtype)

    def eta(self, theta: Float[Array, " d"]) -> Float[Array, " n"]:
        return self.whitened @ (self.whitener @ theta) + self.offset

    def deviance(self, eta: Array) -> Array:
        return self.weights @ self.family.deviance(self.y, eta)

    def pearson(self, eta: Array) -> Array:
        """The sum of the squared Pearson residuals."""
        residual, variance = self.family.residual_and_variance(self.y, eta)
        return self.weights @ (jnp.where(self.weights > 0, residual, 0) ** 2 / variance)

    def gradient(self, theta: Array, penalty: Array, eta: Any = None) -> Float[Array, " d"]:
        """Half the objective's gradient."""
        slopes = self.weights * self.family.slope(self.y, self.eta(theta) if eta is None else eta)
        return slopes @ self.whitened @ self.whitener + penalty * theta

    @jax.jit
    def weighted_root(self, weights: Float[Array, " n"]) -> Float[Array, "d d"]:
        """A root of Z' diag(weights) Z."""
        gram = self.whitened.T @ (weights[:, None] * self.whitened)
        size = lax.stop_gradient(jnp.diagonal(gram).max())
        # Just above the rounding in the eigenvalues, so that the factorisation cannot fail.
        floor = len(gram) ** 0.5 * 4 * epsilon(gram) * size + jnp.finfo(gram.dtype).tiny
        lower = linalg.cholesky(gram + floor * jnp.eye(len(gram), dtype=gram.dtype))
        return lower.T @ self.whitener

    def information_root(self, eta: Array, expected: bool = False) -> Float[Array, "d d"]:
        """A root of the observed information, or the expected one."""
        family = self.family
        if family.gaussian:
            return self.root
        each = family.information(eta) if expected else family.curvature(self.y, eta)
        return self.weighted_root(self.weights * each)

    def start(self) -> Float[Array, " d"]:
        """About the fit with only an intercept, which is the first column."""
        total = self.weights.sum()
        added = 0 if self.family.gaussian else 1  # a row with y = 1/2 keeps the link finite
        mean = (self.weights @ self.y + 0.5 * added) / (total + added)
        level = self.family.eta(mean) - self.weights @ self.offset / total
        return lax.stop_gradient(jnp.zeros(len(self.root), self.y.dtype).at[0].set(level))


class GLMSolution(Pytree):
    """A minimum, with the upper triangle R whose R'R is half the objective's Hessian there."""

    theta: Float[Array, " d"]
    eta: Float[Array, " n"]
    deviance: Array
    factor: Float[Array, "d d"]
    #: Each coefficient's share of the degrees of freedom.
    df: Float[Array, " d"]
    converged: Bool[Array, ""]


@jax.jit  # here and below, so that a kernel which calls it many times traces it once
def penalised(root: Float[Array, "d d"], penalty: Float[Array, " d"]) -> tuple[Array, Array]:
    """The QR factorisation of a root of the information above that of the penalty."""
    return linalg.qr(jnp.concatenate([root, jnp.diag(safe_sqrt(penalty))]))


def df_shares(q: Float[Array, "2d d"]) -> Float[Array, " d"]:
    """The diagonal of I - (Z'WZ + S)^-1 S, from the Q of `penalised`."""
    return 1 - jnp.sum(q[q.shape[1] :] ** 2, axis=1)


def solve(
    problem: GLMProblem,
    penalty: Array,
    start: Array,
    expected: bool = False,
    differentiable: bool = True,
) -> GLMSolution:
    """The fit at one penalty, with implicit derivatives. `expected` asks for Fisher information."""
    minimum = _least_squares if problem.family.gaussian else _newton
    theta, factor, converged = minimum(*lax.stop_gradient((problem, penalty, start)))
    if differentiable:
        theta = at_root(
            lambda theta: problem.gradient(theta, penalty),
            theta,
            solve=lambda b: linalg.cho_solve(factor.T, b),
        )
    eta = problem.eta(theta)
    q, r = penalised(problem.information_root(eta, expected), penalty)
    deviance = problem.deviance(eta)
    return GLMSolution(
        theta=theta, eta=eta, deviance=deviance, factor=r, df=df_shares(q), converged=converged
    )


def step_tolerance(x: Array) -> float:
    """A Newton step this small in eta leaves an error of about its square, which is rounding."""
    return 3 * max(epsilon(x) ** 0.5, _ROUNDING * epsilon(x))


def ceiling(objective: Array) -> Array:
    """The most that an objective may become in a step, given its rounding."""
    return objective * (1 + _ROUNDING * epsilon(objective))


@jax.jit
def _least_squares(problem: GLMProblem, penalty: Array, like: Array) -> tuple[Array, Array, Array]:
    """One Newton step from zero solves it, and a second removes the rounding of the first."""
    factor = penalised(problem.root, penalty)[1]

    def refine(_: Any, theta: Array) -> Array:
        return theta - linalg.cho_solve(factor.T, problem.gradient(theta, penalty))

    return lax.fori_loop(0, 2, refine, jnp.zeros_like(like)), factor, jnp.bool(True)


class _ScoringState(NamedTuple):
    theta: Float[Array, " d"]
    eta: Float[Array, " n"]
    objective: Array
    factor: Float[Array, "d d"]
    #: The largest change in eta that the last full step asked for.
    change: Array
    steps: Any


@jax.jit
def _newton(problem: GLMProblem, penalty: Array, theta: Array) -> tuple[Array, Array, Array]:
    """The minimum, the triangle of its Hessian, and whether it converged."""

    def objective(theta: Array, eta: Array) -> Array:
        return problem.deviance(eta) + penalty @ theta**2

    def step(now: _ScoringState) -> _ScoringState:
        factor = penalised(problem.information_root(now.eta), penalty)[1]
        move = -linalg.cho_solve(factor.T, problem.gradient(now.theta, penalty, now.eta))
        change = problem.whitened @ (problem.whitener @ move)
        size, value = backtrack(
            lambda size: objective(now.theta + size * move, now.eta + size * change),
            ceiling=ceiling(now.objective),
            shortest=SHORTEST,
        )
        return _ScoringState(
            theta=now.theta + size * move,
            eta=now.eta + size * change,
            objective=value,
            factor=factor,
            change=jnp.max(abs(change) * (problem.weights > 0)),
            steps=now.steps + 1,
        )

    tolerance, eta = step_tolerance(theta), problem.eta(theta)
    start = _ScoringState(
        theta=theta,
        eta=eta,
        objective=objective(theta, eta),
        factor=problem.root,
        change=jnp.array(jnp.inf, eta.dtype),
        steps=0,
    )
    end = lax.while_loop(
        lambda now: (now.change > tolerance) & (now.steps < _MOST_STEPS), step, start
    )
    return end.theta, end.factor, end.change <= NEARLY * tolerance


def leverages(problem: GLMProblem, factor: Array) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
    """The design in coordinates where the Hessian is the identity, and its rows' squared norms."""
    rows = problem.whitened @ linalg.solve_triangular(factor.T, problem.whitener.T, lower=True).T
    return rows, jnp.sum(rows**2, axis=1)


def explained(problem: GLMProblem, held: Bool[Array, " d"]) -> Bool[Array, " d"]:
    """The columns that earlier ones explain, leaving out those that a penalty `held`."""
    root = lax.stop_gradient(problem.root)
    norms = jnp.linalg.norm(root, axis=0)
    r = penalised(root, jnp.where(held, _OVERWHELMING * norms.max() ** 2, 0))[1]
    # The intercept's norm gives a size to a column that is itself all but zero.
    return abs(jnp.diagonal(r)) <= rounding_level(root) * (norms + epsilon(root) ** 0.25 * norms[0])


def dependent(problem: GLMProblem, held: Bool[Array, " d"], block: slice) -> Bool[Array, ""]:
    """Whether some mix of a block's columns is zero, leaving out those that a penalty `held`."""
    root = problem.root / abs(problem.root[0, 0])
    stack = jnp.concatenate([root[:, block] * ~held[block], jnp.diag(held[block])])
    return linalg.svd(stack)[1][-1] <= rounding_level(root)


def rounding_level(root: Array) -> float:
    """The relative length below which a column is rounding, which grows with their number."""
    return 30 * len(root) ** 0.75 * epsilon(root)


def separated(
    problem: GLMProblem, solved: GLMSolution, penalty: Array, null_deviance: Array
) -> Array:
    """Whether some rows are fitted with certainty, and a direction has no other rows to hold it."""
    if problem.family.gaussian:
        return jnp.bool(False)
    problem, solved, penalty = lax.stop_gradient((problem, solved, penalty))
    information, weights = problem.family.information(solved.eta), problem.weights
    typical = jnp.minimum(weights @ information / weights.sum(), 1)
    even = penalised(problem.root * jnp.sqrt(typical), penalty)[1]
    collapsed = jnp.any(abs(jnp.diagonal(solved.factor)) < _COLLAPSED * abs(jnp.diagonal(even)))
    perfect = (problem.family.name == "binomial") & (solved.deviance < _PERFECT * null_deviance)
    certain = jnp.any((weights > 0) & (information < _CERTAIN))
    return certain & (collapsed | perfect | ~solved.converged)
