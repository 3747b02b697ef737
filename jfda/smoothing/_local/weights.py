"""The rows of a local polynomial's smoother matrix, made and applied one tile at a time.

Let P_0 ... P_m be the monic polynomials orthogonal under a window's weights w, with squared norms
N_k. The v-th derivative at the window's centre of the weighted least-squares polynomial is

    sum_i l_i y_i,    l_i = w_i sum_k P_k(x_i) P_k^(v)(0) / N_k.

The P_k come from their three-term recurrence. That avoids the normal equations, which float32
cannot solve at a boundary beyond low degrees.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.runtime.precision import epsilon, ratio
from jfda.smoothing._local.setup import ABSENT, Design, minus, present

#: Each is 1 at the centre: a constant factor does not change the fit.
KERNELS: dict[str, Callable[[Array], Array]] = {
    "uniform": jnp.ones_like,
    "triangular": lambda x: 1 - abs(x),
    "epanechnikov": lambda x: 1 - x * x,
    "biweight": lambda x: (1 - x * x) ** 2,
    "gaussian": lambda x: jnp.exp(-x * x / 2),
}
#: Weights are made for this many targets and points at once, so that they stay in the cache.
BLOCK, TILE = 64, 512
#: The Gaussian is cut off at this many standard deviations, where it is 1e-14.
_GAUSSIAN_REACH = 8.0
#: A window's edge moves by this share, so that rounding does not decide about a point on it.
_EDGE = 1e-5
#: Accurate weights reproduce a polynomial to this many sqrt(eps) of their size, and never worse
#: than that.
_DEFECT, _MOST_DEFECT = 3, 0.1

#: Sums a function of the points' offsets, weights and values over each target's window.
_WindowSum: TypeAlias = Callable[[Callable[[Array, Array, Array], Any]], Any]


class Rule(NamedTuple):
    """What is static about a fit."""

    kernel: str
    degree: int
    derivative: int
    #: Whether a span sets the windows, not a bandwidth.
    nearest: bool

    @property
    def reach(self) -> float:
        """A window's radius in bandwidths."""
        return {"gaussian": _GAUSSIAN_REACH, "uniform": 1 + _EDGE}.get(self.kernel, 1 - _EDGE)


class SmootherRows(NamedTuple):
    """For each target: the fit, a central point's weight, the sum of squared weights, and
    whether rounding left the weights accurate."""

    values: Float[Array, "m curves"]
    leverage: Array
    squares: Array
    accurate: Array


def apply_rows(design: Design, targets: Array, h: Array, omit: Array, rule: Rule) -> SmootherRows:
    """Fit at sorted targets, each with its own bandwidth and without the point `omit` names."""
    tiles = _Tile(
        times=_pieces(design.times, TILE, ABSENT),
        number=_pieces(jnp.arange(len(design.times)), TILE, 0),
        y=_pieces(design.y, TILE, 0),
    )
    blocks = _pieces(targets, BLOCK, ABSENT), _pieces(h, BLOCK, 1), _pieces(omit, BLOCK, -1)
    rows = lax.map(jax.checkpoint(lambda block: _block(tiles, rule, *block)), blocks)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(targets)], rows)


