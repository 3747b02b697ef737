"""`jfda regress --response`: a column predicted from the curves and from covariates."""

import argparse
import warnings
from typing import Any

import numpy as np

import jfda
from jfda._core.results.status import warn
from jfda._core.results.summary import count, figure
from jfda.cli import _input
from jfda.cli._columns import Columns, Named, is_text, numbers
from jfda.cli._commands import effects
from jfda.cli._terminal import stage
from jfda.cli._write import Outcome, as_text, numbers_table
from jfda.plot import _canvas
from jfda.regression._inference.classification import roc

#: The name of the curves among the predictors.
CURVE = "curve"
_FOLDS = 5


def run(
    data: Named,
    x: Columns,
    columns: Columns,
    settings: dict[str, Any],
    options: argparse.Namespace,
) -> Outcome:
    y, family = _response(columns, options)
    estimate: Any = jfda.mixed_model if options.groups else jfda.glm
    if options.groups:
        _require_mixed(y, family, settings["groups"], options.response)
        settings = settings | {"kernel": jfda.kernels.Constant(), "inputs": np.arange(len(y))}
    else:
        settings = settings | {"family": family}
    arguments = {CURVE: data.y, **x}, y, data.t
    fit = estimate(*arguments, **settings)
    stage("finding bands and tests")
    tests = {name: fit.test(name) for name in fit.coefficients}
    found = effects.of(fit, _input.output_times(data.t, options.grid), options.level)
    lines = [
        *_describe(fit, family, options.response),
        *effects.summary(found, tests, options),
    ]
    each = {"observed": y == fit.classes[1] if fit.classes else y, "fitted": np.asarray(fit.fitted)}
    tables = effects.tables(found, tests)
    if held := _held_out(estimate, arguments, settings, options.folds):
        each["held_out"] = np.asarray(held.predictions)
        figures = _accuracy(each["observed"], held, family, bool(fit.classes))
        unit = "subjects, whose own intercepts are unknown" if options.groups else "curves"
        lines += ["", f"On held-out {unit}, in {int(np.max(held.folds)) + 1} folds:"]
        lines += [f"  {name} {figure(value)}" for name, value in figures.items()]
        tables["accuracy.csv"] = numbers_table([("measure", figures)], held_out=[*figures.values()])
    tables["predictions.csv"] = numbers_table(_input.labels(data), **each)

    def draw(canvas: Any) -> None:
        ax = effects.draw(found, options.level, canvas, spare=1)[-1]
        _draw_predictions(ax, fit, each)
        ax.set_title(_canvas.literal(options.response))

    return Outcome(lines=lines, fit=fit, tables=tables, draw=draw)


def _response(columns: Columns, options: argparse.Namespace) -> tuple[np.ndarray, str]:
    y = columns[options.response]
    values = np.unique(y).tolist()
    if len(values) == 1:
        raise ValueError(f"{options.response!r} is the same for every curve that is left")
    binary = len(values) == 2 and (is_text(y) or values == [0, 1])
    family = options.family or ("binomial" if binary else "gaussian")
    if binary and "binomial" in family:
        return y, family
    role = f"a {family} response" if options.family else "a response that is not two labels"
    return numbers(columns, options.response, role), family


def _require_mixed(y: np.ndarray, family: str, groups: np.ndarray, name: str) -> None:
    if len(set(zip(groups, y, strict=True))) == len(set(groups)):
        raise ValueError(
            f"{name!r} never changes within a subject. Give each subject one curve, such as the "
            "first or the mean, and leave out --groups"
        )
    if family != "gaussian":
        raise ValueError(
            f"--groups needs a Gaussian response, since there is no mixed model for a {family} "
            "one. Give each subject one curve, and leave out --groups"
        )


def _describe(fit: Any, family: str, name: str) -> list[str]:
    n, target = len(fit.fitted), f"{name} = {as_text(fit.classes[1])}" if fit.classes else name
    head = f"Regression of {target} on {', '.join(fit.coefficients)}, for {count(n, 'curve')}"
    model = f"{family} with {fit._family.link} link, {float(fit.df):.1f} degrees of freedom"
    if isinstance(fit, jfda.MixedModelFit):
        spreads = (figure(np.sqrt(x)) for x in (fit.kernel.variance, fit.noise_variance))
        found = "{}, with sd {} between them and {} within".format(
            count(len(fit.subjects), "subject"), *spreads
        )
    else:
        found = f"{float(fit.r_squared):.1%} of the deviance is explained in these curves"
    failed = ["  The fit failed, so its errors and tests cannot be trusted."] if fit.status else []
    return [head, f"  {model}", f"  {found}", *failed]


def _held_out(
    estimate: Any, arguments: tuple[Any, ...], settings: dict[str, Any], folds: int | None
) -> Any:
    """The cross-validation, or None. A fit is worth having even where that fails."""
    if folds == 0:
        return None
    stage("cross-validating")
    folds = folds or min(_FOLDS, len(set(settings.get("groups", range(len(arguments[1]))))))
    try:
        with warnings.catch_warnings(action="ignore"):  # the fit has given them, for its own rows
            held = jfda.cross_validate(estimate, *arguments, folds=folds, **settings)
    except ValueError as error:
        warn(f"there is no held-out accuracy: {error}")
        return None
    if held.status:
        warn("the fit without some fold failed, so the held-out accuracy may be poor")
    return held


def _accuracy(y: Any, held: Any, family: str, binary: bool) -> dict[str, float]:
    predicted: Any = np.asarray(held.predictions)
    if binary:
        area = roc(held.predictions, y.astype(predicted.dtype), np.ones_like(predicted)).auc
        return {
            "accuracy": np.mean((predicted > 0.5) == y),
            "accuracy of guessing the commoner class": max(y.mean(), 1 - y.mean()),
            "AUC": float(area),
        }
    error = np.mean((y - predicted) ** 2)
    figures = {"RMSE": np.sqrt(error), "R2": 1 - error / y.var()}
    return figures | ({} if family == "gaussian" else {"mean deviance": float(held.score)})


def _draw_predictions(ax: Any, fit: Any, each: dict[str, np.ndarray]) -> None:
    title = "Held-out" if "held_out" in each else "Fitted"
    observed, predicted = each["observed"], each.get("held_out", each["fitted"])
    if fit.classes:
        names = [_canvas.literal(as_text(name)) for name in fit.classes]
        _canvas.axes(ax, f"{title} probability of {names[1]}", "Count")
        ax.hist([predicted[~observed], predicted[observed]], np.linspace(0, 1, 11), label=names)
        _canvas.legend(ax, title="Observed", loc="best")
    else:
        _canvas.dots(_canvas.axes(ax, f"{title} prediction", "Observed"), predicted, observed)
        ax.axline([observed.mean()] * 2, slope=1, color=_canvas.GREY, linestyle=":", zorder=0)
