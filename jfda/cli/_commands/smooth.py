"""`jfda smooth`."""

import argparse
import functools
from typing import Any

import numpy as np

import jfda
from jfda._core.results.status import warn
from jfda._core.results.summary import count
from jfda.cli import _input
from jfda.cli._columns import Columns, Named, numbers
from jfda.cli._options import given
from jfda.cli._write import Outcome, OutputTable, curves_table, numbers_table
from jfda.plot import _canvas

MOST_DRAWN = 200
#: Up to this many curves are drawn with their data.
_FEW = 10


def needs(options: argparse.Namespace) -> list[str]:
    return [name for name in (options.exposure, options.trials) if isinstance(name, str)]


def estimator(options: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    """The function's name and its keyword arguments."""
    settings = given(options, "basis", "penalty", "lam", "df", "per_curve", "family", "constraint")
    if (m := options.derivative) > max(settings.get("penalty", 2), 1):
        warn(f"derivative {m} is not smooth under this penalty. Try --penalty {m + 2}")
    if options.noise not in (None, "white"):
        settings["noise"] = options.noise
    kinds = {"robust": "robust_", "constraint": "constrained_", "family": "generalized_"}
    return "".join(map(kinds.__getitem__, given(options, *kinds))) + "smooth", settings


def run(data: Named, columns: Columns, options: argparse.Namespace) -> Outcome:
    name, settings = estimator(options)
    for role, size in given(options, "exposure", "trials").items():
        settings[role] = numbers(columns, size, f"--{role}")[:, None] if size in columns else size
    fit = getattr(jfda, name)(data.y, data.t, **settings)
    t, labels, m = (
        _input.output_times(data.t, options.grid),
        _input.labels(data),
        options.derivative,
    )
    values = fit.mean(t, m) if options.family else fit.curves(t, m)
    tables = {
        f"derivative{m}.csv" if m else "fitted.csv": curves_table(labels, t, values),
        "smoothing.csv": smoothing_table(fit, labels),
    }
    if options.robust:
        tables["outliers.csv"] = _outlying_cells(fit, data)
    size = settings.get("exposure", settings.get("trials", 1))
    drawing = functools.partial(draw, fit, data.y / size, data.t, len(data.y), data.names, m)
    return Outcome(lines=repr(fit).splitlines(), fit=fit, tables=tables, draw=drawing)


def smoothing_table(fit: jfda.SmoothFit, labels: list[tuple[str, Any]]) -> OutputTable:
    names = "lam", "df", "gcv", "noise_variance", "noise_correlation", "dispersion", "binding"
    found = {name: x for name in names if (x := getattr(fit, name, None)) is not None}
    return numbers_table(labels, **{name: np.asarray(x, fit.df.dtype) for name, x in found.items()})


def _outlying_cells(fit: Any, data: Named) -> OutputTable:
    cells = np.nonzero(fit.outliers)
    return numbers_table(
        [(name, values[cells[0]]) for name, values in _input.labels(data)],
        time=np.broadcast_to(data.t, data.y.shape)[cells],
        value=data.y[cells],
        fitted=np.asarray(fit.fitted)[cells],
    )


def draw(
    fit: Any, y: np.ndarray, t: np.ndarray, n: int, names: Any, derivative: int, canvas: Any
) -> None:
    """A fit of `y`, which are the first of `n` curves. A few are told apart by their `names`."""
    data, many = (y, t) if n <= _FEW and not derivative else (), n > MOST_DRAWN
    index = slice(MOST_DRAWN) if many else None
    ax = jfda.plot.curves(fit, *data, index=index, derivative=derivative, ax=canvas.subplots())
    ax.set_title(f"The first {MOST_DRAWN} of " * many + count(n, "smoothed curve"))
    if 1 < len(names) <= _FEW:
        for i, name in enumerate(names):
            ax.plot([], [], color=f"C{i}", label=_canvas.literal(name))
        _canvas.legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
        canvas.set_figwidth(8.5)
