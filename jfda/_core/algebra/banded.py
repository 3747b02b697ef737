"""Symmetric banded systems, many at once, with the systems on the last axis.

A matrix M of bandwidth b is held as `bands[k, j] = M[k, k + j]`. A least-squares problem is held
as `BandedRows`: it minimises the sum over k of weight[k] (row[k] . c[k : k + b] - target[k])^2.

Adding a penalty to a cross-product squares its condition number, which float32 cannot bear. So
the rows of the two are merged by Givens rotations, in Gentleman's form that needs no square root.
Across a gap a rotation's angle is ill-defined, though the factor that results is not. So the
factor's derivative comes from M = U'DU itself, and never passes through the rotations.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.runtime.pytree import Pytree


class BandedRows(Pytree):
    """K weighted equations. In a factor, each row starts with a 1."""

    weight: Float[Array, "K m"]
    row: Float[Array, "K b m"]
    target: Float[Array, "K m"]


class BandedSystem(Pytree):
    """The normal equations `M c = right`, and their factor."""

    bands: Float[Array, "K b m"]
    right: Float[Array, "K m"]
    factor: BandedRows


def _inverse(weight: Array) -> Array:
    """A weight of zero has a row that does not matter, so anything finite will do."""
    return 1 / jnp.where(weight > jnp.finfo(weight.dtype).tiny ** 0.5, weight, jnp.inf)


def _times(a: Array, b: Array) -> Array:
    """A product that is rounded before anything is added to it.

    XLA may compute a value twice, once with a fused multiply-add. A rotation's leading entry can
    be pure rounding error, and if its two copies differ the rotation is no longer orthogonal.
    """
    return jnp.minimum(a * b, jnp.finfo(a.dtype).max)


def factorise(bands: Float[Array, "K b m"], right: Float[Array, "K m"]) -> BandedRows:
    """The rows whose normal equations are `M c = right`: M = U'DU, with U unit upper triangular."""
    width, zero = bands.shape[1], jnp.zeros_like(right[0])

    def step(fill: Any, given: Any) -> Any:
        """`fill[i]` is what earlier rows have put into row i from here, and its right side."""
        entries = [x - fill[0][j] for j, x in enumerate([*given[0], given[1]])]
        inverse = _inverse(entries[0])
        scaled = [x * inverse for x in entries]
        later = [
            [
                *(
                    fill[i][j] + entries[i] * scaled[i + j] if i + j < width else zero
                    for j in range(width)
                ),
                fill[i][-1] + entries[i] * scaled[-1],
            ]
            for i in range(1, width)
        ]
        found = BandedRows(
            weight=jnp.maximum(entries[0], 0),
            row=jnp.stack([zero + 1, *scaled[1:-1]]),
            target=scaled[-1],
        )
        return [*later, [zero] * (width + 1)], found

    return lax.scan(step, [[zero] * (width + 1)] * width, (bands, right))[1]


@jax.custom_jvp
def merge(
    system: BandedSystem, rows: Float[Array, "K b"], weight: Float[Array, " m"]
) -> BandedRows:
    """The factor of a system, after adding a penalty: weighted rows whose targets are zero."""
    width, zero = rows.shape[1], jnp.zeros_like(system.right[0])

    def absorb(window: list[Any], weight: Array, new: list[Array]) -> list[Any]:
        """Rotate a new row through the window's rows, each of which is (weight, entries)."""
        rotated = []
        for held, entries in window:
            lead, *new = new
            total = held + _times(weight, lead**2)
            inverse = _inverse(total)
            cosine, sine = jnp.where(inverse > 0, held * inverse, 1), weight * lead * inverse
            pairs = list(zip(entries, new, strict=True))
            rotated.append((total, [_times(cosine, e) + _times(sine, x) for e, x in pairs]))
            weight, new = weight * cosine, [x - _times(lead, e) for e, x in pairs]
        return rotated

    def step(window: list[Any], given: Any) -> Any:
        data, penalty = given
        window = absorb([*window, (zero, [zero])], data.weight, [*data.row, data.target])
        (held, entries), *window = absorb(window, weight, [*penalty, zero])
        found = BandedRows(
            weight=held, row=jnp.stack([zero + 1, *entries[:-1]]), target=entries[-1]
        )
        return [(w, [*e[:-1], zero, e[-1]]) for w, e in window], found

    window = [(zero, [zero] * (width - i)) for i in range(width - 1)]
    return lax.scan(step, window, (system.factor, rows))[1]


