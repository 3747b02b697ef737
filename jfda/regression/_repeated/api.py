"""Regression on a curve that is recorded under each of several stimuli."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.families import FamilyName, LinkName, read_family
from jfda._core.results.entry import estimator
from jfda._core.results.status import holds
from jfda._core.runtime.precision import is_traced
from jfda._types import BasisCandidates, CurvesLike, PenaltyLike, PerName, Predictors, Times
from jfda.basis._internal import read_penalty
from jfda.regression._engine.families import read_response
from jfda.regression._engine.rows import read_rows, require_identified, without_missing
from jfda.regression._engine.smoothness import LamGrids, Lams, fixed_names, read_smoothness, report
from jfda.regression._glm.bases import with_best_basis
from jfda.regression._repeated.result import WEIGHTS, RepeatedStimulusFit
from jfda.regression._repeated.solve import estimate
from jfda.regression._repeated.term import Stimulated, one_curve_a_row
from jfda.regression._terms import predictors
from jfda.regression._terms.base import Term
from jfda.regression._terms.functional import functional
from jfda.regression._terms.labels import in_order_of
from jfda.regression._terms.predictors import by_name

_CAUSES = {
    "SEPARATED": "the predictors separate the outcomes perfectly, so the coefficients have no "
    "finite estimate. Stimulus weights are not penalised: average neighbouring stimuli to have "
    "fewer, drop predictors, or use penalty=0, which shrinks the whole coefficient curve",
    "NOT_CONVERGED": "the coefficients and the stimulus weights did not converge, so they may be "
    "inaccurate. Fix a larger lam, or average neighbouring stimuli to have fewer",
}


@estimator
def repeated_stimulus_glm(
    x: Predictors,
    y: ArrayLike,
    t: PerName[Times | None] = None,
    *,
    family: FamilyName = "gaussian",
    link: LinkName | None = None,
    basis: PerName[BasisCandidates | None] = None,
    penalty: PerName[PenaltyLike] = 2,
    lam: Lams = "reml",
    lam_grid: LamGrids = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    mask: PerName[CurvesLike | None] = None,
) -> RepeatedStimulusFit:
    """Regress on a curve recorded under q stimuli, with one coefficient curve and q weights.

        eta = intercept + other terms + sum over s of gamma[s] * integral of x_s(t) beta(t)

    The fit minimises deviance + lam b'Rb, where gamma has a root mean square of 1 and a positive
    sum. The arguments are those of `glm`, except that:

    Args:
        x: Has exactly one predictor of shape (n, q, p), with NaN for gaps, or `Curves` of shape
            (n, q).
        y: One response for each subject, (n,).
        t: For that predictor, the times within a stimulus: (p,) or (n, q, p).
        lam: "loo" leaves out whole subjects, and estimates the weights again each time.

    Reference: Ratcliffe (2000), Functional Data Analysis with Applications in Biostatistics,
    chapter 4.

    >>> import jfda
    >>> study = jfda.datasets.simulate_heart_rate()
    >>> jfda.repeated_stimulus_glm(study.x, study.y, study.t, lam=1e4).stimulus_weights.shape
    (19,)
    """
    named, chosen = predictors.named(x), read_family(family, link)
    name = _stimulated_name(named)
    y, weights, offset = in_order_of(named, y=y, weights=weights, offset=offset)
    named, y, offset, missing = without_missing(named, y, weights, offset)
    response, classes = read_response(y, chosen)
    dtype, position = predictors.common_dtype(response, *named.values()), list(named).index(name)
    rows = read_rows(response, weights, offset, chosen, dtype)

    def fit(basis: Any) -> RepeatedStimulusFit:
        terms, blocks = _read_terms(named, name, len(response), dtype, t, basis, penalty, mask)
        smoothness, choices = read_smoothness(terms, lam, lam_grid, dtype)
        found, solution, search, aliased = estimate(blocks, position, rows, chosen, smoothness)
        _require_identified(terms, name, aliased, len(solution.gamma), found.problem.weights)
        lams, path = report(terms, choices, *search)
        parts = vars(terms[position])
        terms[position] = Stimulated(**parts, gamma=solution.gamma, centres=solution.centres)
        return RepeatedStimulusFit(
            status=found.status,
            lam=lams,
            path=path,
            _terms=(*terms,),
            _estimate=found,
            _method=smoothness.method,
            classes=classes,
            _fixed=fixed_names(choices),
            _has_offset=offset is not None,
            _missing=missing,
            _solution=solution,
        )

    result = with_best_basis(fit, basis)
    result._announce(**_CAUSES)
    return result


def _stimulated_name(x: dict[str, Any]) -> str:
    if WEIGHTS in x:
        raise ValueError(f"the name {WEIGHTS!r} is taken by the weights. Rename that predictor")
    names = [name for name, value in x.items() if predictors.rank_of(value) >= 3]
    if len(names) != 1:
        found = checks.listing(map(repr, names), "predictor") if names else "none. Use glm"
        raise ValueError(
            f"x needs exactly one predictor of shape (n, q, p), for q stimuli, but has {found}"
        )
    return names[0]


def _read_terms(
    x: dict[str, Any],
    name: str,
    n: int,
    dtype: np.dtype,
    t: Any,
    basis: Any,
    penalty: Any,
    mask: Any,
) -> tuple[list[Term], list[Any]]:
    """The terms and their columns. The one called `name` has a row for each of its curves."""
    names, label = list(x), f"x[{name!r}]"
    options = {"t": t, "basis": basis, "penalty": penalty, "mask": mask}
    own = {k: by_name(v, k, names, 2 if k == "penalty" else None)[name] for k, v in options.items()}
    (count, q), curves, t, mask = one_curve_a_row(x[name], own["t"], own["mask"], label)
    if count != n:
        raise ValueError(
            f"{label} has {count} subjects, but y has {n}. Its axes are subjects, stimuli and times"
        )
    if q < 2:
        raise ValueError(f"{label} has one stimulus, so there is nothing to weigh. Use glm")
    basis, penalty = own["basis"], read_penalty(own["penalty"])
    term, block = functional(name, curves, t, mask, basis, penalty, dtype, adapt=True)

    def of_others(option: Any) -> Any:
        if not isinstance(option, Mapping):
            return option
        return {key: value for key, value in option.items() if key != name}

    rest = {key: of_others(option) for key, option in options.items()}
    terms, blocks = predictors.read_terms(of_others(x), n, dtype, **rest, adapt=True)
    at = names.index(name)
    return [*terms[:at], term, *terms[at:]], [*blocks[:at], block, *blocks[at:]]


def _require_identified(terms: list[Term], name: str, aliased: Any, q: int, weights: Any) -> None:
    if is_traced(aliased):
        return require_identified((*terms,), aliased, weights)
    of_terms, of_weights = np.split(np.asarray(aliased), [1 - q])
    require_identified((*terms,), of_terms, weights)
    if holds(of_weights):
        n = int((weights > 0).sum())
        raise ValueError(
            f"the {q} stimulus weights of x[{name!r}] cannot be estimated: {n} subjects are too "
            "few, y is constant, or a stimulus is constant or duplicates others. Drop stimuli, "
            "average neighbouring ones, or use lam > 0"
        )
