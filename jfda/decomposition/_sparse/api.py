"""FPCA of curves with gaps or their own times, by penalised reduced-rank maximum likelihood."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.algebra.diagonalise import diagonalise
from jfda._core.inputs.choice import Choice
from jfda._core.inputs.sample import Sample
from jfda._core.optimise.search import Path
from jfda._core.results.status import first_failure, nonfinite
from jfda._core.results.summary import count
from jfda._core.runtime.cache import remembered
from jfda._core.runtime.compile import kernel, on_device
from jfda._core.runtime.precision import HostArray, is_traced, to_dtype
from jfda._core.runtime.pytree import Pytree
from jfda._core.runtime.rows import as_input
from jfda.basis import Basis, Curves, Penalty
from jfda.basis._internal import Placement, blend_roots, frees_constants, p_splines, place
from jfda.decomposition._shared.components import geometry, read_count
from jfda.decomposition._shared.conditional import from_model
from jfda.decomposition._shared.options import FPCAOptions
from jfda.decomposition._shared.result import FPCAFit
from jfda.decomposition._sparse.likelihood import reduce
from jfda.decomposition._sparse.solve import Problem, differentiable, maximise

#: Of the blends on offer, only the nearest to this one is used.
OMEGA = 0.01


class Coordinates(Pytree):
    """Functions with a mean square of 1 over the domain, in which the penalty is diagonal."""

    transform: Float[Array, "K K"]
    roughness: Float[Array, " K"]
    #: The coefficients of the constant 1, or zeros if it is penalised.
    one: Float[Array, " K"]


class SparseSolution(Pytree):
    """The fitted model, in the basis and in the units of the data."""

    mean: Float[Array, " K"]
    factor: Float[Array, "K r"]
    noise_variance: Array
    lam: Array
    df: Array
    path: Path
    status: Array


def by_likelihood(sample: Sample, options: FPCAOptions) -> FPCAFit:
    if options.scores == "mme":
        raise ValueError(
            'scores="mme" needs complete curves on one grid, but these have gaps or their own '
            'times. Use scores="conditional"'
        )
    (n, p), dtype = sample.y.shape, sample.dtype
    # Sizes follow the shape alone, so that other gaps compile nothing.
    size = round(min(max(np.sqrt(n * p) / 5, 12), 8 + p / 2, 38))
    size = max(size if sample.t.ndim == 2 else min(size, round(0.75 * p)), 5)
    degree = max(options.derivative + 1, *(penalty._degree for penalty in options.penalties))
    basis = p_splines(options.basis, sample, degree, size)
    functions = len(geometry(basis, options.derivative).from_l2)
    curves = n - options.center
    limits = {
        count(n, "centred curve" if options.center else "curve"): curves,
        count(functions, "basis function"): functions,
    }
    k = read_count(options.n_components, options.pve, limits)
    if not is_traced(sample.mask) and sample.mask.sum(axis=1).max() < 2:
        raise ValueError(
            f"every curve of {sample.name} has one point, which says nothing of how two times "
            "covary. Some curves need two or more"
        )
    # Variation beyond the rank would pass for noise, and the penalty removes spare columns.
    rank = min(max((k or 0) + 2, min(basis.n_basis - 18, 20), 6), basis.n_basis, curves)

    omega = min(options.omegas, key=lambda share: abs(share - OMEGA))
    coordinates, log_unit = _set_up(basis, options.penalties, omega, dtype)
    placement, u = place(basis, sample.t, dtype)
    choice = options.choice.scaled(log_unit, dtype)
    y = as_input(sample.y, dtype)
    found = _fit(y, sample.mask, u, placement, coordinates, choice, options.center, rank)
    lam, path = options.choice.report(found.lam, found.path, log_unit)
    return from_model(
        sample,
        Curves(basis, found.mean),
        found.factor,
        found.noise_variance,
        k=k,
        pve=options.pve,
        derivative=options.derivative,
        status=found.status,
        lam=lam,
        df=found.df,
        path=path,
        omega=on_device(np.asarray(omega, dtype)) if len(options.penalties) > 1 else None,
        criterion="marginal likelihood" if choice.searches else "fixed",
    )


@remembered
def _set_up(
    basis: Basis, penalties: tuple[Penalty, ...], omega: float, dtype: np.dtype
) -> tuple[Coordinates, HostArray]:
    """The coordinates, and the log of lambda's unit."""
    steps = 8 * basis.n_basis
    root = blend_roots([penalty._root(basis) for penalty in penalties], omega)
    spectrum = diagonalise(basis._values(np.linspace(0, 1, steps)) / np.sqrt(steps), root)
    one = basis._one() * frees_constants(root, basis)
    coordinates = Coordinates(transform=spectrum.transform, roughness=spectrum.roughness, one=one)
    return to_dtype(coordinates, dtype), spectrum.log_unit


