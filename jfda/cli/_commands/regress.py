"""`jfda regress`: read the model from the flags, and fit it with the curves as the response."""

import argparse
import functools
from typing import Any

import numpy as np

import jfda
from jfda._core.results.summary import count
from jfda.cli import _input
from jfda.cli._columns import (
    Category,
    Columns,
    Named,
    find,
    on_offer,
    quoted,
    subjects,
    warn_of_repeats,
)
from jfda.cli._commands import effects, scalar_response
from jfda.cli._commands.scalar_response import CURVE
from jfda.cli._options import UsageError, given
from jfda.cli._terminal import stage
from jfda.cli._write import Outcome, OutputTable, as_text, curves_table


def needs(options: argparse.Namespace) -> list[str]:
    roles = list(given(options, "response", "groups").values())
    if twice := [name for name in _predictors(options) if find(name, roles)]:
        raise UsageError(f"{twice[0]!r} cannot be a predictor as well as --response or --groups")
    if taken := {"intercept", options.response and CURVE} & set(_predictors(options)):
        raise UsageError(f"{taken.pop()!r} is the name of another term, so rename that column")
    return [*roles, *_predictors(options)]


def _pairs(options: argparse.Namespace) -> list[tuple[str, str]]:
    pairs = [tuple(text.split(":")) for text in options.interactions or ()]
    if any(len(pair) != 2 or not all(pair) for pair in pairs):
        raise UsageError("--interactions needs pairs of names, such as dose:sex")
    return pairs


def _baselines(options: argparse.Namespace) -> dict[str, str]:
    pairs = [text.partition("=")[::2] for text in options.baseline or ()]
    if not all(map(all, pairs)):
        raise UsageError("--baseline needs a column and its level, such as arm=placebo")
    return dict(pairs)


def _category(name: str, values: np.ndarray, baseline: str | None) -> Category:
    levels = list(map(as_text, np.unique(values)))
    if (first := levels[0] if baseline is None else find(baseline, levels)) is None:
        raise ValueError(f"{name!r} has no {baseline!r}, only the {quoted(levels, 'level')}")
    return Category(np.array(list(map(as_text, values))), list(dict.fromkeys([first, *levels])))


def _predictors(options: argparse.Namespace) -> list[str]:
    """A column that any of these flags names is a predictor."""
    listed = given(options, "covariates", "categorical", "random_slopes").values()
    curve = CURVE if options.response else None
    crossed = [name for pair in _pairs(options) for name in pair if name != curve]
    return list(
        dict.fromkeys(name for names in (*listed, _baselines(options), crossed) for name in names)
    )


def run(data: Named, columns: Columns, options: argparse.Namespace) -> Outcome:
    x: dict[str, Any] = {name: columns[name] for name in _predictors(options)}
    for name, baseline in (dict.fromkeys(options.categorical or ()) | _baselines(options)).items():
        x[name] = _category(name, x[name], baseline)
    settings = given(options, "basis", "penalty", "lam", "link", "random_slopes")
    if options.interactions:
        settings["interactions"] = _pairs(options)
    if options.groups:
        settings["groups"] = subjects(columns, options.groups)
    else:
        warn_of_repeats(data, options.id or (), x)
    if options.response:
        return scalar_response.run(data, x, columns, settings, options)
    if not x:
        raise ValueError(
            "name the column to predict with --response, or the predictors of the curves with "
            f"--covariates. {on_offer(data)}"
        )
    return _of_curves(data, x, settings, options)


def _of_curves(
    data: Named, x: Columns, settings: dict[str, Any], options: argparse.Namespace
) -> Outcome:
    estimate: Any = jfda.multilevel_regression if options.groups else jfda.function_on_scalar
    fit = estimate(x, data.y, data.t, **settings)
    stage("finding bands and tests")
    t, draws = _input.output_times(data.t, options.grid), given(options, "n_permutations", "seed")
    test = fit.test if options.groups else functools.partial(fit.permutation_test, **draws)
    tests = {name: test(name) for name in fit.coefficients}
    found = effects.of(fit, t, options.level)
    tables = effects.tables(found, tests)
    tables["predictions.csv"] = curves_table(_input.labels(data), t, fit.fitted(t))
    lines = [f"Regression of {count(len(data.y), 'curve')} on {', '.join(fit.coefficients)}"]
    if options.groups:
        lines.append(
            f"  {count(len(fit.subjects), 'subject')}, each with a random curve for: "
            f"{', '.join(fit.random_effects)}"
        )
        tables["random_effects.csv"] = _random_effects(fit, t, options.groups)
    else:
        lines.append(f"  p is from {options.n_permutations or 999:,} resamplings of the residuals")
    return Outcome(
        lines=[*lines, *effects.summary(found, tests, options)],
        fit=fit,
        tables=tables,
        draw=lambda canvas: effects.draw(found, options.level, canvas),
    )


def _random_effects(fit: Any, t: np.ndarray, groups: str) -> OutputTable:
    rows = [
        (subject, name, level, values)
        for name, curves in fit.random_effects.items()
        for subject, own in zip(fit.subjects, np.asarray(curves(t)), strict=True)
        for level, values in zip(effects.levels(fit, name)[1:], np.atleast_2d(own), strict=True)
    ]
    *labels, values = zip(*rows, strict=True)
    return curves_table(list(zip((groups, "term", "level"), labels, strict=True)), t, values)
