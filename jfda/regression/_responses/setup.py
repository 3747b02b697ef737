"""Curves as responses, in orthonormal coordinates with a diagonal penalty."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.algebra.diagonalise import Spectrum
from jfda._core.inputs import checks
from jfda._core.inputs.sample import Sample, read_sample
from jfda._core.results.status import warn
from jfda._core.runtime.cache import remembered
from jfda._core.runtime.precision import HostArray, constant, is_traced, namespace, to_dtype
from jfda._core.runtime.pytree import Pytree
from jfda._core.runtime.rows import Reducer, reduce_rows
from jfda.basis import Basis, BSplineBasis, Curves, Penalty
from jfda.basis._internal import b_splines, distinct_times, inner_products, l2_spectrum
from jfda.smoothing._linear.defaults import default_basis
from jfda.smoothing._linear.grid import set_up
from jfda.smoothing._mean.solve import reduce
from jfda.smoothing._spline.api import smooth


class Responses(Pytree):
    """The curves' coordinates are z + offset * one."""

    z: Float[Array, "n K"]
    offset: Any
    one: Float[Array, " K"]
    spectrum: Spectrum


def read_curves(y: Any, t: Any, mask: Any) -> Sample | Curves:
    """The responses, checked, with their gaps found."""
    if isinstance(y, Curves):
        if mask is not None:
            raise ValueError("y is Curves, which have no gaps. Leave out mask")
        checks.finite(y.coefficients, "y.coefficients")
        shape, curves = y.shape, y
    else:
        sample = read_sample(y, t, mask)
        shape = () if sample.single else sample.y.shape[:1]
        curves = sample.with_gaps()  # type: ignore[assignment]
    if len(shape) != 1 or shape[0] < 3:
        raise ValueError(
            f"y must hold at least 3 curves, one in each row; got curves of shape {shape}. "
            "For one number in each row, use glm"
        )
    return curves


def coordinates(
    y: Sample | Curves, basis: Any, penalty: Penalty, dtype: np.dtype, most_breaks: int | None
) -> tuple[Responses, Basis, HostArray]:
    """The responses, their basis, and the log of lambda's unit in full precision."""
    if isinstance(y, Sample) and y.t.ndim == 2:
        y = _smoothed(y, basis if isinstance(basis, Basis) else None)
    if isinstance(y, Curves):
        if basis is None:
            basis = y.basis
        elif not isinstance(basis, Basis):
            size = checks.integer(basis, "basis", 1)
            basis = BSplineBasis(y.domain, size, order=max(4, penalty._degree + 2))
        spectrum, functionals, log_unit = _over_the_domain(basis, y.basis, penalty, dtype)
        z = y._apply(functionals).astype(dtype)
        return (
            Responses(z=z, offset=np.zeros((), dtype), one=spectrum.seen, spectrum=spectrum),
            basis,
            log_unit,
        )

    if basis is None and most_breaks is not None and distinct_times(y) > most_breaks:
        basis = b_splines(None, y, penalty._degree, most_breaks)
    basis, shared = default_basis(basis, y, penalty), y.shared_columns()
    y = _completed(y) if shared is None else y.columns(shared)
    grid, log_unit = set_up(y.t, basis, penalty, None, dtype)
    offset = constant(y.y[0, 0]).astype(dtype)
    z, _ = reduce_rows(Reducer(reduce, (grid.columns, offset)), y.y, dtype)
    return Responses(z=z, offset=offset, one=grid.one, spectrum=grid.spectrum), basis, log_unit


@remembered
def _over_the_domain(basis: Basis, theirs: Basis, penalty: Penalty, dtype: Any) -> tuple[Any, ...]:
    spectrum, length = l2_spectrum(basis, penalty._root(basis)), basis._length
    functionals = spectrum.transform.T @ inner_products(basis, theirs) / length
    log_unit = spectrum.log_unit - namespace(length).log(length)
    return to_dtype(spectrum, dtype), functionals, log_unit


def _completed(sample: Sample) -> Sample:
    """The observed values as they are, and each curve's own smooth in its gaps."""
    filled = jnp.where(sample.mask, sample.y, _smoothed(sample, None)(sample.t))
    return dataclasses.replace(sample, y=filled, mask=None)


def _smoothed(sample: Sample, basis: Basis | None) -> Curves:
    sample.require_points()
    if not is_traced(sample.mask, sample.t):
        start, end = sample.domain
        times = np.sort(np.where(sample.mask, sample.t, end), axis=1)
        longest = np.diff(times, prepend=start, append=end).max(axis=1)
        if len(sparse := np.flatnonzero(longest > (end - start) / 3)):
            warn(
                f"{checks.listing(sparse, 'curve')} of y: over a third of the domain has no point, "
                "and one curve's smooth is a poor guess there. Complete such curves from the "
                "others first: pca = jfda.fpca(y, t), then y = pca.inverse_transform(pca.scores)"
            )
    return smooth(sample.y, sample.t, basis=basis, mask=sample.mask).curves
