"""The kernel of joint FPCA: from the sufficient statistics to the parts of the result."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.optimise.implicit import at_root
from jfda._core.results.status import first_failure, nonfinite
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import epsilon, ratio, safe_sqrt
from jfda._core.runtime.pytree import Pytree
from jfda.decomposition._joint.iterate import by_cycles, by_newton
from jfda.decomposition._joint.moments import JointMoments
from jfda.decomposition._joint.problem import NEGLIGIBLE, about_least_squares
from jfda.decomposition._joint.setup import JointFrame
from jfda.decomposition._shared.components import Geometry, components

#: An eigenvalue within this many roundings of the largest is zero.
_RANK_ROUNDINGS = 4
#: A mean that moved less than this share of the curves' spread is accurate enough for float32.
_HARMLESS_MOVE = 1e-3
#: Beyond that, the noise must exceed one rounding of the total variance, and this many for each
#: spread that the mean has moved: the further it goes, the more the rounding matters.
_ROUNDINGS_PER_MOVE = 10
#: Within this factor of that limit, rounding still reaches the mean's third digit.
_MARGIN = 8


class JointEstimate(Pytree):
    """A fit in the coordinates of the two sets of columns."""

    mean: Float[Array, " m"]
    directions: Float[Array, "q k"]
    factor: Float[Array, "q k"]
    #: The noise variance, and the least variance that rounding lets the fit resolve.
    noise: Float[Array, ""]
    floor: Float[Array, ""]
    #: The second moment about the mean, of all components.
    moment: Float[Array, "q q"]
    #: The root mean square distance from the least-squares mean.
    drift: Float[Array, ""]
    settled: Bool[Array, ""]


class JointSolution(Pytree):
    """A fit as coefficients in the two bases."""

    mean: Float[Array, " m"]
    eigenfunctions: Float[Array, "k q"]
    modes: Float[Array, "k q"]
    #: Whether the noise is near the least that this precision can weigh.
    strained: Bool[Array, ""]
    #: The model that scores curves, in the mean's basis followed by the covariance's.
    joined_mean: Float[Array, " m+q"]
    joined_factor: Float[Array, "m+q k"]
    joined_functionals: Float[Array, "m+q k"]
    eigenvalues: Float[Array, " k"]
    shares: Float[Array, " k"]
    noise_variance: Float[Array, ""]
    drift: Float[Array, ""]
    status: Array


def estimate(
    moments: JointMoments, mean_columns: Float[Array, "p m"], k: int, cyclic: bool
) -> JointEstimate:
    """Fit from the least-squares mean. Columns of zeros, in either basis, change nothing."""
    problem, start, scale = about_least_squares(moments, mean_columns, k, cyclic)
    found, settled = (by_cycles if cyclic else by_newton)(lax.stop_gradient(problem))

    def equation(move: Array) -> Array:
        # The ridge keeps the gradient finite where the mean is not determined.
        ridge = NEGLIGIBLE * epsilon(move)
        return problem.normal_equations(move, problem.r_step(move)) - ridge * (move - found)

    # Cycles that never left their start have a whole family of solutions, and keep to that one.
    move = at_root(equation, found, settled & found.any() if cyclic else True)
    at = problem.r_step(move)
    misfit, directions = at.vectors @ at.misfit, at.vectors[:, :k]
    variances = at.values[:k] - (0 if cyclic else at.noise)
    return JointEstimate(
        mean=start + scale * move,
        directions=directions,
        factor=scale * directions * safe_sqrt(variances),
        noise=scale**2 * at.noise,
        floor=scale**2 * problem.floor,
        moment=scale**2 * (problem.covariance + jnp.outer(misfit, misfit)),
        drift=scale * jnp.sqrt(found @ found / problem.p),
        settled=settled,
    )


@kernel("k", "cyclic")
def solve(
    moments: JointMoments,
    for_mean: JointFrame,
    for_modes: JointFrame,
    maps: Geometry,
    k: int,
    cyclic: bool,
) -> JointSolution:
    """The estimate, with components that are orthonormal in L2."""
    fit = estimate(moments, for_mean.columns, k, cyclic)
    mean = for_mean.to_coefficients @ fit.mean
    factor = for_modes.to_coefficients @ moments.rotation @ fit.factor
    found = components(maps.to_l2 @ factor, maps.across)
    values, vectors = found.values[:k], found.vectors[:, :k]
    to_l2 = maps.to_l2 @ for_modes.to_coefficients @ moments.rotation
    moment = to_l2 @ fit.moment @ to_l2.T
    shares = ratio(jnp.sum(vectors * (moment @ vectors), axis=0), jnp.trace(moment))

    # A component without variance has an arbitrary direction, and so no share.
    varies = jnp.trace(fit.moment) > fit.floor
    present = (values > _RANK_ROUNDINGS * epsilon(values) * values[0]) & varies
    unresolved, strained = (
        _noise_is_rounding(fit, len(for_mean.columns), margin) & present[0] & (not cyclic)
        for margin in (1, _MARGIN)
    )
    after_mean = (len(mean), 0), (0, 0)
    return JointSolution(
        mean=mean,
        eigenfunctions=(maps.from_l2 @ vectors).T,
        modes=factor.T,
        joined_mean=jnp.pad(mean, (0, len(factor))),
        joined_factor=jnp.pad(factor, after_mean),
        joined_functionals=jnp.pad(maps.to_l2.T @ vectors, after_mean),
        eigenvalues=values,
        shares=jnp.where(present, shares, 0),
        noise_variance=fit.noise,
        drift=fit.drift,
        strained=strained,
        status=first_failure(
            UNIDENTIFIED=for_mean.singular | for_modes.singular,
            NONFINITE=nonfinite(moments, fit, values),
            NOT_CONVERGED=~fit.settled | unresolved,
        ),
    )


def _noise_is_rounding(fit: JointEstimate, points: int, margin: float) -> Bool[Array, ""]:
    """Whether rounding set the mean: the likelihood weighs the components against the noise."""
    total = jnp.trace(fit.moment)
    moved = safe_sqrt(ratio(points * fit.drift**2, total))
    least = epsilon(total) * total * jnp.maximum(_ROUNDINGS_PER_MOVE * moved, 1)
    return (fit.noise < margin * least) & (moved > _HARMLESS_MOVE)
