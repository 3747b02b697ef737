"""The kernel of penalised FPCA: from the values of every variable to the parts of the result."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfda._core.algebra.eigen import leading_eigh
from jfda._core.inputs.choice import Choice
from jfda._core.optimise.search import Path
from jfda._core.results.status import first_failure, nonfinite
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import epsilon, ratio, safe_sqrt
from jfda._core.runtime.pytree import Pytree
from jfda.decomposition._penalized.deflation import penalized_components
from jfda.decomposition._penalized.setup import PenalizedFrame
from jfda.decomposition._shared.components import signs


class Part(Pytree):
    """What belongs to one variable. Functions are coefficients in its basis."""

    mean: Float[Array, " K"]
    eigenfunctions: Float[Array, "k K"]
    modes: Float[Array, "r K"]
    factor: Float[Array, "K r"]
    noise_variance: Float[Array, ""]
    functionals: Float[Array, "K k"]
    from_values: Float[Array, "p k"]


class PenalizedSolution(Pytree):
    parts: list[Part]
    eigenvalues: Float[Array, " k"]
    shares: Float[Array, " k"]
    scores: Float[Array, "n k"]
    score_covariance: Float[Array, "k k"]
    lam: Float[Array, " k"]
    df: Float[Array, " k"]
    path: Path
    status: Array


@kernel("k")
def solve(
    ys: list[Array], frames: list[PenalizedFrame], units: Array, choice: Choice, k: int
) -> PenalizedSolution:
    """`units` bring each variable's roughness to the unit of the lambdas in `choice`."""
    xs, means, missed, noises = zip(*map(_reduce, ys, frames), strict=True)
    x, n = jnp.concatenate(xs, axis=1), len(xs[0])
    roughness = jnp.concatenate([unit * f.roughness for unit, f in zip(units, frames, strict=True)])
    # A power of two, so that scaling rounds nothing.
    size = jnp.ldexp(jnp.ones((), x.dtype), jnp.frexp(lax.stop_gradient(abs(x).max()))[1])
    x = x / size
    given = None if choice.values is None else jnp.minimum(choice.values, 1e30 * size**2) / size**2
    found, lam, path = penalized_components(x, roughness, Choice(choice.method, given), k)

    cuts = np.cumsum([len(mean) for mean in means])[:-1]
    across = [f.across @ u for f, u in zip(frames, jnp.split(found.T, cuts), strict=True)]
    vectors = found.T * signs(jnp.concatenate(across))
    scores = x @ vectors
    variances = jnp.mean(scores**2, axis=0)
    stiffness = jnp.minimum(lam / (variances + epsilon(x) ** 2), 1e18)[:, None] * roughness
    kept = 1 / (1 + jnp.minimum(stiffness, 1e18))

    # The covariance keeps the components whole, and smooths the rest as the last one was smoothed.
    values, axes = leading_eigh(x.T @ x / n)
    root = axes * safe_sqrt(values) * size
    inside = vectors @ (vectors.T @ root)
    rest = kept[-1][:, None] * (root - inside)
    root = inside + rest - vectors @ (vectors.T @ rest)

    parts, scores = [], scores * size
    errors: Any = 0
    blocks = jnp.split(vectors, cuts), jnp.split(root, cuts)
    for f, mean, miss, noise, u, rows in zip(frames, means, missed, noises, *blocks, strict=True):
        weights, factor = f.dual @ u, f.functions @ rows
        scores, errors = scores + miss @ weights, errors + noise * weights.T @ weights
        functions = f.functions @ mean, (f.functions @ u).T, factor.T, factor
        parts.append(Part(*functions, noise, f.inverse.T @ u, weights))
    eigenvalues = variances * size**2
    return PenalizedSolution(
        parts=parts,
        eigenvalues=eigenvalues,
        shares=ratio(variances, jnp.sum(x**2) / n),
        scores=scores,
        score_covariance=errors,
        lam=lam * size**2,
        df=kept.sum(axis=1),
        path=Path(path.lams * size**2, path.scores * size**2),
        status=first_failure(
            INVALID=choice.invalid(), NONFINITE=nonfinite(scores, eigenvalues, errors, path.scores)
        ),
    )


def _reduce(y: Float[Array, "n p"], frame: PenalizedFrame) -> tuple[Array, Array, Array, Array]:
    """Centred coordinates, those of the mean, what they miss of it, and the noise variance."""
    (n, p), size = y.shape, len(frame.gain)
    drift = jnp.mean(y - y[0], axis=0)  # exactly zero for identical curves
    centred, average = y - y[0] - drift, y[0] + drift
    x = centred @ frame.dual
    mean, missed = jnp.zeros_like(x[0]), average
    for _ in range(3):  # refinement takes out the pull of the broken line, which centres the scores
        mean = mean + missed @ frame.dual
        missed = average - frame.design @ mean
    # Noise is what lies outside the basis, or in its roughest quarter if it nearly interpolates.
    roughest = slice(3 * min(p, size) // 4, min(p, size))
    inside = ratio(jnp.sum(x[:, roughest] ** 2), frame.gain[roughest].sum())
    outside = jnp.sum((centred - x @ frame.design.T) ** 2) / jnp.maximum(frame.spare, p / 4)
    return x, mean, missed, jnp.where(frame.spare > p / 4, outside, inside) / (n - 1)
