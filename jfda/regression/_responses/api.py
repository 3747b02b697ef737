"""From the arguments of a regression with curves as responses to its fit."""

import itertools
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, TypeVar, get_args

import numpy as np

from jfda._core.inputs import checks
from jfda._core.inputs.choice import Choice, read_choice, to_user_units
from jfda._core.results.status import announce, holds
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere, product, transposed
from jfda._core.runtime.precision import is_traced, namespace, on_host
from jfda._types import Number
from jfda.basis import Basis, Curves
from jfda.basis._internal import Surface, read_penalty
from jfda.regression._responses.coverage import warn_of_unobserved
from jfda.regression._responses.result import ResponseFit, at_zero, roughness_of, viewed
from jfda.regression._responses.ridges import Design
from jfda.regression._responses.setup import coordinates, filled
from jfda.regression._responses.solve import ResponseSolution, solve
from jfda.regression._terms import predictors
from jfda.regression._terms.base import INTERCEPT, Term, constant_error, require_no_intercept
from jfda.regression._terms.functional import Functional

Lam: TypeAlias = Number | Literal["cv"]
Gaps: TypeAlias = Literal["observed", "fill"]
GAPS = get_args(Gaps)
F = TypeVar("F", bound=ResponseFit)


def fit_responses(
    kind: type[F],
    x: dict[str, Any],
    y: Any,
    basis: Any,
    penalty: Any,
    lam: Any,
    gaps: str,
    x_options: tuple[Any, Any, Any, Any] = (None, None, 2, None),
    most_breaks: int | None = None,
    interactions: Any = (),
) -> F:
    """Fit `y`, from `read_curves`. `x_options` are the curves' times, basis, penalty and mask."""
    if not x:
        raise ValueError("x has no predictors. For the mean alone, use smooth_mean")
    require_no_intercept(x)
    values = y.coefficients if isinstance(y, Curves) else y.y
    dtype = predictors.common_dtype(values, *x.values())
    terms, blocks = predictors.read_terms(
        x, len(values), dtype, *x_options, interactions=interactions
    )
    for term in terms:
        if not term.width:
            raise constant_error(term)
    choices = _read_choices(lam, terms)
    if checks.option(gaps, "gaps", GAPS) == "fill" and not isinstance(y, Curves):
        y = filled(y, basis)
    columns, penalty = 1 + sum(term.width for term in terms), read_penalty(penalty)
    responses, basis, t_unit = coordinates(y, basis, penalty, dtype, most_breaks, columns)
    units = _log_units(terms, t_unit)
    scaled = [choice.scaled(unit, dtype) for choice, unit in zip(choices, units, strict=True)]
    design = Design(ones=np.ones(len(values), dtype), blocks=blocks, roughness=roughness_of(terms))
    found = solve(responses, design, scaled)
    _require_independent(terms, found)
    announce(
        found.status,
        UNIDENTIFIED="the data do not determine the fit with so small a lam: there are too few "
        "curves or times for the bases. Use a larger lam or smaller bases",
    )
    if responses.cells is not None:
        warn_of_unobserved(y, terms, blocks)
    return _reported(kind, found, terms, basis, choices, units)


def _reported(
    kind: type[F],
    found: ResponseSolution,
    terms: tuple[Term, ...],
    basis: Basis,
    choices: list[Choice],
    units: list[Any],
) -> F:
    """The fit, by name and in the user's units."""
    widths = tuple(term.width for term in terms)
    own, dfs, thetas = _by_term(found.lams, found.df, found.coefficients, widths=widths)
    lams = (
        to_user_units(lam, unit) if choice.searches else choice.values
        for lam, unit, choice in zip(own, units, choices, strict=True)
    )
    reported: dict[str, Any] = {INTERCEPT: next(lams)}
    coefficients: dict[str, Any] = {}
    for term, theta in zip(terms, thetas, strict=True):
        effect = viewed(term).coefficient(theta)
        if isinstance(term, Functional):
            grid = on_device(transposed(effect.coefficients))
            coefficients[term.name] = Surface(s_basis=term.basis, t_basis=basis, coefficients=grid)
            reported[term.name] = next(lams), next(lams)
        else:
            coefficients[term.name] = Curves(basis, transposed(effect))
            reported[term.name] = next(lams)
    return kind(
        status=found.status,
        intercept=Curves(basis, product(at_zero(terms), transposed(found.coefficients))),
        coefficients=coefficients,
        lam=reported,
        df=dict(zip(reported, on_device(dfs), strict=True)),
        _terms=terms,
        _solution=found,
        _transform=found.spectrum.transform,  # type: ignore[union-attr]
    )


@anywhere
def _by_term(lams: Any, df: Any, coefficients: Any, *, widths: tuple[int, ...]) -> tuple[Any, ...]:
    """Each lambda, the mean's and each term's df, and each term's coefficients as columns."""
    spans = [slice(*ends) for ends in itertools.pairwise(itertools.accumulate((0, 1, *widths)))]
    return list(lams), [df[s].sum() for s in spans], [coefficients[s].T for s in spans[1:]]


def _read_choices(lam: Any, terms: Sequence[Term]) -> list[Choice]:
    """A choice for each of the solver's lambdas: a curve has one along s and one along t."""
    curves = {term.name for term in terms if isinstance(term, Functional)}
    each = predictors.by_name(lam, "lam", [INTERCEPT, *(term.name for term in terms)], "cv")
    values = []
    for name, value in each.items():
        if name in curves:
            values += list(value) if _is_pair(value) else [value, value]
        elif curves and _is_pair(lam):  # one pair for all: the rest take its lambda along t
            values.append(value[1])
        else:
            values.append(value)
    return [read_choice(value, ("cv",)) for value in values]


def _is_pair(value: Any) -> bool:
    return (isinstance(value, tuple | list) or np.ndim(value) == 1) and len(value) == 2


def _log_units(terms: Sequence[Term], t_unit: Any) -> list[Any]:
    """The log of the factor that takes each of the user's lambdas to the solver's."""
    units = [t_unit]
    for term in terms:
        if isinstance(term, Functional):
            scale, length = on_host(term.scale), term.basis._length
            xp = namespace(scale, length)
            units += [term.log_unit, t_unit - 2 * xp.log(scale) - xp.log(length)]
        else:
            units.append(t_unit)
    return units


def _require_independent(terms: Sequence[Term], found: ResponseSolution) -> None:
    """Name the first predictor that adds nothing, and those that it repeats."""
    if is_traced(found) or not holds(found.dependent):
        return
    design, spans = on_host(found.design), predictors.spans(terms)
    owners = [term for term in terms for _ in range(term.width)]
    column = int(np.argmax(np.asarray(found.dependent)))
    term = owners[column - 1]
    if not design[:, spans[term.name]].any():
        raise constant_error(term)
    free = np.concatenate([getattr(t, "roughness", np.zeros(t.width)) for t in terms]) == 0
    if free.sum() >= len(design):
        raise ValueError(
            f"{len(design)} curves cannot determine {free.sum() + 1} unpenalised coefficients at "
            "each time. Drop predictors, or merge levels"
        )
    earlier = np.flatnonzero(free[: column - 1])
    shares = abs(np.linalg.lstsq(design[:, earlier + 1], design[:, column], rcond=1e-6)[0])
    used = earlier[shares > 1e-3 * shares.max(initial=0)]
    others = dict.fromkeys(repr(owners[j].name) for j in used if owners[j] is not term)
    raise ValueError(
        f"{term.label} duplicates the {checks.listing(others, 'predictor')}, wholly or in a "
        "combination, so their effects cannot be told apart. Drop one of them"
    )
