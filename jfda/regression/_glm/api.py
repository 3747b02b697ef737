"""Generalised linear models with scalars and curves as predictors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from jfda._core.inputs.families import Family, FamilyName, LinkName, read_family
from jfda._core.results.entry import estimator
from jfda._core.runtime.sharding import Padded, shardable
from jfda._types import BasisCandidates, Column, CurvesLike, PenaltyLike, PerName, Predictors, Times
from jfda.regression._engine.estimate import GLMRows, estimate
from jfda.regression._engine.families import read_response
from jfda.regression._engine.rows import read_rows, require_identified, without_missing
from jfda.regression._engine.smoothness import LamGrids, Lams, fixed_names, read_smoothness, report
from jfda.regression._glm.bases import with_best_basis
from jfda.regression._glm.result import GLMFit
from jfda.regression._terms.base import Term
from jfda.regression._terms.labels import in_order_of
from jfda.regression._terms.predictors import common_dtype, named, read_terms


@estimator
@shardable
def glm(
    x: Predictors,
    y: Column,
    t: PerName[Times | None] = None,
    *,
    family: FamilyName = "gaussian",
    link: LinkName | None = None,
    basis: PerName[BasisCandidates | None] = None,
    penalty: PerName[PenaltyLike] = 2,
    lam: Lams = "reml",
    lam_grid: LamGrids = None,
    weights: Column | None = None,
    offset: Column | None = None,
    mask: PerName[CurvesLike | None] = None,
    interactions: Sequence[tuple[str, str]] = (),
) -> GLMFit:
    """Regress on scalars and curves, by minimising deviance + lam b'Rb for each curve.

    The linear predictor is an intercept, plus each scalar times its coefficient, plus the integral
    of each curve times its coefficient curve. `t`, `basis`, `penalty`, `lam`, `lam_grid` and `mask`
    take one value for every curve, or a mapping by name.

    Args:
        x: Predictors by name: (n,) numbers, (n,) text or pandas categories, and curves as (n, p),
            lists of arrays or `Curves`. A bare array is called "x".
        y: The response, (n,). Of two classes, the later in sorted order is the success.
        t: The curves' times. The default is equal steps on [0, 1].
        family: "gaussian", "binomial" or "poisson"; or "quasibinomial" or "quasipoisson", which
            estimate the dispersion.
        link: For "binomial": "logit", the default, "probit" or "cloglog".
        basis: A basis for the coefficient curve, or a number of B-splines; the default has up to
            30, or up to 240 for curves with more detail. From a list, cross-validation chooses.
        penalty: A derivative's order, a `Penalty`, a tuple of them to add, or a matrix.
        lam: A number, or the criterion: "reml", "gcv", exact leave-one-out "loo", or its one-step
            approximation "alo".
        lam_grid: The only values that the criterion may choose.
        weights: Each row's weight, (n,). For binomial shares, the numbers of trials. A row of
            weight 0 is left out, and may lack its response or a scalar.
        offset: A known part of the linear predictor, (n,).
        mask: True where a curve is observed.
        interactions: Pairs of names, whose products become terms called "a:b". A curve may be
            paired with a number or a category of two levels.

    Reference: Ratcliffe (2000), Functional Data Analysis with Applications in Biostatistics,
    chapters 2 and 3.

    >>> import jfda
    >>> growth = jfda.datasets.growth()
    >>> fit = jfda.glm({"early": growth.y[:, :12]}, growth.y[:, -1], growth.t[:12])
    >>> fit.coefficients["early"].domain
    (1.0, 8.5)
    """
    predictors, chosen = named(x, t), read_family(family, link)
    y, weights, offset = in_order_of(predictors, y=y, weights=weights, offset=offset)
    predictors, y, weights, offset = _unpadded(predictors, y, weights, offset)
    predictors, y, offset, missing = without_missing(predictors, y, weights, offset)
    response, classes = read_response(y, chosen)
    dtype = common_dtype(response, *predictors.values())
    rows = read_rows(response, weights, offset, chosen, dtype)

    def fit(basis: Any) -> GLMFit:
        terms, blocks = read_terms(
            predictors,
            len(response),
            dtype,
            t,
            basis,
            penalty,
            mask,
            adapt=True,
            interactions=interactions,
        )
        return fit_terms(terms, blocks, rows, chosen, classes, lam, lam_grid)

    result = with_best_basis(fit, basis)._replace(_missing=missing)
    result._announce()
    return result


def _unpadded(x: dict[str, Any], y: Any, weights: Any, offset: Any) -> tuple[Any, ...]:
    """Where `shard` has added rows to some arrays, add them to all, and give them no weight."""
    padded = [value for value in (*x.values(), y, weights, offset) if isinstance(value, Padded)]
    if not padded:
        return x, y, weights, offset
    valid, n = padded[0].valid, padded[0].n

    def filled(value: Any) -> Any:
        if isinstance(value, Padded) and value.n == n:
            return value.values
        if np.shape(value)[:1] not in ((), (n,)):
            raise ValueError(f"every array needs {n} rows, but one has shape {np.shape(value)}")
        rows = np.minimum(np.arange(len(valid)), n - 1)
        return getattr(value, "iloc", np.asarray(value))[rows] if np.ndim(value) else value

    weights = valid if weights is None else valid * filled(weights)
    return {name: filled(value) for name, value in x.items()}, filled(y), weights, filled(offset)


def fit_terms(
    terms: tuple[Term, ...],
    blocks: list[Array],
    rows: GLMRows,
    family: Family,
    classes: Any,
    lam: Any,
    lam_grid: Any,
) -> GLMFit:
    """Fit predictors that are already columns. Only an unidentified model raises."""
    smoothness, choices = read_smoothness(terms, lam, lam_grid, rows.y.dtype)
    found, (lams, tried, scores), aliased = estimate(blocks, rows, family, smoothness)
    require_identified(terms, aliased, found.problem.weights)
    chosen, path = report(terms, choices, lams, tried, scores)
    return GLMFit(
        status=found.status,
        lam=chosen,
        path=path,
        _terms=terms,
        _estimate=found,
        _method=smoothness.method,
        classes=classes,
        _fixed=fixed_names(choices),
        _has_offset=rows.offset is not None,
    )
