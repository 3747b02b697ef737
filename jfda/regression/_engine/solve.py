"""The one penalised solver: minimise deviance + sum(stiffness theta^2) by Newton's method.

Under a canonical link that is Fisher scoring. Spectra make designs so collinear that float32
cannot hold their cross-product. So the design is whitened once, weighted cross-products are taken
in those coordinates, and the penalty is added to their root by a QR factorisation.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.optimise.implicit import at_root
from jfda._core.runtime.precision import epsilon, safe_sqrt
from jfda._core.runtime.pytree import Pytree
from jfda.regression._engine.families import Family

_MOST_STEPS, _MOST_HALVINGS = 60, 30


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
        floor = 10 * len(gram) * epsilon(gram) * (sizes + epsilon(gram) * sizes.max())
        whitener = linalg.cholesky(gram + jnp.diag(floor)).T
        inverse = linalg.solve_triangular(whitener, jnp.eye(len(gram), dtype=gram.dtype))
        problem = cls(family, design @ inverse, whitener, y, weights, offset, whitener)
        return problem._replace(root=problem.weighted_root(weights))

    @property
    def count(self) -> Array:
        return jnp.sum(self.weights > 0, dtype=self.y.dtype)

    def eta(self, theta: Float[Array, " d"]) -> Float[Array, " n"]:
        return self.whitened @ (self.whitener @ theta) + self.offset

    def deviance(self, eta: Array) -> Array:
        return self.weights @ self.family.deviance(self.y, eta)

    def gradient(self, theta: Array, stiffness: Array, eta: Any = None) -> Float[Array, " d"]:
        """Half the objective's gradient."""
        slopes = self.weights * self.family.slope(self.y, self.eta(theta) if eta is None else eta)
        return slopes @ self.whitened @ self.whitener + stiffness * theta

    def weighted_root(self, weights: Float[Array, " n"]) -> Float[Array, "d d"]:
        """A root of Z' diag(weights) Z."""
        gram = self.whitened.T @ (weights[:, None] * self.whitened)
        size = lax.stop_gradient(jnp.diagonal(gram).max())
        floor = len(gram) ** 0.5 * 4 * epsilon(gram) * size + jnp.finfo(gram.dtype).tiny
        return (
            linalg.cholesky(gram + floor * jnp.eye(len(gram), dtype=gram.dtype)).T @ self.whitener
        )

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
        mean = (self.weights @ self.y + 0.5 * (not self.family.gaussian)) / (
            total + (not self.family.gaussian)
        )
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


def penalised(root: Float[Array, "d d"], stiffness: Float[Array, " d"]) -> tuple[Array, Array]:
    """The QR factorisation of a root of the information above that of the penalty."""
    return linalg.qr(jnp.concatenate([root, jnp.diag(safe_sqrt(stiffness))]))


def inverse_times(factor: Float[Array, "d d"], right: Array) -> Array:
    """(R'R)^-1 right."""
    return linalg.solve_triangular(factor, linalg.solve_triangular(factor.T, right, lower=True))


def solve(
    problem: GLMProblem, stiffness: Array, start: Array, expected: bool = False
) -> GLMSolution:
    """The fit at one penalty, with implicit derivatives. `expected` asks for Fisher information."""
    theta, factor, converged = _newton(*lax.stop_gradient((problem, stiffness, start)))
    theta = at_root(
        lambda theta: problem.gradient(theta, stiffness),
        theta,
        solve=lambda b: inverse_times(factor, b),
    )
    eta = problem.eta(theta)
    q, r = penalised(problem.information_root(eta, expected), stiffness)
    df = 1 - jnp.sum(q[len(r) :] ** 2, axis=1)
    return GLMSolution(
        theta=theta, eta=eta, deviance=problem.deviance(eta), factor=r, df=df, converged=converged
    )


