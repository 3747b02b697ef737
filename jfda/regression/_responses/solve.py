"""The fit of curves on a design. The mean counts as unpenalised, and is then smoothed by itself.

Complete curves need only `ridges`. With gaps, the lambdas are chosen for the working responses

    z_i = theta'x_i + A_i'(y_i - A_i theta'x_i)

which are complete, and contribute to the estimating equations just what the observed cells do. For
a curve without gaps among others without, they are its coordinates. The coefficients themselves
come from `cells`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.algebra.diagonalise import Spectrum
from jfda._core.inputs.choice import Choice
from jfda._core.results.status import Status, first_failure, nonfinite
from jfda._core.runtime.compile import kernel, on_device
from jfda._core.runtime.padding import first_rows, pad_rows, padded_size
from jfda._core.runtime.precision import epsilon, unit
from jfda._core.runtime.pytree import Pytree
from jfda.regression._responses.cells import Cells, on_cells
from jfda.regression._responses.ridges import Design, RidgeRegressions, regressions, with_mean
from jfda.regression._responses.setup import Responses
from jfda.smoothing._linear.criteria import curve_deletion

#: A root of an inverse larger than this power of epsilon has lost every digit.
_LOST = -0.85
#: The first working responses know only the mean, so a strong effect adds to their noise.
_ROUNDS = 2


class ResponseSolution(Pytree):
    """A fit in the kernel's units. The first of the D columns is the mean's."""

    #: The mean's, then each term's along t, after its one along s if it is a curve.
    lams: Float[Array, " m"]
    #: Each column's coefficient curve, in the response's basis.
    coefficients: Float[Array, "D K"]
    df: Float[Array, " D"]
    #: (X'X / n + S_k)^-1 for each coordinate.
    inverses: Float[Array, "K D D"]
    design: Float[Array, "n D"]
    #: The responses' coordinates, or with gaps the working responses, less their average.
    centred: Float[Array, "n K"]
    #: The columns that repeat earlier ones where no penalty tells them apart.
    dependent: Bool[Array, " D"]
    status: Array
    #: Files of format 1 hold none of the rest.
    spectrum: Spectrum | None = None
    #: The coordinates of the pooled mean, unsmoothed.
    average: Float[Array, " K"] | None = None
    #: With gaps: the fields of `Cells`, whose values are departures from that mean.
    cells: tuple[Array, ...] | None = None


class _Effects(NamedTuple):
    lams: Float[Array, " m"]
    settled: Array
    factors: Float[Array, "K d d"]
    #: The first column is what the gaps hid of the mean.
    theta: Float[Array, "K D"]
    centred: Float[Array, "n K"]


def solve(responses: Responses, design: Design, choices: list[Choice]) -> ResponseSolution:
    """Fit the design. Only a curve's block has a second choice."""
    n, cells = len(design.ones), responses.cells
    design, z, cells = padded(design, responses.z, cells, len(responses.one))
    found = _solve(responses._replace(z=z, cells=cells), design, choices)
    matrix, centred, kept = first_rows((found.design, found.centred, found.cells), n)
    if responses.cells is not None and kept is not None:
        kept = *kept, *on_device((responses.cells.seen, responses.cells.table))
    return found._replace(design=matrix, centred=centred, cells=kept)


def padded(design: Design, z: Any, cells: Cells | None, k: int) -> tuple[Design, Any, Cells | None]:
    """The same with rows of zeros, up to one of a few sizes."""
    cost = k * sum(block.shape[1] for block in design.blocks)
    size = padded_size((design.ones, design.blocks, z, cells and cells.values), cost)
    ones, blocks, z = pad_rows((design.ones, design.blocks, z), size, 0)
    if cells is not None:
        values, seen = pad_rows((cells.values, cells.seen), size, 0)
        table = cells.table if cells.table.ndim == 2 else pad_rows(cells.table, size, 0)
        cells = Cells(values=values, seen=seen, table=table)
    return design._replace(ones=ones, blocks=blocks), z, cells


