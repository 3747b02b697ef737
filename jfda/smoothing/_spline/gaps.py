"""Share out curves with gaps, weights or times of their own between the kernels."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jfda._core.inputs import checks
from jfda._core.inputs.sample import Sample
from jfda._core.results.status import Status, holds, known
from jfda._core.runtime.compile import on_device, outside_transforms
from jfda._core.runtime.host import anywhere, take_rows, with_rows
from jfda._core.runtime.padding import by_row, first_rows, in_host_memory, pad_rows, padded_size
from jfda._core.runtime.precision import namespace
from jfda._core.runtime.rows import Reducer, as_input, reduce_rows, spread_rows
from jfda._core.runtime.sharding import is_sharded
from jfda.basis import Curves
from jfda.basis._internal import place
from jfda.smoothing._linear import systems
from jfda.smoothing._linear.grid import set_up
from jfda.smoothing._linear.resolution import INSPECTED
from jfda.smoothing._linear.ties import ties_of_each
from jfda.smoothing._spline import solve, solve_gaps
from jfda.smoothing._spline.gaps_problem import Complete, Observed, Rows
from jfda.smoothing._spline.options import SmoothOptions
from jfda.smoothing._spline.result import SmoothFit, build_fit, inspected_values
from jfda.smoothing._spline.setup import first_curves, padded_choice
from jfda.smoothing._spline.solve_gaps import ByCurve
from jfda.smoothing._spline.stderr import SplineSmoother
from jfda.smoothing._spline.weights import Weights

#: Up to this many incomplete curves, with designs of up to that many values, are diagonalised. That
#: is done once, where their systems would be compiled, and then solved for every lambda.
_FEW, _SMALL_DESIGN = 16, 2**21
#: A search costs about this many light passes over a curve.
_PASSES = 32
#: This many curves place lambda within a few percent. From that many times more, they save work.
_SURVEYED, _SURVEY_FROM = 512, 4
#: A subsample whose noise variance is off by this share does not stand for the curves.
_UNLIKE = 0.2


def fit_with_gaps(
    sample: Sample, weights: Weights, options: SmoothOptions
) -> tuple[SmoothFit, Array]:
    """The fit and each curve's misfit. If lambda is shared, complete curves enter as sums."""
    n, dtype, choice = len(sample.y), sample.dtype, options.choice
    reference, log_unit = systems.reference(options.basis, options.penalty, dtype)
    placement, u = place(options.basis, sample.t, dtype)
    observed = _observed(sample, weights, u)
    independent = observed.chain is None
    reference = reference if independent else reference._replace(rows=None)
    ties = ties_of_each(sample, options.basis, weights.pointwise) if options.minds_ties else None
    scaled = choice.scaled(log_unit, dtype)
    # Which rows go where depends on the data, and a transform or a mesh has fixed that.
    free = outside_transforms() and not is_sharded(sample.y) and not options.per_curve

    def run(rows: Rows, complete: Complete | None, survey: Any = None) -> Any:
        setting = placement, reference, padded_choice(scaled, len(rows.y)), options.discount
        if complete and rows.diagonalised:
            return solve_gaps.solve_few(rows, complete, setting)
        return solve_gaps.solve(rows, complete, *setting, survey, options.per_curve)

    if free and choice.searches and choice.values is None:
        run = functools.partial(_surveyed, run)
    index = sample.coverage.incomplete if free and sample.coverage else np.arange(n)
    if len(index) < n and u is None and weights.each is None:
        found, solution = _apart(run, sample, (observed, ties), weights, options, index)
    else:
        found, solution = run(_padded((sample.y, observed, ties), dtype), None)
    found, solution = first_rows(found, n), first_curves(solution, n)
    coefficients = found.coefficients
    _refuse(found.undetermined, solution.status, options)
    if choice.searches and independent:
        some = _inspected(sample.y, observed, coefficients, dtype)
        limited = solve_gaps.limited(some, placement, reference, _mean(solution.df))
        solution = solution._replace(basis_limited=limited)
    smoother = SplineSmoother(
        spectrum=reference.spectrum,
        lam=solution.lam,
        residual_df=solution.residual_df,
        placement=placement,
        observed=observed,
    )
    curves = Curves(options.basis, take_rows(coefficients, 0) if sample.single else coefficients)
    fit = build_fit(curves, sample.t, choice, solution, smoother, log_unit)
    return fit._replace(_inspected=inspected_values(sample) if independent else None), found.sse


def _observed(sample: Sample, weights: Weights, u: Any) -> Observed:
    mask = np.ones(sample.y.shape, bool) if sample.mask is None else sample.mask
    each, seen = _for_each(weights.pointwise, mask, dtype=sample.dtype)
    return Observed(mask=mask, weights=each, u=u, chain=weights.chains(seen))


