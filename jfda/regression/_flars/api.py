"""Selection among scalars and curves by functional least angle regression."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.results.entry import estimator
from jfda._core.results.status import announce, holds, warn
from jfda._core.runtime.precision import fetched, is_traced
from jfda._types import BasisLike, Number, PerName, Predictors, Times
from jfda.regression._flars.representations import Representation
from jfda.regression._flars.result import FLARSFit
from jfda.regression._flars.setup import read_problem
from jfda.regression._flars.smoothers import NORMALIZATIONS, Normalization, read_lams
from jfda.regression._flars.solve import select
from jfda.regression._terms.labels import in_order_of
from jfda.regression._terms.predictors import named

#: The rules mostly stop far earlier, and the fit warns if one keeps them all.
DEFAULT_STEPS = 20
DEFAULT_FOLDS = 5


@estimator
def flars(
    x: Predictors,
    y: ArrayLike,
    t: PerName[Times] | None = None,
    *,
    representation: Representation = "basis",
    normalization: Normalization = "norm",
    drop_threshold: Number | None = None,
    max_steps: int | None = None,
    stop: Literal["cd", "last_cd", "cp", "cv"] = "cd",
    folds: int | ArrayLike | None = None,
    groups: ArrayLike | None = None,
    basis: PerName[BasisLike] | None = None,
    lam: Literal["gcv"] | Number = "gcv",
    ridge: Number = 1.0,
    mask: PerName[ArrayLike] | None = None,
) -> FLARSFit:
    """Choose a linear model's predictors among many scalars and curves, admitting one at a step.

    There may be more candidates than rows. Constant ones and copies are passed over. `t`, `basis`
    and `mask` take one value for every curve, or a mapping by name.

    Args:
        x: Candidates by name: (n,) numbers or categories, and curves as (n, p), lists of arrays or
            `Curves`.
        y: The response, (n,).
        t: The curves' times. The default is equal steps on [0, 1].
        representation: A coefficient curve is a sum of "basis" functions, or its values at Gauss
            "quadrature" nodes or on the curve's own "grid".
        normalization: What divides a candidate's squared correlation, so that curves and scalars
            compete fairly: its smoother's Frobenius "norm", its "trace", or 1 for "identity".
        drop_threshold: Remove a predictor for good once its contribution has fallen from its peak,
            and has less than this share of the response's variance.
        max_steps: The path's length. The default is at most 20.
        stop: "cd" keeps the steps up to the last whose correlation times distance is a tenth of
            the largest, times the root of the number of candidates that it adds. "last_cd" leaves
            out that factor. "cp" minimises Mallows' Cp, and "cv" the cross-validated error.
        folds: For "cv": their number, 5 by default, or each row's fold.
        groups: For "cv": each row's subject. A subject's rows are held out together.
        basis: A basis, or a number of B-splines or quadrature nodes. The default is up to 18,
            or up to 240 B-splines for curves with more detail.
        lam: "gcv", or a number without units that multiplies the penalty.
        ridge: The penalty is the integral of beta''^2 + ridge beta^2, with time mapped to [0, 1].
        mask: True where a curve is observed.

    Reference: Cheng, Shi and Eyre, Nonlinear mixed-effects scalar-on-function models and variable
    selection, section 2.

    >>> import jfda
    >>> z = np.random.default_rng(0).normal(size=(5, 60))
    >>> jfda.flars(dict(zip("abcd", z)), 3 * z[2] - 2 * z[0] + 0.1 * z[4]).selected
    ['c', 'a']
    """
    checks.option(normalization, "normalization", NORMALIZATIONS)
    checks.option(stop, "stop", ("cd", "last_cd", "cp", "cv"))
    if stop != "cv" and not (folds is None and groups is None):
        raise ValueError(f'folds and groups are for stop="cv", but stop is {stop!r}')
    n = int(np.prod(np.shape(y)))
    groups, folds = in_order_of(named(x, t), groups=groups, folds=folds)
    candidates, stacks, mean, y = read_problem(x, y, t, mask, representation, basis, ridge)
    drop = None
    if drop_threshold is not None:
        drop = checks.positive(drop_threshold, "drop_threshold").astype(y.dtype)
        if holds(drop >= 1):
            raise ValueError(f"drop_threshold is a share, such as 0.05; got {drop_threshold}")
    count = len(candidates.names)
    longest = min(count, n - 2)
    asked = DEFAULT_STEPS if max_steps is None else checks.integer(max_steps, "max_steps", 1)
    train: Any = None
    if stop == "cv":
        train = np.pad(_training_rows(folds, groups, n), ((0, 0), (0, len(y) - n))).astype(y.dtype)
    status, step, record, thetas = select(
        stacks,
        y,
        train,
        read_lams(lam, y.dtype),
        drop,
        normalization=NORMALIZATIONS.index(normalization),
        steps=min(asked, longest),
        stop=stop,
        count=count,
    )
    announce(status)
    if (
        max_steps is None
        and asked < longest
        and not is_traced(step)
        and int(fetched(step)) == asked
    ):
        warn(f"the stopping rule kept all {asked} steps, so it may want more. Raise max_steps")
    return FLARSFit(
        status=status,
        step=step,
        path=record,
        _candidates=candidates,
        _thetas=thetas,
        _mean=mean,
        _stop=stop.removeprefix("last_"),
    )


def _training_rows(folds: Any, groups: Any, n: int) -> Any:
    """For each fold, the rows that it trains on. Subjects are dealt out in sorted order."""

    def numbered(labels: Any, name: str) -> np.ndarray:
        if is_traced(labels):
            raise TypeError(f"{name} sets the folds, so it cannot be traced. Close over it")
        labels = checks.labels(labels, name)
        if labels.shape != (n,):
            raise ValueError(f"{name} has shape {labels.shape}, but y has {n} rows")
        return np.unique(labels, return_inverse=True)[1]

    subjects = np.arange(n) if groups is None else numbered(groups, "groups")
    if np.ndim(folds):
        fold = numbered(folds, "folds")
        if len(set(zip(subjects, fold, strict=True))) > subjects.max() + 1:
            raise ValueError("folds splits a subject of groups. Give its rows one fold")
    else:
        fold = subjects % (DEFAULT_FOLDS if folds is None else checks.integer(folds, "folds", 2))
    train = fold != np.arange(fold.max() + 1)[:, None]
    if (fewest := train.sum(axis=1).min()) < 3:
        raise ValueError(f"a fold leaves {fewest} rows to fit on. Use more folds or more subjects")
    return train
