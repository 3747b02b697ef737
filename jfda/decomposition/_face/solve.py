"""FACE: the sample covariance smoothed on both sides, without forming it.

With A orthonormal and the smoother A H A', the smoothed covariance is A (H C H) A', where C is the
K x K covariance of the coordinates z = A'y. Two penalties are blended by a weight omega, and each
blend only rotates z.

References: Xiao, Zipunnikov, Ruppert and Crainiceanu (2016) for FACE; "Covariance estimation for
derivatives of functional data using an additive penalty in P-splines" for the blend.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.algebra.diagonalise import Spectrum
from jfda._core.algebra.eigen import leading_eigh
from jfda._core.algebra.projection import project
from jfda._core.inputs.choice import Choice
from jfda._core.optimise.search import Path
from jfda._core.results.status import first_failure, nonfinite
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import epsilon, ratio, safe_sqrt
from jfda._core.runtime.pytree import Pytree
from jfda.decomposition._face.mean import smooth_mean
from jfda.decomposition._face.risk import risk
from jfda.decomposition._face.setup import Blends
from jfda.decomposition._shared.components import Components, components
from jfda.smoothing._linear.criteria import goodness_of_fit


class Moments(Pytree):
    """Sums over curves, less a shift near their mean so that nothing cancels. Batches add."""

    count: Float[Array, ""]
    values: Float[Array, " p"]
    z: Float[Array, " K"]
    scatter: Float[Array, "K K"]
    outside: Float[Array, ""]


class Face(Pytree):
    """A smoothed mean and covariance. Maps from z act on the coordinates that `reduce` gives."""

    blend: Array
    lam: Array
    path: Path
    df: Array
    noise_variance: Array
    mean: Float[Array, " K"]
    #: The smoothed mean's z, less the shift's.
    centre: Float[Array, " K"]
    #: F, with covariance b(s)' FF' b(t).
    factor: Float[Array, "K K"]
    #: From centred z to the expected coefficients of the curve, and to those of its smooth.
    expectation: Float[Array, "K K"]
    smoother: Float[Array, "K K"]
    #: The share of each column of F that a complete curve leaves unknown.
    unknown: Float[Array, " K"]
    components: Components
    status: Array


@kernel()
def reduce(
    y: Float[Array, "n p"], valid: Any, shift: Float[Array, " p"], columns: Float[Array, "p K"]
) -> tuple[Float[Array, "n K"], Moments]:
    """The pass over the data."""
    counts = jnp.ones(len(y), y.dtype) if valid is None else valid
    z, outside, values = project(y, shift[None], columns, summed=counts)
    scatter = z.T @ (z if valid is None else valid[:, None] * z)
    return z, Moments(
        count=counts.sum(), values=values, z=counts @ z, scatter=scatter, outside=counts @ outside
    )


@kernel("center", "debias", "derivative")
def solve(
    moments: Moments,
    shift: Array,
    blends: Blends,
    choice: Choice,
    center: bool,
    debias: bool,
    derivative: bool,
) -> Face:
    """Smooth the covariance and the mean. `choice` holds its values once for each blend."""
    grid, n = blends.grid, moments.count
    drift, z_mean = center * moments.values / n, center * moments.z / n
    covariance = moments.scatter / n - jnp.outer(z_mean, z_mean)
    drift_outside = project(drift[None], drift[None, :1], grid.columns)[1][0]
    outside = jnp.maximum(moments.outside / n - drift_outside, 0)
    size = jax.lax.stop_gradient(jnp.trace(covariance) + outside)
    size = jnp.where(size > 0, size, 1)
    covariance, outside = covariance / size, outside / size
    # With divisor n, centred noise has (n - 1) / n of its variance.
    noise = _noise(covariance, outside, grid.spectrum.seen, grid.points)

    by_risk = choice.method == "risk"
    target = blends.geometry.to_l2 / blends.l2_size if derivative and by_risk else None

    def search(spectrum: Spectrum, rotation: Array, choice: Choice) -> tuple[Array, Path, Array]:
        rotated = rotation.T @ covariance @ rotation

        def gcv(lam: Array) -> Array:
            return goodness_of_fit(spectrum, lam, jnp.diagonal(rotated), outside, grid.points).gcv()

        criterion, merit = risk(spectrum, rotated, noise, n, target) if by_risk else (gcv, None)
        lam, path = choice.select(criterion, spectrum.bounds, points=40, steps=8)
        return lam, path, criterion(lam) if merit is None else merit

    lams, paths, scores = jax.vmap(search)(blends.spectra, blends.rotations, choice)
    blend = jnp.argmin(jnp.nan_to_num(scores, nan=jnp.inf, posinf=jnp.inf))
    spectrum, rotation, lam, path = jax.tree.map(
        lambda x: x[blend], (blends.spectra, blends.rotations, lams, paths)
    )

    kept = spectrum.shrinkage(lam)[0]
    signal = rotation.T @ covariance @ rotation - debias * noise * jnp.diag(spectrum.seen)
    variances, axes = leading_eigh(kept[:, None] * signal * kept)
    variances = jnp.maximum(variances, 0)
    noise = noise * n / (n - center)
    trust = variances / (variances + noise + epsilon(noise))
    directions = spectrum.transform @ axes
    factor = directions * safe_sqrt(variances) * jnp.sqrt(size)

    mean = centre = jnp.zeros_like(z_mean)
    if center:
        ceiling = lam if choice.method == "fixed" else jnp.inf
        mean, removed = smooth_mean(
            shift, drift, z_mean, blends, spectrum, rotation, ceiling, noise * size / n, target
        )
        centre = z_mean - removed
    found = components(blends.geometry.to_l2 @ factor, blends.geometry.across)
    status = first_failure(
        INVALID=choice.invalid().any(),
        NONFINITE=nonfinite(moments, mean, found),
        UNIDENTIFIED=~spectrum.determines_fit(lam),
    )
    return Face(
        blend=blend,
        lam=lam,
        path=Path(path.lams, path.scores * (1 if by_risk else size)),
        df=kept.sum(),
        noise_variance=noise * size,
        mean=mean,
        centre=centre,
        factor=factor,
        expectation=(directions * trust) @ (rotation @ axes).T,
        smoother=(spectrum.transform * kept) @ rotation.T,
        unknown=1 - trust,
        components=found,
        status=status,
    )


def _noise(covariance: Array, outside: Array, seen: Array, points: Array) -> Array:
    """The variance outside the basis, or in its roughest quarter if it spans every curve."""
    rank = seen.sum()
    roughest = seen * (jnp.arange(len(seen)) >= jnp.floor(0.75 * rank))
    inside = ratio(roughest @ jnp.diagonal(covariance), roughest.sum())
    return jnp.where(points > rank, ratio(outside, points - rank), jnp.maximum(inside, 0))


class Scoring(Pytree):
    """The leading components, and the linear map from a complete curve to its scores."""

    eigenvalues: Float[Array, " k"]
    shares: Float[Array, " k"]
    eigenfunctions: Float[Array, "k L"]
    #: From a curve's coefficients, from its centred z, and from its centred values, to scores.
    functionals: Float[Array, "K k"]
    from_z: Float[Array, "K k"]
    from_values: Float[Array, "p k"]
    covariance: Float[Array, "k k"]


@kernel("k", "method")
def scoring(face: Face, blends: Blends, k: int, method: str) -> Scoring:
    """Scores as conditional expectations, or by the mixed model equations ("mme")."""
    found, geometry = face.components, blends.geometry
    values, vectors = found.values[:k], found.vectors[:, :k]
    functionals = geometry.to_l2.T @ vectors
    if method == "mme":
        smoothed = geometry.to_l2 @ face.smoother
        noise = face.noise_variance * jnp.vdot(smoothed, blends.grid_gram @ smoothed)
        crossed = blends.grid_gram @ vectors
        system = values[:, None] * (vectors.T @ crossed) + jnp.diag(
            jnp.where(values > 0, noise / blends.grid.points, 1)
        )
        from_z = linalg.solve(system, values[:, None] * (crossed.T @ smoothed)).T
    else:
        from_z = face.expectation.T @ functionals
    loadings = face.factor.T @ functionals
    return Scoring(
        eigenvalues=values,
        shares=found.shares[:k],
        eigenfunctions=(geometry.from_l2 @ vectors).T,
        functionals=functionals,
        from_z=from_z,
        from_values=blends.grid.columns @ from_z,
        covariance=loadings.T @ (face.unknown[:, None] * loadings),
    )


@kernel()
def scores(z: Float[Array, "n K"], centre: Array, from_z: Array) -> Float[Array, "n k"]:
    return z @ from_z - centre @ from_z
