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
from jfda.decomposition._penalized.deflation import MOST_PENALTY, penalized_components
from jfda.decomposition._penalized.norm import norm_components
from jfda.decomposition._penalized.setup import PenalizedFrame
from jfda.decomposition._shared.components import signs

#: A limit on a given lambda, which keeps float32 finite.
_MOST_LAMBDA = 1e30
#: Passes that take the broken line's pull out of the mean. Its weight is small, so few will do.
_MEAN_REFINEMENTS = 3
#: The noise is measured outside the basis if that leaves this share of the degrees of freedom.
#: A basis that nearly interpolates gives up this share of its functions instead, the roughest.
_NOISE_SHARE = 1 / 4


class _ReducedVariable(Pytree):
    """One variable's curves in its frame."""

    centred: Float[Array, "n K"]
    mean: Float[Array, " K"]
    #: What the frame misses of the mean, on the grid.
    missed: Float[Array, " p"]
    noise_variance: Float[Array, ""]


class PenalizedVariable(Pytree):
    """What belongs to one variable. Functions are coefficients in its basis."""

    mean: Float[Array, " K"]
    eigenfunctions: Float[Array, "k K"]
    modes: Float[Array, "r K"]
    factor: Float[Array, "K r"]
    noise_variance: Float[Array, ""]
    functionals: Float[Array, "K k"]
    from_values: Float[Array, "p k"]


class PenalizedSolution(Pytree):
    """The fit in the units of the data, with lambda in the unit of the kernel."""

    parts: list[PenalizedVariable]
    eigenvalues: Float[Array, " k"]
    shares: Float[Array, " k"]
    scores: Float[Array, "n k"]
    score_covariance: Float[Array, "k k"]
    lam: Float[Array, " k"]
    df: Float[Array, " k"]
    path: Path
    status: Array


@kernel("k", "form")
def solve(
    ys: list[Array],
    n: Any,
    unknowns: list[Array],
    frames: list[PenalizedFrame],
    units: Array,
    choice: Choice,
    k: int,
    form: str,
) -> PenalizedSolution:
    """`units` bring each variable's roughness to the unit of the lambdas in `choice`.

    Rows past the first n are copies of the first, and do not count. `unknowns` are the scatter
    that each variable lacks, because its gaps were filled.
    """
    reduced = [_reduce(y, n, frame) for y, frame in zip(ys, frames, strict=True)]
    x = jnp.concatenate([variable.centred for variable in reduced], axis=1)
    roughness = jnp.concatenate([unit * f.roughness for unit, f in zip(units, frames, strict=True)])
    # A power of two, so that scaling rounds nothing.
    size = jnp.ldexp(jnp.ones((), x.dtype), jnp.frexp(lax.stop_gradient(abs(x).max()))[1])
    blocks = [
        [a if i == j else jnp.zeros((len(a), len(b)), a.dtype) for j, b in enumerate(unknowns)]
        for i, a in enumerate(unknowns)
    ]
    x, unknown, given = x / size, jnp.block(blocks) / size / size / n, choice.values
    # Lambda weighs roughness against a variance, or else against a norm.
    in_norm = form == "norm"
    unit, search = (1, norm_components) if in_norm else (size**2, penalized_components)
    given = None if given is None else jnp.minimum(given, _MOST_LAMBDA * unit) / unit
    found, lam, path = search(x, n, unknown, roughness, Choice(choice.method, given), k)

    cuts = np.cumsum([len(variable.mean) for variable in reduced])[:-1]
    across = [f.across @ u for f, u in zip(frames, jnp.split(found.T, cuts), strict=True)]
    vectors = found.T * signs(jnp.concatenate(across))
    scores = x @ vectors
    variances = jnp.sum(scores**2, axis=0) / n + jnp.sum(unknown @ vectors * vectors, axis=0)
    shrinkage = _shrinkage(lam, jnp.ones_like(lam) if in_norm else variances, roughness)
    whole = vectors[:, :0] if in_norm else vectors
    root = _covariance_root(x.T @ x / n + unknown, whole, shrinkage[-1]) * size

    parts = list(map(_in_basis, frames, reduced, jnp.split(vectors, cuts), jnp.split(root, cuts)))
    scores, errors = scores * size, jnp.zeros((k, k), x.dtype)
    for variable, part in zip(reduced, parts, strict=True):
        scores += variable.missed @ part.from_values
        errors += part.noise_variance * part.from_values.T @ part.from_values
    eigenvalues = variances * size**2
    return PenalizedSolution(
        parts=parts,
        eigenvalues=eigenvalues,
        shares=ratio(variances, jnp.sum(x**2) / n + jnp.trace(unknown)),
        scores=scores,
        score_covariance=errors,
        lam=lam * unit,
        df=shrinkage.sum(axis=1),
        path=Path(path.lams * unit, path.scores * size**2),
        status=first_failure(
            INVALID=choice.invalid(), NONFINITE=nonfinite(scores, eigenvalues, errors, path.scores)
        ),
    )


