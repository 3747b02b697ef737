"""Penalised Fisher scoring of every curve, and the choice of lambda.

Under a canonical link scoring is Newton's method, so a step from the solution has the solution's
derivative. Lambda solves the REML equation of the converged working model,

    lambda c'Rc / dispersion = df - nullity,

and where that has several roots, Laplace's approximation to the likelihood picks one.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.inputs.choice import LARGEST_LAM, Choice
from jfda._core.inputs.families import Family
from jfda._core.optimise.implicit import at_root
from jfda._core.optimise.search import Path, solve_decreasing, with_slope
from jfda._core.results.status import first_failure, nonfinite
from jfda._core.runtime.chunks import in_chunks
from jfda._core.runtime.compile import beyond_gradients, kernel
from jfda._core.runtime.precision import HostArray, epsilon, ratio
from jfda._core.runtime.pytree import Pytree, static
from jfda.smoothing._linear.criteria import GoodnessOfFit, SmoothSolution, reml
from jfda.smoothing._linear.systems import Chunk
from jfda.smoothing._weighted.solve import Design, until_settled

#: A count of zero is taken as this, so that a curve of zeros alone has a finite fit.
_PSEUDO_COUNT = 1e-9
#: A step takes no cell further than this on the link's scale, away from its own datum.
_LONGEST_STEP = 3
#: Zeros lower their fit by 1 in each step, so they need about 25.
_MOST_STEPS = 80
#: Each lambda costs a whole iteration, so the search has this short a grid, and then these steps.
_GRID, _ROOT_STEPS = 14, 7
#: The dispersion starts from 1 on this many degrees of freedom, for curves that show none.
_PRIOR_DF = 1e-3
#: Above the first ill-conditioning a fit is inaccurate, and above the second it is undetermined.
_INACCURATE, _UNDETERMINED = 1e-2, 0.3
#: A df target is sought this much lower in log lambda, and must be met within that share.
_DF_MARGIN, _DF_TOLERANCE = 5, 0.01
#: A lambda this close to a bound, in its log, rests on it.
_AT_BOUND = 1e-3


class Counts(Pytree):
    """Some curves: counts out of an exposure or a number of trials. All are 0 at gaps."""

    y: Float[Array, "n p"]
    size: Float[Array, "n p"]
    weights: Float[Array, "n p"]
    u: Float[Array, "n p"] | None

    @property
    def seen(self) -> Bool[Array, "n p"]:
        return (self.weights != 0) & (self.size != 0)


class Scored(Pytree):
    """Each curve after a step of scoring."""

    coefficients: Float[Array, "n K"]
    eta: Float[Array, "n p"]
    information: Float[Array, "n p"]
    df: Float[Array, " n"]
    penalty: Float[Array, " n"]
    log_determinant: Float[Array, " n"]
    deviance: Float[Array, " n"]
    #: Pearson's statistic and its degrees of freedom. Cells that expect few events count for less.
    pearson: Float[Array, " n"]
    pearson_df: Float[Array, " n"]
    ill_conditioning: Float[Array, " n"]


class ByCurve(Pytree):
    """What a fit returns for each curve."""

    coefficients: Float[Array, "n K"]
    information: Float[Array, "n p"]
    #: The exposure, or the trials, behind each of its degrees of freedom.
    support: Float[Array, " n"]
    pearson: Float[Array, " n"]
    pearson_df: Float[Array, " n"]
    undetermined: Bool[Array, " n"]


def dispersion_from(pearson: Any, df: Any) -> Any:
    return (pearson + _PRIOR_DF) / (df + _PRIOR_DF)


def _saturated(counts: Counts, family: Family) -> Array:
    """Each datum on the link's scale, with half an event added."""
    rest = counts.size - counts.y + 0.5 if family.name == "binomial" else counts.size
    return jnp.where(counts.seen, jnp.log(counts.y + 0.5) - jnp.log(rest), 0)


