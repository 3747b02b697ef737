"""The kernel of sparse FPCA: from the curves to the fitted model, with its implicit gradient."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.inputs.choice import Choice
from jfda._core.optimise.implicit import at_root
from jfda._core.optimise.search import Path
from jfda._core.results.status import first_failure, nonfinite
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import epsilon, unit
from jfda._core.runtime.pytree import Pytree
from jfda.basis._internal import Placement
from jfda.decomposition._sparse.gauge import rotation_curvature
from jfda.decomposition._sparse.likelihood import first_order, reduce
from jfda.decomposition._sparse.newton import SparseIterate, maximise
from jfda.decomposition._sparse.objective import SparseProblem
from jfda.decomposition._sparse.setup import SparseFrame

#: The ridge of each curve's rough fit, and what is added for each multiple of the least roughness.
#: They let a curve of one point have a fit. The likelihood does not depend on them; the start does.
_RIDGE, _RIDGE_PER_ROUGHNESS = 0.1, 1e-3
#: Lambda times roughness, for each observation, at the ends of the search. At the first the
#: roughest function is all but free, and at the second the smoothest penalised one is all but gone.
_LEAST_SMOOTHING, _MOST_SMOOTHING = 1e-6, 1e3
#: The same at the start, for the function two thirds of the way to the roughest. This is too little
#: smoothing, where every column is still alive.
_START_SMOOTHING = 0.1
#: A log lambda this near to an end of the search rests on it, and so has no gradient.
_ON_BOUND = 1e-3


class SparseSolution(Pytree):
    """The fitted model, in the basis and in the units of the data."""

    mean: Float[Array, " K"]
    factor: Float[Array, "K r"]
    noise_variance: Array
    lam: Array
    df: Array
    path: Path
    status: Array


@kernel("rank", tight_loops=True)
def solve(
    y: Array,
    mask: Array,
    u: Array | None,
    placement: Placement,
    frame: SparseFrame,
    choice: Choice,
    center: bool,
    rank: int,
) -> SparseSolution:
    """Fit from each lambda of `choice`, and keep the fit with the best marginal likelihood."""
    y, level, scale = _standardise(y, mask, center & frame.one.any())
    problem, start = _pose(y, mask, u, placement, frame, center, rank)
    fixed, automatic = lax.stop_gradient(problem), jnp.bool(choice.values is None)
    lams = (start if choice.values is None else choice.values).reshape(-1)

    def attempt(lam: Array) -> tuple[SparseIterate, Array]:
        found = maximise(problem, lam, automatic)
        return found, fixed.marginal_deviance(found.x, found.lam, found.at)

    tried, scores = lax.map(attempt, lax.stop_gradient(lams))
    best = jnp.argmin(scores)
    found = jax.tree.map(lambda leaf: leaf[best], tried)
    given = lams[0] if choice.method == "fixed" else found.lam
    x, lam = _differentiable(problem, found, given, automatic)

    columns = scale * frame.transform @ _unshrunk(problem, x, lam * found.converged)
    noise = scale * scale * jnp.exp(x[-1])
    return SparseSolution(
        mean=columns[:, 0] + level * frame.one,
        factor=columns[:, 1:],
        noise_variance=noise,
        lam=lam,
        df=fixed.shrinkage(found.lam, found.at)[:, 0].sum(),
        path=Path(tried.lam, scores),
        status=first_failure(
            INVALID=choice.invalid(),
            NONFINITE=nonfinite(columns, noise, found.at.value),
            UNIDENTIFIED=problem.data.points.max() < 2,
            NOT_CONVERGED=~found.converged & (scale > 0),
        ),
    )


def _standardise(y: Array, mask: Array, shifts: Array) -> tuple[Array, Array, Array]:
    """Values with a mean square of 1, their level, and their scale: 0 if they are equal."""
    known = lax.stop_gradient(y)
    first = known.reshape(-1)[jnp.argmax(mask)]
    level = shifts * (first + jnp.where(mask, known - first, 0).sum() / mask.sum())
    centred = jnp.where(mask, known - level, 0)
    top = abs(centred).max()
    scale = top * jnp.sqrt(jnp.sum((centred / unit(top)) ** 2) / mask.sum())
    return jnp.where(mask, y - level, 0) / unit(scale), level, scale


def _pose(
    y: Array,
    mask: Array,
    u: Array | None,
    placement: Placement,
    frame: SparseFrame,
    center: bool,
    rank: int,
) -> tuple[SparseProblem, Array]:
    """The problem for standardised curves, and the lambda from which a search starts."""
    roughness = lax.stop_gradient(frame.roughness)
    most = jnp.where(roughness.any(), roughness.max(), 1)
    least = jnp.where(roughness > 0, roughness, most).min()
    ridge = _RIDGE + _RIDGE_PER_ROUGHNESS * roughness / least
    data = reduce(y, mask, u, placement, frame.transform, ridge)
    points = data.points.sum()
    ends = jnp.stack([_LEAST_SMOOTHING / most, _MOST_SMOOTHING / least])
    # As a product, since XLA's own sum over chunked rows takes seconds.
    coverage = data.counted / data.counted.sum() @ jnp.diagonal(data.gram, axis1=1, axis2=2)
    problem = SparseProblem(
        data=data,
        roughness=frame.roughness,
        coverage=coverage,
        bounds=jnp.log(points) + jnp.log(ends),
        center=jnp.asarray(center),
        rank=rank,
    )
    start = _START_SMOOTHING * points / jnp.maximum(roughness[2 * len(roughness) // 3], least)
    return problem, start


def _differentiable(
    problem: SparseProblem, found: SparseIterate, given: Array, automatic: Array
) -> tuple[Array, Array]:
    """The parameters and lambda, with the gradient that their equations imply."""
    fixed = lax.stop_gradient(problem)
    diagonal = abs(jnp.diagonal(found.at.hessian)) + fixed.prior_precision(found.x, found.lam)
    scale = lax.rsqrt(diagonal + epsilon(diagonal))
    # The ridge serves directions that neither the data nor the penalty determine.
    anchor = rotation_curvature(fixed, found.x, found.at) + jnp.diag(epsilon(diagonal) * diagonal)

    def read(change: Array) -> tuple[Array, Array]:
        lam = jnp.where(automatic, found.lam * jnp.exp(change[-1]), given)
        return found.x + scale * change[:-1], lam

    def equations(change: Array) -> Array:
        x, lam = read(change)
        at = first_order(problem.data, x)
        gradient = problem.gradient(x, lam, at) + anchor @ (x - found.x)
        return jnp.append(scale * gradient, problem.fellner_schall(x, lam, at))

    inside = automatic & (abs(fixed.bounds - jnp.log(found.lam)) > _ON_BOUND).all()
    free = jnp.append(fixed.free(found.x, fixed.gradient(found.x, found.lam, found.at)), inside)
    return read(at_root(equations, jnp.zeros(len(free), scale.dtype), free))


def _unshrunk(problem: SparseProblem, x: Array, lam: Array) -> Float[Array, "K r+1"]:
    """Move the curves' own mean and covariance of z into m and F.

    The penalty shrinks the sizes of the columns as well as their wiggles, each variance by about
    df / n, and z makes up for it. At the optimum, the mean of z and the excess of its second
    moments over I are the penalty's cross-products over n.
    """
    columns, n = problem.columns(x), problem.data.counted.sum()
    excess = columns.T @ problem.columns(problem.prior_precision(x, lam) * x) / n
    moments = jnp.eye(problem.rank + 1, dtype=x.dtype) + excess.at[0, 0].set(0)
    return columns @ linalg.cholesky(moments)
