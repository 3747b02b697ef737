"""Smoothing of curves that each have their own gaps, weights or times."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jfda._core.inputs.choice import Choice
from jfda._core.optimise.search import Path, solve_decreasing
from jfda._core.results.status import first_failure, nonfinite
from jfda._core.runtime.chunks import chunk_size, in_chunks
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import HostArray, epsilon, ratio
from jfda._core.runtime.pytree import Pytree, static
from jfda._core.runtime.rows import spread_rows
from jfda.basis._internal import Placement
from jfda.smoothing._linear import systems
from jfda.smoothing._linear.criteria import GoodnessOfFit, Solution, reml
from jfda.smoothing._linear.resolution import limited_with_gaps
from jfda.smoothing._linear.systems import Chunk, Reference


class Observed(Pytree):
    """Where the curves were observed, and with what weight."""

    mask: Bool[HostArray, "n p"]
    weights: Float[Array, "n p"] | None
    #: Each curve's own times in [0, 1], if they differ.
    u: Float[Array, "n p"] | None

    def weight(self, dtype: Any) -> Float[Array, "n p"]:
        return jnp.where(self.mask, 1 if self.weights is None else self.weights, 0).astype(dtype)


class Measured(Pytree):
    """Each curve's fit at one lambda."""

    coefficients: Float[Array, "n K"]
    tally: GoodnessOfFit
    leave_one_out: Float[Array, " n"]
    penalised_sse: Float[Array, " n"]
    log_determinant: Float[Array, " n"]
    doubt: Float[Array, " n"]
    highest_leverage: Float[Array, " n"]


class Problem(Pytree):
    """All the curves, which are solved a chunk at a time."""

    y: Float[Array, "n p"]
    observed: Observed
    placement: Placement
    reference: Reference
    #: Weights are divided by this, so that nothing depends on their scale.
    typical_weight: Array
    most: int = static()

    def chunk(self, y: Array, observed: Observed) -> tuple[Chunk, Array]:
        """Some curves, less an offset each where the penalty allows, and those offsets."""
        weights = observed.weight(y.dtype) / self.typical_weight
        seen = observed.mask if observed.weights is None else weights != 0
        first = jnp.take_along_axis(y, jnp.argmax(seen, axis=1)[:, None], axis=1)
        offset = jnp.where(self.reference.frees_constants & jnp.isfinite(first), first, 0)
        offset = jax.lax.stop_gradient(offset)
        return Chunk(y=jnp.where(seen, y - offset, 0), weights=weights, u=observed.u), offset

    def prepare(self) -> Any:
        """For a search: what no lambda changes, with the curves on the first axis."""

        def some(rows: Any) -> Any:
            prepared = systems.prepare(self.chunk(*rows)[0], self.placement, self.reference)
            return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), prepared)

        return in_chunks(some, (self.y, self.observed), self.most)

    def measure(self, lam: Array, points: Array, stored: Any, *fields: str) -> Any:
        """The named fields of `Measured`, for lambda in the kernel's units."""

        def some(rows: Any) -> Any:
            y, observed, lam, points, stored = rows
            chunk, offset = self.chunk(y, observed)
            shared = self.placement, self.reference
            prepared = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), stored)
            solved = systems.solve(chunk, prepared or systems.prepare(chunk, *shared), lam, *shared)
            residual = chunk.y - self.placement.values(solved.coefficients, chunk.u)
            squares = chunk.weights * residual**2
            sse = squares.sum(axis=1)
            measured = Measured(
                coefficients=solved.coefficients + offset * self.reference.one,
                tally=GoodnessOfFit(
                    points=points, df=solved.df, residual_df=points - solved.df, sse=sse
                ),
                leave_one_out=ratio(ratio(squares, (1 - solved.leverage) ** 2).sum(axis=1), points),
                penalised_sse=sse + solved.penalty,
                log_determinant=solved.log_determinant,
                doubt=solved.doubt,
                highest_leverage=solved.leverage.max(axis=1),
            )
            return [getattr(measured, name) for name in fields]

        lams = jnp.broadcast_to(lam / self.typical_weight, points.shape)
        return in_chunks(some, (self.y, self.observed, lams, points, stored), self.most)