def _score(counts: Counts, eta: Array, lam: Array, design: Design, family: Family) -> Scored:
    """One step of Fisher scoring."""
    seen, share = counts.seen, ratio(counts.y, counts.size)
    weights, pseudo = counts.weights * counts.size, _PSEUDO_COUNT * counts.weights * seen
    full = (counts.y == counts.size) & (family.name == "binomial")
    slope = weights * family.slope(share, eta) + pseudo * full - pseudo * (counts.y == 0)
    information = jnp.maximum(weights * family.information(eta), pseudo)
    working = Chunk(y=eta - ratio(slope, information), weights=information, u=counts.u)
    solved, fitted = design.fit(working, lam)
    eta = jnp.where(seen, fitted, 0)
    residual, variance = (counts.size * x for x in family.residual_and_variance(share, eta))
    return Scored(
        coefficients=solved.coefficients,
        eta=eta,
        information=information,
        df=solved.df,
        penalty=solved.penalty,
        log_determinant=solved.log_determinant,
        deviance=jnp.sum(weights * family.deviance(share, eta), axis=1),
        pearson=jnp.sum(counts.weights * residual**2 / (1 + variance), axis=1),
        pearson_df=jnp.sum(seen * (1 - solved.leverage) * variance / (1 + variance), axis=1),
        ill_conditioning=solved.ill_conditioning,
    )


class Problem(Pytree):
    """All the curves, which share a lambda or have one each."""

    counts: Counts
    #: False for rows that are padding.
    real: Bool[HostArray, " n"]
    design: Design
    family: Family
    per_curve: bool = static()

    @property
    def points(self) -> Float[Array, " n"]:
        return self.counts.seen.sum(axis=1, dtype=self.counts.y.dtype)

    def mean(self, x: Float[Array, " n"]) -> Array:
        """The average over the curves that share a lambda."""
        counted = (self.points >= jnp.maximum(self.design.nullity, 1)) & self.real
        x = jnp.where(counted, x, 0)
        return x if self.per_curve else ratio(x.sum(), counted.sum(dtype=x.dtype))

    def converge(self, lam: Array) -> tuple[Array, Array]:
        """The linear predictors, with no derivative, and which curves settled."""
        counts, design, lam = lax.stop_gradient((self.counts, self.design, lam))
        binomial, tolerance = self.family.name == "binomial", epsilon(counts.y) ** (1 / 3)

        def step(rows: Any, eta: Array) -> tuple[Array, Array]:
            counts, datum, lam = rows
            change = _score(counts, eta, lam, design, self.family).eta - eta
            room = _LONGEST_STEP + jnp.maximum(jnp.sign(change) * (datum - eta), 0)
            rises = (change > 0) & ((counts.y < counts.size) | (not binomial))
            falls = (change < 0) & (counts.y > 0) & binomial
            excess = jnp.where(rises | falls, abs(change) / room, 0).max(axis=1, keepdims=True)
            moving = jnp.any(abs(change) > tolerance * (1 + abs(eta)), axis=1)
            return eta + change / jnp.maximum(excess, 1), moving

        start, most = _saturated(counts, self.family), design.chunk_size(counts.y.shape[1])
        rows = counts, start, jnp.broadcast_to(lam, len(start))
        return until_settled(step, rows, start, _MOST_STEPS, most)

    def score(self, eta: Array, lam: Array) -> Scored:
        rows = self.counts, eta, jnp.broadcast_to(lam, len(eta))
        most = self.design.chunk_size(eta.shape[1])
        step = functools.partial(_score, design=self.design, family=self.family)
        return in_chunks(lambda rows: step(*rows), rows, most)

    def dispersion(self, fit: Scored) -> Array:
        pearson = dispersion_from(self.mean(fit.pearson), self.mean(fit.pearson_df))
        return pearson if self.family.quasi else jnp.ones_like(pearson)

    def gcv(self, fit: Scored) -> Array:
        points, df = self.mean(self.points), self.mean(fit.df)
        deviance = self.mean(fit.deviance)
        return GoodnessOfFit(points=points, df=df, residual_df=points - df, sse=deviance).gcv()

    def criterion(self, method: str, eta: Array, log_lam: Array) -> tuple[Array, Array]:
        """A criterion, and its slope in log lambda with the working weights held."""
        if method == "gcv":
            return with_slope(lambda x: self.gcv(self.score(eta, jnp.exp(x))), log_lam)
        fit, mean, free = self.score(eta, jnp.exp(log_lam)), self.mean, self.design.nullity
        if method == "df":
            return mean(fit.df), mean(fit.df)
        misfit, rank = mean(fit.deviance + fit.penalty), len(self.design.reference.one) - free
        log_determinant = mean(fit.log_determinant) - rank * log_lam
        slope = mean(fit.penalty) / self.dispersion(fit) - mean(fit.df - free)
        if self.family.quasi:
            return reml(mean(self.points - free), misfit, log_determinant), slope
        return misfit + log_determinant, slope


