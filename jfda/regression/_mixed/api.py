"""Scalar and functional fixed effects, with a Gaussian process for each subject."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.families import read_family
from jfda._core.inputs.groups import read_groups
from jfda._core.results.entry import estimator
from jfda._core.results.status import announce, holds, warn
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.padding import in_host_memory
from jfda._core.runtime.precision import is_traced, to_dtype
from jfda._core.runtime.pytree import Frozen
from jfda._types import BasisLike, Number, PenaltyLike, PerName, Predictors, Times
from jfda.kernels._covariances import Kernel, Linear, SquaredExponential
from jfda.regression._engine.families import read_response
from jfda.regression._engine.rows import read_rows, require_identified
from jfda.regression._engine.smoothness import fixed_names, read_smoothness, report
from jfda.regression._mixed.inputs import Inputs, input_names, read_inputs
from jfda.regression._mixed.result import MixedModelFit
from jfda.regression._mixed.solve import estimate
from jfda.regression._terms.labels import in_order_of
from jfda.regression._terms.predictors import common_dtype, named, read_terms

#: Fewer equal responses than this may be chance, if they are rounded.
_COPIES = 5


@estimator
def mixed_model(
    x: Predictors,
    y: ArrayLike,
    t: PerName[Times] | None = None,
    *,
    groups: ArrayLike,
    inputs: Inputs,
    kernel: Kernel | None = None,
    method: Literal["reml", "ml"] = "reml",
    basis: PerName[BasisLike] | None = None,
    penalty: PerName[PenaltyLike] = 2,
    lam: PerName[Number | Literal["reml", "ml"]] | None = None,
    mask: PerName[ArrayLike] | None = None,
) -> MixedModelFit:
    """Regress repeated visits on scalars and curves: y = fixed part + g(inputs) + noise.

    The fixed part is that of `glm`. Each subject has its own g, drawn from one Gaussian process.
    The kernel's hyperparameters, the noise and the lambdas maximise the likelihood together.

    Args:
        x: Predictors by name, as for `glm`, with a row for each visit. {} fits only an intercept.
        y: The response, (n,).
        t: The curves' times. The default is equal steps on [0, 1].
        groups: Each visit's subject, (n,) numbers or text, in any order. It cannot be traced.
        inputs: What g depends on, such as the visit's time: (n,), (n, h), or columns by name.
        kernel: One of `jfda.kernels`, or a sum or product of them. The default is
            `SquaredExponential()`.
        method: "reml" or "ml".
        basis: As for `glm`, but not a list.
        penalty: As for `glm`.
        lam: A number for every curve, or numbers by name. `method` chooses the others.
        mask: True where a curve is observed.

    Reference: Cheng, Shi and Eyre, Nonlinear mixed-effects scalar-on-function models and variable
    selection, section 3.

    >>> import jfda
    >>> data = jfda.datasets.simulate_longitudinal()
    >>> x = {name: data.x[name] for name in data.relevant}
    >>> fit = jfda.mixed_model(x, data.y, data.t, groups=data.groups, inputs=data.inputs)
    >>> len(fit.subjects)
    60
    """
    checks.option(method, "method", ("reml", "ml"))
    kernel = SquaredExponential() if kernel is None else kernel
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be one such as jfda.kernels.Matern(1.5), got {kernel!r}")
    predictors, family = named(x, t), read_family("gaussian", None)
    y, groups, inputs = in_order_of(predictors, y=y, groups=groups, inputs=inputs)
    response = read_response(y, family)[0]
    n, dtype = len(response), common_dtype(response, *predictors.values())
    if holds(_is_constant(response)):
        raise ValueError("y is the same in every row, so there is no variance to divide up")
    subjects, codes = read_groups(groups, n)
    if len(subjects) == n and not isinstance(kernel, Linear):
        raise ValueError(
            "no subject has a second visit, so its effect cannot be told from noise. "
            "Check groups, or use glm"
        )
    names = input_names(inputs)
    points = read_inputs(inputs, n, names)
    kernel._require_inputs(points.shape[1])
    _warn_of_copies(in_host_memory(response), codes, points)
    origin: Any = np.zeros(points.shape[1]) if is_traced(points) else points.mean(axis=0)

    terms, blocks = read_terms(predictors, n, dtype, t, basis, penalty, mask, adapt=True)
    lam = method if lam is None else lam
    smoothness, choices = read_smoothness(terms, lam, None, dtype, (method,))
    found, random, lams, aliased = estimate(
        blocks,
        [term.scale for term in terms],
        read_rows(response, None, None, family, dtype),
        smoothness,
        to_dtype(kernel, dtype),
        codes,
        (points - origin).astype(dtype),
        origin.astype(dtype),
        method,
    )
    require_identified(terms, aliased, found.problem.weights)
    announce(found.status, UNIDENTIFIED="the fixed effects fit every row. Drop some predictors")
    chosen, path = report(terms, choices, *lams)
    return MixedModelFit(
        status=found.status,
        lam=chosen,
        path=path,
        _terms=terms,
        _estimate=found,
        _method=method,
        _fixed=fixed_names(choices),
        subjects=subjects,
        _random=random,
        _codes=Frozen(codes),
        _origin=Frozen(origin),
        _input_names=names,
    )


@anywhere
def _is_constant(y: Any) -> Any:
    return y.min() == y.max()


def _warn_of_copies(y: Any, codes: np.ndarray, points: Any) -> None:
    """Responses that are repeated exactly make the noise seem to be zero."""
    if not isinstance(y, np.ndarray) or is_traced(points):
        return
    order = np.lexsort((*points.T, codes))
    same_subject, same_y = np.diff(codes[order]) == 0, y[order][1:] == y[order][:-1]
    same_visit = same_subject & ~np.diff(points[order], axis=0).any(axis=1)
    if same_subject.sum() >= _COPIES and same_y[same_subject].all():
        warn("y never changes within a subject. Use glm, with one row for each subject")
    elif same_visit.sum() >= _COPIES and same_y[same_visit].all():
        warn(
            f"{same_visit.sum():,} rows repeat another's subject, inputs and y, so the noise seems "
            "smaller than it is. Drop rows that were stored twice"
        )
