"""Share out curves with gaps, weights or times of their own between the kernels."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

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
from jfda.smoothing._spline import solve, solve_gaps
from jfda.smoothing._spline.result import SmoothFit, build_fit
from jfda.smoothing._spline.setup import SmoothOptions, first_curves, padded_choice
from jfda.smoothing._spline.solve_gaps import Complete, Observed, Rows
from jfda.smoothing._spline.stderr import SplineSmoother
from jfda.smoothing._spline.weights import Weights

#: Up to this many incomplete curves, with designs of up to that many values, are diagonalised. Each
#: takes milliseconds, where their systems would take seconds to compile.
_FEW, _SMALL_DESIGN = 16, 2**16
#: A search costs about this many light passes over a curve.
_PASSES = 32
#: This many curves place lambda within a few percent. From that many times more, they save work.
_SURVEYED, _SURVEY_FROM = 512, 4
#: A subsample whose noise variance is off by this share does not stand for the curves.
_UNLIKE = 0.2


def fit_with_gaps(sample: Sample, weights: Weights, options: SmoothOptions) -> SmoothFit:
    """Where lambda is shared, complete curves take the one-grid path."""
    shape, dtype, choice = sample.y.shape, sample.dtype, options.choice
    reference, log_unit = systems.reference(options.basis, options.penalty, dtype)
    placement, u = place(options.basis, sample.t, dtype)
    each = weights.shared if weights.each is None else weights.each
    each = None if each is None else namespace(each).broadcast_to(each.astype(dtype), shape)
    mask = np.ones(shape, bool) if sample.mask is None else sample.mask
    observed = Observed(mask=mask, weights=each, u=u)
    scaled = choice.scaled(log_unit, dtype)
    # Which rows go where depends on the data, and a transform or a mesh has fixed that.
    free = outside_transforms() and not is_sharded(sample.y) and not options.per_curve

    def run(rows: Rows, complete: Complete | None, survey: Any = None) -> Any:
        chosen = padded_choice(scaled, len(rows.y))
        return solve_gaps.solve(
            rows,
            complete,
            placement,
            reference,
            chosen,
            options.discount,
            survey,
            options.per_curve,
        )

    if free and choice.searches and choice.values is None:
        run = functools.partial(_surveyed, run)
    index = sample.coverage.incomplete if free and sample.coverage else np.arange(shape[0])
    if len(index) < shape[0] and u is None and weights.each is None:
        found = _apart(run, sample, observed, weights.shared, options, index)
    else:
        found = run(_padded(sample.y, observed, dtype), None)
        found = first_rows(found[0], shape[0]), found[1], first_rows(found[2], shape[0])
    coefficients, solution, undetermined = found
    solution = first_curves(solution, shape[0])
    _refuse(undetermined, solution.status, options)
    if choice.searches:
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
    return build_fit(curves, sample.t, choice, solution, smoother, log_unit)


@anywhere
def _mean(x: Any) -> Any:
    return x.mean()


def _padded(y: Any, observed: Observed, dtype: np.dtype, diagonalised: Any = None) -> Rows:
    n, p = y.shape
    size = _FEW if diagonalised else padded_size(y, _PASSES * p)
    y, observed, diagonalised = pad_rows((y, observed, diagonalised), size)
    y = y if y.dtype == dtype else as_input(in_host_memory(y), dtype)
    copies = (np.arange(size) < n).astype(dtype)
    return Rows(y=y, observed=observed, copies=copies, diagonalised=diagonalised)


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
    observed: Observed,
    weights: Any,
    options: SmoothOptions,
    index: np.ndarray,
) -> Any:
    """Fit with only the curves at `index` as rows, and the others as sums."""
    (n, p), dtype = sample.y.shape, sample.dtype
    setting = sample.t, options.basis, options.penalty
    problem = systems.diagonalised(*setting, weights, dtype)
    grid = set_up(*setting, weights, dtype)[0]._replace(spectrum=problem.spectrum)
    reducer = Reducer(
        function=solve.reduce, arrays=(grid,), options=(options.choice.method == "loo", False)
    )
    valid = np.ones(n, dtype)
    valid[index] = 0
    each, totals = reduce_rows(reducer, sample.y, dtype, valid)

    y, observed = take_rows((sample.y, observed), index)
    diagonalised = None
    if len(index) <= _FEW and p * options.basis.n_basis <= _SMALL_DESIGN:
        seen = jax.device_get(observed.mask) * (1.0 if weights is None else weights)
        diagonalised = _diagonalised(setting, seen, dtype)
    complete = Complete(totals=totals, grid=grid, problem=problem)
    own, solution, lost = run(_padded(y, observed, dtype, diagonalised), complete)
    coefficients = by_row(solve.coefficients, each.z, grid, solution.lam)
    coefficients = with_rows(coefficients, index, first_rows(own, len(index)))
    lost = jax.device_get(lost)
    return (
        on_device(coefficients),
        solution,
        with_rows(np.full(n, lost[-1]), index, lost[: len(index)]),
    )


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
