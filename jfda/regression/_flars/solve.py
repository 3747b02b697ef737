"""The kernels: the path with its stopping rule, and the canonical correlation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.results.status import first_failure, nonfinite
from jfda._core.runtime.chunks import chunk_size
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import epsilon, ratio, safe_sqrt
from jfda.regression._flars.lars import LarsStep, path, restandardised
from jfda.regression._flars.result import FLARSPath
from jfda.regression._flars.setup import Stacks
from jfda.regression._flars.smoothers import joint_fit

#: The CD rule keeps the steps up to the last whose CD is this share of the largest.
#: Candidates that are level with the path enter by steps of little or no length, and the next step
#: moves them all. With m of equal worth it is the root of m times as long as one would make it, so
#: it must beat that share by the same factor.
CD_SHARE = 0.1


@kernel("steps", "stop", "count")
def select(
    stacks: Stacks,
    y: Float[Array, " n"],
    train: Float[Array, "folds n"] | None,
    lams: Array,
    drop: Array | None,
    normalization: int,
    steps: int,
    stop: str,
    count: int,
) -> tuple[Array, Array, FLARSPath, Any]:
    """The status, the steps kept, the path, and both stacks' coefficients from step 0."""
    n, unit = stacks.rows.sum(), lax.stop_gradient(abs(y).max())

    def on(rows: Array) -> LarsStep:
        return path(stacks, ratio(y, unit), rows, lams, drop, normalization, steps, stop == "cp")

    cv_rmse = None
    if train is None:
        full = on(stacks.rows)
    else:
        # The full fit rides with the folds, so that the path is compiled once.
        rows = jnp.concatenate([stacks.rows[None], train])
        at_once = chunk_size(stacks.curves.size + stacks.scalars.size) >= len(rows)
        paths = jax.vmap(on)(rows) if at_once else lax.map(on, rows)
        full = jax.tree.map(lambda leaf: leaf[0], paths)
        cv_rmse = unit * jnp.sqrt(paths.held_out.sum(axis=0) / n)

    distance = unit * full.distance / (n - 1) ** 0.5
    record = FLARSPath(
        entered=jnp.where(full.entered >= 0, stacks.positions[full.entered], -1),
        active=full.active[:, jnp.argsort(stacks.positions)[:count]],
        distance=distance,
        correlation=full.correlation,
        cd=full.correlation * distance,
        lams=full.lam,
        rss=unit**2 * full.rss,
        df=full.df,
        cp=None if full.df is None else _mallows_cp(full.rss, full.df, n),
        cv_rmse=cv_rmse,
    )
    thetas = tuple(unit * jnp.pad(theta, ((1, 0), (0, 0), (0, 0))) for theta in full.thetas)
    status = first_failure(
        INVALID=(lams <= 0).any() | (drop is not None and (drop <= 0) | (drop >= 1)),
        NONFINITE=nonfinite(stacks.scalars.sum(), stacks.curves.sum(), y, thetas, record),
    )
    return status, _steps_kept(record, stop), record, thetas


def _mallows_cp(rss: Array, df: Array, n: Array) -> Array:
    """The noise variance is that of the last step. `df` leaves out the intercept."""
    noise = rss[-1] / jnp.maximum(n - 1 - df[-1], 1)
    return rss / jnp.maximum(noise, epsilon(rss) ** 2) - n + 2 * (df + 1)


def _steps_kept(record: FLARSPath, stop: str) -> Array:
    """The minimum of the cross-validated error or of Cp, if there is one, and else the CD rule."""
    taken = record.entered >= 0
    score = record.cp if record.cv_rmse is None else record.cv_rmse
    if score is not None:
        return (jnp.argmin(jnp.where(taken, score, jnp.inf)) + 1) * taken[0]
    least = CD_SHARE * record.cd.max()

    def judge(kept: Array, step: tuple[Array, Array, Array]) -> tuple[Array, None]:
        number, cd, moved = step
        admitted = (number - kept).astype(cd.dtype) if stop == "cd" else 1
        return jnp.where(moved & (cd >= least * admitted**0.5), number, kept), None

    numbers = jnp.arange(len(taken)) + 1
    return lax.scan(judge, 0 * numbers[0], (numbers, record.cd, taken))[0]


@kernel()
def correlate(stacks: Stacks, y: Array, lams: Array) -> tuple[Any, ...]:
    """The status, the canonical correlation, its scores, lam, and both stacks' weights."""
    y, rows = ratio(y, lax.stop_gradient(abs(y).max())), stacks.rows
    (scalars, curves), factors = zip(
        *(restandardised(stack, rows) for stack in (stacks.scalars, stacks.curves)), strict=True
    )
    thetas, fitted, lam = joint_fit(scalars * rows, curves * rows, None, y, lams, rows.sum())
    explained = fitted @ y  # y'Hy
    correlation = safe_sqrt(ratio(explained, y @ y))
    scale = ratio(jnp.ones_like(lam), safe_sqrt(explained / (rows.sum() - 1)))
    weights = tuple(scale * f[:, None] * theta for f, theta in zip(factors, thetas, strict=True))
    status = first_failure(
        INVALID=(lams <= 0).any(),
        NONFINITE=nonfinite(scalars.sum(), curves.sum(), y, weights),
        UNIDENTIFIED=~y.any(),
    )
    return status, correlation, scale * fitted, lam, weights