def _newton(problem: GLMProblem, stiffness: Array, theta: Array) -> tuple[Array, Array, Array]:
    eps = epsilon(theta)
    if problem.family.gaussian:
        factor = penalised(problem.root, stiffness)[1]

        def refine(_: Any, theta: Array) -> Array:
            return theta - inverse_times(factor, problem.gradient(theta, stiffness))

        return lax.fori_loop(0, 2, refine, jnp.zeros_like(theta)), factor, jnp.bool(True)

    def step(state: Any) -> Any:
        theta, eta, value, _, _, count = state
        factor = penalised(problem.information_root(eta), stiffness)[1]
        move = -inverse_times(factor, problem.gradient(theta, stiffness, eta))
        change = problem.whitened @ (problem.whitener @ move)

        def halve(trial: Any) -> Any:
            size = trial[0] / 2
            return size, objective(theta + size * move, eta + size * change)

        size, found = lax.while_loop(
            lambda trial: ~(trial[1] <= value * (1 + 1e3 * eps)) & (trial[0] > 0.5**_MOST_HALVINGS),
            halve,
            (jnp.array(2, eta.dtype), jnp.array(jnp.nan, eta.dtype)),
        )
        largest = jnp.max(abs(change) * (problem.weights > 0))
        return theta + size * move, eta + size * change, found, factor, largest, count + 1

    def objective(theta: Array, eta: Array) -> Array:
        return problem.deviance(eta) + stiffness @ theta**2

    # A step this small leaves an error of about its square.
    tolerance, eta = max(eps**0.5, 1e3 * eps) * 3, problem.eta(theta)
    state = theta, eta, objective(theta, eta), problem.root, jnp.array(jnp.inf, eta.dtype), 0
    theta, _, _, factor, largest, _ = lax.while_loop(
        lambda state: (state[4] > tolerance) & (state[5] < _MOST_STEPS), step, state
    )
    return theta, factor, largest <= 10 * tolerance


def leverages(problem: GLMProblem, factor: Array) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
    """The design in coordinates where the Hessian is the identity, and its rows' squared norms."""
    rows = problem.whitened @ linalg.solve_triangular(factor.T, problem.whitener.T, lower=True).T
    return rows, jnp.sum(rows**2, axis=1)


def explained(problem: GLMProblem, held: Bool[Array, " d"]) -> Bool[Array, " d"]:
    """The columns that earlier ones explain, leaving out those that a penalty `held`."""
    root = lax.stop_gradient(problem.root)
    norms = jnp.linalg.norm(root, axis=0)
    r = penalised(root, jnp.where(held, 1e12 * norms.max() ** 2, 0))[1]
    return abs(jnp.diagonal(r)) <= rounding_level(root) * (norms + epsilon(root) ** 0.25 * norms[0])


def dependent(problem: GLMProblem, held: Bool[Array, " d"], block: slice) -> Bool[Array, ""]:
    """Whether some mix of a block's columns is zero, leaving out those that a penalty `held`."""
    root = problem.root / abs(problem.root[0, 0])
    stack = jnp.concatenate([root[:, block] * ~held[block], jnp.diag(held[block])])
    return linalg.svd(stack)[1][-1] <= rounding_level(root)


def rounding_level(root: Array) -> float:
    return 30 * len(root) ** 0.75 * epsilon(root)


def separated(
    problem: GLMProblem, solved: GLMSolution, stiffness: Array, null_deviance: Array
) -> Array:
    """Whether some rows are fitted with certainty, and a direction has no other rows to hold it."""
    if problem.family.gaussian:
        return jnp.bool(False)
    problem, solved, stiffness = lax.stop_gradient((problem, solved, stiffness))
    information, weights = problem.family.information(solved.eta), problem.weights
    typical = jnp.minimum(weights @ information / weights.sum(), 1)
    even = penalised(problem.root * jnp.sqrt(typical), stiffness)[1]
    collapsed = jnp.any(abs(jnp.diagonal(solved.factor)) < 0.01 * abs(jnp.diagonal(even)))
    perfect = (problem.family.name == "binomial") & (solved.deviance < 1e-3 * null_deviance)
    certain = jnp.any((weights > 0) & (information < 1e-5))
    return certain & (collapsed | perfect | ~solved.converged)
