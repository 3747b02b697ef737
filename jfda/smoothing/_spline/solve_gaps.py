"""Smoothing of curves that each have their own gaps, weights or times.

Complete curves that share a lambda with them enter only through their sums, as one last row.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jfda._core.inputs.choice import Choice
from jfda._core.optimise.search import Path, solve_decreasing, with_slope
from jfda._core.results.status import first_failure, nonfinite
from jfda._core.runtime.chunks import chunk_size, in_chunks
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import HostArray, epsilon, ratio, unit
from jfda._core.runtime.pytree import Pytree, static
from jfda.basis._internal import Placement
from jfda.smoothing._linear import systems
from jfda.smoothing._linear.criteria import GoodnessOfFit, SmoothSolution, goodness_of_fit, reml
from jfda.smoothing._linear.grid import Grid
from jfda.smoothing._linear.markov import Chain, diagonal
from jfda.smoothing._linear.resolution import limited_with_gaps
from jfda.smoothing._linear.systems import Chunk, Diagonalised, Reference
from jfda.smoothing._linear.ties import Ties
from jfda.smoothing._spline.solve import Totals, leave_one_out

#: Each lambda costs a solve of every curve, so searches are short: a grid for a shared lambda or
#: for one each, and then this many steps to the minimum.
_GRID, _GRID_PER_CURVE, _STEPS = 16, 24, 8
#: The search starts where a curve's roughest direction loses a hundredth, and ends where the
#: smoothest penalised one keeps a ten-thousandth.
_LEAST_SHRINKAGE, _MOST_SHRINKAGE = 0.01, 1e4
#: A curve with more points than functions cannot interpolate, so may want less penalty still. Its
#: search starts lower by this power of functions over points, but by no more than that factor.
_SURPLUS_POWER, _SURPLUS_FACTOR = 8, 1e-4
#: Near interpolation GCV and leave-one-out are ratios of rounding errors. They are held flat below
#: this many sqrt(eps) times the start of a curve's own search.
_FLAT_BELOW = 1e3
#: A df target is sought this much further in log lambda, and must be met within that many df.
_DF_MARGIN, _DF_TOLERANCE = 5, 1e-2
#: Above the first ill-conditioning a fit is inaccurate, and above the second it is undetermined.
_INACCURATE, _UNDETERMINED = 1e-2, 0.3
#: Below these many epsilons, a point's residual df and 1 - leverage are rounding error.
_DF_ROUNDING, _LEVERAGE_ROUNDING = 300, 100
#: The secant method converges faster than linearly, so after a step in log lambda below the first
#: it is a hundred times closer still. It gives up after that many steps, or that far away.
_SETTLED, _MOST_STEPS, _FARTHEST = 1e-2, 8, 1.0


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


class ByCurve(Pytree):
    """What a fit returns for each curve."""

    coefficients: Float[Array, "n K"]
    sse: Float[Array, " n"]
    undetermined: Bool[HostArray, " n"]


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
            return function(*_chunk(y, observed, self.typical_weight, self.reference), *rest)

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
        return _appended(found, wanted(self.complete.measure(lam[-1], self.typical_weight)))


def _appended(rows: Any, last: Any) -> Any:
    return jax.tree.map(lambda x, row: jnp.concatenate([x, row[None]]), rows, last)


def _chunk(y: Array, observed: Observed, scale: Any, reference: Reference) -> tuple[Chunk, Array]:
    """Some curves, less an offset each where the penalty allows, and those offsets."""
    weights = observed.weight(y.dtype) / scale
    seen = observed.mask if observed.weights is None else weights != 0
    first = jnp.take_along_axis(y, jnp.argmax(seen, axis=1)[:, None], axis=1)
    offset = jnp.where(reference.frees_constants & jnp.isfinite(first), first, 0)
    offset = jax.lax.stop_gradient(offset)
    return Chunk(
        y=jnp.where(seen, y - offset, 0), weights=weights, u=observed.u, chain=observed.chain
    ), offset


@kernel()
def solve_few(
    rows: Rows, complete: Complete, setting: tuple[Placement, Reference, Choice, Array]
) -> tuple[ByCurve, SmoothSolution]:
    """`solve` for rows that are diagonalised, whose time goes into compiling and not into loops."""
    return solve(rows, complete, *setting, None, False)


@kernel("per_curve", tight_loops=True)
def solve(
    rows: Rows,
    complete: Complete | None,
    placement: Placement,
    reference: Reference,
    choice: Choice,
    discount: Array,
    survey: SmoothSolution | None,
    per_curve: bool,
) -> tuple[ByCurve, SmoothSolution]:
    """The rows' results, with the complete curves' last, and all but `basis_limited`.

    A `survey` is the solution for a subsample, whose lambda is then only polished.
    """
    copies, weights = rows.copies, jax.lax.stop_gradient(rows.observed.weight(rows.y.dtype))
    points = jnp.sum(weights != 0, axis=1, dtype=weights.dtype)
    totals = points if rows.observed.weights is None else weights.sum(axis=1)
    if complete is not None:
        grid = complete.grid
        total = grid.points if grid.weights is None else diagonal(grid.weights).sum()
        last = complete.totals.count, grid.points, total
        copies, points, totals = _appended((copies, points, totals), last)
    problem = GapsProblem(
        rows=rows,
        complete=complete,
        placement=placement,
        reference=reference,
        copies=copies,
        points=points,
        total_weight=totals,
        typical_weight=jnp.where(totals.any(), copies @ totals / copies.sum(), 1),
        discount=discount,
        per_curve=per_curve,
    )
    if choice.method == "fixed":
        return _conclude(problem, choice, jnp.broadcast_to(choice.values, problem.lam_shape))
    problem = problem.prepare()
    if choice.method == "df":
        return _conclude(problem, choice, _lam_for_df(problem, choice.values))
    return _conclude(problem, choice, *_search(problem, choice, survey))


def _search(
    problem: GapsProblem, choice: Choice, survey: SmoothSolution | None
) -> tuple[Array, Path]:
    """The lambda that the criterion prefers, and the path in the data's units."""
    identifiable, informative, mean = problem.identifiable, problem.informative, problem.mean
    (starts, bounds), ties = _range(problem), problem.rows.ties
    # Criteria see data of size 1, whatever their units.
    variation = problem.by_chunk(lambda chunk, _: jnp.sum(chunk.weights * chunk.y**2, axis=1))
    if problem.complete is not None:
        variation = _appended(variation, problem.complete.variation() / problem.typical_weight)
        ties = ties and _appended(ties, problem.complete.ties)
    size = unit(jax.lax.stop_gradient(mean(variation, identifiable)))
    contrasts = mean(problem.points - (ties.copies if ties else 0) - problem.nullity, identifiable)
    penalty_rank = len(problem.reference.one) - problem.nullity

    def restricted_likelihood(lam: Array) -> Array:
        sse, log_det = problem.measure(lam, lambda m: (m.penalised_sse, m.log_determinant))
        log_det = log_det - penalty_rank * jnp.log(lam / problem.typical_weight)
        return reml(contrasts, mean(sse / size, identifiable), mean(log_det, identifiable))

    def prediction_error(lam: Array) -> Array:
        lam = jnp.maximum(lam, starts * min(_FLAT_BELOW * epsilon(starts) ** 0.5, 1))
        if choice.method == "loo":
            scores = problem.measure(lam, lambda m: m.leave_one_out)
        else:
            scores = problem.measure(lam, lambda m: m.goodness).gcv(problem.discount, ties)
        return mean(scores, informative) / size

    criterion = restricted_likelihood if choice.method == "reml" else prediction_error
    scale = (size * problem.typical_weight)[..., None]
    if survey is not None:
        scores = survey.path.scores / (1 if choice.method == "reml" else scale)
        return _polish(criterion, bounds, survey.lam, survey.path.lams, scores), survey.path
    lam, path = choice.select(
        criterion,
        bounds,
        shape=problem.lam_shape,
        batch=1,
        points=_GRID_PER_CURVE if problem.per_curve else _GRID,
        steps=_STEPS,
    )
    if choice.method == "reml":
        return lam, Path(path.lams, path.scores + contrasts[..., None] * jnp.log(scale))
    return lam, Path(path.lams, path.scores * scale)


