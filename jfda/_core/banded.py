"""Symmetric banded systems, many at once, with the systems on the last axis.

A matrix M of bandwidth b is held as `bands[k, j] = M[k, k + j]`. A least-squares problem is held
as `Rows`: it minimises the sum over k of weight[k] (row[k] . c[k : k + b] - target[k])^2.

Adding a penalty to a cross-product squares its condition number, which float32 cannot bear. So
the rows of the two are merged by Givens rotations, in Gentleman's form that needs no square root.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.pytree import Pytree


class Rows(Pytree):
    """K weighted equations. In a factor, each row starts with a 1."""

    weight: Float[Array, "K m"]
    row: Float[Array, "K b m"]
    target: Float[Array, "K m"]


def _inverse(weight: Array) -> Array:
    """A weight of zero has a row that does not matter, so anything finite will do."""
    return 1 / jnp.where(weight > jnp.finfo(weight.dtype).tiny ** 0.5, weight, jnp.inf)


def factorise(bands: Float[Array, "K b m"], right: Float[Array, "K m"]) -> Rows:
    """The rows whose normal equations are `M c = right`: M = U'DU, with U unit upper triangular."""
    width, zero = bands.shape[1], jnp.zeros_like(right[0])

    def step(owed: Any, given: Any) -> Any:
        """`owed[i]` is what earlier rows have put into row i from here, and its right side."""
        entries = [x - owed[0][j] for j, x in enumerate([*given[0], given[1]])]
        inverse = _inverse(entries[0])
        scaled = [x * inverse for x in entries]
        later = [
            [
                *(
                    owed[i][j] + entries[i] * scaled[i + j] if i + j < width else zero
                    for j in range(width)
                ),
                owed[i][-1] + entries[i] * scaled[-1],
            ]
            for i in range(1, width)
        ]
        found = Rows(jnp.maximum(entries[0], 0), jnp.stack([zero + 1, *scaled[1:-1]]), scaled[-1])
        return [*later, [zero] * (width + 1)], found

    return lax.scan(step, [[zero] * (width + 1)] * width, (bands, right))[1]


def merge(factor: Rows, rows: Float[Array, "K b"], weight: Float[Array, " m"]) -> Rows:
    """The factor of a problem, after adding a penalty: weighted rows whose targets are zero."""
    width, zero = rows.shape[1], jnp.zeros_like(factor.target[0])

    def absorb(window: list[Any], weight: Array, new: list[Array]) -> list[Any]:
        """Rotate a new row through the window's rows, each of which is (weight, entries)."""
        rotated = []
        for held, entries in window:
            lead, *new = new
            total = held + weight * lead**2
            inverse = _inverse(total)
            cosine, sine = jnp.where(inverse > 0, held * inverse, 1), weight * lead * inverse
            rotated.append(
                (total, [cosine * e + sine * x for e, x in zip(entries, new, strict=True)])
            )
            weight, new = weight * cosine, [x - lead * e for e, x in zip(entries, new, strict=True)]
        return rotated

    def step(window: list[Any], given: Any) -> Any:
        data, penalty = given
        window = absorb([*window, (zero, [zero])], data.weight, [*data.row, data.target])
        (held, entries), *window = absorb(window, weight, [*penalty, zero])
        found = Rows(held, jnp.stack([zero + 1, *entries[:-1]]), entries[-1])
        return [(w, [*e[:-1], zero, e[-1]]) for w, e in window], found

    return lax.scan(step, [(zero, [zero] * (width - i)) for i in range(width - 1)], (factor, rows))[
        1
    ]


def solve(factor: Rows) -> tuple[Float[Array, "K m"], Float[Array, "K b m"]]:
    """The solution, and the bands of the matrix's inverse (Takahashi's recurrence)."""
    width, zero = factor.row.shape[1], jnp.zeros_like(factor.target[0])

    def step(later: Any, rows: Rows) -> Any:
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
