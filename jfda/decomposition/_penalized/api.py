"""FPCA with a roughness penalty on the eigenfunctions: the public function."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs.choice import Choice, read_choice
from jfda._core.inputs.sample import Sample, read_sample
from jfda._core.inputs.variables import each, read_variables
from jfda._core.results.entry import estimator
from jfda._core.results.status import announce
from jfda._core.results.summary import count
from jfda._core.runtime.padding import first_rows, pad_rows, padded_size
from jfda._core.runtime.precision import namespace, working_dtype
from jfda._core.runtime.pytree import freeze
from jfda._core.runtime.rows import as_input
from jfda._types import BasisLike, CurvesLike, Number, PerVariable, Times
from jfda.basis import Basis, Curves
from jfda.basis._internal import distinct_times
from jfda.decomposition._penalized.setup import Period, read_basis, set_up
from jfda.decomposition._penalized.solve import PenalizedVariable, solve
from jfda.decomposition._shared.components import read_count
from jfda.decomposition._shared.model import Model, with_unused_times
from jfda.decomposition._shared.result import FPCAFit, Variable


@estimator
def penalized_fpca(
    y: PerVariable[CurvesLike],
    t: PerVariable[Times | None],
    n_components: int,
    *,
    lam: Number | Sequence[Number] | Literal["cv"] = "cv",
    period: PerVariable[Period | None] = None,
    lam_grid: ArrayLike | None = None,
    basis: PerVariable[BasisLike | None] = None,
) -> FPCAFit:
    """Smooth principal components, each with its own smoothing parameter.

    A component u maximises the variance along it minus lambda times the integral of u''^2, with
    unit L2 norm and orthogonal to those before it. Its eigenvalue is the variance along it.

    Args:
        y: Complete curves as rows, (n, p), or a list with such an array for each variable.
        t: Their times, (p,), in any order, or a list of them. None is equal steps on [0, 1].
        n_components: How many to find.
        lam: A number, one for each component, or "cv". That deletes each curve from the
            covariance in turn, with the mean, the divisor n and earlier components held fixed.
        period: The period of periodic curves, or a list with one or None for each variable.
        lam_grid: The only values that "cv" may choose.
        basis: A basis, a number of cubic splines, or a list with one for each variable. The
            default has a spline for each distinct time, up to 100.

    Reference: Rice and Silverman (1991), Estimating the mean and covariance structure
    nonparametrically when the data are curves.

    >>> import jfda
    >>> hip = jfda.datasets.gait("hip")
    >>> jfda.penalized_fpca(hip.y, hip.t, 4, period=1).lam.shape
    (4,)
    """
    several = _lists_variables(y)
    wholes = read_variables(y, t, None, "y") if several else [read_sample(y, t)]
    remedy = "Use fpca, or multivariate_fpca for several variables"
    complete = [whole.with_gaps().complete("penalized_fpca", remedy) for whole in wholes]
    samples, keeps = zip(*complete, strict=True)
    sizes, periods = each(basis, "basis", len(wholes)), each(period, "period", len(wholes))
    bases = list(map(read_basis, sizes, periods, wholes, samples))
    k = _read_count(n_components, samples, bases)
    choice = read_choice(lam, ("cv",), lam_grid, shape=(k,))
    if choice.method == "fixed":
        choice = Choice("fixed", choice.values * np.ones(k))

    dtype = working_dtype(*samples)
    frames, logs = zip(
        *(set_up(s.t, b, dtype) for s, b in zip(samples, bases, strict=True)), strict=True
    )
    xp = namespace(logs)
    log_unit = xp.stack(logs).mean()
    units = xp.exp(xp.stack(logs) - log_unit).astype(dtype)
    ys = [as_input(sample.y, dtype) for sample in samples]
    n, size = len(ys[0]), padded_size(ys, sum(b.n_basis**2 for b in bases) // 4)
    found = solve(
        pad_rows(ys, size),
        np.asarray(n, dtype),
        list(frames),
        units,
        choice.scaled(log_unit, dtype),
        k,
    )
    announce(found.status)

    chosen, path = choice.report(found.lam, found.path, log_unit)
    variables = list(map(_variable, bases, found.parts, wholes, keeps))
    return FPCAFit._of(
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


def _lists_variables(y: Any) -> bool:
    """Whether `y` is a list of variables, rather than one variable's list of curves."""
    if not isinstance(y, list | tuple) or not y:
        return False
    if isinstance(y[0], list | tuple):
        return len(y[0]) > 0 and np.ndim(y[0][0]) > 0
    return np.ndim(y[0]) > 1


def _read_count(n_components: int | None, samples: tuple[Sample, ...], bases: list[Basis]) -> int:
    if n_components is None:
        raise TypeError("n_components must be an integer, since components are found one by one")
    n, size = len(samples[0].y), sum(basis.n_basis for basis in bases)
    if size < 2:
        raise ValueError("a basis of one function leaves nothing to choose. Use a larger one")
    times = sum(map(distinct_times, samples))
    limits = {count(n, "centred curve"): n - 1, count(size, "basis function"): size}
    return read_count(n_components, None, limits | {count(times, "distinct time"): times}) or 1


def _variable(basis: Basis, part: PenalizedVariable, whole: Sample, keep: np.ndarray) -> Variable:
    model = Model(
        mean=Curves(basis, part.mean),
        factor=part.factor,
        noise_variance=part.noise_variance,
        functionals=part.functionals,
        t=freeze(whole.t),
        from_values=with_unused_times(part.from_values, keep),
    )
    return Variable(
        model=model,
        mean=model.mean,
        eigenfunctions=Curves(basis, part.eigenfunctions),
        modes=Curves(basis, part.modes),
    )
