"""Shifts that maximise each curve's correlation with the template, where the two overlap.

A correlation ignores level and scale, so heights do not pull on the shift.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.runtime.chunks import chunk_size, in_chunks
from jfda._core.runtime.compile import kernel
from jfda.registration._interpolate import continued, derivatives, most_typical, weighted_mean
from jfda.registration._newton import minimise

#: The first round finds the features, and the template hardly moves after the third.
_ROUNDS = 4
#: A curve's weight falls to 0 over this share of the domain, which keeps the criterion smooth.
_TAPER = 0.04
#: Of two matches that are almost as good, the search takes the shorter shift.
_NEARER = 0.05
#: This leaves in place a curve that fits at any shift, as a line does.
_RIDGE = 1e-4
#: Curves have a variance near 1. An overlap with less than this is flat, and matches nothing.
_FLAT = 1e-4
#: A Newton step stays within this share of the domain, near the search's match.
_REACH = 0.02
#: Where a cycle turns at its seam, chance alone gives ratios of misfits above this.
_FAR_BETTER = 0.25


def _middles(x: Array) -> Array:
    pieces = x.shape[-1] - 3
    return (jnp.arange(pieces, dtype=x.dtype) + 0.5) / pieces


def _on_cycle(x: Float[Array, "... V K"], period: Any) -> Array:
    """Periodic splines over one period, in which the curves are smooth across the seam too."""
    if period is None:
        return x
    pieces = x.shape[-1] - 3
    values = continued(x, period * jnp.arange(pieces, dtype=x.dtype) / pieces, period)
    return jnp.concatenate([values[..., -1:], values, values[..., :2]], -1)


def _moved(x: Array, shifts: Float[Array, "n 1"], cyclic: bool) -> tuple[Array, Array]:
    """The shifted curves, and their weights, which are 0 outside the domain."""
    u = _middles(x) + shifts
    if cyclic:
        return derivatives(x, u % 1)[0], jnp.ones_like(u)[:, None]
    s = jnp.clip(jnp.minimum(u, 1 - u) / _TAPER, 0, 1)
    return derivatives(x, jnp.clip(u, 0, 1))[0], (s**3 * (10 - 15 * s + 6 * s**2))[:, None]


def _correlation(x: Array, y: Array, xx: Array, yy: Array, xy: Array) -> Array:
    """From weighted means, with the variables on the last axis."""
    variances = (jnp.sum(xx - x**2, -1) + _FLAT) * (jnp.sum(yy - y**2, -1) + _FLAT)
    return jnp.sum(xy - x * y, -1) * lax.rsqrt(variances)


def _search(x: Array, template: Float[Array, "V m"], cyclic: bool) -> Float[Array, "n 1"]:
    """The best shift by whole pieces, up to half of the domain."""
    m = template.shape[-1]
    lags = jnp.arange(-(m // 2), m // 2 + 1)
    source = jnp.arange(m) - lags[:, None]
    inside = (cyclic | ((source >= 0) & (source < m))).astype(x.dtype)
    weights = inside / inside.sum(1, keepdims=True)
    values, moved = derivatives(x, _middles(x))[0], template[:, source % m]
    own = (jnp.einsum("nvm,cm->ncv", values**k, weights) for k in (1, 2))
    its = (jnp.sum(moved**k * weights, -1).T for k in (1, 2))
    means, squares = zip(own, its, strict=True)
    products = jnp.einsum("nvm,vcm->ncv", values, moved * weights)
    shifts = lags.astype(x.dtype) / m
    # Part of a curve easily matches the wrong feature, so a match counts by its overlap.
    score = (1 + _correlation(*means, *squares, products)) * inside.mean(1)
    return shifts[jnp.argmax(score - _NEARER * abs(shifts), axis=1), None]


def _solve(x: Array, template: Array, cyclic: bool) -> tuple[Array, Array]:
    def objective(shifts: Array, data: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        def value(shifts: Array) -> Array:
            (a, weights), b = _moved(data[0], shifts, cyclic), data[1]
            means = (jnp.sum(weights * f, -1) / weights.sum(-1) for f in (a, b, a**2, b**2, a * b))
            return 1 - _correlation(*means) + _RIDGE * shifts[:, 0] ** 2

        ones = (jnp.ones_like(shifts),)
        first, second = jax.jvp(lambda s: jax.jvp(value, (s,), ones), (shifts,), ones)
        return first[0], first[1][:, None], second[1][:, None, None]

    return minimise(objective, (x, template), _search(x, template, cyclic), _REACH)


@kernel()
def learn(x: Float[Array, "n V K"], weights: Array, given: Any, period: Any) -> Float[Array, "V m"]:
    """The template at the middle of each piece: the given one, or the mean of shifted curves."""
    if given is not None:
        return derivatives(_on_cycle(given, period), _middles(x))[0]
    x, cyclic = _on_cycle(x, period), period is not None

    def one_round(template: Array, _: None) -> tuple[Array, None]:
        shifts = _solve(x, template, cyclic)[0]
        values, inside = _moved(x, shifts - weighted_mean(shifts, weights), cyclic)
        inside = inside + _FLAT
        cover = weighted_mean(inside, weights)
        # Without their levels, curves that end make no step in the mean.
        level = jnp.sum(inside * (values - template), -1, keepdims=True) / inside.sum(-1)[..., None]
        return weighted_mean(inside * (values - level), weights) / jnp.where(
            cover > 0, cover, 1
        ), None

    values = derivatives(x, _middles(x))[0]
    return lax.scan(one_round, values[most_typical(values, weights)], length=_ROUNDS)[0]


@kernel()
def align(x: Float[Array, "n V K"], template: Array, period: Any) -> tuple[Array, Array]:
    """Each curve's warp at 0 and 1, and whether it converged."""

    def chunk(x: Array) -> tuple[Array, Array]:
        shifts, converged = _solve(_on_cycle(x, period), template, period is not None)
        return shifts * (1 if period is None else period) + jnp.arange(2), converged

    return in_chunks(chunk, x, chunk_size(16 * x[0].size))


@kernel(brief=True)
def find_period(
    x: Float[Array, "n V K"], weights: Array, noise: list[Array], scale: Array, step: Any
) -> Array:
    """1 if the curves end where they began, and otherwise 1 + step.

    They do if that explains the rise across the seam far better than a step along their slopes, or
    if it explains it better and leaves no more than the noise of two readings.
    """
    ends, slopes, *_ = derivatives(x, jnp.arange(2, dtype=x.dtype))
    rise = ends[..., 0] - ends[..., 1]
    closed, opened = (
        weighted_mean(misfit**2, weights).sum() for misfit in (rise, rise - step * slopes.mean(-1))
    )
    allowed = 2 * jnp.sum(jnp.stack(noise) / scale**2)
    is_closed = (closed <= opened) & ((closed <= _FAR_BETTER * opened) | (closed <= allowed))
    return (1 + step * ~is_closed).astype(x.dtype)
