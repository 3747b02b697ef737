"""Set-up for curves on one grid: everything that does not depend on their values."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jfda._core.algebra.diagonalise import Spectrum, diagonalise, require_identified, weigh
from jfda._core.algebra.panels import Panels, in_panels
from jfda._core.runtime.cache import remembered
from jfda._core.runtime.precision import HostArray, constant, namespace, to_dtype
from jfda._core.runtime.pytree import Pytree
from jfda.basis import Basis, Penalty
from jfda.smoothing._linear.markov import Markov, diagonal, whiten


class Grid(Pytree):
    """A basis on a grid, in the coordinates that make the penalty diagonal."""

    spectrum: Spectrum
    #: A = BT, orthonormal under the weights.
    columns: Float[Array, "p K"]
    weights: Any
    #: The coordinates of the constant 1, so that a large offset can be taken out and put back.
    one: Float[Array, " K"]
    #: Its coefficients in the basis, rounded only once.
    one_in_basis: Float[Array, " K"]
    #: How many times have weight.
    points: Float[Array, ""]
    #: Of each time, in the fit without a penalty.
    one_minus_leverage: Float[Array, " p"]
    order: Int[Array, " p"]
    #: The mean squared step of white noise outside the basis, over its mean square.
    white_steps: Float[Array, ""]
    #: The weighted columns again, where their product with curves is quicker in this form.
    panels: Panels | None


@remembered
def set_up(
    t: HostArray, basis: Basis, penalty: Penalty, weights: Any, dtype: np.dtype
) -> tuple[Grid, HostArray]:
    """The grid in the data's type, and the log of lambda's unit in full precision."""
    design = basis._matrix(t)
    if isinstance(weights, Markov):
        spectrum = diagonalise(whiten(design, weights.weights, weights.chain), penalty._root(basis))
    else:
        spectrum = diagonalise(design, penalty._root(basis), weights)
    return to_dtype(describe(t, design, spectrum, weights), dtype), spectrum.log_unit


def describe(t: HostArray, design: HostArray, spectrum: Spectrum, weights: Any = None) -> Grid:
    """A `Grid` from a design that has been diagonalised."""
    xp = namespace(design, spectrum, weights)
    columns = design @ spectrum.transform * spectrum.seen
    dual = weigh(weights, columns)
    each = np.ones(len(t)) if weights is None else diagonal(weights)
    points = xp.sum(each > 0) * 1.0
    if xp is np:
        require_identified(spectrum, len(np.unique(t[each > 0])))
    spare = points - xp.sum(spectrum.seen)
    one_minus_leverage = xp.maximum(1 - xp.einsum("pk,pk->p", columns, dual), 0)

    order = xp.argsort(t, stable=True)
    steps = xp.diff(constant(xp.sqrt(each)[:, None] * columns)[order], axis=0)
    white_steps = (2 * (points - 1) - xp.vdot(steps, steps)) / xp.maximum(spare, 1)
    one_minus_leverage = xp.where((spare > 0) | (each == 0), one_minus_leverage, 0)
    return Grid(
        spectrum=spectrum,
        columns=columns,
        weights=weights,
        one=dual.sum(axis=0),
        one_in_basis=spectrum.transform @ dual.sum(axis=0),
        points=points,
        one_minus_leverage=one_minus_leverage,
        order=order,
        white_steps=white_steps,
        panels=in_panels(design, columns, weights),
    )
