"""Find the outlying cells under a skipped loss, which is quadratic up to a cutoff and then flat.

Running medians give the start. Each curve is then fitted to the cells that it keeps, and every cell
is judged by its studentised residual: e / sqrt(1 - h) if it was kept, and about e / sqrt(1 + v) if
not, with v the variance of the fit there. Both are the error of predicting it from the others.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfda._core.algebra.quantiles import quantile
from jfda._core.runtime.chunks import in_chunks
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import epsilon, ratio, unit
from jfda._core.runtime.pytree import Pytree
from jfda.smoothing._linear.systems import Chunk
from jfda.smoothing._weighted.solve import Design, until_settled

#: A cell is rejected this many standard deviations out, which costs Gaussian data 1% in efficiency.
_CUTOFF = 3.5
#: A running median takes one point in this many on each side, within those limits.
_POINTS_PER_NEIGHBOUR, _NEIGHBOURS = 10, (2, 7)
#: A curve is steep if this share of its steps go the way of their neighbours.
_STEEP = 0.65
#: The scale is the mean of the sizes within this many scales, found in that many steps.
_TRIMMED_AT, _SCALE_STEPS = 3, 5
#: For a standard normal: that trimmed mean, and the geometric mean from which it starts.
_TRIMMED_MEAN, _GEOMETRIC_MEAN = 0.7911, 0.53
#: A curve takes the usual scale if its own is within exp(this / sqrt(points)): two standard errors.
_OWN_SCALE = 1.7
#: The scale is at least this share of a curve's variation, so that data without noise keep all.
_LEAST_SCALE = 2e-3
#: A departure is shared if all but this share of at least that many curves make it.
_DISSENT, _LEAST_CURVES = 0.25, 3
#: Sensors misread as they start and stop, so in this many cells at an end signs must agree too.
_END_CELLS = 5
#: The scale there is this many times that departure. For noise alone it is then 0.95 sd.
_SHARED_SCALE = 3
#: A rejected cell keeps this weight on its running median, so that its leverage still gives v.
_TRACE = 1e-6
#: 1 - h is rounding error below this.
_LEAST_RESIDUAL_SHARE = 1e-3
#: A curve needs this many points beyond what the penalty leaves free, or none is rejected.
_SPARE_POINTS = 3
#: The survey chooses among this many lambdas, and then takes these steps, that many times over.
_GRID, _STEPS_PER_ROUND, _ROUNDS = 14, 3, 2
#: A cell at the cutoff may go in and out for ever, and either answer will do.
_MOST_STEPS = 10


class Cells(Pytree):
    """Some curves, with values and weights of 0 at gaps."""

    y: Float[Array, "n p"]
    weights: Float[Array, "n p"]
    u: Float[Array, "n p"] | None
    #: The observed columns by time and then the others, and each column's place in that order.
    #: They are None if the columns are in order and have no gaps.
    order: Int[Array, "n p"] | None
    place: Int[Array, "n p"] | None

    @property
    def seen(self) -> Bool[Array, "n p"]:
        return self.weights > 0

    @property
    def points(self) -> Float[Array, "n 1"]:
        return self.seen.sum(axis=1, keepdims=True, dtype=self.y.dtype)

    def by_time(self, x: Array) -> Array:
        return x if self.order is None else jnp.take_along_axis(x, self.order, axis=1)

    def by_column(self, x: Array) -> Array:
        return x if self.place is None else jnp.take_along_axis(x, self.place, axis=1)

    def bins(self, ranks: Array) -> Array:
        """Which of p stretches of time each cell is in. Shared times have `ranks`."""
        return ranks[None] if self.u is None else jnp.rint(self.u * (len(ranks) - 1)).astype(int)


class Screened(Pytree):
    """Curves with weights of mean 1, and their running medians."""

    cells: Cells
    medians: Float[Array, "n p"]
    least_scale: Float[Array, "n 1"]
    #: The root of the mean weight that was divided out, which residuals get back.
    root: Float[Array, "n 1"]

    def standardised(self, fitted: Array) -> Array:
        return (self.cells.y - fitted) * jnp.sqrt(self.cells.weights) * self.root


class Usual(Pytree):
    """What residuals are like across curves: their scale, and the departure shared at each time."""

    scale: Float[Array, ""]
    shared: Float[Array, " p"]


class Survey(Pytree):
    """What some curves show: a lambda, and the residuals of running medians and of its fits."""

    lam: Float[Array, ""]
    start: Usual
    fitted: Usual


def _running_medians(y: Float[Array, "n p"], points: Float[Array, "n 1"]) -> Array:
    """The median of each point's neighbours, continued in a line near the ends."""
    p = y.shape[1]
    half = int(np.clip(p // _POINTS_PER_NEIGHBOUR, *_NEIGHBOURS))
    padded = jnp.pad(y, ((0, 0), (half, half)))

    def insert(k: Any, smallest: Array) -> Array:
        new = lax.dynamic_slice_in_dim(padded, k + (k >= half), p, axis=1)
        return jnp.minimum(smallest, jnp.concatenate([new[None], jnp.maximum(smallest[:-1], new)]))

    smallest = lax.fori_loop(0, 2 * half, insert, jnp.full((half + 1, *y.shape), jnp.inf, y.dtype))
    medians = (smallest[-1] + smallest[-2]) / 2
    position, last = jnp.arange(p), points.astype(int) - 1 - half
    first = jnp.full_like(last, half)

    def line(end: Array, inner: Array) -> Array:
        a, b = (jnp.take_along_axis(medians, i, axis=1, mode="clip") for i in (end, inner))
        return a + (position - end) * ratio(b - a, (inner - end).astype(y.dtype))

    before, after = (
        line(first, jnp.minimum(first + half, last)),
        line(last, jnp.maximum(last - half, first)),
    )
    medians = jnp.where(position < first, before, jnp.where(position > last, after, medians))
    return jnp.where(last < first, y, medians)


def _start(cells: Cells) -> Array:
    """Running medians. On a steep slope a run of spikes shifts them, so a trend is taken out."""
    y, points = cells.by_time(cells.y), cells.points
    steps = _running_medians(jnp.diff(y, axis=1), points - 1)
    trend = jnp.cumsum(jnp.pad(steps, ((0, 0), (1, 0))), axis=1)
    # Steps with little noise in them mostly have the sign of their median.
    agree = (steps * jnp.diff(y, axis=1) > 0) & (jnp.arange(1, y.shape[1]) < points)
    trend = jnp.where(agree.sum(axis=1, keepdims=True) > _STEEP * points, trend, 0)
    medians = trend + _running_medians(y - trend, points)
    return jnp.where(cells.seen, cells.by_column(medians), 0)


def _screen(cells: Cells) -> Screened:
    def mean(x: Array) -> Array:
        return ratio(jnp.sum(x * cells.seen, axis=1, keepdims=True), cells.points)

    medians, weight = _start(cells), unit(mean(cells.weights))
    level, root = mean(medians), jnp.sqrt(weight)
    least = _LEAST_SCALE * mean(abs(medians - level)) + 10 * epsilon(level) * abs(level)
    return Screened(
        cells=cells._replace(weights=cells.weights / weight),
        medians=medians,
        least_scale=jnp.maximum(least * root, jnp.finfo(least.dtype).tiny ** 0.75),
        root=root,
    )


def _own_scales(curves: Screened, residuals: Array) -> Float[Array, "n 1"]:
    """A trimmed mean of the residuals' sizes, which unlike their median needs no sort."""
    seen, sizes = curves.cells.seen, jnp.maximum(abs(residuals), curves.least_scale / 10)

    def mean(x: Array, counted: Array) -> Array:
        count = counted.sum(axis=1, keepdims=True, dtype=x.dtype)
        return ratio(jnp.where(counted, x, 0).sum(axis=1, keepdims=True), count)

    def trim(_: Any, scale: Array) -> Array:
        return mean(sizes, seen & (sizes < _TRIMMED_AT * scale)) / _TRIMMED_MEAN

    start = jnp.exp(mean(jnp.log(sizes), seen)) / _GEOMETRIC_MEAN
    return jnp.maximum(lax.fori_loop(0, _SCALE_STEPS, trim, start), curves.least_scale)


def _usual(curves: Screened, residuals: Array, ranks: Array) -> Usual:
    cells, (n, p) = curves.cells, residuals.shape
    scales = jnp.where(cells.points > 0, _own_scales(curves, residuals), jnp.nan)
    # As for Student's t, a scale from few points needs a wider cutoff.
    scale = quantile(scales[:, 0], 0.5) * (1 + (_CUTOFF**2 + 1) / 2 / cells.points.sum())
    bins = jnp.where(cells.seen, cells.bins(ranks), p)
    table = jnp.full((n, p), jnp.nan, residuals.dtype)
    table = table.at[np.arange(n)[:, None], bins].set(residuals, mode="drop")
    count, ordered = jnp.sum(~jnp.isnan(table), axis=0), jnp.sort(table, axis=0)
    dissent = (_DISSENT * (count - 1)).astype(int)
    low, high = jnp.take_along_axis(ordered, jnp.stack([dissent, count - 1 - dissent]), axis=0)
    agreed = jnp.maximum(low, -high)
    # Curves that are out of step depart either way, but unlike spikes at more than one time.
    sizes = jnp.take_along_axis(jnp.sort(abs(table), axis=0), dissent[None], axis=0)[0]
    sizes = jnp.where(count >= _LEAST_CURVES, sizes, 0)
    inner = np.minimum(np.arange(p), np.arange(p)[::-1]) >= _END_CELLS
    shared = jnp.minimum(sizes, jnp.fmax(agreed, _beside(sizes) * inner))
    return Usual(scale=scale, shared=_SHARED_SCALE * shared)


def _beside(x: Float[Array, " p"]) -> Float[Array, " p"]:
    """The larger of each entry's neighbours."""
    padded = jnp.pad(x, 1)
    return jnp.maximum(padded[2:], padded[:-2])


def _excess(curves: Screened, residuals: Array, usual: Usual, ranks: Array, free: Array) -> Array:
    """The residuals' sizes as multiples of the cutoff."""
    cells, own = curves.cells, _own_scales(curves, residuals)
    leeway = jnp.exp(_OWN_SCALE / jnp.sqrt(unit(cells.points)))
    scale = jnp.clip(usual.scale, own / leeway, own * leeway)
    excess = abs(residuals) / (_CUTOFF * jnp.maximum(scale, usual.shared[cells.bins(ranks)]))
    return jnp.where(cells.seen & (cells.points >= free + _SPARE_POINTS), excess, 0)


def _refit(curves: Screened, rejected: Array, lam: Array, design: Design) -> tuple[Array, Array]:
    """The studentised residuals of a fit without the rejected cells, and the factor in each."""
    cells = curves.cells
    chunk = Chunk(
        y=jnp.where(rejected, curves.medians, cells.y),
        weights=cells.weights * jnp.where(rejected, _TRACE, 1).astype(lam.dtype),
        u=cells.u,
    )
    solved, fitted = design.fit(chunk, lam)
    v = solved.leverage / _TRACE
    # Where v is large the fit extrapolates, and its bias grows faster than its variance.
    variance = jnp.where(rejected, 1 + v + v**2, 1 - solved.leverage)
    factor = lax.rsqrt(jnp.maximum(variance, _LEAST_RESIDUAL_SHARE))
    return curves.standardised(fitted) * factor, factor


def _rejections(cells: Cells, rejected: Array, excess: Array) -> Array:
    """A spike drags the fit from its neighbours, so only the worst of them is newly rejected."""
    kept, p = cells.by_time(jnp.where(rejected, 0, excess)), excess.shape[1]
    padded = jnp.pad(kept, ((0, 0), (2, 2)))
    worst = kept
    for shift in (0, 1, 3, 4):
        worst = jnp.maximum(worst, padded[:, shift : shift + p])
    return (excess > 1) & (rejected | cells.by_column(kept == worst))


@kernel()
def survey(cells: Cells, design: Design, ranks: Any) -> Survey:
    """Alternate between rejecting cells and choosing lambda by leave-one-out on the others."""
    curves, free = _screen(cells), design.nullity
    residuals = curves.standardised(curves.medians)
    start, counted = _usual(curves, residuals, ranks), cells.points[:, 0] > free
    points = ratio(jnp.sum(cells.points[:, 0] * counted), counted.sum(dtype=residuals.dtype))
    low, high = design.bounds(points, points)
    grid = jnp.exp(jnp.linspace(low, high, _GRID))

    def visit(number: Any, state: Any) -> Any:
        """Score a lambda of the grid, or after the last of them take a step at the best."""
        scores, rejected, found = state
        place = number % (_GRID + _STEPS_PER_ROUND)
        lam = grid[jnp.where(place < _GRID, place, jnp.argmin(scores))]
        residuals, factor = _refit(curves, rejected, lam, design)
        errors = jnp.where(rejected, 0, residuals * factor / curves.least_scale.max())
        # In absolute errors no one cell decides, and on the log scale no one curve.
        logs = jnp.log(jnp.sum(abs(errors), axis=1) + epsilon(errors))
        score = jnp.nan_to_num(jnp.where(counted, logs, 0).sum(), nan=jnp.inf)

        def step() -> Any:
            usual = _usual(curves, residuals, ranks)
            excess = _excess(curves, residuals, usual, ranks, free)
            return (
                scores,
                _rejections(cells, rejected, excess),
                found._replace(lam=lam, fitted=usual),
            )

        return lax.cond(place < _GRID, lambda: (scores.at[place].set(score), rejected, found), step)

    rejected = _excess(curves, residuals, start, ranks, free) > 1
    first = jnp.zeros_like(grid), rejected, Survey(lam=grid[0], start=start, fitted=start)
    return lax.fori_loop(0, _ROUNDS * (_GRID + _STEPS_PER_ROUND), visit, first)[2]


@kernel(tight_loops=True)
def outliers(cells: Cells, design: Design, ranks: Array, found: Survey) -> Bool[Array, "n p"]:
    """The cells that each curve rejects."""
    free, most = design.nullity, design.chunk_size(cells.y.shape[1])

    def begin(cells: Cells) -> tuple[Screened, Array]:
        curves = _screen(cells)
        residuals = curves.standardised(curves.medians)
        return curves, _excess(curves, residuals, found.start, ranks, free) > 1

    def step(curves: Screened, rejected: Array) -> tuple[Array, Array]:
        residuals = _refit(curves, rejected, found.lam, design)[0]
        excess = _excess(curves, residuals, found.fitted, ranks, free)
        new = _rejections(curves.cells, rejected, excess)
        return new, jnp.any(new != rejected, axis=1)

    curves, rejected = in_chunks(begin, cells, most)
    return until_settled(step, curves, rejected, _MOST_STEPS, most)[0]
