"""The compiled part of `local_polynomial`: score the bandwidths, choose one, and evaluate."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jfda._core.results.status import first_failure, nonfinite
from jfda._core.runtime.chunks import in_chunks
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import ratio
from jfda.smoothing._linear.ties import Ties
from jfda.smoothing._local.robust import robust_rows, robustness
from jfda.smoothing._local.setup import (
    TILE,
    Design,
    farther_side,
    minus,
    neighbour_distance,
    present,
)
from jfda.smoothing._local.weights import BLOCK, apply_rows
from jfda.smoothing._local.windows import Rule

#: The default grid has this many widths. Work grows with a window's points, so it stops at about
#: that many of those.
_GRID, _WIDEST = 32, 10_000
#: Bandwidths over the radius that a window needs: at the start of the default grid, and across a
#: gap. A compact kernel has no weight at its edge; a Gaussian has some for several bandwidths.
_NARROWEST, _NARROWEST_GAUSSIAN = 1.05, 0.3
_ACROSS_GAP, _ACROSS_GAP_GAUSSIAN = 1.5, 0.5
#: Filling every window earns a warning if it raises the criterion by this factor, unless the
#: criterion is below that share of the data's variance, where the fit is exact anyway.
_WIDENED, _EXACT = 1.1, 1e-9
#: So does a narrowest window that scores this many times the noise that neighbours' steps allow.
_OVER_NOISE = 8
#: Where 1 - df / points is below this, GCV is a ratio of two rounding errors.
_LEAST_RESIDUAL_SHARE = 0.01
#: Keeps rounding from adding a point to a span that holds a whole number of them.
_ROUND_DOWN = 1 - 1e-6
#: Floors that keep a bandwidth positive at tied times: under a span, and in the default grid.
_LEAST_BANDWIDTH, _LEAST_RADIUS = 1e-12, 1e-9
#: How many numbers a batch of short curves may take, so that it stays in the cache.
_BATCH_VALUES = 2**19


class LocalSolution(NamedTuple):
    status: Array
    fitted: Array
    #: Where a value was asked for and its window cannot give one.
    starved: Array
    #: The bandwidth or the span.
    width: Array
    df: Array
    noise_variance: Array
    grid: Array
    scores: Array
    #: Whether filling every window cost the criterion enough to warn of.
    widened: Array
    robustness: Array | None


class _Windows(NamedTuple):
    """How a width, which is a bandwidth or a span, becomes a window at each target."""

    rule: Rule
    #: Widths are divided by this, so that a bandwidth is on [0, 1].
    unit: Any
    #: The most points of a curve that a criterion is summed over.
    points: int
    optional_ends: bool
    bridges_gaps: bool

    def needs(self, group: Design) -> tuple[Array, Array]:
        """Which targets must get a value, and the radius at which each has points enough."""
        required = present(group.targets)
        if self.optional_ends:
            last = group.times[jnp.maximum(group.count - 1, 0)]
            within = (minus(group.targets, group.times[0]) >= 0) & (minus(group.targets, last) <= 0)
            required &= within | (group.count == 0)
        return required, neighbour_distance(group.distinct, group.targets, self.rule.degree + 1)

    def bandwidths(self, group: Design, width: Array) -> Array:
        h = _bandwidths(group, group.targets, width / self.unit, self.rule)
        if not self.bridges_gaps:
            return h
        required, need = self.needs(lax.stop_gradient(group))
        gap = required & (neighbour_distance(group.times, group.targets, 1) > 0)
        radius = lax.stop_gradient(jnp.maximum(need, farther_side(group.times, group.targets)))
        least = radius * (_ACROSS_GAP_GAUSSIAN if self.rule.kernel == "gaussian" else _ACROSS_GAP)
        return jnp.where(gap & jnp.isfinite(need), jnp.maximum(h, least), h)

    def sums(self, design: Design, width: Array, leave_out: bool = False) -> "_ResidualSums":
        """What the criteria need, summed over the groups."""

        def one(group: Design) -> _ResidualSums:
            return _residual_sums(group, width / self.unit, self.rule, self.points, leave_out)

        real = design.real[:, 0] > 0
        return jax.tree.map(lambda x: jnp.where(real, x, 0).sum(), _by_group(one, design))

    def reweighted(self, design: Design, width: Array, iterations: int) -> Design:
        """With the robustness weights that these iterations reach from equal ones."""
        rule = self.rule._replace(derivative=0)

        def one(group: Design) -> Array:
            h = _bandwidths(group, group.times, width / self.unit, rule)
            return robustness(group, h, rule, iterations)

        return design._replace(robustness=_by_group(one, design))


@kernel("rule", "method", "points", "optional_ends", "iterations", tight_loops=True)
def solve(
    design: Design,
    grid: Any,
    length: Array,
    invalid: Array,
    ties: Ties | None,
    *,
    rule: Rule,
    method: str,
    points: int,
    optional_ends: bool,
    iterations: int,
) -> LocalSolution:
    """Fit with the best of `grid`: spans, or bandwidths in units where the times span `length`.

    With `optional_ends`, a target beyond a curve's own times may go without a value, and one in a
    gap widens its own window, so that a few gaps do not decide every curve's bandwidth.
    """
    windows = _Windows(
        rule=rule,
        unit=1 if rule.nearest else length,
        points=points,
        optional_ends=optional_ends,
        bridges_gaps=optional_ends and method != "fixed" and not rule.nearest,
    )
    held = lax.stop_gradient(design)
    required, need = jax.vmap(windows.needs)(held)
    groups = design.real[:, 0].sum()
    if method == "fixed":
        width, widened, hopeless = grid[0], jnp.array(False), jnp.array(False)
    else:
        own_grid = grid is None
        grid = lax.stop_gradient(_default_grid(held, rule) * windows.unit if grid is None else grid)
        ties = jax.tree.map(lambda x: groups * x, ties)
        choose = functools.partial(_choose, windows, grid, own_grid, method, ties, required, need)
        width, scores, widened = _choose_robustly(choose, windows, held, iterations)
        hopeless = ~jnp.isfinite(scores.min())
    if iterations:
        design = windows.reweighted(design, width, iterations)
    final = windows.sums(design, width)
    scores = final.score("gcv")[None] if method == "fixed" else scores

    values, good = _evaluate(design, windows, width, length, need)
    starved = jnp.take_along_axis(required & ~good, design.unsort, axis=1)
    status = first_failure(
        INVALID=invalid,
        NONFINITE=nonfinite(design.y, length, jnp.where(good[..., None], values, 0), final.sse),
        UNIDENTIFIED=starved.any() | hopeless,
    )
    lost = invalid | hopeless
    values = jnp.where(good[..., None] & ~lost, values, jnp.nan)
    values = jnp.take_along_axis(values, design.unsort[..., None], axis=1)
    return LocalSolution(
        status=status,
        fitted=values.swapaxes(1, 2).reshape(-1, values.shape[1]),
        starved=starved,
        width=jnp.where(lost, jnp.nan, width),
        df=jnp.where(lost, jnp.nan, final.df / groups),
        noise_variance=jnp.where(lost, jnp.nan, ratio(final.sse, final.residual_df)),
        grid=grid,
        scores=scores,
        widened=widened,
        robustness=design.robustness,
    )


def _choose_robustly(
    choose: Callable[[Design], Any], windows: _Windows, design: Design, iterations: int
) -> tuple[Array, Array, Array]:
    """Outliers widen the first choice, so choose again with the weights that it gives them."""
    found = choose(design)
    if not iterations:
        return found
    again = choose(windows.reweighted(design, found[0], iterations))
    return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(again[1].min()), a, b), again, found)


def _choose(
    windows: _Windows,
    grid: Array,
    own_grid: bool,
    method: str,
    ties: Ties | None,
    required: Array,
    need: Array,
    design: Design,
) -> tuple[Array, Array, Array]:
    """The best width of those that fill every window, the scores, and whether that cost much."""

    def assess(width: Array) -> tuple[Array, Array]:
        h = jax.vmap(lambda group: windows.bandwidths(group, width))(design)
        fills = (~required | jnp.isinf(need) | (need <= windows.rule.reach * h)).all()
        return windows.sums(design, width, leave_out=method == "cv").score(method, ties), fills

    unconstrained, fills = lax.map(assess, grid, batch_size=_batch(design, len(design.times)))
    scores = jnp.where(fills, unconstrained, jnp.inf)
    best = scores.min()
    width = jnp.where(scores == best, grid, 0).max()  # of equal scores the widest window wins
    # The default grid starts where the widest gap is filled, so its scores alone cannot show that.
    neighbours = present(design.times[:, 1:])[..., None]
    noise = ratio(
        jnp.sum(neighbours * jnp.diff(design.y, axis=1) ** 2 / 2, (0, 1)), neighbours.sum()
    )
    crowded = (best > _OVER_NOISE * noise.mean()) & (scores[0] == best) & (not windows.rule.nearest)
    widened = (best > _WIDENED * unconstrained.min()) | (crowded & own_grid)
    widened &= best > _EXACT * jnp.mean(design.y**2)
    return jnp.where(width > 0, width, grid.max()), scores, widened


def _evaluate(
    design: Design, windows: _Windows, width: Array, length: Array, need: Array
) -> tuple[Array, Array]:
    """The fit at every target in the user's units, and where its window could give one."""
    rule = windows.rule

    def one(group: Design) -> tuple[Array, Array, Array]:
        h = windows.bandwidths(group, width)
        rows = robust_rows(group, group.targets, h, rule)
        values = rows.values / length**rule.derivative + group.level * (rule.derivative == 0)
        return values, rows.accurate, h

    values, accurate, h = _by_group(one, design)
    return values, accurate & (need <= rule.reach * h) & present(design.targets)


