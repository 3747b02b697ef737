"""The curves that a command is given, and the line that says how they were read."""

import argparse
import dataclasses
from typing import Any

import numpy as np

import jfda
from jfda._core.inputs.dataset import Dataset
from jfda._core.results.summary import count
from jfda.cli._options import READER, given

_DAY = 86_400
#: Curves with more distinct times of their own than this are written at equal steps.
_MOST_TIMES = 201


def load(options: argparse.Namespace) -> Dataset:
    if options.example == "growth":
        return jfda.datasets.growth()
    if options.example:
        return jfda.datasets.gait(options.example.removeprefix("gait-"))
    data = jfda.io.read_curves(options.file, **given(options, *READER))
    if options.domain:
        return dataclasses.replace(data, t=array_times(options, len(data.t)))
    return data


def array_times(options: argparse.Namespace, p: int) -> np.ndarray:
    start, end = options.domain or (0, 1)
    return np.linspace(start, end, p)


def output_times(t: np.ndarray, grid: int | None) -> np.ndarray:
    """The times at which curves are written."""
    if t.ndim == 2:
        t = np.unique(t[~np.isnan(t)])
        grid = grid or (_MOST_TIMES if len(t) > _MOST_TIMES else None)
    return np.linspace(t.min(), t.max(), grid) if grid else t


def labels(data: Dataset) -> list[tuple[str, Any]]:
    return [("id", data.ids), *data.covariates.items()]


def describe(data: Dataset, options: argparse.Namespace) -> str:
    """What was read, so that a column taken the wrong way is noticed."""
    timed = np.broadcast_to(~np.isnan(data.t), data.y.shape)
    found = span(data.t)
    if data.t.ndim == 2:
        found = f"{count(int(timed.sum()), 'observation')} at each curve's own times, {found}"
    else:
        found = f"{count(len(data.t), 'time')} {found}"
    if gaps := int((np.isnan(data.y) & timed).sum()):
        found += f"; {count(gaps, 'missing value')}"
    if data.covariates:
        found += f"; not fitted: {', '.join(data.covariates)}"
    dates = "" if options.domain else _as_dates(data.t[~np.isnan(data.t)])
    return f"{options.example or options.file}: {found}{dates}"


def span(t: np.ndarray) -> str:
    return f"from {np.nanmin(t):.12g} to {np.nanmax(t):.12g}"


def _as_dates(t: np.ndarray) -> str:
    """A line for times that may have been dates. The reader does not say whether they were."""
    if not (1e7 <= abs(t).max() < 1e11 or (t.any() and not (t % _DAY).any() and t.max() < 1e7)):
        return ""
    ends = np.array([t.min(), t.max()]).astype(np.int64).astype("datetime64[s]")
    first, last = np.datetime_as_string(ends, "auto")
    return (
        f"\nDates are read as seconds since 1970. As dates, these times run from {first} to {last} "
        "UTC; in the results, times are in seconds and derivatives are per second."
    )
