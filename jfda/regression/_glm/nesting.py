"""Whether one regression is nested in another."""

from collections.abc import Sequence

from jfda._core.results.status import holds
from jfda.regression._engine.estimate import Estimate
from jfda.regression._inference.wald import adds_df, same_rows
from jfda.regression._terms.base import Term
from jfda.regression._terms.functional import Functional

#: Means that agree to this share of their size are of the same values, even in float32.
_SAME_MEANS = 1e-4


def require_nested(
    ours: Estimate, our_terms: Sequence[Term], theirs: Estimate, their_terms: Sequence[Term]
) -> None:
    """Raise unless both are fits of the same data, and ours has every term of theirs."""
    families = [
        f"{f.label} with {f.link} link" for f in (ours.problem.family, theirs.problem.family)
    ]
    if families[0] != families[1]:
        raise ValueError(f"the fits differ in family: {' and '.join(families)}")
    if ours.y.shape != theirs.y.shape or holds(~same_rows(ours.padded(), theirs.padded())):
        raise ValueError("the fits are of different data. Give both the same y, weights and offset")
    terms = {term.name: term for term in our_terms}
    for term in their_terms:
        if term.name not in terms:
            raise ValueError(
                f"only the other fit has {term.label}, so it is not nested in this one. "
                "Call larger.compare(smaller), with the same names in both"
            )
        if _differ(term, terms[term.name]):
            raise ValueError(f"the fits are of different data: {term.label} is not the same")
    if holds(~adds_df(ours.df, theirs.df)):
        raise ValueError(
            "this fit has no more degrees of freedom than the other. Call larger.compare(smaller), "
            "with the same lam for the curves that they share"
        )


def _differ(first: Term, second: Term) -> bool:
    """Whether two terms of one shape show, by their means, that they saw different values."""
    a, b = (t.mean if isinstance(t, Functional) else t.at_zero() for t in (first, second))
    return a.shape == b.shape and holds(abs(a - b) > _SAME_MEANS * (abs(a).max() + 1))
