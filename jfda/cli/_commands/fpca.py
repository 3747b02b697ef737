"""`jfda fpca`, of independent curves or of subjects' repeated ones."""

import argparse
import functools
from typing import Any

import numpy as np

import jfda
from jfda._core.inputs.dataset import Dataset
from jfda.cli import _figure, _input
from jfda.cli._columns import Columns, subjects
from jfda.cli._options import given
from jfda.cli._write import Outcome, OutputTable, curves_table, numbers_table


def needs(options: argparse.Namespace) -> list[str]:
    return list(given(options, "groups", "visits").values())


def estimator(options: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    """The function's name and its keyword arguments."""
    settings = given(options, "n_components", "pve", "basis", "lam", "debias", "method")
    if options.penalty is not None:
        settings["penalty"] = jfda.Difference(options.penalty)
    if options.derivative:
        return "derivative_fpca", settings | {"derivative": options.derivative}
    return "fpca", settings | ({"center": False} if options.no_center else {})


def run(data: Dataset, columns: Columns, options: argparse.Namespace) -> Outcome:
    name, settings = estimator(options)
    t = _input.output_times(data.t, options.grid)
    if options.groups:
        settings |= {"groups": subjects(columns, options.groups)}
        fit = jfda.multilevel_fpca(data.y, data.t, visits=columns.get(options.visits), **settings)
        return _of_levels(fit, data, t, options)
    found = getattr(jfda, name)(data.y, data.t, **settings)
    tables = {"scores.csv": scores_table(_input.labels(data), found.scores)}
    if options.reconstruct:
        values = found.inverse_transform(found.scores)(t)
        tables["reconstructed.csv"] = curves_table(_input.labels(data), t, values)
    return Outcome(
        lines=repr(found).splitlines(),
        fit=found,
        tables=tables | component_tables(found, t),
        draw=functools.partial(draw, found),
    )


def _of_levels(fit: Any, data: Dataset, t: np.ndarray, options: argparse.Namespace) -> Outcome:
    tables, groups = {}, options.groups
    if options.reconstruct:
        tables["reconstructed.csv"] = curves_table(_input.labels(data), t, fit.fitted(t))
    for name, labels in ("between", [(groups, fit.subjects)]), ("within", _input.labels(data)):
        level = getattr(fit, name)
        tables[f"{name}_scores.csv"] = scores_table(labels, level.scores)
        tables |= component_tables(level, t, f"{name}_")
    if fit.visits:
        tables["visit_effects.csv"] = curves_table([("visit", fit.visits)], t, fit.visit_effects(t))
    drawing = functools.partial(_draw_levels, fit)
    return Outcome(lines=repr(fit).splitlines(), fit=fit, tables=tables, draw=drawing)


def _names(number: int) -> list[str]:
    return [f"pc{k + 1}" for k in range(number)]


def scores_table(labels: list[tuple[str, Any]], scores: Any) -> OutputTable:
    return OutputTable(labels=labels, header=_names(scores.shape[1]), values=np.asarray(scores))


def component_tables(fit: Any, t: np.ndarray, prefix: str = "") -> dict[str, OutputTable]:
    names = [("component", _names(fit.n_components))]
    return {
        f"{prefix}components.csv": numbers_table(
            names, eigenvalue=fit.eigenvalues, explained_variance_ratio=fit.explained_variance_ratio
        ),
        f"{prefix}eigenfunctions.csv": curves_table(names, t, fit.eigenfunctions(t)),
        "mean.csv": curves_table([("id", ["mean"])], t, fit.mean(t)),
    }


def _modes(fit: Any) -> list[Any]:
    return [functools.partial(jfda.plot.modes, component=k) for k in range(fit.n_components)]


def draw(fit: jfda.FPCAFit, canvas: Any) -> None:
    scores = [jfda.plot.scores] if fit.n_components > 1 and fit.scores.size else []
    plots: list[Any] = [jfda.plot.scree, *scores, *_modes(fit)][:4]
    for plot, ax in zip(plots, _figure.panels(canvas, len(plots)), strict=True):
        plot(fit, ax=ax)


def _draw_levels(fit: Any, canvas: Any) -> None:
    axs = _figure.panels(canvas, 6, across=3)
    for name, level, row in ("Between", fit.between, axs[:3]), ("Within", fit.within, axs[3:]):
        for plot, ax in zip([jfda.plot.scree, *_modes(level)], row, strict=False):
            plot(level, ax=ax).set_title(f"{name} subjects: {ax.get_title()}".rstrip(": "))
        for ax in row[1 + level.n_components :]:
            ax.remove()
