"""Terms that are products of two predictors, as R's `a:b` makes them."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jfda._core.inputs import checks
from jfda._core.inputs.sample import read_sample
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.precision import namespace
from jfda._core.runtime.pytree import thaw
from jfda.basis import Curves
from jfda.regression._terms.base import Categorical, Term, indicators, numbers
from jfda.regression._terms.functional import Functional


class Crossed(Categorical):
    """The columns of an interaction with a category. Its first level stands for all that are 0."""

    def _raw(self, value: Any, t: Any, mask: Any) -> Any:
        return value.astype(self.centre.dtype)


def read_pairs(interactions: Any, terms: Mapping[str, Term]) -> dict[str, tuple[str, str]]:
    """The two predictors of each interaction, by its name."""
    pairs: dict[str, tuple[str, str]] = {}
    for pair in interactions:
        if isinstance(pair, str) or len(pair) != 2:
            raise ValueError(f'interactions must be pairs of names, as [("a", "b")]; got {pair!r}')
        a, b = (checks.option(name, "a name in interactions", terms) for name in pair)
        if f"{a}:{b}" in terms or (b, a) in pairs.values():
            raise ValueError(f"the interaction of {a!r} and {b!r} is given twice")
        widths = [term.width for term in (terms[a], terms[b]) if not isinstance(term, Functional)]
        if len(widths) < 2 and widths != [1]:
            raise ValueError(
                f"a curve can interact with a number or with a category of two levels, but not as "
                f"{a!r} and {b!r} would. Pass each product as a predictor"
            )
        pairs[f"{a}:{b}"] = a, b
    return pairs


def product(parents: list[Term], given: list[tuple[Any, Any, Any]]) -> tuple[Any, Any, Any]:
    """The interaction's value, times and mask, from those of its two predictors."""
    curve = next((i for i, term in enumerate(parents) if isinstance(term, Functional)), None)
    if curve is None:
        return (
            _products(*(_raw(term, one[0]) for term, one in zip(parents, given, strict=True))),
            None,
            None,
        )
    (value, t, mask), factor = given[curve], _raw(parents[1 - curve], given[1 - curve][0])
    if isinstance(value, Curves):
        return value * factor[:, 0], None, None
    term: Any = parents[curve]
    sample = read_sample(value, t, mask, term.label, thaw(term.t))
    return _scaled(sample.y, factor), sample.t, sample.mask


def levels_of(parents: list[Term]) -> tuple[str, ...] | None:
    """Names for the columns, after one for the baseline, if a category takes part."""
    levels = [term.levels for term in parents if isinstance(term, Categorical)]
    if not levels or any(isinstance(term, Functional) for term in parents):
        return None
    others = itertools.product(*(names[1:] for names in levels))
    return tuple(":".join(map(str, names)) for names in ([x[0] for x in levels], *others))


def _raw(term: Term, value: Any) -> Any:
    if isinstance(term, Categorical):
        return indicators(value, term.label, term.levels)
    return numbers(value, term.label)


@anywhere
def _products(a: Any, b: Any) -> Any:
    wide = float if namespace(a, b) is np else namespace(a, b).result_type(a, b, 1.0)
    return (a.astype(wide)[:, :, None] * b[:, None]).reshape(len(a), -1)


@anywhere
def _scaled(curves: Any, factor: Any) -> Any:
    return curves * (factor.astype(curves.dtype) if curves.dtype.kind == "f" else factor)