def _standardise(y: Array, mask: Array, shifts: Array) -> tuple[Array, Array, Array]:
    """Values with a mean square of 1, their level, and their unit, which is 0 if they are equal."""
    known = lax.stop_gradient(y)
    first = known.reshape(-1)[jnp.argmax(mask)]
    level = shifts * (first + jnp.where(mask, known - first, 0).sum() / mask.sum())
    centred = jnp.where(mask, known - level, 0)
    top = abs(centred).max()
    unit = top * jnp.sqrt(jnp.sum((centred / jnp.where(top == 0, 1, top)) ** 2) / mask.sum())
    return jnp.where(mask, y - level, 0) / jnp.where(unit == 0, 1, unit), level, unit


def _unshrunk(problem: Problem, x: Array, lam: Array) -> Float[Array, "K r+1"]:
    """Move the curves' own mean and covariance of z into m and F.

    The penalty shrinks the sizes of the columns as well as their wiggles, each variance by about
    df / n, and z makes up for it. At the optimum, the mean of z and the excess of its second
    moments over I are the penalty's cross-products over n.
    """
    columns = problem.columns(x)
    excess = columns.T @ problem.columns(problem.stiffness(x, lam) * x) / len(problem.data.points)
    moments = jnp.eye(problem.rank + 1, dtype=x.dtype) + excess.at[0, 0].set(0)
    return columns @ linalg.cholesky(moments)


@kernel("rank", tight_loops=True)
def _fit(
    y: Array,
    mask: Array,
    u: Any,
    placement: Placement,
    coordinates: Coordinates,
    choice: Choice,
    center: Any,
    rank: int,
) -> SparseSolution:
    y, level, unit = _standardise(y, mask, center & coordinates.one.any())
    roughness = lax.stop_gradient(coordinates.roughness)
    most = jnp.where(roughness.any(), roughness.max(), 1)
    least = jnp.where(roughness > 0, roughness, most).min()
    ridge = 0.1 + 1e-3 * roughness / least
    data = reduce(y, mask, u, placement, coordinates.transform, ridge)
    total = data.points.sum()
    bounds = jnp.log(total) + jnp.log(jnp.stack([1e-6 / most, 1e3 / least]))
    # As a product, since XLA's own sum over chunked rows takes seconds.
    coverage = jnp.full(len(y), 1 / len(y), y.dtype) @ jnp.diagonal(data.gram, axis1=1, axis2=2)
    problem = Problem(
        data=data,
        roughness=coordinates.roughness,
        coverage=coverage,
        bounds=bounds,
        center=center,
        rank=rank,
    )

    automatic = jnp.bool(choice.values is None)
    # The search starts from too little smoothing, where every column is still alive.
    start = 0.1 * total / jnp.maximum(roughness[2 * len(roughness) // 3], least)
    lams = (start if choice.values is None else choice.values).reshape(-1)

    def attempt(lam: Array) -> Any:
        found = maximise(problem, lam, automatic)
        return found, lax.stop_gradient(problem).criterion(found.x, found.lam, found.at)

    tried, scores = lax.map(attempt, lax.stop_gradient(lams))
    best = jnp.argmin(scores)
    found = jax.tree.map(lambda leaf: leaf[best], tried)
    given = lams[0] if choice.method == "fixed" else found.lam
    x, lam = differentiable(problem, found, given, automatic)
    columns = unit * coordinates.transform @ _unshrunk(problem, x, lam * found.converged)
    noise = unit * unit * jnp.exp(x[-1])
    status = first_failure(
        INVALID=choice.invalid(),
        NONFINITE=nonfinite(columns, noise, found.at.value),
        UNIDENTIFIED=data.points.max() < 2,
        NOT_CONVERGED=~found.converged & (unit > 0),
    )
    df = lax.stop_gradient(problem).kept(found.lam, found.at)[:, 0].sum()
    mean = columns[:, 0] + level * coordinates.one
    return SparseSolution(
        mean=mean,
        factor=columns[:, 1:],
        noise_variance=noise,
        lam=lam,
        df=df,
        path=Path(tried.lam, scores),
        status=status,
    )
