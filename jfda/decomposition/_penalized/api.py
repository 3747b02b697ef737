"""FPCA with a roughness penalty on the eigenfunctions: the public function."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.choice import Choice, read_choice
from jfda._core.inputs.dataset import Dataset
from jfda._core.inputs.sample import Sample, read_sample
from jfda._core.inputs.variables import each, read_variables
from jfda._core.results.entry import estimator
from jfda._core.results.status import announce, holds
from jfda._core.results.summary import count
from jfda._core.runtime.padding import first_rows, pad_rows, padded_size
from jfda._core.runtime.precision import namespace, working_dtype
from jfda._core.runtime.pytree import freeze
from jfda._core.runtime.rows import as_input
from jfda._types import BasisLike, CurvesLike, Number, PenaltyLike, PerVariable, Times
from jfda.basis import Basis, Curves
from jfda.basis._internal import distinct_times, read_penalty
from jfda.decomposition._penalized.gaps import Completed, completed, gridded
from jfda.decomposition._penalized.setup import Period, read_basis, set_up
from jfda.decomposition._penalized.solve import PenalizedVariable, solve
from jfda.decomposition._shared.components import read_count
from jfda.decomposition._shared.model import Model, with_unused_times
from jfda.decomposition._shared.result import FPCAFit, Variable
from jfda.decomposition._shared.vetting import check_cells


@estimator
def penalized_fpca(
    y: PerVariable[CurvesLike],
    t: PerVariable[Times | None] = None,
    n_components: int | None = None,
    *,
    lam: Number | Sequence[Number] | Literal["cv"] = "cv",
    period: PerVariable[Period | None] = None,
    lam_grid: ArrayLike | None = None,
    basis: PerVariable[BasisLike | None] = None,
    penalty: PenaltyLike = 2,
    form: Literal["variance", "norm"] = "variance",
    mask: PerVariable[ArrayLike | None] = None,
) -> FPCAFit:
    """Smooth principal components, each with its own smoothing parameter.

    A component u maximises the variance along it minus lambda times the integral of u''^2, with
    unit L2 norm and orthogonal to those before it. Its eigenvalue is the variance along it.

    Args:
        y: Curves in any form that `fpca` takes, or a list with those of each variable.
        t: Their times, or a list with those of each variable.
        n_components: How many to find. It must be given.
        lam: A number, one for each component, or "cv". That deletes each curve from the
            covariance in turn, with the mean, the divisor n and earlier components held fixed.
        period: The period of periodic curves, or a list with one or None for each variable.
        lam_grid: The only values that "cv" may choose.
        basis: A basis, a number of cubic splines, or a list with one for each variable. The
            default has a spline for each distinct time, up to 100.
        penalty: The roughness, as in `smooth`.
        form: "variance" subtracts the penalty from the variance. "norm" adds it to the norm and
            the inner product, with one lambda for all components, as `pca.fd` in R's fda does.
        mask: True where `y` is observed, or a list with a mask for each variable.

    References: Rice and Silverman (1991), Estimating the mean and covariance structure
    nonparametrically when the data are curves; Silverman (1996), Smoothed functional principal
    components analysis by choice of norm.

    >>> import jfda
    >>> hip = jfda.datasets.gait("hip")
    >>> jfda.penalized_fpca(hip.y, hip.t, 4, period=1).lam.shape
    (4,)
    """
    several, penalty = _lists_variables(y), read_penalty(penalty)
    wholes = read_variables(y, t, mask, "y") if several else [read_sample(y, t, mask)]
    k = checks.integer(n_components, "n_components", 1)
    checks.option(form, "form", ("variance", "norm"))
    choice = _read_lam(lam, lam_grid, k, form)
    wholes = [whole.with_gaps() for whole in wholes]
    grids = list(map(gridded, wholes))
    samples, degrees = [grid.sample for grid in grids], [penalty._degree] * len(grids)
    sizes, periods = each(basis, "basis", len(wholes)), each(period, "period", len(wholes))
    bases = list(map(read_basis, sizes, periods, wholes, samples, degrees))
    _check_count(k, samples, bases)

    dtype = working_dtype(*samples)
    frames, logs = zip(
        *(set_up(s.t, b, penalty, dtype) for s, b in zip(samples, bases, strict=True)), strict=True
    )
    xp = namespace(logs)
    log_unit = xp.stack(logs).mean()
    units = xp.exp(xp.stack(logs) - log_unit).astype(dtype)
    parts = [completed(grid, k) for grid in grids]
    ys = [as_input(part.sample.y, dtype) for part in parts]
    n, size = len(ys[0]), padded_size(ys, sum(b.n_basis**2 for b in bases) // 4)
    unknowns = [part.unknown(frame.dual) for part, frame in zip(parts, frames, strict=True)]
    data = pad_rows(ys, size), np.asarray(n, dtype), unknowns
    found = solve(*data, list(frames), units, choice.scaled(log_unit, dtype), k, form)
    announce(found.status)

    chosen, path = choice.report(found.lam, found.path, log_unit)
    variables = list(map(_variable, bases, found.parts, wholes, parts))
    fit = FPCAFit._of(
        variables if several else variables[0],
        status=found.status,
        eigenvalues=found.eigenvalues,
        scores=first_rows(found.scores, n),
        explained_variance_ratio=found.shares,
        score_covariance=found.score_covariance,
        lam=chosen,
        df=found.df,
        path=path,
        criterion=choice.method,
        method="penalized",
    )
    for part in parts:
        if part.working is None:  # a working fit has looked already
            check_cells(part.sample, fit.status, fit.scores)
    return fit if all(part.working is None for part in parts) else fit._scored(wholes)


def _read_lam(lam: Any, lam_grid: Any, k: int, form: str) -> Choice:
    choice = read_choice(lam, ("cv",), lam_grid, shape=(k,))
    if choice.method != "fixed":
        return choice
    values = choice.values * np.ones(k)
    if form == "norm" and holds(values != values[0]):
        raise ValueError(f'with form="norm" the components share one lam, but it is {lam}')
    return Choice("fixed", values)


def _lists_variables(y: Any) -> bool:
    """Whether `y` is a list of variables, rather than one variable's list of curves."""
    if not isinstance(y, list | tuple) or not y:
        return False
    if isinstance(y[0], Curves | Dataset):
        return True
    if isinstance(y[0], list | tuple):
        return len(y[0]) > 0 and np.ndim(y[0][0]) > 0
    return np.ndim(y[0]) > 1


def _check_count(k: int, samples: list[Sample], bases: list[Basis]) -> None:
    n, size = len(samples[0].y), sum(basis.n_basis for basis in bases)
    if size < 2:
        raise ValueError("a basis of one function leaves nothing to choose. Use a larger one")
    times = sum(map(distinct_times, samples))
    limits = {count(n, "centred curve"): n - 1, count(size, "basis function"): size}
    read_count(k, None, limits | {count(times, "distinct time"): times})


def _variable(basis: Basis, part: PenalizedVariable, whole: Sample, data: Completed) -> Variable:
    keep, working = data.keep, data.working
    model = Model(
        mean=Curves(basis, part.mean),
        factor=part.factor,
        noise_variance=(part if working is None else working).noise_variance,
        functionals=part.functionals,
        t=None if keep is None else freeze(whole.t),
        from_values=None if keep is None else with_unused_times(part.from_values, keep),
        rank=None if working is None else part.factor.shape[1],
    )
    return Variable(
        model=model,
        mean=model.mean,
        eigenfunctions=Curves(basis, part.eigenfunctions),
        modes=Curves(basis, part.modes),
    )
