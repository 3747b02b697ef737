"""Smoothing of complete curves on one grid.

In the coordinates z = A'Wy of a diagonalised basis, the fit keeps a share h of each. The data are
reduced once, to z and the squared residual outside the basis. Every criterion then costs O(K) for
each lambda, but for leave-one-out, which needs each time's residual.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jfda._core.algebra.projection import project
from jfda._core.inputs.choice import Choice
from jfda._core.optimise.search import Path, solve_decreasing
from jfda._core.results.status import first_failure, nonfinite
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import ratio, unit
from jfda._core.runtime.pytree import Pytree
from jfda.smoothing._linear import resolution
from jfda.smoothing._linear.criteria import SmoothSolution, diagonal_reml, goodness_of_fit
from jfda.smoothing._linear.grid import Grid
from jfda.smoothing._linear.ties import Ties

#: A df target is sought this far in log lambda past the extreme roughnesses, where df is flat.
_DF_MARGIN = 20


class Projected(Pytree):
    """Each curve's coordinates, and its residual outside the basis."""

    z: Float[Array, "n K"]
    outside: Float[Array, " n"]
    #: Held only for leave-one-out by curve.
    residual: Float[Array, "n p"] | None


class TimeProducts(Pytree):
    """For pooled leave-one-out: sums over curves of products of z and the residual outside it."""

    residual_squares: Float[Array, " p"]
    residual_by_z: Float[Array, "p K"]
    z_by_z: Float[Array, "K K"]


class Totals(Pytree):
    """Sums over curves. Those of two batches add."""

    count: Float[Array, ""]
    squares: Float[Array, " K"]
    outside: Float[Array, ""]
    residuals: resolution.Residuals
    products: TimeProducts | None


@kernel("loo", "per_curve", brief=True)
def reduce(
    y: Float[Array, "n p"], valid: Any, grid: Grid, loo: bool = False, per_curve: bool = False
) -> tuple[Projected, Totals]:
    """The pass over the data."""
    valid = jnp.ones(len(y), y.dtype) if valid is None else valid
    offset = y[:, :1]
    centred, outside, _ = project(y, offset, grid.columns, grid.weights, panels=grid.panels)
    z = centred + offset * grid.one
    residual = products = None
    if loo:
        residual = (y - offset - centred @ grid.columns.T) * (grid.one_minus_leverage > 0)
    if residual is not None and not per_curve:
        counted = valid[:, None] * z
        products = TimeProducts(
            residual_squares=valid @ residual**2,
            residual_by_z=residual.T @ counted,
            z_by_z=z.T @ counted,
        )
        residual = None
    residuals = resolution.inspect(y, valid, grid)
    totals = Totals(
        count=valid.sum(),
        squares=valid @ z**2,
        outside=valid @ outside,
        residuals=residuals,
        products=products,
    )
    return Projected(z=z, outside=outside, residual=residual), totals


@kernel(brief=True)
def solve_pooled(
    totals: Totals, grid: Grid, choice: Choice, discount: Array, ties: Ties | None
) -> SmoothSolution:
    """Choose one lambda from the totals."""
    return solve(totals, None, grid, choice, discount, ties)


@kernel()
def solve(
    totals: Totals,
    each: Projected | None,
    grid: Grid,
    choice: Choice,
    discount: Array,
    ties: Ties | None,
) -> SmoothSolution:
    """Choose a lambda for `each` curve, or else one from the totals."""
    spectrum = grid.spectrum
    if each is None:
        squares, outside = totals.squares / totals.count, totals.outside / totals.count
    else:
        squares, outside = each.z**2, each.outside
    # Criteria see data of size 1, whatever their units.
    size = outside + jnp.sum(squares * (spectrum.roughness > 0), axis=-1)
    size = jax.lax.stop_gradient(unit(size))
    data = squares / size[..., None], outside / size, grid.points
    shape, batch = size.shape, None if each is None else 1

    def criterion(lam: Array) -> Array:
        if choice.method == "reml":
            return diagonal_reml(spectrum, lam, *data, copies=ties.copies if ties else 0)
        if choice.method == "loo":
            return leave_one_out(totals, each, grid, lam) / size
        return goodness_of_fit(spectrum, lam, *data).gcv(discount, ties)

    if choice.method == "df":
        least, most = jnp.sum(spectrum.roughness == 0), spectrum.seen.sum()
        refused = ~jnp.all((choice.values >= least) & (choice.values <= most))
        choice = Choice(method="fixed", values=_lam_for_df(grid, choice.values), refused=refused)
    batch = 1 if choice.method == "loo" else batch
    lam, path = choice.select(criterion, spectrum.bounds, shape=shape, batch=batch)
    if choice.method == "reml":
        free = jnp.sum(spectrum.roughness == 0)
        scores = path.scores + (grid.points - free) * jnp.log(size)[..., None]
    else:
        scores = path.scores * size[..., None]

    final = goodness_of_fit(spectrum, lam, squares, outside, grid.points)
    limited = choice.searches & resolution.limited(totals.residuals, final.df.mean(), grid)
    status = first_failure(
        INVALID=choice.invalid(),
        NONFINITE=nonfinite(totals, lam, final.sse),
        UNIDENTIFIED=~spectrum.determines_fit(lam),
    )
    return SmoothSolution(
        lam=lam,
        path=Path(path.lams, scores),
        df=final.df,
        gcv=final.gcv(discount),
        noise_variance=final.noise_variance(),
        residual_df=final.residual_df,
        basis_limited=limited,
        status=status,
    )


@kernel(brief=True)
def coefficients(z: Float[Array, "n K"], grid: Grid, lam: Array) -> Float[Array, "n K"]:
    """T (h z), for one lambda or one for each curve."""
    kept, transform = grid.spectrum.shrinkage(lam)[0], grid.spectrum.transform
    # A high level would round each coefficient differently, which derivatives magnify.
    level = jax.lax.stop_gradient(ratio(z @ grid.one, grid.one @ grid.one))[:, None]
    return (kept * z - level * grid.one) @ transform.T + level * grid.one_in_basis


def _lam_for_df(grid: Grid, target: Array) -> Array:
    spectrum = grid.spectrum
    positive = jnp.where(spectrum.roughness * spectrum.seen > 0, spectrum.roughness, 1)
    bounds = -jnp.log(jnp.stack([positive.max(), positive.min()])) + jnp.array(
        [-_DF_MARGIN, _DF_MARGIN]
    )
    return solve_decreasing(
        lambda lam: spectrum.shrinkage(lam)[0].sum(axis=-1), target, bounds, shape=target.shape
    )


def leave_one_out(totals: Totals, each: Projected | None, grid: Grid, lam: Array) -> Array:
    """The mean of w (residual / (1 - leverage))^2."""
    removed, columns = grid.spectrum.shrinkage(lam)[1], grid.columns
    weights = 1 if grid.weights is None else grid.weights
    one_minus_leverage = grid.one_minus_leverage + weights * (removed @ (columns**2).T)
    if each is not None:
        assert each.residual is not None
        squares = (each.residual + (removed * each.z) @ columns.T) ** 2
    else:
        sums, part = totals.products, columns * removed
        assert sums is not None
        added = jnp.sum(part * (2 * sums.residual_by_z + part @ sums.z_by_z), axis=1)
        squares = (sums.residual_squares + added) / totals.count
    return jnp.sum(weights * ratio(squares, one_minus_leverage**2), axis=-1) / grid.points
