"""Sums over each target's window, one tile of consecutive points at a time.

Every term is a smooth function f of time, a polynomial for all kernels but the Gaussian. So over a
tile that lies wholly inside a window, interpolation at a few nodes s_q gives

    sum_i f(t_i) y_i = sum_q f(s_q) sum_i L_q(t_i) y_i,

where the L_q are the Lagrange polynomials. The inner sums serve every window, and on a long curve
only the tiles at a window's edges are visited point by point.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jfda._core.runtime.precision import epsilon, ratio
from jfda.smoothing._local.setup import ABSENT, TILE, Design, minus, present

#: Each is 1 at the centre: a constant factor does not change the fit.
KERNELS: dict[str, Callable[[Array], Array]] = {
    "uniform": jnp.ones_like,
    "triangular": lambda x: 1 - abs(x),
    "epanechnikov": lambda x: 1 - x * x,
    "biweight": lambda x: (1 - x * x) ** 2,
    "tricube": lambda x: (1 - abs(x) ** 3) ** 3,
    "gaussian": lambda x: jnp.exp(-x * x / 2),
}
#: Their degrees. That of the Gaussian holds to rounding over this share of a standard deviation.
_DEGREES = {
    "uniform": 0,
    "triangular": 1,
    "epanechnikov": 2,
    "biweight": 4,
    "tricube": 9,
    "gaussian": 5,
}
_GAUSSIAN_SPAN = 0.25
#: These are one polynomial on either side of the centre.
_KINKED = "triangular", "tricube"
#: Curves of more than the first many points have nodes, and tiles of the second.
LONG, _SHORT_TILE = 4096, 128
#: Tiles are passed over in runs of this many.
_RUN = 16
#: The Gaussian is cut off at this many standard deviations, where it is 1e-14.
_GAUSSIAN_REACH = 8.0
#: A window's edge moves by this share, so that rounding does not decide about a point on it.
_EDGE = 1e-5

#: Sums a function of the points' offsets, kernel weights, masses and values over each window.
WindowSum: TypeAlias = Callable[[Callable[[Array, Array, Any, Array], Any]], Any]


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


class Tiles(NamedTuple):
    """Consecutive points, and after them any tiles of nodes."""

    times: Array
    #: A point's position, or -2 less the tile that a node stands for.
    number: Array
    #: How much each counts, if not 1. The values are already multiplied by it.
    mass: Array | None
    y: Array


def pieces(x: Array, most: int, fill: float) -> Array:
    """The first axis cut into equal pieces."""
    number = -(-len(x) // most)
    size = -(-len(x) // number)
    padding = [(0, number * size - len(x))] + [(0, 0)] * (x.ndim - 1)
    return jnp.pad(x, padding, constant_values=fill).reshape(number, size, *x.shape[1:])


def tile(design: Design, rule: Rule) -> tuple[Tiles, int]:
    """A curve's tiles, and how many of them hold its points."""
    p, robustness = len(design.times), design.robustness
    most = TILE if p <= LONG else _SHORT_TILE
    tiles = Tiles(
        times=pieces(design.times, most, ABSENT),
        number=pieces(jnp.arange(p), most, 0),
        mass=None if robustness is None else pieces(robustness, most, 0),
        y=pieces(design.y if robustness is None else robustness[:, None] * design.y, most, 0),
    )
    if p <= LONG:
        return tiles, len(tiles.y)
    if robustness is None:
        tiles = tiles._replace(mass=jnp.ones_like(tiles.times[..., 0]))
    # The highest degree is that of a squared weight.
    nodes = _nodes(tiles, 2 * (rule.degree + _DEGREES[rule.kernel]) + 2)

    def joined(points: Array, nodes: Array) -> Array:
        flat = nodes.reshape(-1, *nodes.shape[2:])
        padding = [(0, -len(flat) % points.shape[1])] + [(0, 0)] * (flat.ndim - 1)
        return jnp.concatenate([points, jnp.pad(flat, padding).reshape(-1, *points.shape[1:])])

    return jax.tree.map(joined, tiles, nodes), len(tiles.y)