@kernel()
def _solve(responses: Responses, design: Design, choices: list[Choice]) -> ResponseSolution:
    spectrum, cells, ones = responses.spectrum, responses.cells, design.ones
    ridges = regressions(design, spectrum)
    if cells is None:
        size = unit(lax.stop_gradient(abs(responses.z).max()))
        average, z = _centred(responses.z / size, ones)
        found = _complete(ridges, z, choices[1:])
    else:
        values = jnp.where(cells.seen, cells.values - responses.offset, 0)
        size = unit(lax.stop_gradient(abs(values).max()))
        average = cells.sums(values / size).sum(axis=0) / ridges.n
        cells = cells._replace(values=values / size - cells.at(jnp.outer(ones, average)))
        found = _with_gaps(ridges, cells, ones, spectrum, choices[1:])
    average = average + responses.offset / size * responses.one
    mean = average + found.theta[:, 0]
    mean_lam = _mean_lam(mean, found.centred, ridges.n, spectrum, choices[0])
    kept, factors, root = spectrum.shrinkage(mean_lam)[0], found.factors, ridges.root
    df = jnp.einsum("k,kij,kij->i", spectrum.seen, factors, root.T @ (root @ factors))
    coefficients = size * (spectrum.transform @ found.theta.at[:, 0].set(kept * mean)).T

    dependent, lost = ridges.dependent(), ~(abs(factors).max() < epsilon(factors) ** _LOST)
    status = first_failure(
        INVALID=jnp.any(jnp.array([choice.invalid() for choice in choices])),
        NONFINITE=nonfinite(ridges.x, average),
        UNIDENTIFIED=dependent.any() | lost | ~spectrum.determines_fit(mean_lam),
        NOT_CONVERGED=~found.settled,
    )
    return ResponseSolution(
        lams=jnp.append(mean_lam, found.lams),
        coefficients=coefficients,
        df=jnp.append(kept.sum(), df),
        inverses=with_mean(1 / (1 + mean_lam * spectrum.roughness), factors @ factors.mT),
        design=design.matrix,
        centred=size * found.centred,
        dependent=jnp.append(False, dependent),
        status=jnp.where(
            status == Status.OK, first_failure(NONFINITE=nonfinite(coefficients)), status
        ),
        spectrum=spectrum,
        average=size * average,
        cells=None if cells is None else (size * cells.values,),
    )


def _centred(z: Float[Array, "n K"], ones: Array) -> tuple[Float[Array, " K"], Array]:
    """The average, and departures from it that are exactly zero if all curves are the same."""
    shifted = ones[:, None] * (z - z[:1])
    rest = shifted.sum(axis=0) / ones.sum()
    return z[0] + rest, shifted - jnp.outer(ones, rest)


def _complete(ridges: RidgeRegressions, z: Array, choices: list[Choice]) -> _Effects:
    lams, settled = ridges.choose(z, choices)
    factors = ridges.factors(lams)
    theta = jnp.pad(ridges.fit(factors, z)[0], ((0, 0), (1, 0)))
    return _Effects(lams=lams, settled=settled, factors=factors, theta=theta, centred=z)


def _with_gaps(
    ridges: RidgeRegressions, cells: Cells, ones: Array, spectrum: Spectrum, choices: list[Choice]
) -> _Effects:
    regression = on_cells(cells, ones, ridges, spectrum.seen)

    def refit(z: Array, _: None) -> tuple[Array, _Effects]:
        lams, settled = ridges.choose(z, choices)
        factors = ridges.factors(lams)
        theta, residual = regression.fit(regression.system(factors))
        z = _centred(regression.design @ theta.T + cells.sums(residual), ones)[1]
        return z, _Effects(lams=lams, settled=settled, factors=factors, theta=theta, centred=z)

    rounds = _ROUNDS if any(choice.searches for choice in choices) else 1
    each = lax.scan(refit, _centred(cells.sums(cells.values), ones)[1], length=rounds)[1]
    return jax.tree.map(lambda leaf: leaf[-1], each)


def _mean_lam(mean: Array, centred: Array, n: Array, spectrum: Spectrum, choice: Choice) -> Array:
    """By the criterion of `smooth_mean`."""
    scatter = jnp.sum(centred**2, axis=0)
    size = lax.stop_gradient(unit(scatter.sum()))

    def criterion(lam: Array) -> Array:
        return curve_deletion(spectrum, lam, n, mean, scatter, size)

    return choice.select(criterion, spectrum.bounds)[0]
