"""The rows of a local polynomial's smoother matrix, made and applied one tile at a time.

Let P_0 ... P_m be the monic polynomials orthogonal under a window's weights w, with squared norms
N_k. The v-th derivative at the window's centre of the weighted least-squares polynomial is

    sum_i l_i y_i,    l_i = w_i sum_k P_k(x_i) P_k^(v)(0) / N_k.

The P_k come from their three-term recurrence. That avoids the normal equations, which float32
cannot solve at a boundary beyond low degrees.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.runtime.precision import epsilon, ratio
from jfda.smoothing._local.setup import ABSENT, Design
from jfda.smoothing._local.windows import LONG, Rule, WindowSum, pieces, tile, window_sum

#: Weights are made for this many targets at once. Where a long curve has that many points for each
#: target, their windows overlap less, and the block is smaller by the same factor.
BLOCK, _SPARSE = 64, 8
#: Accurate weights reproduce a polynomial to this many sqrt(eps) of their size, and never worse
#: than that.
_DEFECT, _MOST_DEFECT = 3, 0.1


class SmootherRows(NamedTuple):
    """For each target: the fit, a central point's weight, the sum of squared weights, and
    whether rounding left the weights accurate."""

    values: Float[Array, "m curves"]
    leverage: Array
    squares: Array
    accurate: Array


def apply_rows(design: Design, targets: Array, h: Array, omit: Array, rule: Rule) -> SmootherRows:
    """Fit at sorted targets, each with its own bandwidth and without the point `omit` names."""
    tiles, p = tile(design, rule), len(design.times)

    def block(given: tuple[Array, Array, Array]) -> SmootherRows:
        targets, h, omit = given
        unit = jnp.minimum(h, 1)
        return _block(window_sum(*tiles, rule, targets, h, unit, omit), rule, unit)

    size = BLOCK // _SPARSE if p > max(LONG, _SPARSE * len(targets)) else BLOCK
    blocks = pieces(targets, size, ABSENT), pieces(h, size, 1), pieces(omit, size, -1)
    rows = lax.map(jax.checkpoint(block), blocks)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(targets)], rows)


def _block(total: WindowSum, rule: Rule, unit: Array) -> SmootherRows:
    polynomials, norms = _orthogonal(total, rule.degree)

    zero = jnp.zeros_like(unit)[:, None]
    derivatives = polynomials
    for _ in range(rule.derivative):
        derivatives = _differentiated(derivatives)
    factors = [p / norm[:, None] for p, norm in zip(derivatives(zero), norms, strict=True)]

    def equivalent(x: Array) -> Any:
        """The equivalent kernel, l / w."""
        return sum(p * factor for p, factor in zip(polynomials(x), factors, strict=True))

    def applied(x: Array, w: Array, mass: Any, y: Array) -> tuple[Array, ...]:
        row = w * equivalent(x)
        counted = mass * row
        return row @ y, (counted * row).sum(1), counted.sum(1), (counted * x**rule.degree).sum(1)

    values, squares, constant, power = total(applied)
    # Exact weights reproduce the lowest and the highest power.
    top = math.factorial(rule.degree) * (rule.derivative == rule.degree)
    defect = abs(constant - (rule.derivative == 0)) + abs(power - top)
    tolerance = _DEFECT * epsilon(unit) ** 0.5 * (1 + jnp.sqrt(lax.stop_gradient(squares)))
    return SmootherRows(
        values=values / unit[:, None] ** rule.derivative,
        leverage=equivalent(zero)[:, 0],
        squares=squares,
        accurate=defect < jnp.minimum(tolerance, _MOST_DEFECT),
    )


def _orthogonal(total: WindowSum, degree: int) -> tuple[Callable[[Array], Any], list[Array]]:
    """The function that gives every P_k, and the N_k, by Stieltjes' procedure."""
    centres: list[Array] = []
    norms: list[Array] = []

    def polynomials(x: Array) -> list[Array]:
        found = [jnp.ones_like(x)]
        for k, centre in enumerate(centres[:degree]):
            older = ratio(norms[k], norms[k - 1])[:, None] * found[k - 1] if k else 0
            found.append((x - centre[:, None]) * found[k] - older)
        return found

    def moments(x: Array, w: Array, mass: Any, _: Array) -> tuple[Array, Array]:
        squares = mass * w * polynomials(x)[-1] ** 2
        return squares.sum(1), (squares * x).sum(1)

    for _ in range(degree + 1):
        norm, moment = total(moments)
        # An empty window is reported elsewhere; here it must only stay finite, with its gradient.
        norms.append(jnp.where(norm > jnp.finfo(norm.dtype).tiny ** 0.5, norm, 1))
        centres.append(moment / norms[-1])
    return polynomials, norms


def _differentiated(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]
