"""The columns that flags name, and the curves that have to be left out."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from jfda._core.inputs.checks import listing
from jfda._core.inputs.dataset import Dataset
from jfda._core.results.status import warn
from jfda._core.results.summary import count
from jfda.io._numbers import NUMBER

#: The values of the columns that a command needs, under the names that it gave.
Columns = dict[str, np.ndarray]
#: How the reader's text columns spell a missing value. "none" may well be a treatment.
_MISSING = ("", "NA", "N/A", "n/a", "n.a.", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", ".", "-")


def find(name: str, among: Iterable[str]) -> str | None:
    """The name as it is spelt there. Letter case counts only where two differ by it."""
    alike = [other for other in among if other.casefold() == name.casefold()]
    return name if name in alike else alike[0] if len(alike) == 1 else None


def quoted(names: Iterable[Any], noun: str) -> str:
    return listing([repr(str(name)) for name in names], noun)


def on_offer(data: Dataset) -> str:
    names = ", ".join(map(repr, data.covariates))
    return f"The covariates are {names}" if names else "There are no covariates"


def without_incomplete(data: Dataset, columns: Columns, lines: bool) -> tuple[Dataset, Columns]:
    """Leave out, with a warning, the curves that are empty or lack one of the columns.

    Where `lines` must join a curve's points, it needs two.
    """
    keep = np.ones(len(data.y), bool)
    points = data.y.shape[1] - np.isnan(data.y).sum(axis=1)
    lacks = {"with only empty cells": points == 0, "with a single value": (points == 1) & lines}
    lacks |= {f"with {name!r} missing": _is_missing(values) for name, values in columns.items()}
    for what, lacking in lacks.items():
        rows, keep = lacking & keep, keep & ~lacking
        if number := int(rows.sum()):
            found = f"{count(number, 'curve')} {what}"
            if not keep.any():
                raise ValueError(f"no curve is left after the {found}")
            warn(f"left out {found}: {quoted(dict.fromkeys(data.ids[rows]), 'id')}")
    if keep.all():
        return data, columns
    kept = dataclasses.replace(
        data,
        y=data.y[keep],
        t=data.t[keep] if data.t.ndim == 2 else data.t,
        ids=data.ids[keep],
        covariates={name: values[keep] for name, values in data.covariates.items()},
    )
    return kept, {name: values[keep] for name, values in columns.items()}


def _is_missing(values: np.ndarray) -> np.ndarray:
    return np.isin(values, _MISSING) if is_text(values) else np.asarray(values != values)


def is_text(values: np.ndarray) -> bool:
    return values.dtype.kind in "OSU"


def numbers(columns: Columns, name: str, role: str) -> np.ndarray:
    """A column that has to hold numbers."""
    try:
        return columns[name].astype(float)
    except ValueError:
        words = [x for x in np.unique(columns[name]) if not NUMBER.fullmatch(x)]
        raise ValueError(
            f"{role} needs numbers, but {name!r} has the {quoted(words, 'value')}"
        ) from None


def subjects(columns: Columns, name: str) -> np.ndarray:
    """The column of --groups, which has to make two levels."""
    found = len(np.unique(columns[name]))
    if found in (1, len(columns[name])):
        cause = "is the same for every curve" if found == 1 else "differs for every curve"
        raise ValueError(f"{name!r} {cause}. --groups needs several subjects with repeated curves")
    return columns[name]
