"""The covariances between and within subjects, in FACE's orthonormal coordinates z.

With m subjects, n curves, and J_i curves from subject i:

    within  = the scatter of z about each subject's mean, over n - m
    between = the weighted covariance of those means, less the part that within gives it

Subjects with gaps add what their sums are expected to be, given their observed values and a working
model in the leading modes. That model is taken again from the completed sums, as in EM.

References: Di, Crainiceanu, Caffo and Punjabi (2009); Cui, Li, Crainiceanu and Xiao (2023).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jfda._core.algebra.eigen import leading_eigh
from jfda._core.optimise.fixed_point import fixed_point
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.host import anywhere, group_sums
from jfda._core.runtime.precision import epsilon, namespace, ratio, safe_sqrt, unit
from jfda.decomposition._face.gaps import MOST_STEPS
from jfda.decomposition._face.moments import Moments
from jfda.decomposition._multilevel.scores import posterior
from jfda.decomposition._shared.model import masked_products
from jfda.smoothing._linear.grid import Grid


class Sums(NamedTuple):
    """The scatter about subjects' means, and weighted sums of those means and of their squares."""

    within: Float[Array, "K K"]
    means: Float[Array, " K"]
    squares: Float[Array, "K K"]

    def turned(self, axes: Float[Array, "K r"]) -> "Sums":
        within, squares = (axes.T @ x @ axes for x in (self.within, self.squares))
        return Sums(within=within, means=self.means @ axes, squares=squares)


def weight(counts: Any) -> Any:
    """A subject's precision for a covariance, if the two levels vary alike."""
    return (counts / (counts + 1)) ** 2


class Design(NamedTuple):
    subjects: Any
    #: The sum of their weights.
    weight: Any
    within_df: Any
    #: The share of the covariance within subjects that is in the covariance of their means.
    leak: Any

    @classmethod
    def of(cls, counts: np.ndarray, visits: int, dtype: np.dtype) -> "Design":
        m, total = len(counts), weight(counts).sum()
        shares = weight(counts) / total
        df, leak = counts.sum() - m - (visits - 1), shares * (1 - shares) @ (1 / counts)
        found = cls(subjects=m, weight=total, within_df=df, leak=leak)
        return cls._make(map(dtype.type, found))

    def covariances(self, sums: Sums, noise: Any) -> tuple[Array, Array]:
        """Between and within subjects, without the noise."""
        within, mean = sums.within / self.within_df, sums.means / self.weight
        between = sums.squares / self.weight - mean[:, None] * mean - self.leak * within
        return between, within - noise * np.eye(len(mean), dtype=mean.dtype)


@anywhere
def sums_of(z: Float[Array, "n K"], codes: Int[Array, " n"], counts: Float[Array, " m"]) -> Sums:
    """Subjects whose count is 0 are left out."""
    xp = namespace(z, codes, counts)
    means = group_sums(z, codes, len(counts)) * ratio(xp.ones_like(counts), counts)[:, None]
    deviations = (z - means[codes]) * (counts > 0)[codes][:, None]
    weighted = weight(counts)[:, None] * means
    return Sums(
        within=deviations.T @ deviations, means=weighted.sum(axis=0), squares=means.T @ weighted
    )


@anywhere
def level_moments(sums: Sums, design: Design, noise: Any, grid: Grid) -> list[Moments]:
    """For each level, the moments of centred curves with its covariance and its share of noise."""
    xp, seen = namespace(sums, noise, grid), grid.spectrum.seen
    counts, noises = (design.subjects, design.within_df), (design.leak * noise, noise)
    return [
        Moments(
            count=count,
            values=0 * grid.columns[:, 0],
            z=0 * seen,
            scatter=count * (seen[:, None] * covariance * seen + v * xp.diag(seen)),
            outside=count * v * (grid.points - seen.sum()),
        )
        for covariance, count, v in zip(
            design.covariances(sums, noise), counts, noises, strict=True
        )
    ]


@kernel()
def completed_sums(
    rows: tuple[Float[Array, "n p"], Bool[Array, "n p"]],
    codes: Int[Array, " n"],
    counts: Float[Array, " m"],
    complete: Sums,
    design: Design,
    modes: Float[Array, "p r"],
    noise: Array,
    columns: Float[Array, "p K"],
    tolerance: Any,
) -> tuple[Sums, Array]:
    """Everybody's sums, and EM's last step. `rows` are centred curves, 0 at gaps, and the gaps."""
    variances = jnp.sum(modes**2, axis=0)
    size = unit(jax.lax.stop_gradient(jnp.sqrt(variances.sum())))
    y, missing, noise = rows[0] / size, rows[1].astype(modes.dtype), noise / size**2
    complete = complete.turned(jnp.eye(columns.shape[1], dtype=y.dtype) / size)
    modes = ratio(modes, safe_sqrt(variances))
    axes, share = columns.T @ modes, ratio(jnp.ones_like(counts), counts)
    hidden = masked_products(modes, columns, len(y))(missing)  # from the modes to z, at the gaps
    right, gram = y @ modes, modes.T @ modes - hidden @ axes
    weights = jnp.stack(
        [1 - share[codes], (weight(counts) * share**2)[codes]]
    )  # of a curve's own errors

    def expected(levels: tuple[Array, Array], hidden: Array, columns: Array) -> Sums:
        roots = jnp.hstack([_root(level) for level in levels])
        found = posterior(
            roots.T @ gram @ roots, right @ roots, codes, len(counts), len(axes.T), noise
        )
        loadings = roots.T @ hidden
        latent = jnp.hstack([found.between[codes], found.within])
        sums = sums_of(y @ columns + jnp.einsum("nr,nrk->nk", latent, loadings), codes, counts)
        # What is unknown of z: through the subject's scores, the curve's own, and the noise.
        shared, own = jnp.split(loadings, 2, axis=1)
        shared = shared - found.regression.mT @ own
        mean = group_sums(shared, codes, len(counts)) * share[:, None, None]
        errors = found.between_covariance
        within = _scatter(shared - mean[codes], errors[codes])
        more = [
            _scatter(own, w[:, None, None] * found.within_covariance)
            + columns.T @ (noise * (w @ missing)[:, None] * columns)
            for w in weights
        ]
        return sums._replace(
            within=sums.within + within + more[0],
            squares=sums.squares + _scatter(mean, weight(counts)[:, None, None] * errors) + more[1],
        )

    fixed, in_modes = complete.turned(axes), hidden @ axes

    def step(levels: tuple[Array, Array]) -> tuple[Array, Array]:
        sums = jax.tree.map(jnp.add, fixed, expected(levels, in_modes, modes))
        return design.covariances(sums, noise * (variances > 0))

    half = jax.lax.stop_gradient(jnp.diag(variances / size**2 / 2))
    levels, error = fixed_point(step, (half, half), tolerance, MOST_STEPS)
    sums = jax.tree.map(jnp.add, complete, expected(levels, hidden, columns))
    return sums.turned(jnp.eye(columns.shape[1], dtype=y.dtype) * size), error


def _root(covariance: Array) -> Array:
    """Of the positive part."""
    values, vectors = leading_eigh((covariance + covariance.T) / 2)
    return vectors * safe_sqrt(values - epsilon(values))


def _scatter(loadings: Float[Array, "n r K"], covariances: Float[Array, "n r r"]) -> Array:
    return jnp.tensordot(loadings, covariances @ loadings, ((0, 1), (0, 1)))
