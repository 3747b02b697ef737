"""A test that some predictors have no effect, by flipping the signs of whole residual curves.

The model is refitted without them. Each curve then has a score for their coefficients, less what
the other coefficients take up. With no effect the scores are independent and centred, so their sum
is as likely as the sum with any of their signs changed. Unlike a permutation, a flip leaves each
curve its own spread, correlation and gaps.

The sum's squared length is divided by a sandwich estimate of its variance, from the residuals that
are left once the predictors are fitted too. Each flip gets its own, as in the wild bootstrap.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.results.tails import significance
from jfda._core.runtime.chunks import chunk_size, sum_in_chunks
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import epsilon, ratio, safe_sqrt
from jfda.regression._responses.cells import Cells
from jfda.regression._responses.errors import ALONE, Evidence, Refit, refit, undersmoothed
from jfda.regression._responses.pooled import PermutationTest
from jfda.regression._responses.ridges import Design, RidgeRegressions, regressions

#: Of a curve's principal components this one counts half, and later ones ever less: the data
#: hold little about them. The design alone decides that, so the level is not affected.
_HALVED_COMPONENT = 4
#: If the curves have fewer components, the ridge is this share of their variance.
_LEAST_RIDGE = 1e-5
#: A tiny group has too few patterns of signs: three curves agree once in four times. So where this
#: many curves hold that much of the tested leverage, Box's approximation sets a floor.
_FEW_CURVES, _THEIR_LEVERAGE = 4, 0.75
#: The floor is this share of its p-value, since by itself it raises only about 3% of false alarms.
_BOX_SHARE = 2 / 3
#: A direction of another curve is taken out whole if its fit keeps this share of it.
_TAKEN_UP = 0.1


@kernel("start", "stop", "count")
def flip(evidence: Evidence, key: Array, start: int, stop: int, count: int) -> PermutationTest:
    """Test the design's columns from `start` to `stop`."""
    evidence = lax.stop_gradient(evidence).normalised()[0]
    ridges = regressions(evidence.design, evidence.spectrum)
    tested = np.isin(np.arange(ridges.x.shape[1]) + 1, np.arange(start, stop))
    lams = undersmoothed(evidence, ridges)[0][1:]
    others = _without(ridges, tested, smooth=evidence.cells is not None)
    null = refit(evidence, others, lams)
    x = jnp.column_stack([evidence.design.ones / ridges.n**0.5, others.x])
    taken = _span(jnp.column_stack([x[:, 0], (others.x @ null.factors[0])[:, ~tested]]))
    directions = _directions(ridges.x[:, tested], taken, _ridge(evidence.design)[tested])
    centred = null.raw - taken @ (taken.T @ null.raw)
    scores, flippable = _scores(evidence.cells, null, centred, x, directions)

    q, leverage = jnp.column_stack([taken, directions]), jnp.sum(directions**2, axis=1)
    left = jnp.maximum(evidence.design.ones - jnp.sum(q**2, axis=1), 0)
    counted, df = left > ALONE, leverage.sum()
    weights = jnp.where(counted, ratio(leverage, left), 0)
    weights += ratio(jnp.where(counted, 0, leverage).sum(), left.sum())
    flipped = _flipped(flippable, centred, q, weights, key, count)

    residual = centred - directions @ (directions.T @ centred)
    explained, squares = jnp.sum(scores.sum(axis=0) ** 2), jnp.sum(residual**2, axis=1)
    observed = ratio(explained, weights @ squares)
    extreme = jnp.sum(flipped >= observed * (1 - 1000 * epsilon(q)), dtype=q.dtype)
    few = jnp.sort(leverage)[-_FEW_CURVES:].sum() > _THEIR_LEVERAGE
    variance_df = df**2 / jnp.sum(leverage**2) * left.sum() / ridges.n
    floor = jnp.where(few, _BOX_SHARE * _box(observed, df, variance_df, residual), 0)
    p_value = jnp.maximum((1 + extreme) / (1 + count), floor)
    to_f = ratio(weights @ squares, squares.sum()) * left.sum() / df
    return PermutationTest(
        statistic=to_f * observed,
        p_value=jnp.where(jnp.isfinite(observed), p_value, jnp.nan),
        null=to_f * flipped,
    )


