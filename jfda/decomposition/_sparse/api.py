"""FPCA of curves with gaps or their own times, by penalised reduced-rank maximum likelihood."""

import dataclasses
from typing import Any

import numpy as np

from jfda._core.inputs.sample import Sample
from jfda._core.results.summary import count
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import product, transposed
from jfda._core.runtime.padding import pad_rows, padded_size
from jfda._core.runtime.precision import is_traced, to_dtype
from jfda._core.runtime.rows import as_input
from jfda.basis import Basis, Curves
from jfda.basis._internal import (
    Stretches,
    bridged,
    following,
    p_splines,
    place,
    projector,
    unobserved,
)
from jfda.decomposition._shared import resolution
from jfda.decomposition._shared.components import geometry, read_count
from jfda.decomposition._shared.conditional import from_model
from jfda.decomposition._shared.options import FPCAOptions
from jfda.decomposition._shared.result import FPCAFit
from jfda.decomposition._shared.vetting import check_cells
from jfda.decomposition._sparse import detail
from jfda.decomposition._sparse.setup import set_up
from jfda.decomposition._sparse.solve import SparseSolution, solve

#: Each blend would cost a whole fit, so of those on offer only the nearest to this one is used.
_OMEGA = 0.01

#: The default basis grows with the root of the number of values, as a K x K covariance can.
_ROOT_VALUES_PER_FUNCTION = 5
#: It starts with enough for a few bends, and stops where the Hessian's cost, (K r)^3, takes over.
_USUAL_FUNCTIONS, _MOST_FUNCTIONS = 12, 38
#: Short curves resolve less: a function for every two points, and these for pooling the curves.
_FUNCTIONS_FOR_POOLING = 8
#: On one grid, the basis must leave some of the times to tell the noise from the curves.
_FUNCTIONS_PER_SHARED_TIME = 0.75
#: One more than a cubic has, so that there is a knot.
_LEAST_FUNCTIONS = 5

#: Columns beyond `n_components`, so that the last component does not stand in for all the rest.
_SPARE_COLUMNS = 2
#: The rank grows with the basis, from what a few smooth modes need to what the Hessian can afford.
_LEAST_COLUMNS, _MOST_COLUMNS = 6, 20
#: So the largest default basis gets the most columns, and each function fewer takes one away.
_FUNCTIONS_WITHOUT_COLUMN = _MOST_FUNCTIONS - _MOST_COLUMNS


def by_likelihood(sample: Sample, options: FPCAOptions) -> tuple[FPCAFit, Any]:
    """The fit, and the share of the variance that its mean misses."""
    if sample.mask is None:
        sample = dataclasses.replace(sample, mask=np.ones(sample.y.shape, bool))
    n, dtype = len(sample.y), sample.dtype
    basis, stretches = _basis(sample, options)
    functions = len(geometry(basis, options.derivative).from_l2)
    curves = n - options.center
    limits = {
        count(n, "centred curve" if options.center else "curve"): curves,
        count(functions, "basis function"): functions,
    }
    k = read_count(options.n_components, options.pve, limits)
    if sample.coverage is not None and sample.coverage.counts.sum() < n + 1:
        raise ValueError(
            f"every curve of {sample.name} has one point, which says nothing of how two times "
            "covary. Some curves need two or more"
        )
    rank = _rank(k, basis.n_basis, curves)

    omega = min(options.omegas, key=lambda share: abs(share - _OMEGA))
    frame, log_unit = set_up(basis, options.penalties, omega, dtype)
    placement, u = place(basis, sample.t, dtype)
    choice = options.choice.scaled(log_unit, dtype)
    size = padded_size((sample.y, sample.mask), basis.n_basis**2 * rank)
    y, u = pad_rows((as_input(sample.y, dtype), u), size)
    mask = pad_rows(sample.mask, size, False)  # a curve without points adds nothing

    def fitted(y: Any) -> SparseSolution:
        return solve(y, mask, u, placement, frame, choice, options.center, rank)

    found, mean, missed = fitted(y), None, np.zeros((), dtype)
    if options.center:
        found, mean, missed = detail.resolved(
            found, fitted, y, mask, u, placement, basis, options.refines
        )
    lam, path = options.choice.report(found.lam, found.path, log_unit)
    up = None if mean is None else to_dtype(projector(basis, mean.basis), dtype)
    fit = from_model(
        sample,
        Curves(basis, found.mean) if mean is None else mean,
        found.factor if up is None else product(up, transposed(found.factor)),
        found.noise_variance,
        k=k,
        pve=options.pve,
        derivative=options.derivative,
        stretches=stretches,
        status=found.status,
        lam=lam,
        df=found.df,
        path=path,
        omega=on_device(np.asarray(omega, dtype)) if len(options.penalties) > 1 else None,
        criterion="marginal likelihood" if choice.searches else "fixed",
        method="likelihood",
        basis_limited=resolution.limits(missed),
    )
    check_cells(sample, fit.status, fit.scores)
    return fit, missed


def _basis(sample: Sample, options: FPCAOptions) -> tuple[Basis, Stretches]:
    """The basis, and the stretches of its domain that the components leave out."""
    degree = max(options.derivative + 1, *(penalty._degree for penalty in options.penalties))
    basis = p_splines(options.basis, sample, degree, _default_size(sample))
    if not options.adapts or sample.coverage is None or is_traced(sample.t):
        return basis, ()
    times = sample.observed_times
    stretches = unobserved(basis, times, sample.coverage.counts.sum() / len(sample.y))
    return bridged(following(basis, times), stretches) if options.refines else basis, stretches


def _default_size(sample: Sample) -> int:
    """It follows the shape alone, so that other gaps compile nothing."""
    n, p = sample.y.shape
    for_values = max(np.sqrt(n * p) / _ROOT_VALUES_PER_FUNCTION, _USUAL_FUNCTIONS)
    size = round(min(for_values, _FUNCTIONS_FOR_POOLING + p / 2, _MOST_FUNCTIONS))
    if sample.t.ndim == 1:
        size = min(size, round(_FUNCTIONS_PER_SHARED_TIME * p))
    return max(size, _LEAST_FUNCTIONS)


def _rank(k: int | None, size: int, curves: int) -> int:
    """The columns of F. Variation beyond them passes for noise; the penalty removes spare ones."""
    for_basis = min(size - _FUNCTIONS_WITHOUT_COLUMN, _MOST_COLUMNS)
    return min(max((k or 0) + _SPARE_COLUMNS, for_basis, _LEAST_COLUMNS), size, curves)
