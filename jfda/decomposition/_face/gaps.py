"""The moments that curves with gaps would have had if they were complete, by EM.

A working model has the r leading modes P = AL, and noise of variance v. A curve with observed
cells O, missing cells M and residual e from the mean then has

    G = P'OP + vI        x = G^-1 P'Oe        H = A'MP

Its gaps are filled with the mean plus Px. What is not known of them adds vHG^-1H' + vA'MA to the
scatter of z, and the rest of its trace to the variance outside the basis. The model is then taken
again from the completed moments. Complete curves only add their fixed sums.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jfda._core.algebra.eigen import leading_eigh
from jfda._core.algebra.linalg import small_inverses
from jfda._core.optimise.fixed_point import fixed_point
from jfda._core.runtime.chunks import chunk_size, sum_in_chunks
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import epsilon, namespace, ratio, safe_sqrt, unit
from jfda._core.runtime.pytree import Pytree
from jfda._core.runtime.rows import add
from jfda.decomposition._face.moments import Moments, sample_covariance
from jfda.decomposition._face.risk import debiased
from jfda.decomposition._shared.model import masked_products
from jfda.smoothing._linear.grid import Grid

#: Each step costs r times the complete fit's product, so data of more values get fewer modes.
_MODES, _MODES_IF_LARGE, _LARGE = 24, 12, 200_000
MOST_STEPS = 100
#: Steps stop at this change, relative to the total variance: in float64, in float32, and for large
#: data, whose sampling error is still far greater. Above the last, the fit has not converged.
_TOLERANCE, _TOLERANCE_FLOAT32, _TOLERANCE_IF_LARGE, UNSETTLED = 1e-9, 2e-5, 1e-4, 2e-3
#: Without noise, G needs this many epsilons of its diagonal to be inverted.
_RIDGE = 16


class Estimate(NamedTuple):
    """What EM iterates on, for curves less their shift and over their scale."""

    offset: Float[Array, " p"]
    inside: Float[Array, "K K"]
    #: The root of the variance outside the basis, which settles sooner than the variance.
    spread: Array


class WorkingModel(Pytree):
    """The mean, the modes' coordinates L, their variances and the noise, in the same units."""

    offset: Float[Array, " p"]
    loadings: Float[Array, "K r"]
    variances: Float[Array, " r"]
    noise: Array


class Problem(Pytree):
    """What stays fixed. `complete` holds the complete curves' moments, over the scale."""

    grid: Grid
    complete: Moments
    #: How many curves are observed at each time.
    counts: Float[Array, " p"]
    center: Any
    #: The curves' root mean square norm about the shift.
    scale: Array

    @property
    def start(self) -> Estimate:
        """White noise, under which the first step fills each gap with the mean."""
        zero = self.complete.scatter * 0
        return Estimate(offset=self.counts * 0, inside=zero, spread=zero[0, 0] + 1)

    def model(self, estimate: Estimate, rank: int) -> WorkingModel:
        grid, outside = self.grid, estimate.spread**2
        seen, inside = grid.spectrum.seen, (estimate.inside + estimate.inside.T) / 2
        noise = outside / jnp.maximum(grid.points - seen.sum(), 1)
        signal, variance = debiased(inside, noise, seen, self.counts.mean())
        # Coordinates that hold only noise are damped, or EM would feed on its own guesses.
        power, doubled = jnp.sum(signal**2, axis=1), 2 * variance.sum(axis=1)
        h = jnp.where(grid.spectrum.roughness > 0, seen * ratio(power**2, power**2 + doubled**2), 1)
        values, axes = leading_eigh(h[:, None] * signal * h, rank + 1)
        # Less the first that is left out, so that the model does not jump when two change places.
        variances = jnp.maximum(values[:-1] - jnp.maximum(values[-1], 0), 0)
        rest = outside + jnp.maximum(jnp.trace(inside) - variances.sum(), 0)
        return WorkingModel(
            offset=estimate.offset,
            loadings=axes[:, :-1] * safe_sqrt(variances),
            variances=variances,
            noise=rest / grid.points + epsilon(rest) ** 2,
        )

    def updated(self, model: WorkingModel, incomplete: Moments) -> Estimate:
        """The M step, from the expected moments of the curves with gaps."""
        moments = add(self.complete, incomplete)
        found = sample_covariance(moments, self.grid, self.center)
        # Plain EM moves the mean by only the observed share of its error. This moves all of it.
        moved, modes = found.offset - model.offset, self.grid.columns @ model.loadings
        along = modes @ (moved @ modes / (model.variances + model.noise))
        offset = model.offset + along + (moved - along) * ratio(moments.count, self.counts)
        return Estimate(
            offset=self.center * offset,
            inside=found.inside * found.size,
            spread=safe_sqrt(found.outside * found.size),
        )

    def moments(self, estimate: Estimate, n: Array) -> Moments:
        """An estimate as the sums that `solve` takes, in the units of the data."""
        offset, columns = estimate.offset, self.grid.columns
        z = offset @ columns
        outside = estimate.spread**2 + jnp.sum((offset - columns @ z) ** 2)
        scatter = estimate.inside + jnp.outer(z, z)
        sums = Moments(
            count=n, values=n * offset, z=n * z, scatter=n * scatter, outside=n * outside
        )
        return _rescaled(sums, self.scale)


