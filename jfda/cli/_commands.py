"""What each command fits, prints and writes."""

import argparse
import dataclasses
from typing import Any

import numpy as np

import jfda
from jfda._core.dataset import Dataset
from jfda._core.status import warn
from jfda._core.summary import count
from jfda.cli._options import UsageError
from jfda.cli._write import Table, write_tables

Outcome = tuple[Any, dict[str, Table]]


def run(options: argparse.Namespace) -> str:
    """Fit, write any files, and return the text to print."""
    data = _load(options)
    fit, tables = {"fpca": _fpca, "smooth": _smooth}[options.command](data, options)
    # What was read is shown, so that a column taken the wrong way is noticed.
    found = f"{count(len(data.t), 'time')} from {data.t.min():.12g} to {data.t.max():.12g}"
    if gaps := int(np.isnan(data.y).sum()):
        found += f"; {count(gaps, 'missing value')}"
    if data.covariates:
        found += f"; not fitted: {', '.join(data.covariates)}"
    lines = [f"{options.example or options.file}: {found}", repr(fit)]
    if options.out is None:
        return "\n".join([*lines, "Add --out DIR to write the results as CSV files."])
    write_tables(options.out, tables, keep=options.file)
    return "\n".join([*lines, f"Wrote {', '.join(tables)} in {options.out}"])


def _load(options: argparse.Namespace) -> Dataset:
    if options.domain and (options.example or options.file.suffix.lower() != ".npy"):
        raise UsageError("--domain is for .npy files: other data carry their own times")
    if options.domain and options.domain[0] == options.domain[1]:
        raise UsageError("--domain needs two different times")
    if options.example == "growth":
        return jfda.datasets.growth()
    if options.example:
        return jfda.datasets.gait(options.example.removeprefix("gait-"))
    data = jfda.io.read_curves(options.file)
    if options.domain:
        start, end = options.domain
        return dataclasses.replace(data, t=np.linspace(start, end, len(data.t)))
    return data


def _fpca(data: Dataset, options: argparse.Namespace) -> Outcome:
    settings = _given(options, "n_components", "pve", "basis", "lam", "debias", "center")
    if options.penalty is not None:
        settings["penalty"] = jfda.Difference(options.penalty)
    fit = jfda.fpca(data.y, data.t, **settings)
    t, names = _times(data, options), [f"pc{k + 1}" for k in range(fit.n_components)]
    variances = np.column_stack([fit.eigenvalues, fit.explained_variance_ratio])
    components = [("component", names)]
    return fit, {
        "components.csv": Table(components, ["eigenvalue", "explained_variance_ratio"], variances),
        "scores.csv": Table(_labels(data), names, fit.scores),
        "eigenfunctions.csv": Table(components, t.tolist(), fit.eigenfunctions(t)),
        "mean.csv": Table([("id", ["mean"])], t.tolist(), fit.mean(t)[None]),
    }


def _smooth(data: Dataset, options: argparse.Namespace) -> Outcome:
    settings = _given(options, "basis", "penalty", "lam", "df", "per_curve")
    fit = jfda.smooth(data.y, data.t, **settings)
    t, m, labels = _times(data, options), options.derivative, _labels(data)
    name = f"derivative{m}.csv" if m else "fitted.csv"
    curves = Table(labels, t.tolist(), fit.curves(t, derivative=m))
    if m > max(settings.get("penalty", 2), 1):
        warn(f"derivative {m} is not smooth under this penalty. Try --penalty {m + 2}")
    names = ["lam", "df", "gcv", "noise_variance"]
    figures = np.column_stack([np.broadcast_to(getattr(fit, n), len(data.y)) for n in names])
    return fit, {name: curves, "smoothing.csv": Table(labels, names, figures)}


def _given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _times(data: Dataset, options: argparse.Namespace) -> np.ndarray:
    return np.linspace(data.t.min(), data.t.max(), options.grid) if options.grid else data.t


def _labels(data: Dataset) -> list[tuple[str, Any]]:
    return [("id", data.ids), *data.covariates.items()]
