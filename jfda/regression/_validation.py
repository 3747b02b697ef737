"""Cross-validation of any regression with one response for each row."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.dataset import Dataset
from jfda._core.inputs.families import Family
from jfda._core.inputs.groups import read_groups
from jfda._core.inputs.labels import is_by_row, taken
from jfda._core.results.entry import estimator
from jfda._core.results.fit import Fit
from jfda._core.results.summary import count, figure
from jfda._core.runtime.compile import kernel, on_device
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.padding import by_row, in_host_memory
from jfda._core.runtime.precision import namespace
from jfda._types import Column, PerName, Predictors, Times
from jfda.regression._engine.families import read_response
from jfda.regression._engine.rows import without_missing
from jfda.regression._flars.result import FLARSFit
from jfda.regression._glm.result import GLMFit
from jfda.regression._terms.labels import in_order_of
from jfda.regression._terms.predictors import in_one_order, named
from jfda.regression._terms.steps import Room, with_room

#: The options that have a value for each row.
_BY_ROW = "weights", "offset", "inputs"


class CrossValidation(Fit):
    """Predictions for rows that their fits did not see.

    Attributes:
        predictions: (n,), each row's mean response, from the fit without its fold.
        score: The mean deviance of those, which for a Gaussian response is the mean squared error,
            and for two classes twice the log loss. It is weighted, if the rows are.
        folds: (n,), each row's fold, counted from 0.
        status: The first `Status` among the folds that is not OK, if any.
    """

    predictions: Float[Array, " n"]
    score: Array
    folds: Int[Array, " n"]

    def _lines(self) -> list[str]:
        rows, folds = count(len(self.folds), "row"), int(np.max(self.folds)) + 1
        return [f"{rows} in {folds} folds, mean deviance {figure(self.score)}"]


@estimator
def cross_validate(
    fit_function: Callable[..., GLMFit | FLARSFit],
    x: Predictors,
    y: Column,
    t: PerName[Times | None] = None,
    *,
    folds: int | ArrayLike = 5,
    groups: ArrayLike | None = None,
    **options: Any,
) -> CrossValidation:
    """Fit without each fold in turn, and predict its rows.

    Each fold is a plain call of `fit_function`, so lambdas, bases and selected predictors are all
    chosen without its rows. A mixed model predicts new subjects, and so by its fixed part.

    Args:
        fit_function: `glm`, `repeated_stimulus_glm`, `flars` or `mixed_model`, or a function with
            their arguments that returns one of their fits.
        x: The predictors, as that function takes them.
        y: The response, (n,).
        t: The curves' times.
        folds: Their number, or each row's fold. Rows, or subjects in sorted order, are dealt out to
            the folds in turn.
        groups: Each row's subject. A subject's rows are held out together.
        **options: For `fit_function`. Those with a value for each row are split with the rows.

    >>> import jfda
    >>> growth = jfda.datasets.growth()
    >>> found = jfda.cross_validate(jfda.glm, growth.y[:, :12], growth.y[:, -1], growth.t[:12])
    >>> found.predictions.shape
    (93,)
    """
    if not callable(fit_function):
        raise TypeError(
            f"fit_function must be one such as jfda.glm, got {type(fit_function).__name__}"
        )
    x = named(x, t)
    each = {name: options.pop(name) for name in _BY_ROW if options.get(name) is not None}
    y, groups, folds, *values = in_order_of(x, y=y, groups=groups, folds=folds, **each)
    each, n = dict(zip(each, values, strict=True)), len(y)
    x, t, mask = in_one_order(x, t, options.pop("mask", None))
    subjects = np.arange(n) if groups is None else read_groups(groups, n)[1]
    fold = _read_folds(folds, subjects)
    if groups is not None and ("inputs" in each or _takes_groups(fit_function, options)):
        each["groups"] = groups
    x, y, offset, _ = without_missing(x, y, each.get("weights"), each.get("offset"))

    def split(rows: np.ndarray) -> tuple[Any, Any, dict[str, Any]]:
        masked = {} if mask is None else {"mask": _of_curves(mask, rows, n)}
        return _rows(x, "x", rows, n), _of_curves(t, rows, n), masked

    etas, statuses, held = [], [], [np.flatnonzero(fold == k) for k in range(fold.max() + 1)]
    with with_room(_room(fold, subjects)):
        for k, rows in enumerate(held):
            train = np.flatnonzero(fold != k)
            (seen, times, masked), own = split(train), _rows(each, "", train, n)
            fit = fit_function(seen, taken(y, train), times, **masked, **own, **options)
            eta = _linear_predictor(fit, *split(rows), _rows(offset, "offset", rows, n))
            etas.append(eta if x else namespace(eta).broadcast_to(eta, rows.shape))
            statuses.append(fit.status)
    family = fit._family if isinstance(fit, GLMFit) else Family("gaussian", "identity")
    eta, status = _joined(etas, np.argsort(np.concatenate(held)), statuses)
    predictions, score = _scored(eta, read_response(y, family)[0], each.get("weights"), family)
    found: Any = {"status": status, "predictions": predictions, "score": score, "folds": fold}
    return on_device(CrossValidation(**found))


def _read_folds(folds: Any, subjects: np.ndarray) -> np.ndarray:
    if np.ndim(folds) == 0:
        number = checks.integer(folds, "folds", 2)
        if number > subjects.max() + 1:
            raise ValueError(
                f"folds is {number}, but there are only {subjects.max() + 1} rows or subjects"
            )
        return (subjects % number).astype(np.int32)
    labels = checks.labels(folds, "folds")
    if labels.shape != subjects.shape:
        raise ValueError(f"folds has shape {labels.shape}, but y has {len(subjects)} rows")
    fold = np.unique(labels, return_inverse=True)[1].astype(np.int32)
    if not fold.any():
        raise ValueError("folds names only one fold, which leaves no rows to fit on")
    if len(np.unique(subjects * (fold.max() + 1) + fold)) > subjects.max() + 1:
        raise ValueError("folds splits a subject of groups. Give its rows one fold")
    return fold


def _takes_groups(fit_function: Callable[..., Any], options: dict[str, Any]) -> bool:
    """`flars` has them only for its own cross-validation."""
    parameters = inspect.signature(fit_function).parameters
    if "stop" in parameters and options.get("stop", parameters["stop"].default) != "cv":
        return False
    return "groups" in parameters


def _room(fold: np.ndarray, subjects: np.ndarray) -> Room:
    visits = np.bincount(subjects)
    fewest = np.bincount(fold[np.unique(subjects, return_index=True)[1]]).min()
    rows = len(fold) - np.bincount(fold).min()
    return Room(rows=int(rows), subjects=int(len(visits) - fewest), visits=int(visits.max()))


def _rows(value: Any, label: str, rows: np.ndarray, n: int) -> Any:
    """Some rows of an argument, or of each that it names. A single number stays as it is."""
    if isinstance(value, Mapping):
        return {k: _rows(v, f"{label}[{k!r}]" if label else k, rows, n) for k, v in value.items()}
    if isinstance(value, Dataset):
        return taken(value, _rows(np.arange(len(value.y)), label, rows, n))
    if not isinstance(value, list | tuple) and not getattr(value, "shape", ()):
        return value
    if len(value) != n:
        raise ValueError(f"{label} has {len(value)} rows, but y has {n}")
    return taken(in_host_memory(value), rows)


def _of_curves(option: Any, rows: np.ndarray, n: int) -> Any:
    """Times or a mask, for some rows."""
    if isinstance(option, Mapping):
        return {name: _of_curves(value, rows, n) for name, value in option.items()}
    return _rows(option, "t or mask", rows, n) if is_by_row(option) else option


def _linear_predictor(fit: Any, x: Any, t: Any, masked: dict[str, Any], offset: Any) -> Array:
    if isinstance(fit, GLMFit):
        return fit._eta(x, t, offset, masked.get("mask"))
    if isinstance(fit, FLARSFit):
        return fit.predict(x, t=t, **masked)
    raise TypeError(
        "cross_validate is for glm, repeated_stimulus_glm, flars and mixed_model, but "
        f"fit_function returned {type(fit).__name__}"
    )


@anywhere
def _joined(etas: list[Array], order: Any, statuses: list[Array]) -> tuple[Array, Array]:
    xp = namespace(etas, statuses)
    each = xp.stack(statuses)
    return xp.concatenate(etas)[order], each[xp.argmax(each != 0)]


def _scored(eta: Array, y: Any, weights: Any, family: Family) -> tuple[Array, Array]:
    means, deviances = by_row(_means_and_deviances, (eta, y.astype(eta.dtype)), family)
    return means, _average(
        deviances, 1.0 if weights is None else checks.numeric(weights, "weights")
    )


@kernel(brief=True)
def _means_and_deviances(rows: tuple[Array, Array], family: Family) -> tuple[Array, Array]:
    """From eta, since a probability that has rounded to 1 would have an infinite deviance."""
    return family.mean(rows[0]), family.deviance(rows[1], rows[0])


@anywhere
def _average(values: Array, weights: Any) -> Array:
    xp = namespace(values, weights)
    weights = xp.broadcast_to(xp.asarray(weights, values.dtype), values.shape)
    return xp.sum(weights * values) / xp.sum(weights)
