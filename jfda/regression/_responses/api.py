"""From the arguments of a regression with curves as responses to its fit."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np

from jfda._core.inputs import checks
from jfda._core.inputs.choice import Choice, read_choice, to_user_units
from jfda._core.results.status import announce, holds
from jfda._core.runtime.host import product
from jfda._core.runtime.precision import is_traced, namespace, on_host, precise, to_dtype
from jfda._types import Number
from jfda.basis import Curves
from jfda.basis._internal import Surface, read_penalty
from jfda.regression._responses.result import INTERCEPT, ResponseFit, at_zero
from jfda.regression._responses.setup import coordinates
from jfda.regression._responses.solve import ResponseSolution, solve
from jfda.regression._terms import predictors
from jfda.regression._terms.base import Scalar, Term
from jfda.regression._terms.functional import Functional

Lam: TypeAlias = Number | Literal["cv"]
F = TypeVar("F", bound=ResponseFit)


@precise
def fit_responses(
    kind: type[F],
    x: dict[str, Any],
    y: Any,
    basis: Any,
    penalty: Any,
    lam: Any,
    x_options: tuple[Any, Any, Any, Any] = (None, None, 2, None),
    most_breaks: int | None = None,
) -> F:
    """Fit `y`, from `read_curves`. `x_options` are the curves' times, basis, penalty and mask."""
    if not x:
        raise ValueError("x has no predictors. For the mean alone, use smooth_mean")
    if INTERCEPT in x:
        raise ValueError(f"x has a predictor named {INTERCEPT!r}, but the fit adds one. Drop it")
    values = y.coefficients if isinstance(y, Curves) else y.y
    dtype = predictors.common_dtype(values, *x.values())
    terms, blocks = predictors.read_terms(x, len(values), dtype, *x_options)
    for term in terms:
        if not term.width:
            raise _constant(term)
    choices = _read_choices(lam, terms)
    responses, basis, t_unit = coordinates(y, basis, read_penalty(penalty), dtype, most_breaks)
    units = _log_units(terms, t_unit)
    roughness = [term.roughness if isinstance(term, Functional) else None for term in terms]
    scaled = [choice.scaled(unit, dtype) for choice, unit in zip(choices, units, strict=True)]
    found = solve(responses, blocks, roughness, scaled)
    _require_independent(terms, found)
    announce(
        found.status,
        UNIDENTIFIED="the data do not determine the fit with so small a lam: there are too few "
        "curves or times for the bases. Use a larger lam or smaller bases",
    )

    lams = (
        to_user_units(found.lams[i], units[i]) if choice.searches else choice.values
        for i, choice in enumerate(choices)
    )
    reported: dict[str, Any] = {INTERCEPT: next(lams)}
    coefficients, df = {}, {INTERCEPT: found.df[0]}
    for term, span in zip(terms, predictors.spans(terms).values(), strict=True):
        effect, df[term.name] = term.coefficient(found.coefficients[span].T), found.df[span].sum()
        if isinstance(term, Functional):
            coefficients[term.name] = Surface(
                s_basis=term.basis, t_basis=basis, coefficients=effect.coefficients.T
            )
            reported[term.name] = next(lams), next(lams)
        else:
            coefficients[term.name] = Curves(
                basis, effect if isinstance(term, Scalar) else effect.T
            )  # type: ignore[assignment]
            reported[term.name] = next(lams)
    intercept = Curves(basis, product(at_zero(terms), found.coefficients.T))
    transform = jnp.asarray(to_dtype(responses.spectrum.transform, dtype))
    return kind(
        status=found.status,
        intercept=intercept,
        coefficients=coefficients,
        lam=reported,
        df=df,
        _terms=terms,
        _solution=found,
        _transform=transform,
    )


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


def _constant(term: Term) -> ValueError:
    return ValueError(f"{term.label} is constant, so it repeats the intercept. Drop it")


def _require_independent(terms: Sequence[Term], found: ResponseSolution) -> None:
    """Name the first predictor that adds nothing, and those that it repeats."""
    if is_traced(found) or not holds(found.dependent):
        return
    design, spans = on_host(found.design), predictors.spans(terms)
    owners = [term for term in terms for _ in range(term.width)]
    column = int(np.argmax(np.asarray(found.dependent)))
    term = owners[column - 1]
    if not design[:, spans[term.name]].any():
        raise _constant(term)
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
