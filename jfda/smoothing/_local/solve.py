"""The compiled part of `local_polynomial`: score the bandwidths, choose one, and evaluate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jfda._core.results.status import first_failure, nonfinite
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import ratio
from jfda.smoothing._local.setup import Design, farther_side, minus, neighbour_distance, present
from jfda.smoothing._local.weights import BLOCK, TILE, Rule, apply_rows

GRID = 32
#: Work grows with a window's points, so the default grid stops at about this many.
WIDEST = 10_000


class Solution(NamedTuple):
    status: Array
    fitted: Array
    #: Where a value was asked for and its window cannot give one.
    starved: Array
    amount: Array
    df: Array
    noise_variance: Array
    grid: Array
    scores: Array
    #: Whether filling every window cost the criterion more than a tenth.
    widened: Array


@kernel("rule", "method", "points", "optional_ends", tight_loops=True)
def solve(
    design: Design,
    grid: Any,
    length: Array,
    invalid: Array,
    *,
    rule: Rule,
    method: str,
    points: int,
    optional_ends: bool,
) -> Solution:
    """Fit with the best of `grid`: spans, or bandwidths in units where the times span `length`.

    With `optional_ends`, a target beyond a curve's own times may go without a value, and one in a
    gap widens its own window, so that a few gaps do not decide every curve's bandwidth.
    """
    unit = 1 if rule.nearest else length
    held = lax.stop_gradient(design)

    def needs(group: Design) -> tuple[Array, Array]:
        required = present(group.targets)
        if optional_ends:
            last = group.times[jnp.maximum(group.count - 1, 0)]
            within = (minus(group.targets, group.times[0]) >= 0) & (minus(group.targets, last) <= 0)
            required &= within | (group.count == 0)
        return required, neighbour_distance(group.distinct, group.targets, rule.degree + 1)

    required, need = jax.vmap(needs)(held)

    def windows(group: Design, amount: Array) -> Array:
        h = _bandwidths(group, group.targets, amount / unit, rule)
        if not optional_ends or method == "fixed" or rule.nearest:
            return h
        required, need = needs(lax.stop_gradient(group))
        gap = required & (neighbour_distance(group.times, group.targets, 1) > 0)
        least = jnp.maximum(need, farther_side(group.times, group.targets))
        least = lax.stop_gradient(least) * (0.5 if rule.kernel == "gaussian" else 1.5)
        return jnp.where(gap & jnp.isfinite(need), jnp.maximum(h, least), h)

    def tally(design: Design, amount: Array, leave_out: bool) -> Any:
        each = _by_group(lambda g: _tally(g, amount / unit, rule, points, leave_out), design)
        return jax.tree.map(lambda x: x.sum(axis=0), each)

    def assess(amount: Array) -> tuple[Array, Array]:
        h = jax.vmap(lambda group: windows(group, amount))(held)
        fills = (~required | jnp.isinf(need) | (need <= rule.reach * h)).all()
        return tally(held, amount, method == "cv").score(method), fills

    widened = hopeless = jnp.array(False)
    if method == "fixed":
        amount = grid[0]
    else:
        grid = lax.stop_gradient(_default_grid(held, rule) * unit if grid is None else grid)
        free, fills = lax.map(assess, grid, batch_size=_batch(design, len(design.times)))
        scores = jnp.where(fills, free, jnp.inf)
        # Of equal scores the widest window wins.
        amount = jnp.where(scores == scores.min(), grid, 0).max()
        amount = jnp.where(amount > 0, amount, grid.max())
        hopeless, widened = ~jnp.isfinite(scores.min()), scores.min() > 1.1 * free.min()
        widened &= scores.min() > 1e-9 * jnp.mean(held.y**2)
    final = tally(design, amount, False)
    if method == "fixed":
        scores = final.score("gcv")[None]

    def evaluate(group: Design) -> tuple[Array, Array, Array]:
        h = windows(group, amount)
        rows = apply_rows(group, group.targets, h, jnp.full(len(h), -1), rule)
        values = rows.values / length**rule.derivative + group.level * (rule.derivative == 0)
        return values, rows.accurate, h

    values, accurate, h = _by_group(evaluate, design)
    good = accurate & (need <= rule.reach * h) & present(design.targets)
    starved = jnp.take_along_axis(required & ~good, design.unsort, axis=1)
    status = first_failure(
        INVALID=invalid,
        NONFINITE=nonfinite(design.y, length, jnp.where(good[..., None], values, 0), final.sse),
        UNIDENTIFIED=starved.any() | hopeless,
    )
    lost = invalid | hopeless
    values = jnp.where(good[..., None] & ~lost, values, jnp.nan)
    values = jnp.take_along_axis(values, design.unsort[..., None], axis=1)
    fitted = values.swapaxes(1, 2).reshape(-1, values.shape[1])
    summary = amount, final.df / len(design.times), ratio(final.sse, final.residual_df)
    amount, df, noise_variance = (jnp.where(lost, jnp.nan, x) for x in summary)
    return Solution(
        status=status,
        fitted=fitted,
        starved=starved,
        amount=amount,
        df=df,
        noise_variance=noise_variance,
        grid=grid,
        scores=scores,
        widened=widened,
    )


class _Tally(NamedTuple):
    """Sums over a curve's points, averaged over the curves that share them."""

    points: Array
    sse: Array
    df: Array
    #: The expected `sse` of unit noise: points - 2 tr S + tr S'S.
    residual_df: Array
    failures: Array

    def score(self, method: str) -> Array:
        left = 1 - ratio(self.df, self.points) if method == "gcv" else 1
        # Near interpolation GCV is a ratio of two rounding errors.
        usable = (self.failures == 0) & (self.points > 0) & (left > 0.01)
        return jnp.where(usable, ratio(self.sse, self.points * left**2), jnp.inf)


