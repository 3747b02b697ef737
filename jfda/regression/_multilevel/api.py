"""Regression of repeated curves: the public function."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.groups import read_groups, require_repeats
from jfda._core.inputs.labels import matched
from jfda._core.results.entry import estimator
from jfda._core.results.status import announce
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere, group_sums, take_rows
from jfda._core.runtime.padding import in_host_memory
from jfda._core.runtime.precision import namespace
from jfda._core.runtime.rows import as_input
from jfda._types import BasisLike, CurvesLike, Number, PenaltyLike, Predictors, Times
from jfda.basis import Curves
from jfda.decomposition._shared.rounding import on_grid
from jfda.regression._multilevel.result import MultilevelRegressionFit
from jfda.regression._multilevel.solve import solve
from jfda.regression._multilevel.sums import reduce
from jfda.regression._pointwise.contrasts import contrasts_of
from jfda.regression._pointwise.result import effects
from jfda.regression._pointwise.setup import (
    Smoothing,
    read_responses,
    require_independent,
)
from jfda.regression._terms import predictors
from jfda.regression._terms.base import INTERCEPT, Categorical, Term


@estimator
def multilevel_regression(
    x: Predictors,
    y: CurvesLike,
    t: Times | None = None,
    *,
    groups: ArrayLike,
    random_slopes: Sequence[str] = (),
    interactions: Sequence[tuple[str, str]] = (),
    basis: BasisLike | None = None,
    penalty: PenaltyLike = 2,
    lam: Number | Literal["risk"] = "risk",
    mask: ArrayLike | None = None,
) -> MultilevelRegressionFit:
    """Regress curves on scalars and categories, when each subject gives several curves.

    At each time, a linear mixed model with a random intercept for each subject is fitted by REML.
    Its coefficients are then smoothed along time. Errors and tests count subjects, not curves, so
    they hold however a subject's curves depend on each other.

    Args:
        x: Predictors by name, as in `function_on_scalar`. They may vary within a subject or not.
        y: Curves as rows, with NaN at gaps.
        t: Their times. Own times are rounded to a grid.
        groups: Each row's subject, as a number or text.
        random_slopes: Predictors whose effects also differ between subjects. They may be
            correlated with each other and with the intercept.
        interactions: Pairs of names. The term of a and b is called "a:b".
        basis: A basis for the coefficients, or a number of B-splines. The default has a knot at
            each time, up to 98.
        penalty: A derivative's order, a `Penalty`, a tuple of them to add, or a matrix.
        lam: A number, or "risk" for the least estimated squared error of each coefficient curve.
        mask: True where `y` is observed.

    Reference: Cui, Leroux, Smirnova and Crainiceanu (2022), Fast univariate inference for
    longitudinal functional models.

    >>> import jfda, numpy as np
    >>> rng, t, mouse = np.random.default_rng(0), np.linspace(0, 1, 30), np.arange(24) // 3
    >>> dose = rng.normal(size=24)
    >>> y = np.outer(dose, t) + rng.normal(size=(8, 1))[mouse] + 0.2 * rng.normal(size=(24, 30))
    >>> fit = jfda.multilevel_regression({"dose": dose}, y, t, groups=mouse)
    >>> bool(fit.test("dose").p_value < 0.05)
    True
    """
    x = predictors.scalars(x)
    sample = read_responses(x, y, t, mask)
    sample = (on_grid(sample) if sample.t.ndim == 2 else sample).observed_columns()[0]
    n, dtype = len(sample.y), predictors.common_dtype(sample.y, *x.values())
    labelled = {f"x[{name!r}]": value for name, value in x.items()} | {"y": y}
    subjects, codes = read_groups(matched(labelled, groups, "groups"), n)
    require_repeats(codes, "function_on_scalar")
    terms, blocks = predictors.read_terms(x, n, dtype, None, None, 2, interactions=interactions)
    blocks = list(map(in_host_memory, blocks))
    require_independent(terms, blocks)
    slopes = _read_slopes(random_slopes, terms, blocks, codes)
    spans = predictors.spans(terms)
    random = (
        0,
        *(j for term in slopes for j in range(spans[term.name].start, spans[term.name].stop)),
    )

    smoothing, contrasts = (
        Smoothing.of(sample, basis, penalty, lam, dtype),
        contrasts_of(terms, dtype),
    )
    values = as_input(sample.y, dtype)
    sums = reduce(blocks, values, sample.mask, codes, subjects=len(subjects), random=random)
    widths = tuple(term.width for term in terms)
    found = solve(*sums, contrasts, smoothing.grid, smoothing.choice, random, widths)
    announce(found.status, UNIDENTIFIED="too few values are observed to determine every effect")

    own = _in_user_units(found.random, contrasts, random=random)
    rows: dict[str, Any] = {INTERCEPT: 0}
    for term in slopes:
        first = random.index(spans[term.name].start)
        rows[term.name] = first + np.arange(term.width) if isinstance(term, Categorical) else first
    return MultilevelRegressionFit(
        status=found.status,
        **effects(found.effects, found.tests, terms, sample.t, smoothing),
        random_effects={
            name: Curves(smoothing.basis, _by_subject(take_rows(own, index)))
            for name, index in rows.items()
        },
        subjects=subjects,
        pointwise=found.pointwise,
        _fixed=found.fixed,
        _random=found.random,
        _random_columns=random,
        _blocks=on_device(blocks),
        _subject_of=on_device(codes),  # type: ignore[arg-type]
    )


def _read_slopes(names: Any, terms: Sequence[Term], blocks: list[Any], codes: Any) -> list[Term]:
    known, counts = {t.name: (t, b) for t, b in zip(terms, blocks, strict=True)}, np.bincount(codes)
    slopes = []
    for name in dict.fromkeys([names] if isinstance(names, str) else names):
        term, block = known[checks.option(name, "random_slopes", known)]
        if isinstance(block, np.ndarray):
            within = block - (group_sums(block, codes, len(counts)) / counts[:, None])[codes]
            if (abs(within).max(axis=0) < 1e-5).any():
                raise ValueError(
                    f"{term.label} never varies within a subject, so it cannot have a random "
                    "slope. Take it out of random_slopes"
                )
        slopes.append(term)
    columns = 1 + sum(term.width for term in slopes)
    if counts.max() <= columns:
        raise ValueError(
            f"no subject has more curves than its {columns} random effects, which leaves nothing "
            "to tell them from the noise. Take predictors out of random_slopes"
        )
    return slopes


@anywhere
def _in_user_units(effects: Any, contrasts: Any, *, random: tuple[int, ...]) -> Any:
    return namespace(effects, contrasts).tensordot(contrasts[np.ix_(random, random)], effects, 1)


@anywhere
def _by_subject(effects: Any) -> Any:
    return namespace(effects).moveaxis(effects, -2, 0)
