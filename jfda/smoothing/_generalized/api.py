"""Smoothing of counts and proportions: the public function."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, get_args

import jax
import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.choice import Choice, read_choice
from jfda._core.inputs.families import Family, read_family
from jfda._core.inputs.resolution import require_digits
from jfda._core.inputs.sample import Sample, padded, read_sample
from jfda._core.results.entry import estimator
from jfda._core.results.status import announce, holds, warn
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere, take_rows
from jfda._core.runtime.padding import first_rows, in_host_memory, pad_rows, padded_size
from jfda._core.runtime.precision import is_traced, namespace
from jfda._types import BasisLike, CurvesLike, Number, PenaltyLike, Times
from jfda.basis import Curves
from jfda.basis._internal import read_penalty
from jfda.smoothing._generalized import solve
from jfda.smoothing._generalized.result import GeneralizedSmoothFit
from jfda.smoothing._linear.criteria import SmoothSolution
from jfda.smoothing._linear.defaults import default_basis
from jfda.smoothing._spline.gaps_problem import Observed
from jfda.smoothing._spline.options import lam_shape
from jfda.smoothing._spline.result import build_fit
from jfda.smoothing._spline.setup import first_curves, padded_choice
from jfda.smoothing._spline.stderr import SplineSmoother
from jfda.smoothing._weighted.setup import PASSES, read_cells, set_up, surveyed
from jfda.smoothing._weighted.solve import Design

CountFamily: TypeAlias = Literal["poisson", "binomial", "quasipoisson", "quasibinomial"]

#: A shared lambda is chosen on this many curves, which place it within a few percent.
_SURVEYED = 256
#: A dispersion gets a warning above this, if it is also that many standard errors above 1.
_OVERDISPERSED, _STANDARD_ERRORS = 1.2, 4
#: A count may be this far from a whole number, as a share times its trials is.
_ROUNDING = 1e-4


@estimator
def generalized_smooth(
    y: CurvesLike,
    t: Times | None = None,
    *,
    family: CountFamily,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    basis: BasisLike | None = None,
    penalty: PenaltyLike = 2,
    lam: Number | Sequence[float] | Literal["auto", "reml", "gcv"] = "auto",
    lam_grid: ArrayLike | None = None,
    df: Number | Sequence[float] | None = None,
    per_curve: bool = False,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> GeneralizedSmoothFit:
    """Fit each curve of counts by minimising its deviance plus lam c'Rc.

    Args:
        y: Counts of events or of successes, in any form that `smooth` takes.
        t: Their times.
        family: "poisson", with the log link, or "binomial", with the logit. "quasipoisson" and
            "quasibinomial" estimate a dispersion, and also take fractional counts.
        exposure: For Poisson counts, the time or size over which each was taken: a number, (p,),
            (n, 1) or (n, p). The curves are then rates.
        trials: For binomial counts, the numbers of trials, in the same shapes. The default is 1.
        basis: As in `smooth`.
        penalty: As in `smooth`, on the link's scale.
        lam: A number, or the criterion that chooses it: "reml", which "auto" means, or "gcv".
        lam_grid: The only values that the criterion may choose.
        df: Degrees of freedom for each curve, in place of `lam`.
        per_curve: Give each curve its own lambda. `lam` and `df` may then be (n,).
        weights: Factors on each count's deviance, (p,) or (n, p).
        mask: True where `y` is observed. Under a transform, gaps have to be given this way.

    >>> import jfda
    >>> eggs = [0, 0, 0, 1, 3, 8, 12, 9, 7, 4, 2, 1]
    >>> round(float(jfda.generalized_smooth(eggs, family="poisson").fitted.sum()))
    47
    """
    law = read_family(checks.option(family, "family", get_args(CountFamily)), None)
    sample = read_sample(y, t, mask).with_gaps()
    shape = lam_shape(sample, per_curve)
    criterion = "reml" if isinstance(lam, str) and lam == "auto" else lam
    choice = read_choice(criterion, ("reml", "gcv"), lam_grid, df, shape)
    penalty = read_penalty(penalty)
    chosen = default_basis(basis, sample, penalty)
    design, u, log_unit = set_up(sample, chosen, penalty)
    counts = _read_counts(sample, law, exposure, trials, weights)._replace(u=u)
    found, solution = _fit(counts, design, law, choice.scaled(log_unit, sample.dtype), bool(shape))
    dispersion, spare, seen = _summary(found)
    _report(found, solution, choice)
    if not law.quasi:
        _warn_of_dispersion(dispersion, spare, law)
    smoother = SplineSmoother(
        spectrum=design.reference.spectrum,
        lam=solution.lam,
        residual_df=solution.residual_df,
        placement=design.placement,
        observed=Observed(mask=seen, weights=found.information, u=u),
    )
    rows = found.coefficients, found.support
    coefficients, support = on_device(take_rows(rows, 0)) if sample.single else rows
    fit = build_fit(Curves(chosen, coefficients), sample.t, choice, solution, smoother, log_unit)
    return GeneralizedSmoothFit(
        **vars(fit), dispersion=on_device(dispersion), _family=law, _support=support
    )


def _read_counts(
    sample: Sample, family: Family, exposure: Any, trials: Any, weights: Any
) -> solve.Counts:
    binomial = family.name == "binomial"
    name, other = ("trials", "exposure") if binomial else ("exposure", "trials")
    size, unused = (trials, exposure) if binomial else (exposure, trials)
    if unused is not None:
        raise ValueError(f"{family.label} counts have no {other}. Pass {name}, or change family")
    size = 1 if size is None else padded(size) if checks.is_ragged(size) else size
    size, (n, p) = checks.numeric(size, name), sample.y.shape
    if size.shape not in ((), (p,), (1, p), (n, 1), (n, p)):
        raise ValueError(
            f"{name} must be a number or have shape {(p,)}, {(n, 1)} or {(n, p)}; got {size.shape}"
        )
    if size.ndim:
        require_digits(size.reshape(-1, size.shape[-1]), name)
    y, weights = read_cells(sample, weights)
    size = _where_counted(size, weights)
    rows = 0 if sample.single else slice(None)
    for values, label, whole in (y, sample.name, True), (size, name, binomial):
        if not is_traced(values):
            _require_counts(in_host_memory(values)[rows], label, whole and not family.quasi, family)
    if not is_traced(y, size) and holds(
        (bad := y > size if binomial else (y > 0) & (size == 0)).any()
    ):
        bad, count, most = (x[rows] for x in jax.device_get((bad, y, size)))
        raise ValueError(
            f"{sample.name}{checks.position(bad)} is {count[bad][0]:g}, but {name} is "
            f"{most[bad][0]:g} there. "
            + ("There cannot be more successes than trials" if binomial else "Events need exposure")
        )
    return solve.Counts(y=y, size=size, weights=weights, u=None)


@anywhere
def _where_counted(size: Any, weights: Any) -> Any:
    return namespace(size, weights).where(weights != 0, size, 0).astype(weights.dtype)


def _require_counts(values: Any, name: str, whole: bool, family: Family) -> None:
    checks.finite(values, name)
    faults = {"it cannot be negative": values < 0}
    if whole:
        cause = (
            f"a fractional count is not {family.name}. Pass whole counts with their exposure or "
            f"trials, or use family='quasi{family.name}'"
        )
        faults[cause] = abs(values - values.round()) > _ROUNDING
    for cause, bad in faults.items():
        if holds(bad.any()):
            values, bad = jax.device_get((values, bad))
            raise ValueError(f"{name}{checks.position(bad)} is {values[bad][0]:g}, but {cause}")


def _fit(
    counts: solve.Counts, design: Design, family: Family, choice: Choice, per_curve: bool
) -> tuple[solve.ByCurve, SmoothSolution]:
    n, p = counts.y.shape
    size = padded_size(counts, PASSES * p)
    # Padding copies the first curve, so that it fails only if that does.
    problem = solve.Problem(
        counts=pad_rows(counts, size),
        real=np.arange(size) < n,
        design=design,
        family=family,
        per_curve=per_curve,
    )
    choice = padded_choice(choice, size)
    lam, path = choice.values, None
    if choice.method != "fixed":
        some = problem
        if choice.searches and not per_curve and n > _SURVEYED:
            few = surveyed(counts, (n, p), _SURVEYED)
            some = problem._replace(counts=few, real=np.ones(len(few.y), bool))
        lam, path = solve.choose(some, choice)
    found, solution = solve.solve(problem, lam, choice)
    solution = solution if path is None else solution._replace(path=path)
    return first_rows(found, n), first_curves(solution, n)


@anywhere
def _summary(found: solve.ByCurve) -> tuple[Any, Any, Any]:
    """The dispersion, its degrees of freedom, and which cells count."""
    spare = found.pearson_df.sum()
    return solve.dispersion_from(found.pearson.sum(), spare), spare, found.information != 0


def _report(found: solve.ByCurve, solution: SmoothSolution, choice: Choice) -> None:
    if holds(found.undetermined):
        which = checks.listing(np.flatnonzero(jax.device_get(found.undetermined)), "curve")
        raise ValueError(
            f"{which}: too few distinct times are observed to determine the fit. Drop such "
            "curves, or use a penalty of lower order with lam > 0"
        )
    announce(
        solution.status,
        INVALID=f"df={choice.values} is out of reach: it must lie between what the penalty leaves "
        "free and the number of points or basis functions. Zeros give a curve almost none",
        NOT_CONVERGED="the fit did not settle. Use a larger lam, or turn on jax_enable_x64",
    )


def _warn_of_dispersion(dispersion: Any, spare: Any, family: Family) -> None:
    if is_traced(dispersion, spare):
        return
    dispersion, spare = map(float, jax.device_get((dispersion, spare)))
    if dispersion > max(_OVERDISPERSED, 1 + _STANDARD_ERRORS * (2 / max(spare, 1)) ** 0.5):
        warn(
            f"the counts are overdispersed: about the fit they vary {dispersion:.3g} times as much "
            f"as {family.name} counts do, so bands are too narrow, and a chosen lambda follows the "
            f"noise. Use family='quasi{family.name}'. If you fixed lambda, it may be too large"
        )