def expected(
    centred: Float[Array, "n p"],
    mask: Bool[Array, "n p"],
    valid: Float[Array, " n"],
    model: WorkingModel,
    columns: Float[Array, "p K"],
) -> Moments:
    """The E step, for curves that are 0 at their gaps."""
    loadings, v = model.loadings, model.noise
    modes, (size, rank) = columns @ loadings, loadings.shape
    products = masked_products(modes, columns, len(centred))

    def some(rows: Any, weights: Array) -> tuple[Moments, Array]:
        centred, seen, counted = rows[0], rows[1].astype(weights.dtype), rows[2] * weights
        observed = products(seen)  # P'OA
        g = observed @ loadings + jnp.diag(v + _RIDGE * epsilon(v) * model.variances)
        inverse, h = small_inverses(g), loadings.T - observed
        x = jnp.sum(inverse * ((centred - seen * model.offset) @ modes)[:, None], axis=2)
        filled = centred + (1 - seen) * (model.offset + x @ modes.T)
        z = filled @ columns
        weighted = (v * counted[:, None, None] * inverse) @ h
        unknown = h.reshape(-1, size).T @ weighted.reshape(-1, size)  # the sum of v H G^-1 H'
        beyond = jnp.vdot(weighted.sum(axis=0), loadings.T) - jnp.trace(unknown)
        return Moments(
            count=counted.sum(),
            values=counted @ filled,
            z=counted @ z,
            scatter=z.T @ (counted[:, None] * z) + unknown,
            outside=counted @ jnp.sum((filled - z @ columns.T) ** 2, axis=1) + beyond,
        ), counted @ (1 - seen)

    most = chunk_size(rank * size + len(columns))
    sums, missing = sum_in_chunks(some, (centred, mask, valid), most)
    noise = columns.T @ (v * missing[:, None] * columns)  # v A'MA
    return sums._replace(
        scatter=sums.scatter + noise, outside=sums.outside + v * missing.sum() - jnp.trace(noise)
    )


@kernel("rank")
def complete_moments(
    y: Float[Array, "m p"],
    mask: Bool[Array, "m p"],
    valid: Float[Array, " m"],
    shift: Float[Array, " p"],
    complete: Moments,
    grid: Grid,
    u: Float[Array, " p"],
    center: Any,
    tolerance: Any,
    rank: int,
) -> tuple[Moments, Array]:
    """The moments of all the curves, from the incomplete ones, and the size of EM's last step."""
    counts = complete.count + valid @ mask.astype(y.dtype)
    squares = valid @ jnp.sum(jnp.where(mask, y - shift, 0) ** 2, axis=1)
    problem = pose(grid, complete, counts, squares, center)
    centred = standardised(y, mask, shift, problem.scale)

    def step(estimate: Estimate) -> Estimate:
        model = problem.model(estimate, rank)
        return problem.updated(model, expected(centred, mask, valid, model, grid.columns))

    estimate, error = fixed_point(step, jax.lax.stop_gradient(problem.start), tolerance, MOST_STEPS)
    estimate = estimate._replace(offset=bridge(estimate.offset, counts, u))
    return problem.moments(estimate, complete.count + valid.sum()), error * (problem.scale > 0)


@kernel()
def pose(grid: Grid, complete: Moments, counts: Any, squares: Array, center: Any) -> Problem:
    """`squares` is the incomplete curves' sum of squares about the shift."""
    squares = squares + jnp.trace(complete.scatter) + complete.outside
    scale = jax.lax.stop_gradient(jnp.sqrt(squares / counts.mean()))
    complete = _rescaled(complete, 1 / unit(scale))
    return Problem(grid=grid, complete=complete, counts=counts, center=center, scale=scale)


def standardised(y: Array, mask: Array, shift: Array, scale: Array) -> Array:
    return jnp.where(mask, y - shift, 0) / unit(scale)


def _rescaled(moments: Moments, factor: Any) -> Moments:
    """The moments of the same curves times a factor."""
    return Moments(
        count=moments.count,
        values=moments.values * factor,
        z=moments.z * factor,
        scatter=moments.scatter * factor * factor,
        outside=moments.outside * factor * factor,
    )


def bridge(values: Any, counts: Any, u: Any) -> Any:
    """Interpolate at the times without data, which a traced mask does not let a fit drop."""
    xp = namespace(values, counts, u)
    places = xp.where(counts > 0, u, 1 / epsilon(values))
    order = xp.argsort(places)
    between = xp.interp(u, places[order], xp.asarray(values)[order])
    return xp.where(counts > 0, values, between.astype(values.dtype))


def effort(n: int, grid: Grid) -> tuple[float, int]:
    """The tolerance and the number of modes, for n curves on this grid."""
    (p, size), wide = grid.columns.shape, grid.columns.dtype.itemsize > 4
    if n * p > _LARGE:
        return _TOLERANCE_IF_LARGE, min(_MODES_IF_LARGE, size - 1)
    return _TOLERANCE if wide else _TOLERANCE_FLOAT32, min(_MODES, size - 1)
