"""Whether one regression is nested in another."""

from typing import TYPE_CHECKING

from jfda._core.results.status import holds
from jfda.regression._inference.wald import adds_df, same_rows
from jfda.regression._terms.base import Term
from jfda.regression._terms.functional import Functional

if TYPE_CHECKING:
    from jfda.regression._glm.result import GLMFit


def require_nested(larger: "GLMFit", smaller: "GLMFit") -> None:
    """Raise unless both are fits of the same data, and `larger` has every term of `smaller`."""
    ours, theirs = larger._single, smaller._single
    families = [f"{fit._family.name} with {fit._family.link} link" for fit in (larger, smaller)]
    if families[0] != families[1]:
        raise ValueError(f"the fits differ in family: {' and '.join(families)}")
    if ours.y.shape != theirs.y.shape or holds(~same_rows(ours, theirs)):
        raise ValueError("the fits are of different data. Give both the same y, weights and offset")
    terms = {term.name: term for term in larger._terms}
    for term in smaller._terms:
        if term.name not in terms:
            raise ValueError(
                f"only the other fit has {term.label}, so it is not nested in this one. "
                "Call larger.compare(smaller), with the same names in both"
            )
        if _differ(term, terms[term.name]):
            raise ValueError(f"the fits are of different data: {term.label} is not the same")
    if holds(~adds_df(ours, theirs)):
        raise ValueError(
            "this fit has no more degrees of freedom than the other. Call larger.compare(smaller), "
            "with the same lam for the curves that they share"
        )


def _differ(first: Term, second: Term) -> bool:
    """Whether two terms of one shape show, by their means, that they saw different values."""
    a, b = (t.mean if isinstance(t, Functional) else t.at_zero() for t in (first, second))
    return a.shape == b.shape and holds(abs(a - b) > 1e-4 * (abs(a).max() + 1))