def _nodes(tiles: Tiles, count: int) -> Tiles:
    """Each tile as this many Chebyshev nodes."""
    start, stop = lax.stop_gradient((tiles.times[:, :1], tiles.times[:, -1:]))
    half = minus(stop, start) / 2
    x = ratio(minus(tiles.times, start), half) - 1
    chebyshev = [jnp.ones_like(x), x]
    while len(chebyshev) < count:
        chebyshev.append(2 * x * chebyshev[-1] - chebyshev[-2])
    angles, degrees = np.pi * (np.arange(count) + 0.5) / count, np.arange(count)
    inverse = np.cos(np.outer(angles, degrees)) * np.where(degrees, 2, 1) / count
    lagrange = inverse.astype(x.dtype) @ jnp.stack(chebyshev, axis=1)
    offsets = half * (1 + np.cos(angles)).astype(x.dtype)
    return Tiles(
        times=start + jnp.stack([jnp.zeros_like(offsets), offsets], axis=-1),
        number=jnp.broadcast_to(-2 - jnp.arange(len(x))[:, None], offsets.shape),
        mass=jnp.einsum("tqp,tp->tq", lagrange, tiles.mass),
        y=lagrange @ tiles.y,
    )


def window_sum(
    tiles: Tiles, count: int, rule: Rule, targets: Array, h: Array, unit: Array, omit: Array
) -> WindowSum:
    """Offsets are measured in `unit`, and `count` tiles hold points."""
    radius, several = rule.reach * h, len(tiles.y) > 1
    if several:
        needed, whole = _needed(tiles, count, rule, *lax.stop_gradient((targets, h)), omit)

    def total(term: Callable[[Array, Array, Any, Array], Any]) -> Any:
        def of(index: Any) -> Any:
            one = jax.tree.map(lambda x: x[index], tiles)
            d = minus(one.times[None], targets[:, None])
            usable = present(one.times)
            if count < len(tiles.y):
                usable &= (index < count) | ((one.number < 0) & whole[abs(one.number + 2)])
            inside = (abs(d) <= radius[:, None]) & usable & (one.number != omit[:, None])
            d = jnp.where(inside, d, 0)
            w = jnp.where(inside, KERNELS[rule.kernel](d * (1 / h)[:, None]), 0)
            return term(d * (1 / unit)[:, None], w, 1 if one.mass is None else one.mass, one.y)

        return _sum_where(of, needed) if several else of(0)

    return total


def _needed(
    tiles: Tiles, count: int, rule: Rule, targets: Array, h: Array, omit: Array
) -> tuple[Bool[Array, " tiles"], Bool[Array, " count"]]:
    """Which tiles to visit, and which tiles of points their nodes stand for."""
    start, stop = lax.stop_gradient((tiles.times[:count, 0, 0], tiles.times[:count, -1, 0]))
    radius, rounding, real = rule.reach * h, 4 * epsilon(h), present(targets)

    def least(x: Array) -> Array:
        return jnp.where(real, x, jnp.inf).min()

    def most(x: Array) -> Array:
        return -least(-x)

    centre = targets[:, 0]
    outer, inner = radius + rounding, radius - rounding
    touched = (start <= most(centre + outer)) & (stop >= least(centre - outer)) & (start < ABSENT)
    if count == len(tiles.y):
        return touched, jnp.zeros_like(touched)
    whole = touched & (start > most(centre - inner)) & (stop < least(centre + inner))
    # A kink in the kernel, or a point that is left out, lies at a target.
    central = (start <= most(centre) + rounding) & (stop >= least(centre) - rounding)
    whole &= ~(central & ((rule.kernel in _KINKED) | (omit >= 0).any())) & (stop < ABSENT)
    if rule.kernel == "gaussian":
        whole &= stop - start < _GAUSSIAN_SPAN * least(h)
    nodes = tiles.number[count:]
    return jnp.concatenate([touched & ~whole, ((nodes < 0) & whole[abs(nodes + 2)]).any(1)]), whole


def _sum_where(term: Callable[[Any], Any], needed: Array) -> Any:
    """The sum of `term(index)` where `needed`. A loop of fixed length keeps it differentiable."""

    def over(add: Callable[[Any, Any], Any], sums: Any, wanted: Array, items: Any) -> Any:
        @jax.checkpoint
        def step(sums: Any, given: Any) -> tuple[Any, None]:
            return lax.cond(given[0], add, lambda sums, _: sums, sums, given[1]), None

        return lax.scan(step, sums, (wanted, items))[0]

    def add(sums: Any, index: Any) -> Any:
        return jax.tree.map(jnp.add, sums, term(index))

    zero, index = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, 0)), jnp.arange(len(needed))
    if len(needed) <= _RUN:
        return over(add, zero, needed, index)
    runs = pieces(needed, _RUN, False), pieces(index, _RUN, 0)
    return over(lambda sums, run: over(add, sums, *run), zero, runs[0].any(axis=1), runs)
