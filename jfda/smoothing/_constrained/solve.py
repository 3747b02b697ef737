"""Move each curve from its free fit c0 to the best fit with Ac >= 0.

With (B'WB + lambda R)^-1 = LL' and c = c0 + Lx, the penalised sum of squares rises by |x|^2. So x
is the shortest vector with ALx >= -Ac0. The dual active-set method of Goldfarb and Idnani finds it
exactly, starting from x = 0, and squares no condition number. It keeps the pseudo-inverse of the
active rows, which changes by rank one as a row enters or leaves.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfda._core.results import bands
from jfda._core.runtime.chunks import chunk_size, in_chunks
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import epsilon, ratio
from jfda._core.runtime.pytree import Pytree
from jfda.smoothing._spline.stderr import SplineSmoother

#: A violation, or a new direction, of fewer epsilons than this is rounding error.
_ROUNDING = 4
#: Rows seldom enter more than twice each.
_STEPS_PER_ROW = 8
#: A fit is inaccurate if it still violates a row by this many sqrt(eps) of its own range.
_VIOLATION = 3


class ActiveSet(Pytree):
    """One curve's state. The `entering` row is being pushed to its bound; -1 if there is none."""

    x: Float[Array, " K"]
    multipliers: Float[Array, " m"]
    active: Bool[Array, " m"]
    inverse: Float[Array, "m K"]
    entering: Int[Array, ""]
    steps: Int[Array, ""]


def _most_violated(rows: Array, slack: Array, x: Array, active: Array) -> Array:
    margin = _ROUNDING * epsilon(x) * (abs(slack) + abs(rows) @ abs(x))
    violation = jnp.where(active, 0, slack + rows @ x + margin)
    return jnp.where(violation.min() < 0, jnp.argmin(violation), -1).astype(jnp.int32)


def _shortest(rows: Float[Array, "m K"], slack: Float[Array, " m"]) -> ActiveSet:
    """The shortest x with `slack + rows @ x >= 0`, for rows of length 1."""
    index, tiny = jnp.arange(len(rows)), _ROUNDING * epsilon(rows)

    def step(state: ActiveSet) -> ActiveSet:
        row, entering = rows[state.entering], index == state.entering
        # The row is a mix of the active ones, plus a new direction. Rounding needs two passes.
        mix = state.inverse @ row
        direction = row - mix @ rows
        rest = state.inverse @ direction
        mix, direction = mix + rest, direction - rest @ rows
        square = direction @ direction
        missing = jnp.maximum(-slack[state.entering] - row @ state.x, 0)
        full = jnp.where(square > tiny**2, missing / square, jnp.inf)
        limits = jnp.where(state.active & (mix > 0), state.multipliers / mix, jnp.inf)
        first, length = jnp.argmin(limits), jnp.minimum(full, limits.min())
        # If neither is finite, the active rows imply this one but for rounding.
        stuck, enters = ~jnp.isfinite(length), full <= limits.min()
        length, leaving = jnp.where(stuck, 0, length), (index == first) & ~enters
        pivot = jnp.where(enters, direction, state.inverse[first])
        column = jnp.where(enters, mix - entering, state.inverse @ pivot)
        inverse = state.inverse - jnp.outer(column * ~stuck, ratio(pivot, pivot @ pivot))
        x, active = state.x + length * direction, state.active & ~leaving | entering & enters
        multipliers = jnp.maximum(state.multipliers + length * (entering - mix), 0)
        return ActiveSet(
            x=x,
            multipliers=multipliers * ~leaving,
            active=active,
            inverse=inverse * ~leaving[:, None],
            entering=jnp.where(enters, _most_violated(rows, slack, x, active), state.entering),
            steps=state.steps + 1,
        )

    x, active = jnp.zeros_like(rows[0]), jnp.zeros(len(rows), bool)
    start = ActiveSet(
        x=x,
        multipliers=jnp.zeros_like(slack),
        active=active,
        inverse=jnp.zeros_like(rows),
        entering=_most_violated(rows, slack, x, active),
        steps=jnp.int32(0),
    )
    most = _STEPS_PER_ROW * len(rows)
    return lax.while_loop(lambda s: (s.entering >= 0) & (s.steps < most), step, start)


def _constrain(free: Array, loadings: Array, matrix: Array) -> tuple[Array, Array, Array]:
    """One curve's coefficients, how many rows bind, and whether it settled."""
    rows = matrix @ loadings
    lengths = lax.stop_gradient(bands.stderr(rows))
    rows, slack = ratio(rows, lengths[:, None]), ratio(matrix @ free, lengths)
    found = _shortest(*lax.stop_gradient((rows, slack)))
    # A Newton step on the optimality conditions mends rounding, and gives the implicit derivative.
    pull = found.multipliers @ rows
    x = found.x + pull - lax.stop_gradient(pull)
    x = x - (slack + rows @ x) @ found.inverse
    coefficients = free + loadings @ x
    eps = epsilon(free)
    allowed = _VIOLATION * eps**0.5 * jnp.ptp(free) + 10 * _ROUNDING * eps * abs(free).max()
    unsettled = (found.entering >= 0) | ((matrix @ coefficients).min() < -allowed)
    return coefficients, found.active.sum(dtype=jnp.int32), unsettled


def _exactly(coefficients: Float[Array, "n K"], value: int, slope: int) -> Float[Array, "n K"]:
    """Raise coefficients by their rounding, so that values and slopes keep their sign in floats."""
    exact = lax.stop_gradient(coefficients)
    exact = jnp.maximum(exact, 0) if value else exact
    if slope:

        def step(before: Array, given: Array) -> tuple[Array, Array]:
            raised = jnp.maximum(given, before)
            return raised + epsilon(raised) * abs(raised), raised

        lowest = jnp.full(len(exact), -jnp.inf, exact.dtype)
        exact = lax.scan(step, lowest, exact.T, reverse=slope < 0)[1].T
    return exact + (coefficients - lax.stop_gradient(coefficients))


@kernel("signs", tight_loops=True)
def solve(
    rows: tuple[Array, Array | None, Any],
    smoother: SplineSmoother,
    matrix: Float[Array, "m K"],
    signs: tuple[int, ...],
) -> tuple[Array, Array, Array]:
    """`_constrain` for each curve, from its free fit and any lambda and gaps of its own."""
    size = matrix.shape[1]

    def one(free: Array, lam: Array | None, observed: Any) -> Any:
        lam = smoother.lam if lam is None else lam
        loadings = smoother.maps(jnp.eye(size, dtype=free.dtype), lam, observed)[0]
        return _constrain(free, loadings, matrix)

    # A chunk runs as long as its slowest curve, so chunks are small.
    most = chunk_size(
        16 * (matrix.size if rows[2] is None else matrix.size + rows[2].mask.shape[1])
    )
    coefficients, binding, unsettled = in_chunks(lambda rows: jax.vmap(one)(*rows), rows, most)
    return _exactly(coefficients, *signs[:2]), binding, unsettled