def _polish(
    criterion: Callable[[Array], Array], bounds: Array, lam: Array, lams: Array, scores: Array
) -> Array:
    """The minimum near `lam`, or NaN if there is none. A path gives the first curvature."""
    start, grid = jnp.clip(jnp.log(lam), *bounds), jnp.log(lams)
    nearest = jnp.argmin(abs(grid[1:-1] - start))
    bend = jnp.diff(scores, 2)[nearest] / (grid[1] - grid[0]) ** 2

    def step(state: Any) -> Any:
        count, x, moved, before = state
        slope = with_slope(lambda x: criterion(jnp.exp(x)), x)[1]
        curvature = jnp.where(count == 0, abs(bend), (slope - before) / moved)
        new = jnp.clip(x - slope / curvature, *bounds)
        new = jnp.where((curvature > 0) & (abs(new - start) < _FARTHEST), new, jnp.nan)
        return count + 1, new, new - x, slope

    def unsettled(state: Any) -> Array:
        count, _, moved, _ = state
        # The first step is as rough as its curvature, so it settles only by not moving at all.
        return (count < _MOST_STEPS) & (abs(moved) > _SETTLED * (count > 1))

    one = jnp.ones_like(start)
    _, x, moved, _ = jax.lax.while_loop(unsettled, step, (0, start, one, one))
    return jnp.where(abs(moved) <= _SETTLED, jnp.exp(x), jnp.nan)


