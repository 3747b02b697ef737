"""Regression of a curve on other curves at the same time."""

import dataclasses
from typing import Any, Literal

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jfda._core.inputs.sample import Sample, read_sample
from jfda._core.inputs.units import warn_of_other_units
from jfda._core.results.entry import estimator
from jfda._core.results.status import announce
from jfda._core.results.summary import count
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.padding import pad_rows, padded_size
from jfda._core.runtime.precision import namespace, to_dtype
from jfda._core.runtime.pytree import static, thaw
from jfda._types import BasisLike, CurvesLike, Number, PenaltyLike, Predictors, Times
from jfda.decomposition._shared.rounding import on_grid
from jfda.regression._concurrent.solve import solve
from jfda.regression._pointwise.result import SmoothedEffects, effects
from jfda.regression._pointwise.setup import Smoothing, read_responses, require_independent
from jfda.regression._terms import predictors
from jfda.regression._terms.base import Scalar, Term


class ConcurrentFit(SmoothedEffects):
    """A regression of curves on other curves at the same time, and on scalars.

    Attributes:
        intercept: The mean curve where every predictor is 0, or at its first level.
        coefficients: `Curves` by name, as in `function_on_scalar`.
        lam: The smoothing parameters by name.
        df: The degrees of freedom of the coefficient curves.
        status: A `Status`.
    """

    #: The predictors that are curves, and the number of training rows.
    _curves: tuple[str, ...] = static()
    _count: int = static()

    def predict(self, x: Predictors, t: Times | None = None) -> Float[Array, "n p"]:
        """The mean response at `t`, or else at the training times, with NaN at gaps in `x`."""
        x, usual = predictors.named(x, t), thaw(self._t)
        if missing := [term.name for term in self._terms if term.name not in x]:
            raise ValueError(f"x lacks the predictor {missing[0]!r}")
        x = predictors.in_one_order(x, None, None)[0]
        samples = {n: read_sample(x[n], t, None, f"x[{n!r}]", usual) for n in self._curves}
        times: Any = next((sample.t for sample in samples.values()), usual if t is None else t)
        if np.ndim(times) != 1:
            raise ValueError("predict needs the curves on one grid, with NaN at gaps")
        if samples:  # without curves, any times may be asked for
            warn_of_other_units(times, usual, "x", self.intercept.basis.periodic)
        parts = []
        for term in self._terms:
            curve = term.name in samples
            values = samples[term.name].y if curve else (term.columns(x[term.name]), term)
            parts.append((values, self.coefficients[term.name](times)))
        return on_device(_summed(self.intercept(times), parts))

    def _lines(self) -> list[str]:
        return [f"{count(self._count, 'curve')} in {self.intercept.basis!r}", *self._table()]


@anywhere
def _summed(total: Any, parts: list[tuple[Any, Any]]) -> Any:
    for values, coefficient in parts:
        if isinstance(values, tuple):
            columns, term = values
            raw = (columns - term.at_zero()) * term.scale
            total = total + raw @ coefficient.reshape(raw.shape[1], -1)
        else:
            total = total + values.astype(coefficient.dtype) * coefficient
    return total


@estimator
def concurrent_regression(
    x: Predictors,
    y: CurvesLike,
    t: Times | None = None,
    *,
    basis: BasisLike | None = None,
    penalty: PenaltyLike = 2,
    lam: Number | Literal["risk"] = "risk",
    mask: ArrayLike | None = None,
) -> ConcurrentFit:
    """Fit y_i(t) = intercept(t) + sum_j x_ij(t) beta_j(t), with smooth coefficient curves.

    Least squares at each time is smoothed along time. Errors come from each curve's own influence,
    so curves must be independent, but may have any correlation along time.

    Args:
        x: Predictors by name: curves at the times of `y`, numbers or categories. A bare array is
            called "x". A cell counts only if `y` and every curve are observed in it.
        y: Curves as rows, with NaN at gaps.
        t: Their times. Own times are rounded to a grid.
        basis, penalty, lam: As in `multilevel_regression`.
        mask: True where the curves are observed.

    >>> import jfda
    >>> hip, knee = jfda.datasets.gait("hip"), jfda.datasets.gait("knee")
    >>> fit = jfda.concurrent_regression({"hip": hip.y}, knee.y, knee.t)
    >>> fit.coefficients["hip"]([0.2, 0.7]).shape
    (2,)
    """
    x = predictors.in_one_order(predictors.named(x, t), None, None)[0]
    if not x:
        raise ValueError("x has no predictors. For the mean alone, use smooth_mean")
    sample = read_responses(x, y, t, mask)
    names = [name for name, value in x.items() if predictors.rank_of(value) > 1]
    curves = [_read_curve(x[name], f"x[{name!r}]", sample) for name in names]
    n, dtype = len(sample.y), predictors.common_dtype(sample.y, *(c.y for c in curves))
    scalars = {name: value for name, value in x.items() if name not in names}
    terms, blocks = predictors.read_terms(scalars, n, dtype, None, None, 2)
    require_independent(terms, blocks)

    seen = _in_all([one.mask for one in (sample, *curves)], np.ones(sample.y.shape, bool))
    sample, *curves = (_gridded(dataclasses.replace(s, mask=seen)) for s in (sample, *curves))
    zero, one = np.zeros(1, dtype), np.ones((), dtype)
    plain: list[Term] = [Scalar(name=name, centre=zero, scale=one, origin=0.0) for name in names]  # type: ignore[arg-type]
    terms = (*plain, *terms)
    columns, origins, scales = _columns([to_dtype(c.y, dtype) for c in curves], blocks, terms)
    rows = columns, to_dtype(sample.y, dtype), sample.mask
    rows = pad_rows(rows, padded_size(rows, sample.y.shape[1] * len(columns) ** 2), 0)
    smoothing, widths = Smoothing.of(sample, basis, penalty, lam, dtype), [t.width for t in terms]
    design = to_dtype(smoothing.basis._matrix(sample.t), dtype)
    found = solve(*rows, origins, scales, design, smoothing.grid, smoothing.choice, tuple(widths))
    announce(
        found.status,
        UNIDENTIFIED="at no time do the data determine every effect: a predictor is the same in "
        "every row, or repeats others, or there are too few curves",
    )
    fields = effects(found.effects, found.tests, on_device(terms), sample.t, smoothing)
    return ConcurrentFit(status=found.status, **fields, _curves=tuple(names), _count=n)


def _read_curve(value: Any, label: str, y: Sample) -> Sample:
    curve = read_sample(value, y.t, None, label).with_gaps()
    if curve.y.shape != y.y.shape:
        raise ValueError(f"{label} has shape {curve.y.shape}, but y has {y.y.shape}")
    return curve


def _gridded(sample: Sample) -> Sample:
    return on_grid(sample) if sample.t.ndim == 2 else sample


@anywhere
def _in_all(masks: list[Any], seen: Any) -> Any:
    for mask in masks:
        seen = seen if mask is None else seen & mask
    return seen


@anywhere
def _columns(curves: list[Any], blocks: list[Any], terms: tuple[Term, ...]) -> tuple[Any, Any, Any]:
    """Every column, its value at a predictor of 0, and the predictor's units in one of its own."""
    xp = namespace(curves, blocks, terms)
    columns = curves + [block[:, j : j + 1] for block in blocks for j in range(block.shape[1])]
    origins = xp.concatenate([term.at_zero() for term in terms])
    return (
        columns,
        origins,
        xp.concatenate([term.scale * xp.ones_like(term.centre) for term in terms]),
    )
