"""Times in a header: 0.5, X0.5, 850 nm or 2024-01-31."""

import dataclasses
import re

import numpy as np

from jfda.io import _dates
from jfda.io._layouts.axes import past_midnight
from jfda.io._names import DAMAGED_TIME, TIME, UNITS
from jfda.io._numbers import Notation, decimal_mark, plain
from jfda.io._tables.table import Table

AFFIXED = re.compile(r"(\D*?)([+-]?(?:\d+(?:[.,]\d+)*\.?|[.,]\d+)(?:[eE][+-.]?\d+)?)(\D*|\D+-1\W?)")
#: Other spellings of a time: 1990 [YR1990], the open age group 85+, and R's X2024.01.31.
SPELLINGS = {
    re.compile(r"(\d{4}) \[YR\1\]"): r"\1",
    re.compile(r"(\d+)\+"): r"\1",
    re.compile(r"X(\d{4}\.\d\d\.\d\d|\d\d?\.\d\d?\.(?:\d{4}|\d\d))"): r"\1",
}
UNIT_OF_AXIS = re.compile(r"(?:^|[ _.])(?:m?s|sec|min|hr?|nm|cm[-.]1|hz|ppm|wl|yr|%)$")
_MONTHS = "january february march april may june july august september october november december"
MONTHS = {name[:size]: k for k, name in enumerate(_MONTHS.split(), 1) for size in (3, 9)}
EXAMPLE = "The header must hold the times, as in id,0,0.5,1"


@dataclasses.dataclass(frozen=True)
class Series:
    """Columns whose names differ only by a number, which `numerals` holds by place."""

    prefix: str
    suffix: str
    numerals: dict[int, str]

    @property
    def stem(self) -> str:
        return (self.prefix + self.suffix).strip(" _.=()[]")

    @property
    def bare(self) -> bool:
        return not self.stem

    @property
    def timelike(self) -> bool:
        """False for s1, s2, ..., which may as well number the curves."""
        prefix = self.prefix.strip(" _.=")
        if prefix in ("", "x", "v") or TIME.fullmatch(self.stem):
            return True
        return prefix in ("min", "sec", "yr", "wl") or bool(UNIT_OF_AXIS.search(self.suffix))

    def is_named(self, name: str) -> bool:
        return name in (self.stem, self.prefix.strip(" _.="))


def find_series(table: Table) -> list[Series]:
    """Each run of two or more numbered names. Bare numbers come first."""
    groups: dict[tuple[str, str], dict[int, str]] = {}
    mixed = False
    for j, name in table.names.items():
        if j in table.declared or len(name) > 200:
            continue
        for spelling, time in SPELLINGS.items():
            name = match.expand(time) if (match := spelling.fullmatch(name)) else name
        if (spans := _dates.DURATION.fullmatch(name)) and spans.groups().count(None) < 3:
            mixed = True
        if _dates.DATE.fullmatch(name):
            groups.setdefault(("", ""), {})[j] = name
        elif match := AFFIXED.fullmatch(plain(name)):
            prefix, numeral, suffix = match[1].lower(), match[2], match[3].strip().lower()
            if prefix[-1:].isalpha() and numeral[0] == ".":  # R's X.5 is -5, or 0.5
                prefix, numeral = prefix + ".", numeral[1:]
            groups.setdefault((prefix, suffix), {})[j] = re.sub(r"[eE]\.", "e-", numeral)
    if mixed:  # 0 h, 0 h 30 min, 1 h
        times = {j: _dates.duration(name) for j, name in table.names.items()}
        groups = {("", ""): {j: f"{t:.0f}" for j, t in times.items() if np.isfinite(t)}}
    months = {
        j: str(MONTHS[name.lower()]) for j, name in table.names.items() if name.lower() in MONTHS
    }
    if len(months) > 5:
        groups["", ""] = months
    if ("x.", "") in groups and ("x", "") in groups:  # R writes a minus sign as a point
        negative = {j: "-" + numeral for j, numeral in groups.pop(("x.", "")).items()}
        groups["x", ""] = dict(sorted((groups["x", ""] | negative).items()))
    return [Series(*affixes, found) for affixes, found in sorted(groups.items()) if len(found) > 1]


def header_times(table: Table, series: Series, others: set[int]) -> np.ndarray:
    """The series' times. A misspelt one must not pass for a covariate, unless it is in `others`."""
    places, numerals = list(series.numerals), list(series.numerals.values())
    if any(map(_dates.DATE.fullmatch, numerals)):
        t = _dates.calendar(numerals, table.options).seconds(numerals)
        if all(map(_dates.CLOCK.fullmatch, numerals)):
            t = past_midnight(t)
    else:
        # pandas and R keep a point in the header above decimal commas.
        mark = decimal_mark(numerals)
        t = (Notation(mark) if mark else table.notation).numbers(numerals)
        if not mark and series.prefix == "x":
            t = Notation(".").numbers(numerals)
    if series.prefix == "x." and t[0] > t[-1]:
        raise ValueError(f"R may have dropped a minus sign from {table.listing(places)}. {EXAMPLE}")
    if series.prefix[1:].isalpha() and all(n[0] == "-" for n in numerals) and t[0] > t[-1]:
        t = -t  # day-1, day-2 have hyphens, but t-1, t-2 have minus signs
    bad = [j for j, time in zip(places, t, strict=True) if np.isinf(time)]
    for j, name in table.names.items():
        if j not in series.numerals and j not in others and name != f"column {j + 1}":
            beside = j in (places[0] - 1, places[-1] + 1) and (
                DAMAGED_TIME.fullmatch(name)
                or (series.prefix and re.fullmatch(rf"(?:{UNITS})[\W_]*\d+", name.lower()))
                or (series.prefix and re.match(rf"(?i){re.escape(series.prefix)}[\W_]*\d", name))
            )
            if places[0] < j < places[-1] or beside or re.match(r"\W*\d", name):
                bad.append(j)
    if bad:
        name = table.names[min(bad)][:40]
        remedy = "pass decimal=" if re.fullmatch(r"[\d.,]+", name) else "name it in covariates="
        raise ValueError(
            f"the header's column {min(bad) + 1}: {name!r} is not a time like the others. Correct "
            f"it, or {remedy}"
        )
    return t
