"""The curves that a command is given, and the line that says how they were read."""

import argparse
import contextlib
import dataclasses
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

import jfda
from jfda._core.inputs.dataset import Dataset
from jfda._core.results.summary import count
from jfda.cli._columns import Columns, Named, find, named, numbers, on_offer, without_incomplete
from jfda.cli._options import READER, given
from jfda.cli._wording import naming_curves

_FROM_FILE_NAMES = re.compile(r"folder|part\d+", re.IGNORECASE)
_DAY = 86_400
#: Curves with more distinct times of their own than this are written at equal steps.
_MOST_TIMES = 201


def load(options: argparse.Namespace, needed: list[str]) -> tuple[Named, Columns]:
    """The curves that can be fitted, and their values of the columns that are `needed`."""
    data = named(_read(options, needed))
    if options.command in ("register", "outliers", "regress"):  # the others' columns are released
        data = dataclasses.replace(data, covariates={**_id_parts(data, options), **data.covariates})
    columns = {name: _column(data, name, options) for name in needed}
    data, columns = without_incomplete(data, columns, _needs_two_times(data, options))
    return _normalized(data, columns, options) if options.normalize_time else (data, columns)


def _needs_two_times(data: Dataset, options: argparse.Namespace) -> bool:
    joins_points = options.command == "outliers" and data.t.ndim == 2
    return bool(options.normalize_time or options.command == "register" or joins_points)


def _read(options: argparse.Namespace, needed: list[str]) -> Dataset:
    if options.example == "growth":
        return jfda.datasets.growth()
    if options.example:
        return jfda.datasets.gait(options.example.removeprefix("gait-"))
    data = _with_columns(options, needed)
    if options.domain:
        return dataclasses.replace(data, t=array_times(options, len(data.t)))
    return data


def _with_columns(options: argparse.Namespace, needed: list[str]) -> Dataset:
    """The reader is told of those of the `needed` columns that it does not find by itself."""
    needed = [name for name in needed if not find(name, ["id", *(options.id or ())])]
    # The predictors of regress are among the needed ones, and may be ids or parts of file names.
    listed = [] if options.command == "regress" else options.covariates or []

    def read(more: list[str]) -> tuple[Dataset, list[Any]]:
        declared = [*listed, *(name for name in more if not _FROM_FILE_NAMES.fullmatch(name))]
        with warnings.catch_warnings(record=True) as said:
            found = jfda.io.read_curves(
                options.file, covariates=declared, **given(options, *READER)
            )
        return found, said

    try:
        data, said = read([])
    except ValueError:
        if not needed:
            raise
        data, said = read(needed)
    else:
        absent = [name for name in needed if not find(name, data.covariates)]
        if options.groups in absent and _is_id(data, options.groups, options):
            absent.remove(options.groups)
        with contextlib.suppress(ValueError):  # a misspelt name is reported with the right ones
            data, said = read(absent) if absent else (data, said)
    for warning in said:
        warnings.showwarning(warning.message, warning.category, warning.filename, warning.lineno)
    return data


def _column(data: Dataset, name: str, options: argparse.Namespace) -> np.ndarray:
    if (spelt := find(name, data.covariates)) is not None:
        return np.asarray(data.covariates[spelt])
    if (ids := _id_column(data, name, options)) is not None:
        return ids
    raise ValueError(f"{options.example or options.file} has no {name!r}. {on_offer(data)}")


def _id_parts(data: Dataset, options: argparse.Namespace) -> Columns:
    """The columns of a repeated --id, unless a / in one of them hides where it ends."""
    parts, cells = options.id or [], [text.split("/") for text in data.ids]
    if len(parts) < 2 or any(len(row) != len(parts) for row in cells):
        return {}
    return dict(zip(parts, np.array(cells).T, strict=True))


def _id_column(data: Dataset, name: str, options: argparse.Namespace) -> np.ndarray | None:
    """The ids, or one part of them, if that is what the name stands for."""
    parts = options.id or []
    if len(parts) > 1 and (spelt := find(name, parts)):
        if not (split := _id_parts(data, options)):
            raise ValueError(f"ids with a / cannot be split, so copy {name!r} to another column")
        return split[spelt]
    return data.ids if _is_id(data, name, options) else None


def _is_id(data: Dataset, name: str, options: argparse.Namespace) -> bool:
    if find(name, ["id", *(options.id or ())]):
        return True
    if options.file and not options.id:  # the reader does not say which column it took for ids
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            again = jfda.io.read_curves(options.file, **given(options, *READER), id=name)
            return np.array_equal(again.ids, data.ids)
    return False


def _normalized(
    data: Named, columns: Columns, options: argparse.Namespace
) -> tuple[Named, Columns]:
    """Each trial, and its landmarks, in percent of its own length."""
    with naming_curves(data):
        y = np.asarray(jfda.normalize_time(data.y, data.t, options.normalize_time))
    times = np.where(np.isnan(data.y), np.nan, data.t)
    start, end = np.nanmin(times, axis=1), np.nanmax(times, axis=1)
    marks = {
        name: 100 * ((numbers(columns, name, "--landmarks") - start) / (end - start))
        for name in options.landmarks or ()
    }
    return dataclasses.replace(data, y=y, t=np.linspace(0, 100, y.shape[1])), columns | marks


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


def describe(data: Dataset, options: argparse.Namespace, used: Iterable[str]) -> list[str]:
    """What was read, so that a column taken the wrong way is noticed."""
    timed = np.broadcast_to(~np.isnan(data.t), data.y.shape)
    found = span(data.t)
    if data.t.ndim == 2:
        seen = int(np.count_nonzero(~np.isnan(data.y)))
        found = f"{count(seen, 'observation')} at each curve's own times, {found}"
    else:
        found = f"{count(len(data.t), 'time')} {found}"
    if gaps := int((np.isnan(data.y) & timed).sum()):
        found += f"; {count(gaps, 'missing value')}"
    if options.normalize_time:
        found += " percent of each trial"
    fitted = {find(name, data.covariates) for name in [*used, *(options.id or ())]}
    if others := [name for name in data.covariates if name not in fitted]:
        found += f"; not fitted: {', '.join(others)}"
    dates = [_about_dates(data.t, options)] if are_dates(data.t, options) else []
    return [f"{options.example or options.file}: {found}", *dates]


def span(t: np.ndarray) -> str:
    return f"from {np.nanmin(t):.12g} to {np.nanmax(t):.12g}"


def are_dates(t: np.ndarray, options: argparse.Namespace) -> bool:
    """The reader does not say whether times were dates, so their size has to, or --dates."""
    if options.dates is not None:
        return options.dates
    t = t[~np.isnan(t)]
    midnights = t.any() and not (t % _DAY).any()
    return not options.domain and abs(t).max() < 1e11 and bool(abs(t).max() >= 1e7 or midnights)


def as_date(seconds: float) -> str:
    return str(np.datetime_as_string(np.datetime64(round(seconds), "s"), "auto"))


def _about_dates(t: np.ndarray, options: argparse.Namespace) -> str:
    return (
        "Dates are read as seconds since 1970. As dates, these times run from "
        f"{as_date(np.nanmin(t))} to {as_date(np.nanmax(t))} UTC; in the tables, times are in "
        "seconds and derivatives are per second."
    ) + " If they are not dates, add --no-dates." * (options.dates is None)
