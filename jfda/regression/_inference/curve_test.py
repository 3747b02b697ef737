"""A test that a penalised block of coefficients is zero, which does not use its lambda.

A Wald test at a chosen lambda rejects too often, because the response has picked the directions
that are tested. Here the model is refitted without the block, and the design alone puts the block's
columns in order: first those that the penalty leaves free, then whichever adds most variance under
the prior that the penalty stands for. The ordered directions are cut into groups, and each group is
tested given the earlier ones, by F for a Gaussian response and by its score otherwise. Under the
null those p-values are independent, so Fisher's -2 sum(log p) is chi-square. Small early groups
give power against smooth coefficients, and the last group sees rough ones.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.results.tails import Significance, log_tail, significance
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import ratio, safe_sqrt
from jfda.regression._engine.estimate import Estimate
from jfda.regression._engine.solve import rounding_level, solve

#: The directions at which the second and the third group start.
_CUTS = (3, 9)
#: The log prior spread of a function that the penalty leaves free: beyond any other's.
_FREE = 1e3


def penalised_test(found: Estimate, block: slice, roughness: Float[Array, " K"]) -> Significance:
    """Test the columns in `block`. If no penalty acts on them, it is one F or score test."""
    return _test(found, roughness, block.start, block.stop)


@kernel("start", "stop")
def _test(found: Estimate, roughness: Array, start: int, stop: int) -> Significance:
    found, roughness = lax.stop_gradient((found, roughness))
    corner, floor, residual_df = _given_the_rest(found, start, stop)
    effects, independent, rest = _ordered_effects(corner[:, :-1], corner[:, -1], roughness, floor)
    squares, position = effects**2, np.arange(len(effects))

    # Row 0 is every direction at once. The groups leave half of the rows' freedom untouched.
    groups = np.digitize(position, _CUTS) == np.arange(len(_CUTS) + 1)[:, None]
    allowed = independent & (position < residual_df / 2)
    members = jnp.concatenate([independent[None], groups & allowed]).astype(squares.dtype)
    drops, sizes, left = members @ squares, members.sum(axis=1), None
    if found.problem.family.gaussian:
        spent = jnp.concatenate([members[:1], jnp.cumsum(members[1:], axis=0)])
        left = residual_df - spent.sum(axis=1)
        # Summing what remains avoids a difference that cancels when the fit is close.
        unexplained = rest + (1 - spent) @ squares
        drops = drops * left / jnp.maximum(unexplained, 1e-30)
    whole = significance(drops[0], sizes[0], None if left is None else left[0])
    logs = jnp.where(sizes > 0, log_tail(drops, jnp.maximum(sizes, 1), left), 0)[1:]
    fisher = significance(-2 * logs.sum(), 2 * jnp.sum(sizes[1:] > 0))
    penalised = jnp.any((found.stiffness[start:stop] > 0) & (roughness > 0))
    return jax.tree.map(lambda a, b: jnp.where(penalised, a, b), fisher, whole)


def _given_the_rest(found: Estimate, start: int, stop: int) -> tuple[Array, Array, Array]:
    """A root for the block's columns and the residual, with the other columns taken out of both.

    Also the length at which a column is mere rounding, and the residual degrees of freedom.
    """
    problem, family = found.problem, found.problem.family
    index = np.arange(len(found.theta))
    others = (index < start) | (index >= stop)
    without = problem._replace(whitener=problem.whitener * others, root=problem.root * others)
    null = solve(without, jnp.where(others, found.stiffness, 1), problem.start())

    information = family.information(null.eta)
    working = -ratio(family.slope(problem.y, null.eta), information)
    rows = jnp.column_stack([problem.whitened @ problem.whitener, working])
    rows = rows * safe_sqrt(problem.weights * information)[:, None]
    root = safe_sqrt(found.stiffness) * others
    prior = jnp.column_stack([jnp.diag(root), -root * null.theta])
    order = np.r_[index[others], index[~others], len(index)]
    triangle = linalg.qr_triangle(jnp.concatenate([rows, prior])[:, order])
    floor = rounding_level(problem.root) * jnp.linalg.norm(rows[:, start:stop])
    return triangle[others.sum() :, others.sum() :], floor, problem.count - null.df.sum()


def _ordered_effects(
    columns: Float[Array, "m K"], residual: Float[Array, " m"], roughness: Array, floor: Array
) -> tuple[Float[Array, " K"], Bool[Array, " K"], Array]:
    """Pivoted Gram-Schmidt: each direction's effect, which are not mere rounding, and the SSE."""
    log_prior = jnp.where(roughness > 0, -jnp.log(roughness) / 2, _FREE)

    def step(
        state: tuple[Array, Array], _: None
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        columns, residual = state
        lengths = jnp.linalg.norm(columns, axis=0)
        best = jnp.argmax(jnp.where(lengths > floor, jnp.log(lengths) + log_prior, -jnp.inf))
        independent = lengths[best] > floor
        unit = independent * ratio(columns[:, best], lengths[best])
        effect = unit @ residual
        return (columns - jnp.outer(unit, unit @ columns), residual - effect * unit), (
            effect,
            independent,
        )

    (_, rest), (effects, independent) = lax.scan(step, (columns, residual), length=columns.shape[1])
    return effects, independent, rest @ rest
