"""The columns that flags name, and the curves that have to be left out."""

import dataclasses
import re
import shlex
from collections import Counter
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
_SUBJECT = re.compile(
    r"(subj(ect)?|participant|patient|person|athlete|animal|mouse|rat|donor)\W?_?(id|no|nr)?", re.I
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Named(Dataset):
    """Curves with `names` for messages: the second of several with the id a is "a #2"."""

    names: np.ndarray


def named(data: Dataset) -> Named:
    ids, seen, names = data.ids.tolist(), Counter[str](), []
    total = Counter(ids)
    for text in ids:
        seen[text] += 1
        names.append(f"{text} #{seen[text]}" if total[text] > 1 else text)
    return Named(**vars(data), names=np.array(names))


@dataclasses.dataclass(frozen=True)
class Category:
    """Labels whose levels have an order. Regressions read it as they do a pandas categorical."""

    values: np.ndarray
    categories: list[str]

    @property
    def dtype(self) -> "Category":
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Category":
        return Category(self.values[rows], self.categories)

    def __str__(self) -> str:
        return "category"


def find(name: str, among: Iterable[str]) -> str | None:
    """The name as it is spelt there. Letter case counts only where two differ by it."""
    alike = [other for other in among if other.casefold() == name.casefold()]
    return name if name in alike else alike[0] if len(alike) == 1 else None


def quoted(names: Iterable[Any], noun: str) -> str:
    return listing([repr(str(name)) for name in names], noun)


def on_offer(data: Dataset) -> str:
    names = ", ".join(map(repr, data.covariates))
    return f"The covariates are {names}" if names else "There are no covariates"


def without_incomplete(data: Named, columns: Columns, lines: bool) -> tuple[Named, Columns]:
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
            warn(f"left out {found}: {quoted(data.names[rows], 'id')}")
    if keep.all():
        return data, columns
    kept = dataclasses.replace(
        data,
        y=data.y[keep],
        t=data.t[keep] if data.t.ndim == 2 else data.t,
        ids=data.ids[keep],
        names=data.names[keep],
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


def warn_of_repeats(data: Dataset, parts: Iterable[str], predictors: Iterable[str]) -> None:
    """Curves that look like repeats of a few subjects are about to count as independent."""
    likely = [*parts, *filter(_SUBJECT.fullmatch, data.covariates), "part1"]
    columns = {name: data.covariates[name] for name in likely if name in data.covariates}
    for name, values in ({"id": data.ids} | columns).items():
        if 1 < (found := len(np.unique(values))) < len(values) and not find(name, predictors):
            warn(
                f"{count(len(values), 'curve')} have only {found:,} values of {name!r}, but count "
                "as independent, so p-values may be far too small. If those are subjects, add "
                f"--groups {shlex.quote(name)}"
            )
            return
