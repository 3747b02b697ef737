"""The times that the headers of a data frame stand for."""

import re
from collections import Counter
from typing import Any

import numpy as np

from jfda._core.inputs import checks

_ONE_NUMBER = re.compile(r"(\D*)(\d+(?:[.,]\d+)?)(\D*|.?cm.?-1.?)")
_DATE, _CLOCK = re.compile(r"\d{4}-\d\d(-\d\d([T ][\d:.]+)?)?"), re.compile(r"\d+(:[\d.]+){1,2}")


def read_headers(headers: Any, of_series: bool = False) -> tuple[Any, bool]:
    """A number for each header, or NaN, and whether those are times rather than mere positions.

    The numbers are None unless most headers hold one.
    """
    if getattr(headers, "nlevels", 1) > 1:  # as pivot makes them
        if headers.droplevel(-1).nunique() > 1:
            raise ValueError("the columns hold several variables. Pass a list of frames, one each")
        headers = headers.get_level_values(-1)
    headers, labelled = getattr(headers, "to_timestamp", lambda: headers)(), False
    try:
        numbers = np.asarray(checks.times(headers))
    except (TypeError, ValueError):
        numbers, labelled = _from_text([str(header).strip() for header in headers])
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    found = numbers[~np.isnan(numbers)]
    repeats = len(np.unique(found)) < len(found)
    if len(found) < 2 or 2 * len(found) <= len(numbers) or (repeats and (labelled or of_series)):
        return None, False
    steps = np.diff(np.sort(found))
    if labelled:  # X1, X2 and X3 may only count
        return numbers, not np.allclose(steps, steps[0])
    if of_series and headers.name is None and headers.dtype.kind in "iu":
        return numbers, not (np.diff(found) == 1).all()  # else some rows of a longer table
    return numbers, not np.array_equal(np.sort(found), np.arange(len(found)))


def _from_text(texts: list[str]) -> tuple[np.ndarray, bool]:
    """Numbers, dates or clock times; or else numbers with the same words around them."""
    plain = np.array([_time(text) for text in texts])
    if 2 * np.isfinite(plain).sum() > len(texts):
        if _CLOCK.fullmatch(texts[-1]) and (np.diff(plain) < -43_200).sum() == 1:
            plain[1:] += 86_400 * np.cumsum(np.diff(plain) < -43_200)  # past midnight
        return plain, False
    parts = [match and match.groups() for match in map(_ONE_NUMBER.fullmatch, texts)]
    usual = Counter(part[::2] for part in parts if part).most_common(1)
    numbers = [part[1] if part and part[::2] == usual[0][0] else "nan" for part in parts]
    return np.array([_time(number) for number in numbers]), True


def _time(text: str) -> float:
    try:
        if _DATE.fullmatch(text):
            return float(checks.times(np.datetime64(text)))
        if _CLOCK.fullmatch(text):
            return sum(float(x) * 60 ** (2 - i) for i, x in enumerate(text.split(":")))
        return float(text.replace(",", "."))
    except ValueError:
        return np.nan