@merge.defjvp
def _merge_derivative(primals: Any, tangents: Any) -> tuple[BandedRows, BandedRows]:
    (system, rows, weight), (d_system, d_rows, d_weight) = primals, tangents
    factor = merge(*primals)
    penalty, d_penalty = jax.jvp(_cross_product, (rows,), (d_rows,))
    # A heavy penalty's rounding would swamp the data. Then scale all of M, and the data back down.
    dominant = weight * penalty[:, 0].sum() > system.bands[:, 0].sum(axis=0)
    growth = d_weight * jnp.where(dominant, 1 / jnp.where(dominant, weight, 1), 0)
    added = jnp.where(dominant, 0, d_weight) * penalty + weight * d_penalty
    d_bands = d_system.bands + added - growth * system.bands
    change = _factor_change(factor, d_bands, d_system.right - growth * system.right)
    return factor, BandedRows(
        weight=change.weight + growth * factor.weight, row=change.row, target=change.target
    )


def _cross_product(rows: Float[Array, "K b"]) -> Float[Array, "K b 1"]:
    """The bands of the matrix that these rows add."""
    size, width = rows.shape
    parts = [rows[:, i, None] * rows[:, i:] for i in range(width)]
    bands: Any = sum(jnp.pad(part, ((i, 0), (0, i)))[:size] for i, part in enumerate(parts))
    return bands[..., None]


def _factor_change(
    factor: BandedRows, bands: Float[Array, "K b m"], right: Float[Array, "K m"]
) -> BandedRows:
    """How a factor moves when its system moves by `bands` and `right`: `factorise`, linearised."""
    width, zero = bands.shape[1], jnp.zeros_like(right[0])

    def step(fill: Any, given: Any) -> Any:
        held, d_band, d_right = given
        scaled = [*held.row, held.target]
        entries = [x - fill[0][j] for j, x in enumerate([*d_band, d_right])]
        turned = [x - entries[0] * s for x, s in zip(entries, scaled, strict=True)]

        def passed(i: int, j: int) -> Array:
            return entries[i] * scaled[j] + scaled[i] * turned[j]

        later = [
            [
                *(fill[i][j] + passed(i, i + j) if i + j < width else zero for j in range(width)),
                fill[i][-1] + passed(i, -1),
            ]
            for i in range(1, width)
        ]
        *row, target = (x * _inverse(held.weight) for x in turned[1:])
        return [*later, [zero] * (width + 1)], BandedRows(
            weight=entries[0], row=jnp.stack([zero, *row]), target=target
        )

    return lax.scan(step, [[zero] * (width + 1)] * width, (factor, bands, right))[1]


def solve(factor: BandedRows) -> tuple[Float[Array, "K m"], Float[Array, "K b m"]]:
    """The solution, and the bands of the matrix's inverse (Takahashi's recurrence)."""
    width, zero = factor.row.shape[1], jnp.zeros_like(factor.target[0])

    def step(later: Any, rows: BandedRows) -> Any:
        solved, inverse = later
        row = list(rows.row[1:])
        value = rows.target - _dot(row, solved)
        beside = [
            -_dot(row, [inverse[min(i, j)][abs(i - j)] for i in range(width - 1)])
            for j in range(width - 1)
        ]
        band = [_inverse(rows.weight) - _dot(row, beside), *beside]
        kept = [b[: width - 1 - i] for i, b in enumerate([band, *inverse][:-1])]
        return ([value, *solved][:-1], kept), (value, jnp.stack(band))

    start = [zero] * (width - 1), [[zero] * (width - 1 - i) for i in range(width - 1)]
    return lax.scan(step, start, factor, reverse=True)[1]


def _dot(first: list[Array], second: list[Array]) -> Any:
    return sum(a * b for a, b in zip(first, second, strict=True))


def windows(x: Float[Array, "K ..."], width: int) -> Float[Array, "K b ..."]:
    """`x[k + j]` at [k, j], and zero past the end."""
    padded = jnp.pad(x, [(0, width - 1)] + [(0, 0)] * (x.ndim - 1))
    return jnp.stack([padded[j : j + len(x)] for j in range(width)], axis=1)