def _lam_for_df(problem: GapsProblem, target: Array) -> Array:
    def df(lam: Array) -> Array:
        return problem.mean(problem.measure(lam, lambda m: m.goodness.df), problem.identifiable)

    low, high = _range(problem)[1]
    bounds = jnp.stack([low - _DF_MARGIN, high + _DF_MARGIN])
    return solve_decreasing(df, target, bounds, points=_GRID, batch=1, shape=problem.lam_shape)


def _range(problem: GapsProblem) -> tuple[Float[Array, " n"], Float[Array, "2 ..."]]:
    """The lambda at which each curve's fit nears interpolation, and the bounds of log lambda."""
    roughness = jax.lax.stop_gradient(problem.reference.spectrum.roughness)
    points, size, informative = problem.points, len(roughness), problem.informative
    smoothest = jnp.where(roughness > 0, roughness, jnp.maximum(roughness.max(), 1)).min()
    roughest = jnp.maximum(roughness[jnp.clip(points, 1, size).astype(int) - 1], smoothest)
    surplus = jnp.clip((size / jnp.maximum(points, 1)) ** _SURPLUS_POWER, _SURPLUS_FACTOR, 1)
    # The roughness is that of a curve of total weight 1.
    totals, typical = problem.total_weight, problem.typical_weight
    starts = _LEAST_SHRINKAGE * surplus / roughest * jnp.where(informative, totals, typical)
    if problem.per_curve:
        low, heaviest = starts, jnp.maximum(totals, typical)
    else:
        low, heaviest = jnp.where(informative, starts, starts.max()).min(), typical
    return starts, jnp.log(jnp.stack([low, _MOST_SHRINKAGE / smoothest * heaviest]))


def _conclude(
    problem: GapsProblem, choice: Choice, lam: Array, path: Path | None = None
) -> tuple[ByCurve, SmoothSolution]:
    """Fit at the chosen lambda, and judge the outcome."""
    fit: Measured = problem.measure(lam, lambda measured: measured)
    goodness, mean, eps = fit.goodness, problem.mean, epsilon(problem.points)
    determined = problem.identifiable & ~(fit.ill_conditioning > _UNDETERMINED)
    shows_noise = goodness.residual_df > _DF_ROUNDING * eps * problem.points
    shows_noise &= determined & problem.informative

    df = mean(goodness.df, determined)
    gcv = mean(goodness.gcv(problem.discount), shows_noise) * problem.typical_weight
    noise = ratio(mean(goodness.sse, shows_noise), mean(goodness.residual_df, shows_noise))

    negative = jnp.any(problem.rows.observed.weight(df.dtype) < 0)
    missed = choice.method == "df" and jnp.any(abs(df - choice.values) > _DF_TOLERANCE)
    # Leave-one-out divides by 1 - leverage, which rounding decides at a lone point beyond a gap.
    lone = problem.informative & (1 - fit.highest_leverage < _LEVERAGE_ROUNDING * eps)
    rounded = choice.method == "loo" and lone.any()
    status = first_failure(
        INVALID=choice.invalid() | negative | (missed & determined.all()),
        NONFINITE=nonfinite(fit.coefficients, lam, goodness.sse),
        UNIDENTIFIED=~determined.all(),
        NOT_CONVERGED=jnp.any(fit.ill_conditioning > _INACCURATE) | rounded,
    )
    solution = SmoothSolution(
        lam=lam,
        path=Path(lam[..., None], gcv[..., None]) if path is None else path,
        df=df,
        gcv=gcv,
        noise_variance=noise * problem.typical_weight,
        residual_df=mean(goodness.residual_df, determined),
        basis_limited=jnp.bool(False),
        status=status,
    )
    coefficients = jnp.where(determined[:, None], fit.coefficients, jnp.nan)
    sse = goodness.sse * problem.typical_weight
    return ByCurve(coefficients=coefficients, sse=sse, undetermined=~determined), solution


@kernel(brief=True)
def limited(
    rows: tuple[Array, Observed, Array], placement: Placement, reference: Reference, df: Array
) -> Array:
    """Test a few curves' residuals, in the order of their times, for signal."""
    y, observed, coefficients = jax.lax.stop_gradient(rows)
    chunk, offset = _chunk(y, observed, unit(observed.weight(y.dtype).sum()), reference)
    fitted = placement.values(coefficients - offset * reference.one, chunk.u)
    times = placement.times if chunk.u is None else chunk.u
    return limited_with_gaps(chunk, fitted, times, df / coefficients.shape[1])
