"""`jfda outliers`."""

import argparse
import functools
from typing import Any

import numpy as np

import jfda
from jfda._core.results.summary import count, table
from jfda.cli import _input
from jfda.cli._columns import Columns, Named
from jfda.cli._options import given
from jfda.cli._wording import printable
from jfda.cli._write import Outcome, curves_table, numbers_table
from jfda.plot._canvas import literal

_SHOWN, _NAMED = 20, 10
_BOXPLOT = "median", "central_lower", "central_upper", "fence_lower", "fence_upper"


def needs(options: argparse.Namespace) -> list[str]:
    return []


def run(data: Named, columns: Columns, options: argparse.Namespace) -> Outcome:
    fit = jfda.outlying_curves(data.y, data.t, **given(options, "factor"))
    each = {x: np.asarray(getattr(fit, x)) for x in ("depth", "magnitude", "shape", "shape_score")}
    boxplot = np.stack([fit.median, *fit.central_band, *fit.fences])
    return Outcome(
        lines=_summary(data.names, int(fit.median_index), **each),
        fit=fit,
        tables={
            "outliers.csv": numbers_table(_input.labels(data), **each),
            "boxplot.csv": curves_table([("id", _BOXPLOT)], fit.t, boxplot),
        },
        draw=functools.partial(_draw, fit, data.names),
    )


def _summary(
    ids: np.ndarray, deepest: int, depth: Any, magnitude: Any, shape: Any, shape_score: Any
) -> list[str]:
    head = f"{count(len(ids), 'curve')}, of which {str(ids[deepest])!r} is the most central"
    odd = sorted(np.flatnonzero(magnitude | shape), key=lambda i: (not magnitude[i], depth[i]))
    if not odd:
        return [head, "No curve is odd in magnitude or in shape."]
    kinds = "shape", "magnitude", "both"
    rows = [
        [printable(ids[i]), kinds[2 * magnitude[i] + shape[i] - 1], depth[i], shape_score[i]]
        for i in odd[:_SHOWN]
    ]
    return [
        head,
        f"Odd in magnitude (outside the boxplot's fences): {magnitude.sum():,}",
        f"Odd in shape (a shape score above 1): {shape.sum():,}",
        *table(["id", "odd in", "depth", "shape score"], rows),
        *([f"and {count(len(odd) - _SHOWN, 'more curve')}"] if len(odd) > _SHOWN else []),
    ]


def _draw(fit: Any, ids: np.ndarray, canvas: Any) -> None:
    """The boxplot, in which a few odd curves are named where they stray furthest."""
    ax, values = jfda.plot.boxplot(fit, ax=canvas.subplots()), np.asarray(fit._y)
    odd = np.flatnonzero(np.logical_or(fit.magnitude, fit.shape))
    for i in odd if len(odd) <= _NAMED else ():
        j = np.nan_to_num(abs(values[i] - np.mean(fit.central_band, axis=0))).argmax()
        ax.annotate(literal(ids[i]), (fit.t[j], values[i, j]), size="small").set_in_layout(False)
