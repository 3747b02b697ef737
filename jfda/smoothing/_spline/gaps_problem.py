"""Curves that each have their own gaps, weights or times, and their fits at a given lambda.

Complete curves that share a lambda with them enter only through their sums, as one last row.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jfda._core.runtime.chunks import chunk_size, in_chunks
from jfda._core.runtime.precision import HostArray, ratio
from jfda._core.runtime.pytree import Pytree, static
from jfda.basis._internal import Placement
from jfda.smoothing._linear import systems
from jfda.smoothing._linear.criteria import GoodnessOfFit, goodness_of_fit
from jfda.smoothing._linear.grid import Grid
from jfda.smoothing._linear.markov import Chain
from jfda.smoothing._linear.systems import Chunk, Diagonalised, Reference
from jfda.smoothing._linear.ties import Ties
from jfda.smoothing._spline.solve import Totals, leave_one_out


class Observed(Pytree):
    """Where the curves were observed, and with what weight."""

    mask: Bool[HostArray, "n p"]
    weights: Float[Array, "n p"] | None
    #: Each curve's own times in [0, 1], if they differ.
    u: Float[Array, "n p"] | None
    chain: Chain | None = None

    def weight(self, dtype: Any) -> Float[Array, "n p"]:
        return jnp.where(self.mask, 1 if self.weights is None else self.weights, 0).astype(dtype)


class Measured(Pytree):
    """Each curve's fit at one lambda."""

    coefficients: Float[Array, "n K"]
    goodness: GoodnessOfFit
    leave_one_out: Float[Array, " n"]
    penalised_sse: Float[Array, " n"]
    log_determinant: Float[Array, " n"]
    ill_conditioning: Float[Array, " n"]
    highest_leverage: Float[Array, " n"]


class Complete(Pytree):
    """The sums of the complete curves. Their grid has the spectrum of `problem`."""

    totals: Totals
    grid: Grid
    problem: Diagonalised
    ties: Ties | None

    def measure(self, lam: Array, scale: Array) -> Measured:
        """Their average fit, with the weights divided by `scale`. It has no coefficients."""
        totals, grid, spectrum = self.totals, self.grid, self.grid.spectrum
        squares, outside = (x / (totals.count * scale) for x in (totals.squares, totals.outside))
        goodness = goodness_of_fit(spectrum, lam, squares, outside, grid.points)
        kept, removed = spectrum.shrinkage(lam)
        zero = jnp.zeros_like(outside)
        error = zero if totals.products is None else leave_one_out(totals, None, grid, lam)
        return Measured(
            coefficients=jnp.zeros_like(squares),
            goodness=goodness,
            leave_one_out=error / scale,
            penalised_sse=goodness.sse + jnp.sum(kept * removed * squares),
            log_determinant=self.problem.log_determinant(lam, scale),
            ill_conditioning=zero + ~spectrum.determines_fit(lam),
            highest_leverage=zero,  # on one grid, 1 - leverage does not cancel
        )

    def variation(self) -> Array:
        totals, penalised = self.totals, self.grid.spectrum.roughness > 0
        return (totals.outside + jnp.sum(totals.squares * penalised)) / totals.count


class Rows(Pytree):
    """The curves that are solved one by one."""

    y: Float[Array, "n p"]
    observed: Observed
    #: How many curves each stands for: none if it is padding, and several in a subsample.
    copies: Float[Array, " n"]
    diagonalised: Diagonalised | None
    ties: Ties | None


