"""Curves as responses, in orthonormal coordinates with a diagonal penalty."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.algebra.diagonalise import Spectrum, diagonalise, require_identified
from jfda._core.inputs import checks
from jfda._core.inputs.labels import curves_taken
from jfda._core.inputs.sample import Sample, read_sample
from jfda._core.results.fit import Fit
from jfda._core.results.status import warn
from jfda._core.runtime.cache import remembered
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.memory import require_memory
from jfda._core.runtime.padding import in_host_memory
from jfda._core.runtime.precision import (
    HostArray,
    constant,
    fetched,
    is_traced,
    namespace,
    on_host,
    to_dtype,
)
from jfda._core.runtime.pytree import Pytree
from jfda._core.runtime.rows import Reducer, as_input, reduce_rows
from jfda.basis import Basis, BSplineBasis, Curves, Penalty
from jfda.basis._internal import b_splines, distinct_times, inner_products, l2_spectrum
from jfda.regression._responses.cells import Cells
from jfda.regression._terms.labels import row_order
from jfda.smoothing._linear.defaults import default_basis
from jfda.smoothing._linear.grid import set_up
from jfda.smoothing._mean.solve import reduce
from jfda.smoothing._spline.api import smooth

#: With gaps all coefficients are solved for at once. The default basis keeps them to about this
#: many, but has no fewer knots than the second.
_MOST_COEFFICIENTS, _LEAST_BREAKS = 2048, 10
#: A solve holds about this many copies of their cross-product.
_COPIES = 6


class Responses(Pytree):
    """Complete curves, whose coordinates are z + offset * one, or else the observed cells."""

    z: Any
    offset: Any
    one: Float[Array, " K"]
    spectrum: Spectrum
    cells: Cells | None = None


def read_curves(x: Mapping[str, Any], y: Any, t: Any, mask: Any) -> Sample | Curves:
    """The responses, checked, in the order of the predictors' rows, and with their gaps found."""
    y, t, mask = curves_taken(y, t, mask, row_order(x, y, "y"))
    y = getattr(y, "curves", y) if isinstance(y, Fit) else y
    if isinstance(y, Curves):
        if t is not None:
            warn("t has no effect on y, since Curves are known at every time. Leave it out")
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
    y: Sample | Curves,
    basis: Any,
    penalty: Penalty,
    dtype: np.dtype,
    most_breaks: int | None,
    columns: int,
) -> tuple[Responses, Basis, HostArray]:
    """The responses for a design of so many columns, their basis, and the log of lambda's unit."""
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

    y.require_points()
    shared, given = y.shared_columns(), basis is not None
    basis = default_basis(basis, y, penalty)
    if shared is None:
        room = max(_MOST_COEFFICIENTS // columns, _LEAST_BREAKS)
        most_breaks = min(room, most_breaks or room)
    if not given and most_breaks is not None and distinct_times(y) > most_breaks:
        capped = b_splines(None, y, penalty._degree, most_breaks)
        basis = capped if capped.n_basis < basis.n_basis else basis
    if shared is None:
        require_memory(
            _COPIES * (columns * basis.n_basis) ** 2 * dtype.itemsize,
            f"with gaps, {columns} coefficient curves of {basis.n_basis} functions each",
            "Use a smaller basis, or fewer predictors",
        )
        return _observed(y, basis, penalty, dtype)
    y = y.columns(shared)
    grid, log_unit = set_up(y.t, basis, penalty, None, dtype)
    offset = _first(y.y, None, dtype=dtype)
    z, _ = reduce_rows(Reducer(reduce, (grid.columns, offset)), y.y, dtype)
    return Responses(z=z, offset=offset, one=grid.one, spectrum=grid.spectrum), basis, log_unit


def _observed(
    y: Sample, basis: Basis, penalty: Penalty, dtype: np.dtype
) -> tuple[Responses, Basis, HostArray]:
    """The cells, in coordinates that are orthonormal over all of them, divided by the root of n."""
    if y.t.ndim == 2:
        counts = fetched(y.mask).reshape(-1)
    else:
        counts = y.mask.sum(axis=0) if y.coverage is None else y.coverage.counts
    times = namespace(y.t, counts, basis).where(counts > 0, y.t.reshape(-1), basis._ends[0])
    weights, design = on_host(counts) / y.count, basis._matrix(times)
    spectrum = diagonalise(design, penalty._root(basis), weights)
    require_identified(spectrum, distinct_times(y))
    table = design @ spectrum.transform * spectrum.seen
    table, one, narrowed = to_dtype((table, weights @ table, spectrum), dtype)
    with np.errstate(over="ignore", invalid="ignore"):  # what lies under the mask may be anything
        values = as_input(in_host_memory(y.y), dtype)
    cells = Cells(values=values, seen=y.mask, table=table.reshape(*y.t.shape, -1))
    offset = _first(values, y.mask, dtype=dtype)
    responses = Responses(z=None, offset=offset, one=one, spectrum=narrowed, cells=cells)
    return responses, basis, spectrum.log_unit


@anywhere
def _first(y: Any, mask: Any, *, dtype: np.dtype) -> Any:
    """The first curve's first observed value."""
    row = namespace(y, mask).asarray(constant(y[0]))
    return row[0 if mask is None else mask[0].argmax()].astype(dtype)


@remembered
def _over_the_domain(basis: Basis, theirs: Basis, penalty: Penalty, dtype: Any) -> tuple[Any, ...]:
    spectrum, length = l2_spectrum(basis, penalty._root(basis)), basis._length
    functionals = spectrum.transform.T @ inner_products(basis, theirs) / length
    log_unit = spectrum.log_unit - namespace(length).log(length)
    return to_dtype(spectrum, dtype), functionals, log_unit


def filled(sample: Sample, basis: Any) -> Sample | Curves:
    """Each curve's own smooth: in its gaps, or in its place if it has its own times."""
    if sample.t.ndim == 2:
        return _smoothed(sample, basis if isinstance(basis, Basis) else None)
    if sample.shared_columns() is not None:
        return sample
    values = jnp.where(sample.mask, sample.y, _smoothed(sample, None)(sample.t))
    return dataclasses.replace(sample, y=values, mask=None)


def _smoothed(sample: Sample, basis: Basis | None) -> Curves:
    sample.require_points()
    if not is_traced(sample.mask, sample.t):
        start, end = sample.domain
        times = np.sort(np.where(sample.mask, sample.t, end), axis=1)
        longest = np.diff(times, prepend=start, append=end).max(axis=1)
        if len(sparse := np.flatnonzero(longest > (end - start) / 3)):
            warn(
                f"{checks.listing(sparse, 'curve')} of y: over a third of the domain has no point, "
                "and one curve's smooth is a poor guess there. Leave out gaps='fill'"
            )
    return smooth(sample.y, sample.t, basis=basis, mask=sample.mask).curves