@kernel("per_curve", tight_loops=True)
def solve(
    y: Float[Array, "n p"],
    observed: Observed,
    placement: Placement,
    reference: Reference,
    choice: Choice,
    discount: Array,
    per_curve: bool,
) -> tuple[Float[Array, "n K"], Solution, Bool[Array, " n"]]:
    """The coefficients, the solution, and which curves are undetermined."""
    (n, p), roughness = y.shape, reference.spectrum.roughness
    weights = jax.lax.stop_gradient(observed.weight(y.dtype))
    points = jnp.sum(weights != 0, axis=1, dtype=y.dtype)
    totals = points if observed.weights is None else weights.sum(axis=1)
    typical = jnp.where(totals.any(), totals.mean(), 1)
    cost = (p + len(roughness)) * (len(roughness) if reference.rows is None else 1)
    most = chunk_size(cost * (1 if observed.u is None else 4))
    problem = Problem(
        y=y,
        observed=observed,
        placement=placement,
        reference=reference,
        typical_weight=typical,
        most=most,
    )

    free = jnp.sum(roughness == 0)
    enough = (points >= free) & (points > 0)
    informative = points > free * discount
    shape = (n,) if per_curve else ()

    def mean(x: Array, counted: Array) -> Array:
        x = jnp.where(counted, x, 0)
        return x if per_curve else ratio(x.sum(), counted.sum(dtype=x.dtype))

    lows, high = _range(roughness, points)
    lows = lows * jnp.where(informative, totals, typical)
    high = high * (jnp.maximum(totals, typical) if per_curve else typical)
    low = lows if per_curve else jnp.where(informative, lows, lows.max()).min()
    bounds = jnp.log(jnp.stack([low, high]))
    stored = None if choice.method == "fixed" else problem.prepare()
    size = jax.lax.stop_gradient(mean(_variation(problem), enough)) if choice.searches else 1
    size = jnp.where(size > 0, size, 1)

    def criterion(lam: Array) -> Array:
        if choice.method == "reml":
            total, log_det = problem.measure(
                lam, points, stored, "penalised_sse", "log_determinant"
            )
            log_det = log_det - (len(roughness) - free) * jnp.log(lam / typical)
            return reml(*(mean(x, enough) for x in (points - free, total / size, log_det)))
        # Near interpolation a curve's score is flat, and its formula is a ratio of rounding errors.
        lam = jnp.maximum(lam, lows * min(1e3 * epsilon(y) ** 0.5, 1))
        if choice.method == "loo":
            return (
                mean(problem.measure(lam, points, stored, "leave_one_out")[0], informative) / size
            )
        return (
            mean(problem.measure(lam, points, stored, "tally")[0].gcv(discount), informative) / size
        )

    def df(lam: Array) -> Array:
        return mean(problem.measure(lam, points, stored, "tally")[0].df, enough)

    if choice.method == "df":
        wide = bounds + jnp.array([-5, 5], y.dtype).reshape(2, *(1,) * len(shape))
        lam = solve_decreasing(df, choice.values, wide, points=16, batch=1, shape=shape)
    elif choice.method == "fixed":
        lam = jnp.broadcast_to(choice.values, shape)
    else:
        lam, path = choice.select(
            criterion, bounds, shape=shape, batch=1, points=24 if per_curve else 16, steps=8
        )
        contrasts = mean(points - free, enough)[..., None]
        unit = (size * typical)[..., None]
        scores = (
            path.scores + contrasts * jnp.log(unit)
            if choice.method == "reml"
            else path.scores * unit
        )

    coefficients, tally, doubt, leverage = problem.measure(
        lam, points, stored, "coefficients", "tally", "doubt", "highest_leverage"
    )
    undetermined = ~enough | (doubt > 0.3)
    kept = ~undetermined
    resolved = kept & informative & (tally.residual_df > 300 * epsilon(y) * points)
    gcv = mean(tally.gcv(discount), resolved) * typical
    noise = ratio(mean(tally.sse, resolved), mean(tally.residual_df, resolved)) * typical
    mean_df = mean(tally.df, kept)
    missed = choice.method == "df" and jnp.any(abs(mean_df - choice.values) > 1e-2)
    # Leave-one-out divides by 1 - leverage, which rounding decides at a lone point beyond a gap.
    rounded = choice.method == "loo" and jnp.any(informative & (1 - leverage < 100 * epsilon(y)))
    status = first_failure(
        INVALID=choice.invalid() | jnp.any(weights < 0) | (missed & kept.all()),
        NONFINITE=nonfinite(coefficients, lam, tally.sse),
        UNIDENTIFIED=undetermined.any(),
        NOT_CONVERGED=jnp.any(doubt > 1e-2) | rounded,
    )
    solution = Solution(
        lam=lam,
        path=Path(path.lams, scores) if choice.searches else Path(lam[..., None], gcv[..., None]),
        df=mean_df,
        gcv=gcv,
        noise_variance=noise,
        residual_df=mean(tally.residual_df, kept),
        basis_limited=_limited(problem, coefficients, mean_df.mean())
        if choice.searches
        else jnp.bool(False),
        status=status,
    )
    return jnp.where(undetermined[:, None], jnp.nan, coefficients), solution, undetermined


def _range(roughness: Array, points: Array) -> tuple[Float[Array, " n"], Array]:
    """For total weight 1: where each curve's fit nears interpolation, and where any is flat."""
    roughness, size = jax.lax.stop_gradient(roughness), len(roughness)
    least = jnp.where(roughness > 0, roughness, jnp.maximum(roughness.max(), 1)).min()
    roughest = jnp.maximum(roughness[jnp.clip(points, 1, size).astype(int) - 1], least)
    spare = jnp.clip((size / jnp.maximum(points, 1)) ** 8, 1e-4, 1)
    return 0.01 * spare / roughest, 1e4 / least


def _variation(problem: Problem) -> Float[Array, " n"]:
    def some(rows: Any) -> Array:
        chunk = problem.chunk(*rows)[0]
        return jnp.sum(chunk.weights * chunk.y**2, axis=1)

    return in_chunks(some, (problem.y, problem.observed), problem.most)


def _limited(problem: Problem, coefficients: Array, df: Array) -> Array:
    """Test a few curves' residuals, in the order of their times, for signal."""
    rows = spread_rows(len(coefficients), 16)
    y, observed, coefficients = jax.tree.map(
        lambda x: jax.lax.stop_gradient(x[rows]), (problem.y, problem.observed, coefficients)
    )
    chunk, offset = problem.chunk(y, observed)
    fitted = problem.placement.values(coefficients - offset * problem.reference.one, chunk.u)
    times = problem.placement.times if chunk.u is None else chunk.u
    return limited_with_gaps(chunk, fitted, times, df / coefficients.shape[1])
