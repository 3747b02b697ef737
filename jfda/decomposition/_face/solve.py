"""FACE: the sample covariance smoothed on both sides, without forming it.

With A orthonormal and the smoother A H A', the smoothed covariance is A (H C H) A', where C is the
K x K covariance of the coordinates z = A'y. Two penalties are blended by a weight omega, and each
blend only rotates z.

References: Xiao, Zipunnikov, Ruppert and Crainiceanu (2016) for FACE; "Covariance estimation for
derivatives of functional data using an additive penalty in P-splines" for the blend.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jfda._core.algebra.diagonalise import Spectrum
from jfda._core.algebra.eigen import leading_eigh
from jfda._core.inputs.choice import Choice
from jfda._core.optimise.search import Path
from jfda._core.results.status import Status, first_failure, flagged, nonfinite
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.precision import epsilon, like, safe_sqrt
from jfda._core.runtime.pytree import Pytree
from jfda.decomposition._face.mean import smoothed_mean
from jfda.decomposition._face.moments import Covariance, Moments, sample_covariance
from jfda.decomposition._face.risk import risk
from jfda.decomposition._face.setup import FaceGrid
from jfda.decomposition._shared.components import Components, Geometry, components
from jfda.smoothing._linear.criteria import goodness_of_fit

#: The criteria are smooth in log lambda, so few points bracket their minimum and few steps find it.
_SEARCH_POINTS, _SEARCH_STEPS = 40, 8
#: Gaps can leave hardly more values than the mean takes up.
_LEAST_DF = 0.5


class _Choice(NamedTuple):
    """The chosen omega, by its position, with its diagonalisation and its lambda."""

    position: Array
    spectrum: Spectrum
    rotation: Float[Array, "K K"]
    lam: Array
    path: Path


class FaceSolution(Pytree):
    """A smoothed mean and covariance. Maps from z act on the coordinates that `reduce` gives."""

    omega_position: Array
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


class _Smoothed(Pytree):
    """The smoother A H A', the covariance C that it acts on, and what needs no eigenvectors.

    Variances are in units of `size`.
    """

    h: Float[Array, " K"]
    c: Float[Array, "K K"]
    transform: Float[Array, "K K"]
    rotation: Float[Array, "K K"]
    noise: Array
    size: Array
    known: dict[str, Any]


def solve(
    moments: Moments,
    shift: Array,
    observed_share: Any,
    face_grid: FaceGrid,
    choice: Choice,
    center: bool,
    debias: bool,
    derivative: bool,
) -> FaceSolution:
    """Smooth the covariance and the mean. `choice` holds its values once for each omega."""
    smoothed = _smooth(
        moments, shift, observed_share, face_grid, choice, center, debias, derivative
    )
    return _decompose(smoothed, face_grid.geometry)


@anywhere
def _decompose(smoothed: _Smoothed, geometry: Geometry) -> FaceSolution:
    h, c, transform, rotation = smoothed.h, smoothed.c, smoothed.transform, smoothed.rotation
    xp, noise, size = like(c), smoothed.noise, smoothed.size

    variances, axes = leading_eigh(h[:, None] * c * h)  # of H C H
    variances = xp.maximum(variances, 0)
    modes = transform @ axes
    factor = modes * safe_sqrt(variances)  # Theta = T H C H T' = F F'
    reliability = variances / (variances + noise + epsilon(noise))
    expectation = (modes * reliability) @ (rotation @ axes).T  # of the coefficients, given z
    smoother = (transform * h) @ rotation.T  # T H

    factor = factor * xp.sqrt(size)
    found = components(geometry.to_l2 @ factor, geometry.across)
    status = flagged(smoothed.known["status"], ~xp.isfinite(found.values).all(), Status.NONFINITE)
    return FaceSolution(
        df=h.sum(),
        noise_variance=noise * size,
        factor=factor,
        expectation=expectation,
        smoother=smoother,
        unknown=1 - reliability,
        components=found,
        **smoothed.known | {"status": status},
    )


@kernel("center", "debias", "derivative", brief=True)
def _smooth(
    moments: Moments,
    shift: Array,
    observed_share: Any,
    face_grid: FaceGrid,
    choice: Choice,
    center: bool,
    debias: bool,
    derivative: bool,
) -> _Smoothed:
    n, sample = moments.count * observed_share, sample_covariance(moments, face_grid.grid, center)
    by_derivative = derivative and choice.method in ("risk", "auto")
    target = face_grid.geometry.to_l2 / face_grid.l2_size if by_derivative else None
    position, spectrum, rotation, lam, path = _choose(sample, n, face_grid, choice, target)

    h = spectrum.shrinkage(lam)[0]
    c = rotation.T @ sample.inside @ rotation - debias * sample.noise * jnp.diag(spectrum.seen)
    noise = sample.noise * n / jnp.maximum(n - center, _LEAST_DF)

    mean = centre = jnp.zeros_like(h)
    if center:
        largest = lam if choice.method == "fixed" else jnp.inf
        raw, variance = (shift, sample.offset, sample.z_offset), noise * sample.size / n
        mean, lost = smoothed_mean(*raw, face_grid, spectrum, rotation, largest, variance, target)
        centre = sample.z_offset - lost
    status = first_failure(
        INVALID=choice.invalid().any(),
        NONFINITE=nonfinite(moments, mean),
        UNIDENTIFIED=~spectrum.determines_fit(lam),
    )
    known = {"omega_position": position, "lam": lam, "path": path, "mean": mean, "centre": centre}
    return _Smoothed(
        h=h,
        c=c,
        transform=spectrum.transform,
        rotation=rotation,
        noise=noise,
        size=sample.size,
        known=known | {"status": status},
    )


def _choose(
    sample: Covariance, n: Array, face_grid: FaceGrid, choice: Choice, target: Array | None
) -> _Choice:
    """The best lambda for each omega, and then the best omega."""
    by_risk, points = choice.method in ("risk", "auto"), face_grid.grid.points

    def search(spectrum: Spectrum, rotation: Array, choice: Choice) -> tuple[Array, Path, Array]:
        c = rotation.T @ sample.inside @ rotation
        options: Any = {"points": _SEARCH_POINTS, "steps": _SEARCH_STEPS}

        def gcv(lam: Array) -> Array:
            return goodness_of_fit(spectrum, lam, jnp.diagonal(c), sample.outside, points).gcv()

        criterion, score = risk(spectrum, c, sample.noise, n, target) if by_risk else (gcv, None)
        if choice.method != "auto" or target is not None:
            lam, path = choice.select(criterion, spectrum.bounds, **options)
            return lam, path, criterion(lam) if score is None else score
        # The risk keeps whatever the sample's own curves hold, however rough. One curve's lambda
        # over n keeps the eigenfunctions smooth, and still vanishes as n grows.
        (by_risk_alone, one_curve), path = choice.select(
            lambda lams: jnp.stack([criterion(lams[0]), gcv(lams[1])]),
            spectrum.bounds,
            shape=(2,),
            **options,
        )
        lam, scores = jnp.maximum(by_risk_alone, one_curve / n), path.scores[0]
        if choice.values is not None:
            scores = jnp.where(path.lams < one_curve / n, jnp.inf, scores)
            lam = jax.lax.stop_gradient(path.lams)[jnp.argmin(scores)]
        return lam, Path(path.lams, scores), criterion(lam)

    lams, paths, scores = jax.vmap(search)(face_grid.spectra, face_grid.rotations, choice)
    best = jnp.argmin(jnp.nan_to_num(scores, nan=jnp.inf, posinf=jnp.inf))
    spectrum, rotation, lam, path = jax.tree.map(
        lambda x: x[best], (face_grid.spectra, face_grid.rotations, lams, paths)
    )
    path = path if by_risk else Path(path.lams, path.scores * sample.size)
    return _Choice(position=best, spectrum=spectrum, rotation=rotation, lam=lam, path=path)