def _scores(
    cells: Cells | None, null: Refit, centred: Array, x: Array, directions: Array
) -> tuple[Float[Array, "n K r"], Float[Array, "n K r"]]:
    """Each curve's score as it is, and for flipping.

    Gaps raise a cell's leverage above that of a complete curve, which is all that the variance of
    a flip allows for. So the second kind has the difference put back. It counts twice, as in HC3,
    since a curve with a large spread loses twice its leverage to the fit.
    """
    if cells is None or null.system is None:
        return (centred[..., None] * directions[:, None],) * 2
    system, gram = null.system, cells.gram(directions, x)

    def effective(residual: Float[Array, "n K"]) -> Array:
        taken_up = jnp.einsum("klrd,nld->nkr", gram, system.solve(residual[..., None] * x[:, None]))
        return residual[..., None] * directions[:, None] - taken_up

    restored = 2 * null.scores * safe_sqrt(null.one_minus_leverage) - null.raw
    return tuple(lax.map(effective, jnp.stack([null.raw, restored])))


def _box(statistic: Array, df: Array, residual_df: Array, residual: Float[Array, "n K"]) -> Array:
    """The tail of F, with both degrees of freedom times the residuals' effective dimension."""
    scatter = residual.T @ residual
    dimension = jnp.maximum(ratio(jnp.trace(scatter) ** 2, jnp.sum(scatter**2)), 1)
    return significance(statistic * dimension * df, dimension * df, dimension * residual_df).p_value


def _without(ridges: RidgeRegressions, tested: np.ndarray, smooth: bool) -> RidgeRegressions:
    """The null model. Only gaps need it to be `smooth` along t."""
    kept, penalties = (~tested).astype(ridges.x.dtype)[None], ridges.penalties
    penalties = penalties._replace(
        across=penalties.across * kept,
        held=penalties.held * kept + jnp.diag(1 - kept[0]),
        roughness=penalties.roughness * smooth,
    )
    return ridges._replace(x=ridges.x * kept, root=ridges.root * kept, penalties=penalties)


def _ridge(design: Design) -> Float[Array, " d"]:
    """For each column: mere rounding for a scalar, and a component's variance for a curve."""
    ridges = []
    for block, roughness in zip(design.blocks, design.roughness, strict=True):
        ridge = jnp.array(epsilon(block) ** 2, block.dtype)
        if roughness is not None:
            variances = linalg.eigh(block.T @ block / design.ones.sum())[0]
            ridge = jnp.maximum(variances[-_HALVED_COMPONENT:][0], _LEAST_RIDGE)
        ridges.append(jnp.full(block.shape[1], ridge))
    return jnp.concatenate(ridges)


def _span(whitened: Float[Array, "n c"]) -> Float[Array, "n c"]:
    """Orthonormal columns for what a smoother takes up, with zeros for what it hardly does."""
    vectors, roots, _ = linalg.svd(whitened)
    return jnp.where(roots**2 > _TAKEN_UP, vectors, 0)


def _directions(columns: Array, taken: Array, ridge: Array) -> Array:
    """The tested columns with the others taken out, and orthonormal but for the ridge."""
    columns = columns - taken @ (taken.T @ columns)
    return linalg.qr(jnp.vstack([columns, jnp.diag(jnp.sqrt(ridge))]))[0][: len(columns)]


def _flipped(
    scores: Float[Array, "n K r"],
    residual: Float[Array, "n K"],
    q: Float[Array, "n c"],
    weights: Float[Array, " n"],
    key: Array,
    count: int,
) -> Float[Array, " count"]:
    """The statistic under random signs. A key for each row makes padding harmless."""

    def sums(rows: tuple[Array, ...], counted: Array) -> list[Array]:
        index, scores, residual, q, weights = rows
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, index)
        heads = jax.vmap(lambda key: jax.random.bits(key, (count,), np.uint8))(keys) % 2 == 0
        signs, fitted = jnp.where(heads.T, counted, -counted), residual[..., None] * q[:, None]
        return [
            jnp.tensordot(signs, x, 1) for x in (scores, fitted, weights[:, None, None] * fitted)
        ]

    rows = jnp.arange(len(q), dtype=np.uint32), scores, residual, q, weights
    total, effects, weighted = sum_in_chunks(sums, rows, chunk_size(count))
    before = weights @ jnp.sum(residual**2, axis=1)
    removed = jnp.sum(effects * (2 * weighted - effects @ (q.T * weights @ q)), axis=(1, 2))
    variances = jnp.maximum(before - removed, epsilon(q) * before)
    return ratio(jnp.sum(total**2, axis=(1, 2)), variances)
