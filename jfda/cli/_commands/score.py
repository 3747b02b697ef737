"""`jfda score`: a saved FPCA or regression, applied to new curves."""

import argparse
from typing import Any

import numpy as np

import jfda
from jfda._core.results.status import warn
from jfda._core.results.summary import count, table
from jfda._core.runtime.pytree import thaw
from jfda.cli import _input
from jfda.cli._columns import Columns, Named, numbers
from jfda.cli._commands.fpca import scores_table
from jfda.cli._options import is_array
from jfda.cli._wording import printable
from jfda.cli._write import Outcome, as_text, numbers_table
from jfda.regression._terms.functional import Functional

_SHOWN = 10


def needs(options: argparse.Namespace) -> list[str]:
    fit = saved(options)
    return [] if isinstance(fit, jfda.FPCAFit) else _inputs(fit, curves=False)


def run(data: Named, columns: Columns, options: argparse.Namespace) -> Outcome:
    fit, labels = saved(options), _input.labels(data)
    t = times(fit, data.t, options)
    if isinstance(fit, jfda.FPCAFit):
        name, found = "scores.csv", scores_table(labels, fit.transform(data.y, t))
    else:
        x = {name: _as_trained(fit, name, columns) for name in columns}
        x[_inputs(fit, curves=True)[0]] = data.y
        title = f"probability of {as_text(fit.classes[1])}" if fit.classes else "predicted"
        name, found = "predictions.csv", numbers_table(labels, **{title: fit.predict(x, t=t)})
    rows = zip(map(printable, data.names[:_SHOWN]), *found.values[:_SHOWN].T, strict=True)
    lines = table(["id", *found.header], rows)
    if len(data.y) > _SHOWN:
        lines.append(f"and {count(len(data.y) - _SHOWN, 'more curve')}")
    return Outcome(lines=lines, fit=fit, tables={name: found})


def saved(options: argparse.Namespace) -> Any:
    fit: Any = jfda.load(options.fit)
    if isinstance(fit, jfda.FPCAFit):
        several = isinstance(fit.mean, tuple)
    elif type(fit) in (jfda.GLMFit, jfda.MixedModelFit):
        several = len(_inputs(fit, curves=True)) != 1 or fit._has_offset
    else:
        raise ValueError(
            f"{options.fit} holds a {type(fit).__name__}, which gives no scores here. Use --save "
            "in 'jfda fpca' without --groups, or in 'jfda regress --response'"
        )
    if several:
        raise ValueError(f"{options.fit} is not a fit of one variable's curves. Use it in Python")
    return fit


def _inputs(fit: Any, curves: bool) -> list[str]:
    """The names of a regression's curves, or of its other predictors, without their products."""
    names = [term.name for term in fit._terms]
    products = {f"{a}:{b}" for a in names for b in names}
    terms = (term for term in fit._terms if term.name not in products)
    return [term.name for term in terms if isinstance(term, Functional) == curves]


def _as_trained(fit: Any, name: str, columns: Columns) -> np.ndarray:
    if name not in fit.levels:
        return numbers(columns, name, "the fit")
    named = isinstance(fit.levels[name][0], str)
    return np.array(list(map(as_text, columns[name]))) if named else columns[name]


def times(fit: Any, t: np.ndarray, options: argparse.Namespace) -> np.ndarray:
    """An array has no times of its own, so without --domain it has those of the fit."""
    parts = fit._models if isinstance(fit, jfda.FPCAFit) else fit._terms
    frozen = next(part.t for part in parts if hasattr(part, "t"))
    trained = np.zeros(0) if frozen is None else np.asarray(thaw(frozen))
    percent = len(trained) > 1 and np.allclose(trained, np.linspace(0, 100, len(trained)))
    if options.normalize_time and not percent:
        raise ValueError("the fit's times are not percent, so leave out --normalize-time")
    if options.domain or options.normalize_time or not is_array(options):
        if percent and (np.nanmax(t, axis=-1) != 100).any():
            warn("the fit's times run from 0 to 100. If they are percent, add --normalize-time")
        return t
    if len(trained) != len(t):
        raise ValueError(
            f"{options.file} has {count(len(t), 'time')}, which are not those of the fit. Give "
            "the first and the last with --domain"
        )
    return trained