@anywhere
def _for_each(weights: Any, mask: Any, *, dtype: np.dtype) -> tuple[Any, Any]:
    """Every value's weight, and whether it counts."""
    if weights is None:
        return None, mask
    weights = namespace(weights, mask).broadcast_to(weights.astype(dtype), mask.shape)
    return weights, mask & (weights != 0)


@anywhere
def _mean(x: Any) -> Any:
    return x.mean()


def _padded(given: tuple[Any, Observed, Any], dtype: np.dtype, diagonalised: Any = None) -> Rows:
    """From some curves' values, where they are observed, and their ties."""
    n, p = given[0].shape
    size = _FEW if diagonalised else padded_size(given[0], _PASSES * p)
    (y, observed, ties), diagonalised = pad_rows((given, diagonalised), size)
    y = y if y.dtype == dtype else as_input(in_host_memory(y), dtype)
    copies = (np.arange(size) < n).astype(dtype)
    return Rows(y=y, observed=observed, copies=copies, diagonalised=diagonalised, ties=ties)


def _inspected(y: Any, observed: Observed, coefficients: Any, dtype: np.dtype) -> Any:
    """A fixed number of rows. Those past the last curve have no points."""
    y, observed, coefficients = take_rows(
        (y, observed, coefficients), spread_rows(len(y), INSPECTED)
    )
    size = INSPECTED if outside_transforms() and not is_sharded(y) else len(y)
    return pad_rows((as_input(y, dtype), observed, coefficients), size, 0)


def _surveyed(run: Callable[..., Any], rows: Rows, complete: Complete | None) -> Any:
    """Search a subsample and polish on all the rows, unless they turn out to differ from it."""
    n = int(np.count_nonzero(rows.copies))
    if n >= _SURVEY_FROM * _SURVEYED:
        some = take_rows(rows._replace(copies=None), spread_rows(n, _SURVEYED))
        copies = np.full(_SURVEYED, n / _SURVEYED, rows.copies.dtype)
        survey = run(some._replace(copies=copies), complete)[1]
        found = run(rows, complete, survey)
        expected, noise = jax.device_get((survey.noise_variance, found[1].noise_variance))
        if known(found[1].status) is Status.OK and abs(noise - expected) < _UNLIKE * noise:
            return found
    return run(rows, complete)


def _apart(
    run: Callable[..., Any],
    sample: Sample,
    given: tuple[Observed, Any],
    weights: Weights,
    options: SmoothOptions,
    index: np.ndarray,
) -> Any:
    """Fit with only the curves at `index` as rows, and the others as sums."""
    (n, p), dtype = sample.y.shape, sample.dtype
    setting = sample.t, options.basis, options.penalty
    shared = weights.on_grid()
    problem = systems.diagonalised(*setting, shared, dtype)
    grid = set_up(*setting, shared, dtype)[0]._replace(spectrum=problem.spectrum)
    reducer = Reducer(
        function=solve.reduce, arrays=(grid,), options=(options.choice.method == "loo", False)
    )
    valid = np.ones(n, dtype)
    valid[index] = 0
    each, totals = reduce_rows(reducer, sample.y, dtype, valid)

    y, observed, ties = take_rows((sample.y, *given), index)
    diagonalised = None
    if len(index) <= _FEW and p * options.basis.n_basis <= _SMALL_DESIGN and not observed.chain:
        seen = jax.device_get(observed.mask) * (1.0 if shared is None else shared)
        diagonalised = _diagonalised(setting, seen, dtype)
    typical = take_rows(given[1], valid.argmax())
    complete = Complete(totals=totals, grid=grid, problem=problem, ties=typical)
    own, solution = run(_padded((y, observed, ties), dtype, diagonalised), complete)
    found = ByCurve(
        coefficients=by_row(solve.coefficients, each.z, grid, solution.lam),
        sse=each.outside,
        undetermined=np.full(n, jax.device_get(own.undetermined)[-1]),
    )
    own = first_rows(own, len(index))
    return on_device(jax.tree.map(lambda x, rows: with_rows(x, index, rows), found, own)), solution


def _diagonalised(setting: tuple[Any, Any, Any], weights: np.ndarray, dtype: np.dtype) -> Any:
    """Each row's problem, or None if some curve is undetermined: its own system names it."""
    if not weights.any(axis=1).all():
        return None
    try:
        each = [systems.diagonalised(*setting, row, dtype) for row in weights]
    except ValueError:
        return None
    return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


def _refuse(undetermined: Any, status: Any, options: SmoothOptions) -> None:
    if holds(undetermined):
        which = checks.listing(np.flatnonzero(jax.device_get(undetermined)), "curve")
        raise ValueError(
            f"{which}: too few distinct times are observed to determine the functions that the "
            "penalty leaves free. Drop such curves, use a penalty of lower order with lam > 0, or "
            "use fpca, which pools the curves"
        )
    if options.choice.method == "df" and known(status) is Status.INVALID:
        raise ValueError(
            f"df={options.choice.values} is out of reach: it must lie between what the penalty "
            "leaves free and the number of observed points or basis functions"
        )