def _reduce(y: Float[Array, "n p"], n: Array, frame: PenalizedFrame) -> _ReducedVariable:
    offset = jnp.sum(y - y[0], axis=0) / n  # exactly zero for identical curves
    centred, average = (y - y[0] - offset) * (jnp.arange(len(y)) < n)[:, None], y[0] + offset
    x = centred @ frame.dual
    mean, missed = jnp.zeros_like(x[0]), average
    for _ in range(_MEAN_REFINEMENTS):  # this centres the scores
        mean = mean + missed @ frame.dual
        missed = average - frame.design @ mean
    noise = _summed_noise(centred, x, frame) / (n - 1)
    return _ReducedVariable(centred=x, mean=mean, missed=missed, noise_variance=noise)


def _summed_noise(
    centred: Float[Array, "n p"], x: Float[Array, "n K"], frame: PenalizedFrame
) -> Float[Array, ""]:
    """From what lies outside the basis, or in its roughest functions if it nearly interpolates."""
    p = centred.shape[1]
    rank, least_df = min(p, x.shape[1]), _NOISE_SHARE * p
    roughest = slice(int((1 - _NOISE_SHARE) * rank), rank)
    inside = ratio(jnp.sum(x[:, roughest] ** 2), frame.noise_gain[roughest].sum())
    sse = jnp.sum((centred - x @ frame.design.T) ** 2)
    outside = sse / jnp.maximum(frame.residual_df, least_df)
    return jnp.where(frame.residual_df > least_df, outside, inside)


def _shrinkage(lam: Array, variances: Array, roughness: Array) -> Float[Array, "k K"]:
    """Each component's smoother, 1 / (1 + lambda roughness / variance). Its trace is the df."""
    relative = jnp.minimum(lam / (variances + epsilon(variances) ** 2), MOST_PENALTY)
    return 1 / (1 + jnp.minimum(relative[:, None] * roughness, MOST_PENALTY))


def _covariance_root(
    covariance: Float[Array, "K K"], vectors: Float[Array, "K k"], shrinkage: Float[Array, " K"]
) -> Float[Array, "K K"]:
    """A root of the covariance that keeps the components whole, and smooths the rest."""
    values, axes = leading_eigh(covariance)
    root = axes * safe_sqrt(values)
    inside = vectors @ (vectors.T @ root)
    rest = shrinkage[:, None] * (root - inside)
    return inside + rest - vectors @ (vectors.T @ rest)


def _in_basis(
    frame: PenalizedFrame, variable: _ReducedVariable, vectors: Array, root: Array
) -> PenalizedVariable:
    """From one variable's rows of the components and of the covariance's root."""
    factor = frame.functions @ root
    return PenalizedVariable(
        mean=frame.functions @ variable.mean,
        eigenfunctions=(frame.functions @ vectors).T,
        modes=factor.T,
        factor=factor,
        noise_variance=variable.noise_variance,
        functionals=frame.inverse.T @ vectors,
        from_values=frame.dual @ vectors,
    )