class _ResidualSums(NamedTuple):
    """Sums over a curve's points, averaged over the curves that share them."""

    points: Array
    sse: Array
    df: Array
    #: The expected `sse` of unit noise: points - 2 tr S + tr S'S.
    residual_df: Array
    failures: Array

    def score(self, method: str, ties: Ties | None = None) -> Array:
        """GCV, or the mean squared error if each point was left out of its own fit."""
        points, left = self.points, self.points - self.df
        if ties is not None and method == "gcv":
            points, left = ties.discounted(points, left)
        share = ratio(left, points) if method == "gcv" else 1
        usable = (self.failures == 0) & (points > 0) & (share > _LEAST_RESIDUAL_SHARE)
        return jnp.where(usable, ratio(self.sse, points * share**2), jnp.inf)


def _residual_sums(
    group: Design, width: Array, rule: Rule, points: int, leave_out: bool
) -> _ResidualSums:
    size, dtype = min(points, len(group.times)), group.y.dtype
    stride = jnp.maximum(group.count / size, 1).astype(dtype)
    index = jnp.minimum(((jnp.arange(size) + 0.5) * stride).astype(int), len(group.times) - 1)
    times = group.times[index]
    tied = neighbour_distance(group.times, times, 2) == 0
    need = neighbour_distance(group.distinct, times, rule.degree + 1 + leave_out * ~tied)
    h = _bandwidths(group, times, width, rule, leave_out)
    omit = index if leave_out else jnp.full(size, -1)
    rows = apply_rows(group, times, h, omit, rule._replace(derivative=0))
    # A point that no bandwidth could fit says nothing about the choice.
    counted = present(times) & jnp.isfinite(need)
    if group.robustness is not None:  # and an outlier nothing about the noise
        counted &= group.robustness[index] > 0
        rows = rows._replace(leverage=group.robustness[index] * rows.leverage)
    good = counted & rows.accurate & (need <= rule.reach * h)

    def total(x: Any, where: Array = good) -> Array:
        return stride * jnp.where(where, x, 0).sum().astype(dtype)

    return _ResidualSums(
        points=total(1, counted),
        sse=total((group.y[index] - rows.values) ** 2 @ ratio(group.real, group.real.sum())),
        df=total(jnp.where(good, rows.leverage, 1), counted),
        residual_df=total(1 - 2 * rows.leverage + rows.squares),
        failures=(counted & ~good).sum(),
    )