def _tally(group: Design, amount: Array, rule: Rule, points: int, leave_out: bool) -> _Tally:
    size, dtype = min(points, len(group.times)), group.y.dtype
    stride = jnp.maximum(group.count / size, 1).astype(dtype)
    index = jnp.minimum(((jnp.arange(size) + 0.5) * stride).astype(int), len(group.times) - 1)
    times = group.times[index]
    tied = neighbour_distance(group.times, times, 2) == 0
    need = neighbour_distance(group.distinct, times, rule.degree + 1 + leave_out * ~tied)
    h = _bandwidths(group, times, amount, rule, leave_out)
    omit = index if leave_out else jnp.full(size, -1)
    rows = apply_rows(group, times, h, omit, rule._replace(derivative=0))
    # A point that no bandwidth could fit says nothing about the choice.
    counted = present(times) & jnp.isfinite(need)
    good = counted & rows.accurate & (need <= rule.reach * h)

    def total(x: Any, where: Array = good) -> Array:
        return stride * jnp.where(where, x, 0).sum().astype(dtype)

    return _Tally(
        points=total(1, counted),
        sse=total(jnp.mean((group.y[index] - rows.values) ** 2, axis=1)),
        df=total(jnp.where(good, rows.leverage, 1), counted),
        residual_df=total(1 - 2 * rows.leverage + rows.squares),
        failures=(counted & ~good).sum(),
    )


def _bandwidths(
    group: Design, targets: Array, amount: Array, rule: Rule, leave_out: bool = False
) -> Array:
    """The bandwidth at each target. With `leave_out`, a span is a share of the other points."""
    if not rule.nearest:
        return jnp.broadcast_to(amount, len(targets))
    rank = jnp.ceil(amount * (group.count - leave_out) * (1 - 1e-6)).astype(int) + leave_out
    return jnp.clip(neighbour_distance(group.times, targets, rank), 1e-12, 2)


def _default_grid(design: Design, rule: Rule) -> Array:
    """Equal ratios, from the narrowest window that fits at every point to the widest."""
    steps = jnp.linspace(1, 0, GRID, dtype=design.y.dtype)
    most = design.count.max().astype(steps.dtype)
    high = jnp.minimum(WIDEST / most, 1)
    if rule.nearest:
        return high * jnp.minimum((rule.degree + 2) / (most * high), 1) ** steps
    rank = max(rule.degree + 1, 2)
    need = jax.vmap(lambda g: neighbour_distance(g.distinct, g.times, rank))(design)
    low = jnp.where(present(design.times) & jnp.isfinite(need), need, 1e-9).max()
    low *= 0.3 if rule.kernel == "gaussian" else 1.05
    high = jnp.maximum(2 * low, jnp.where(high < 1, high / 2, 1))
    return high * (low / high) ** steps


def _batch(design: Design, copies: int = 1) -> int | None:
    """How many fits to vectorise. Long curves go one by one, so that they can skip tiles."""
    _, p, curves = design.y.shape
    size = 2**19 // (copies * p * (BLOCK + curves))
    return 2 ** (size.bit_length() - 1) if p <= TILE and size > 1 else None


def _by_group(function: Callable[[Design], Any], design: Design) -> Any:
    groups, size = len(design.times), _batch(design)
    if size is None:
        return lax.map(function, design)
    # Equal batches, so that no second copy is compiled for a remainder.
    batches = -(-groups // size)
    index = jnp.minimum(jnp.arange(batches * -(-groups // batches)), groups - 1)
    padded = jax.tree.map(lambda x: x[index.reshape(batches, -1)], design)
    results = lax.map(jax.vmap(function), padded)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:groups], results)