def _pieces(x: Array, most: int, fill: float) -> Array:
    number = -(-len(x) // most)
    size = -(-len(x) // number)
    padding = [(0, number * size - len(x))] + [(0, 0)] * (x.ndim - 1)
    return jnp.pad(x, padding, constant_values=fill).reshape(number, size, *x.shape[1:])


class _Tile(NamedTuple):
    """Consecutive points."""

    times: Array
    number: Array
    y: Array


def _block(tiles: _Tile, rule: Rule, targets: Array, h: Array, omit: Array) -> SmootherRows:
    unit = jnp.minimum(h, 1)
    total = _window_sum(tiles, rule, targets, h, unit, omit)
    polynomials, norms = _orthogonal(total, rule.degree)

    zero = jnp.zeros_like(h)[:, None]
    derivatives = polynomials
    for _ in range(rule.derivative):
        derivatives = _differentiated(derivatives)
    factors = [p / norm[:, None] for p, norm in zip(derivatives(zero), norms, strict=True)]

    def equivalent(x: Array) -> Any:
        """The equivalent kernel, l / w."""
        return sum(p * factor for p, factor in zip(polynomials(x), factors, strict=True))

    def applied(x: Array, w: Array, y: Array) -> tuple[Array, ...]:
        row = w * equivalent(x)
        return row @ y, (row * row).sum(1), row.sum(1), (row * x**rule.degree).sum(1)

    values, squares, constant, power = total(applied)
    # Exact weights reproduce the lowest and the highest power.
    top = math.factorial(rule.degree) * (rule.derivative == rule.degree)
    defect = abs(constant - (rule.derivative == 0)) + abs(power - top)
    tolerance = _DEFECT * epsilon(h) ** 0.5 * (1 + jnp.sqrt(lax.stop_gradient(squares)))
    return SmootherRows(
        values=values / unit[:, None] ** rule.derivative,
        leverage=equivalent(zero)[:, 0],
        squares=squares,
        accurate=defect < jnp.minimum(tolerance, _MOST_DEFECT),
    )


def _window_sum(
    tiles: _Tile, rule: Rule, targets: Array, h: Array, unit: Array, omit: Array
) -> _WindowSum:
    """Offsets are measured in `unit`. Tiles that no window touches are skipped."""
    radius = rule.reach * h
    margin = radius + 4 * epsilon(h)
    first = jnp.where(present(targets), targets[:, 0] - margin, jnp.inf).min()
    last = jnp.where(present(targets), targets[:, 0] + margin, -jnp.inf).max()

    def total(term: Callable[[Array, Array, Array], Any]) -> Any:
        def of(tile: _Tile) -> Any:
            d = minus(tile.times[None], targets[:, None])
            inside = (abs(d) <= radius[:, None]) & present(tile.times)
            inside &= tile.number != omit[:, None]
            d = jnp.where(inside, d, 0)
            w = jnp.where(inside, KERNELS[rule.kernel](d * (1 / h)[:, None]), 0)
            return term(d * (1 / unit)[:, None], w, tile.y)

        head = jax.tree.map(lambda x: x[0], tiles)
        if len(tiles.times) == 1:
            return of(head)

        @jax.checkpoint
        def add(sums: Any, tile: _Tile) -> tuple[Any, None]:
            start, stop = tile.times[0, 0], tile.times[-1, 0]
            touched = (start <= last) & (stop >= first) & (start < ABSENT)
            sums = lax.cond(touched, lambda: jax.tree.map(jnp.add, sums, of(tile)), lambda: sums)
            return sums, None

        return lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(of, head)), tiles)[0]

    return total


def _orthogonal(total: _WindowSum, degree: int) -> tuple[Callable[[Array], Any], list[Array]]:
    """The function that gives every P_k, and the N_k, by Stieltjes' procedure."""
    centres: list[Array] = []
    norms: list[Array] = []

    def polynomials(x: Array) -> list[Array]:
        found = [jnp.ones_like(x)]
        for k, centre in enumerate(centres[:degree]):
            older = ratio(norms[k], norms[k - 1])[:, None] * found[k - 1] if k else 0
            found.append((x - centre[:, None]) * found[k] - older)
        return found

    def moments(x: Array, w: Array, _: Array) -> tuple[Array, Array]:
        mass = w * polynomials(x)[-1] ** 2
        return mass.sum(1), (mass * x).sum(1)

    for _ in range(degree + 1):
        norm, moment = total(moments)
        # An empty window is reported elsewhere; here it must only stay finite, with its gradient.
        norms.append(jnp.where(norm > jnp.finfo(norm.dtype).tiny ** 0.5, norm, 1))
        centres.append(moment / norms[-1])
    return polynomials, norms


def _differentiated(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]