def _bandwidths(
    group: Design, targets: Array, width: Array, rule: Rule, leave_out: bool = False
) -> Array:
    """The bandwidth at each target. With `leave_out`, a span is a share of the other points."""
    if not rule.nearest:
        return jnp.broadcast_to(width, len(targets))
    rank = jnp.ceil(width * (group.count - leave_out) * _ROUND_DOWN).astype(int) + leave_out
    return jnp.clip(neighbour_distance(group.times, targets, rank), _LEAST_BANDWIDTH, 2)


def _default_grid(design: Design, rule: Rule) -> Array:
    """Equal ratios, from the narrowest window that fits at every point to the widest."""
    steps = jnp.linspace(1, 0, _GRID, dtype=design.y.dtype)
    most = design.count.max().astype(steps.dtype)
    high = jnp.minimum(_WIDEST / most, 1)
    if rule.nearest:
        return high * jnp.minimum((rule.degree + 2) / (most * high), 1) ** steps
    rank = max(rule.degree + 1, 2)
    need = jax.vmap(lambda g: neighbour_distance(g.distinct, g.times, rank))(design)
    low = jnp.where(present(design.times) & jnp.isfinite(need), need, _LEAST_RADIUS).max()
    low *= _NARROWEST_GAUSSIAN if rule.kernel == "gaussian" else _NARROWEST
    high = jnp.maximum(2 * low, jnp.where(high < 1, high / 2, 1))
    return high * (low / high) ** steps


def _batch(design: Design, copies: int = 1) -> int | None:
    """How many fits to vectorise. Long curves go one by one, so that they can skip tiles."""
    _, p, curves = design.y.shape
    size = _BATCH_VALUES // (copies * p * (BLOCK + curves))
    return 2 ** (size.bit_length() - 1) if p <= TILE and size > 1 else None


def _by_group(function: Callable[[Design], Any], design: Design) -> Any:
    most = _batch(design)
    if most is None:
        return lax.map(function, design)
    return in_chunks(jax.vmap(function), design, most)
