"""The mean of complete curves on one grid, and the choice of lambda that every mean shares.

In diagonalised coordinates let the curves have average z and deviations d_i, and let the fit keep
a share h. The fit without curve i is h (z - d_i / (n - 1)), so that curve's error is

    (1 - h) z + (1 + h / (n - 1)) d_i

and its residual outside the basis. The d_i add to zero, so the score needs only their squares.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jfda._core.algebra.diagonalise import Spectrum
from jfda._core.algebra.projection import project
from jfda._core.inputs.choice import Choice
from jfda._core.optimise.search import Path
from jfda._core.results.status import first_failure, nonfinite
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import unit
from jfda._core.runtime.pytree import Pytree
from jfda.smoothing._linear.criteria import curve_deletion


class MeanSolution(Pytree):
    """A fitted mean, with lambda in the kernel's units."""

    lam: Array
    #: The scores less `baseline`, which is so much larger that float32 would blur them.
    path: Path
    baseline: Array
    df: Array
    coefficients: Float[Array, " K"]
    deviations: Float[Array, "n K"]
    replicated: Array
    status: Array


@kernel(brief=True)
def reduce(
    y: Float[Array, "n p"], valid: Any, columns: Float[Array, "p K"], offset: Array
) -> tuple[Float[Array, "n K"], Array]:
    """The coordinates of `y - offset`, and the summed squares outside the basis."""
    z, outside, _ = project(y, offset.reshape(1, 1), columns)
    return z, outside.sum() if valid is None else valid @ outside


@kernel(brief=True)
def solve(
    z: Float[Array, "n K"],
    outside: Array,
    offset: Array,
    one: Float[Array, " K"],
    spectrum: Spectrum,
    choice: Choice,
    valid: Any = None,
) -> MeanSolution:
    """Choose lambda at O(K) for each value. Rows that are not `valid` are padding."""
    valid = jnp.ones(len(z), z.dtype) if valid is None else valid
    n = valid.sum()
    others = jnp.maximum(n - 1, 1)
    average = z[0] + valid @ (z - z[0]) / n
    deviations, average = z - average, average + offset * one
    scatter = valid @ deviations**2
    baseline = outside + scatter.sum()
    size = jax.lax.stop_gradient(unit(baseline))  # the criterion sees data of size 1

    def criterion(lam: Array) -> Array:
        return curve_deletion(spectrum, lam, n, average, scatter, size)

    lam, path = choice.select(criterion, spectrum.bounds)
    path = Path(path.lams, path.scores * size + jnp.where(n > 1, 0, jnp.inf))
    deviations = spectrum.shrinkage(lam)[0] * deviations / (n * others) ** 0.5
    return conclude(spectrum, choice, lam, path, baseline, average, deviations, n > 1)


def conclude(
    spectrum: Spectrum,
    choice: Choice,
    lam: Array,
    path: Path,
    baseline: Array,
    average: Float[Array, " K"],
    deviations: Float[Array, "n K"],
    replicated: Array,
) -> MeanSolution:
    """Leave the diagonalised coordinates, and judge the outcome."""
    kept = spectrum.shrinkage(lam)[0]
    coefficients = spectrum.transform @ (kept * average)
    status = first_failure(
        INVALID=choice.invalid(),
        NONFINITE=nonfinite(baseline, lam, coefficients),
        UNIDENTIFIED=~spectrum.determines_fit(lam) | (choice.searches & ~replicated),
    )
    deviations = deviations @ spectrum.transform.T
    return MeanSolution(
        lam=lam,
        path=path,
        baseline=baseline,
        df=kept.sum(),
        coefficients=coefficients,
        deviations=deviations,
        replicated=replicated,
        status=status,
    )
