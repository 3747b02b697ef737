"""FPCA of curves on one grid, by FACE: reduce them to moments, solve, and score them."""

from typing import Any

import numpy as np

from jfda._core.inputs.sample import Sample
from jfda._core.results.status import Status, flagged
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere, with_rows
from jfda._core.runtime.padding import pad_rows, padded_size
from jfda._core.runtime.precision import constant, namespace, to_dtype, unit
from jfda._core.runtime.rows import Reducer, as_input, reduce_rows
from jfda.decomposition._face import gaps
from jfda.decomposition._face.moments import Moments, reduce
from jfda.decomposition._face.plan import FacePlan, Solved, on_all_times
from jfda.decomposition._face.scores import scores
from jfda.decomposition._shared.conditional import checked
from jfda.decomposition._shared.options import FPCAOptions
from jfda.decomposition._shared.result import FPCAFit
from jfda.decomposition._shared.vetting import check_cells


def by_face(whole: Sample, options: FPCAOptions) -> tuple[FPCAFit, Any]:
    """The fit, and the share of the variance that its basis misses."""
    sample, keep = whole.observed_columns()
    solved = fitted(sample, FacePlan.of(sample, options, whole))
    return on_all_times(solved.fit, whole.t, keep), solved.missed


def fitted(sample: Sample, plan: FacePlan) -> Solved:
    """FACE on curves of which some are observed at every time."""
    plan.count(sample.count)
    solved = _complete(sample, plan) if sample.mask is None else _with_gaps(sample, plan)
    check_cells(sample, solved.fit.status, solved.fit.scores if solved.z is None else solved.z)
    return solved


def reducer(plan: FacePlan, shift: Any) -> Reducer:
    """The pass over complete curves, which gives their z and their moments."""
    grid = plan.face_grid.grid
    return Reducer(reduce, (shift, grid.columns, grid.panels))


def _complete(sample: Sample, plan: FacePlan) -> Solved:
    shift, n = plan.shift(sample.y), sample.count
    z, moments = reduce_rows(reducer(plan, shift), sample.y, sample.dtype, sample.valid)
    solved = plan.solve(moments, shift, n, np.full(len(sample.t), n), None)
    fit = solved.fit._replace(scores=scores(z, solved.centre, solved.from_z))
    return solved._replace(fit=fit, z=z)


def _with_gaps(sample: Sample, plan: FacePlan) -> Solved:
    """Only the incomplete curves take part in EM. Under a traced mask, that is all of them."""
    (n, p), dtype, grid, coverage = (
        sample.y.shape,
        sample.dtype,
        plan.face_grid.grid,
        sample.coverage,
    )
    index = np.arange(n) if coverage is None else coverage.incomplete
    complete = with_rows(np.ones(n, dtype), index, 0)
    # One complete curve comes along without weight, so that the shift has a value at every time.
    taken = np.concatenate([np.flatnonzero(complete)[:1], index])
    some, (tolerance, rank) = sample.rows(taken), gaps.effort(n, grid)
    y, mask, valid = as_input(some.y, dtype), some.mask, 1 - complete[taken]
    counts = sample.mask.sum(axis=0) if coverage is None else coverage.counts
    shift, u = observed_means(plan, y, mask), to_dtype(plan.basis._unit(plan.t), dtype)

    moments = Moments.empty(p, plan.basis.n_basis, dtype)
    if complete.any():
        moments = reduce_rows(reducer(plan, shift), sample.y, dtype, complete)[1]
    size = padded_size((y, mask), p * rank)
    rows = *pad_rows((y, mask), size), pad_rows(valid, size, 0)
    moments, error = gaps.complete_moments(
        *rows, shift, moments, grid, u, plan.options.center, tolerance, rank
    )

    solved = plan.solve(moments, shift, n, counts, rank)
    found, covariance = solved.fit._models[0].score(sample)
    status = checked(settled(solved.fit.status, error), found)
    return solved._replace(
        fit=solved.fit._replace(scores=found, _score_covariance=covariance, status=status)
    )


def observed_means(plan: FacePlan, y: Any, mask: Any) -> Any:
    """A shift for curves with gaps. It is their mean exactly if they are all the same."""
    if not plan.options.center:
        return plan.shift(y)
    return _observed_means(y, mask, to_dtype(plan.basis._unit(plan.t), plan.dtype))


@anywhere
def _observed_means(y: Any, mask: Any, u: Any) -> Any:
    xp, (y, u) = namespace(y, mask), constant((y, u))
    seen = mask.sum(axis=0, dtype=y.dtype)
    top = xp.where(seen > 0, xp.where(mask, y, -np.inf).max(axis=0), 0)
    return gaps.bridge(top + xp.where(mask, y - top, 0).sum(axis=0) / unit(seen), seen, u)


def settled(status: Any, error: Any) -> Any:
    """The status, or `NOT_CONVERGED` if it was `OK` and EM's last step was not small."""
    return on_device(_settled(status, error))


@anywhere
def _settled(status: Any, error: Any) -> Any:
    return flagged(status, error > gaps.UNSETTLED, Status.NOT_CONVERGED)