@kernel()
def choose(problem: Problem, choice: Choice) -> tuple[Array, Path]:
    """The lambda that a criterion or a df target gives."""
    held, method = lax.stop_gradient(problem), choice.method
    counts, shape = held.counts, held.points.shape if held.per_curve else ()
    start = held.family.information(_saturated(counts, held.family))
    total = held.mean(jnp.sum(counts.weights * counts.size * start, axis=1))
    bounds = held.design.bounds(held.mean(held.points), total)

    @jax.jit
    def measure(lam: Array) -> tuple[Array, Array]:
        return held.criterion(method, held.converge(lam)[0], jnp.log(lam))

    def criterion(lam: Array) -> Array:
        fixed = lax.stop_gradient(lam)
        value, slope = measure(fixed)
        return value + jnp.nan_to_num(slope) * (jnp.log(lam) - jnp.log(fixed))

    target, search = 0, {"points": _GRID, "batch": 1, "shape": shape}
    if method == "df":
        target, bounds = choice.values, jnp.stack([bounds[0] - _DF_MARGIN, bounds[1]])
        lam = solve_decreasing(criterion, lax.stop_gradient(target), bounds, **search)  # type: ignore[arg-type]
        path = Path(lam[..., None], jnp.broadcast_to(target, shape)[..., None])
    else:
        lam, path = choice.select(criterion, bounds, steps=_ROOT_STEPS, **search)  # type: ignore[arg-type]
    if beyond_gradients() or (choice.searches and choice.values is not None):
        return lam, path
    eta, found = held.converge(lam)[0], jnp.log(lam)

    def equation(log_lam: Array) -> Array:
        moved = problem.score(eta, jnp.exp(log_lam)).eta
        return problem.criterion(method, moved, log_lam)[1] - target

    inside = (found > bounds[0] + _AT_BOUND) & (found < bounds[1] - _AT_BOUND)
    return jnp.exp(at_root(equation, found, inside, elementwise=True)), path


@kernel()
def solve(problem: Problem, lam: Array, choice: Choice) -> tuple[ByCurve, SmoothSolution]:
    """The fit at the lambda that `choice` gave."""
    counts, mean, points = problem.counts, problem.mean, problem.points
    # Under shard_map a kernel cannot return an argument untouched.
    lam = jnp.broadcast_to(jnp.minimum(lam, LARGEST_LAM), points.shape if problem.per_curve else ())
    eta, settled = problem.converge(lam)
    if not beyond_gradients():  # the weights of the last step need the solution's derivative
        eta = problem.score(eta, lam).eta
    fit = problem.score(eta, lam)
    undetermined = (points < jnp.maximum(problem.design.nullity, 1)) | (
        fit.ill_conditioning > _UNDETERMINED
    )
    too_many = (counts.y > counts.size) & (problem.family.name == "binomial")
    negative = (counts.y < 0) | (counts.size < 0) | (counts.weights < 0)
    refused = choice.invalid()
    if choice.method == "df":
        missed = abs(mean(fit.df) - choice.values) > _DF_TOLERANCE * choice.values
        refused |= jnp.any(missed & problem.real) & ~undetermined.any()
    status = first_failure(
        INVALID=refused | jnp.any(negative | too_many | (counts.y > 0) & (counts.size == 0)),
        NONFINITE=nonfinite(counts, fit.coefficients, lam),
        UNIDENTIFIED=undetermined.any(),
        NOT_CONVERGED=~settled.all() | jnp.any(fit.ill_conditioning > _INACCURATE),
    )
    gcv, dispersion = problem.gcv(fit), problem.dispersion(fit)
    solution = SmoothSolution(
        lam=lam,
        path=Path(lam[..., None], gcv[..., None]),
        df=mean(fit.df),
        gcv=gcv,
        noise_variance=dispersion,
        residual_df=mean(points - fit.df),
        basis_limited=jnp.bool(False),
        status=status,
    )
    return ByCurve(
        coefficients=jnp.where(undetermined[:, None], jnp.nan, fit.coefficients),
        information=fit.information,
        support=ratio(jnp.sum(counts.weights * counts.size, axis=1), fit.df * dispersion),
        pearson=fit.pearson,
        pearson_df=fit.pearson_df,
        undetermined=undetermined,
    ), solution