class GapsProblem(Pytree):
    """All the curves, which are solved a chunk at a time."""

    rows: Rows
    complete: Complete | None
    placement: Placement
    reference: Reference
    copies: Float[Array, " n"]
    points: Float[Array, " n"]
    total_weight: Float[Array, " n"]
    #: Weights are divided by this, so that nothing depends on their scale.
    typical_weight: Array
    discount: Array
    per_curve: bool = static()
    #: What no lambda changes, with the curves on the first axis, once `prepare` has found it.
    stored: Any = None

    @property
    def lam_shape(self) -> tuple[int, ...]:
        return self.points.shape if self.per_curve else ()

    @property
    def nullity(self) -> Array:
        """How many functions the penalty leaves free."""
        return jnp.sum(self.reference.spectrum.roughness == 0)

    @property
    def identifiable(self) -> Bool[Array, " n"]:
        """Which curves have points enough for those functions."""
        return (self.points >= self.nullity) & (self.points > 0)

    @property
    def informative(self) -> Bool[Array, " n"]:
        """Which curves have points to spare, and so say something about lambda."""
        return self.points > self.nullity * self.discount

    def mean(self, x: Float[Array, " n"], counted: Bool[Array, " n"]) -> Array:
        """The average over the counted curves that share a lambda."""
        if self.per_curve:
            return jnp.where(counted, x, 0)
        copies = jnp.where(counted, self.copies, 0)
        return ratio(jnp.where(copies > 0, copies * x, 0).sum(), copies.sum())

    def by_chunk(self, function: Callable[..., Any], *others: Any) -> Any:
        """`function(chunk, offset, *others)` for the rows. The others have a row for each."""
        y, observed, size = self.rows.y, self.rows.observed, len(self.reference.one)
        cost = (y.shape[1] + size) * (size if self.reference.rows is None else 1)
        most = chunk_size(cost * (1 if observed.u is None else 4))

        def some(rows: Any) -> Any:
            y, observed, *rest = rows
            return function(*as_chunk(y, observed, self.typical_weight, self.reference), *rest)

        return in_chunks(some, (y, observed, *others), most)

    def prepare(self) -> "GapsProblem":
        """The same problem, ready to be solved at many lambdas."""

        def some(chunk: Chunk, _: Array) -> Any:
            prepared = systems.prepare(chunk, self.placement, self.reference)
            return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), prepared)

        return self if self.rows.diagonalised else self._replace(stored=self.by_chunk(some))

    def measure(self, lam: Array, wanted: Callable[[Measured], Any]) -> Any:
        """What is `wanted` of each curve's fit. Nothing else is computed."""

        def some(
            chunk: Chunk, offset: Array, lam: Array, points: Array, stored: Any, diagonalised: Any
        ) -> Any:
            shared = self.placement, self.reference
            if diagonalised:
                solved = systems.solve_diagonalised(chunk, diagonalised, lam, self.typical_weight)
            else:
                prepared = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), stored)
                prepared = prepared or systems.prepare(chunk, *shared)
                solved = systems.solve(chunk, prepared, lam, *shared)
            residual = chunk.y - self.placement.values(solved.coefficients, chunk.u)
            squares = chunk.squares(residual)
            sse = squares.sum(axis=1)
            press = ratio(squares, (1 - solved.leverage) ** 2).sum(axis=1)
            measured = Measured(
                coefficients=solved.coefficients + offset * self.reference.one,
                goodness=GoodnessOfFit(
                    points=points, df=solved.df, residual_df=points - solved.df, sse=sse
                ),
                leave_one_out=ratio(press, points),
                penalised_sse=sse + solved.penalty,
                log_determinant=solved.log_determinant,
                ill_conditioning=solved.ill_conditioning,
                highest_leverage=solved.leverage.max(axis=1),
            )
            return wanted(measured)

        n, lam = len(self.rows.y), jnp.broadcast_to(lam, self.points.shape)
        lams = lam[:n] / self.typical_weight
        found = self.by_chunk(some, lams, self.points[:n], self.stored, self.rows.diagonalised)
        if self.complete is None:
            return found
        return appended(found, wanted(self.complete.measure(lam[-1], self.typical_weight)))


def appended(rows: Any, last: Any) -> Any:
    return jax.tree.map(lambda x, row: jnp.concatenate([x, row[None]]), rows, last)


def as_chunk(y: Array, observed: Observed, scale: Any, reference: Reference) -> tuple[Chunk, Array]:
    """Some curves, less an offset each where the penalty allows, and those offsets."""
    weights = observed.weight(y.dtype) / scale
    seen = observed.mask if observed.weights is None else weights != 0
    first = jnp.take_along_axis(y, jnp.argmax(seen, axis=1)[:, None], axis=1)
    offset = jnp.where(reference.frees_constants & jnp.isfinite(first), first, 0)
    offset = jax.lax.stop_gradient(offset)
    return Chunk(
        y=jnp.where(seen, y - offset, 0), weights=weights, u=observed.u, chain=observed.chain
    ), offset
