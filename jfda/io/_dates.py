"""Dates and clock times, as seconds."""

import datetime
import math
import re

import numpy as np

from jfda._core.inputs import checks
from jfda._core.runtime.extras import require
from jfda.io._numbers import MISSING

MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")
YEAR_LAST = re.compile(r"(\d\d?)([./-])(\d\d?)\2(\d{4})((?:,? .*)?)")
#: The year must have four digits: 01/02/03 can be read in three ways.
DATE = re.compile(
    rf"(?:[12]\d{{3}}(?:-\d\d|([./-])\d\d?\1\d\d?)|\d\d?([./-])\d\d?\2\d{{4}}"
    rf"|(?:\d\d?[ -])?{MONTH}[ -](?:\d\d?,? )?\d{{4}})(?:(?:T|,? )\d\d?:\d\d.*)?|{CLOCK.pattern}",
    re.IGNORECASE,
)


def seconds(cells: list[str], dayfirst: bool | None) -> np.ndarray:
    """Seconds since 1970, or since midnight. Infinite where a cell is not such a time."""
    known = {cell: math.nan if cell.lower() in MISSING else math.inf for cell in cells}
    dates = [cell for cell in known if DATE.fullmatch(cell) and not CLOCK.fullmatch(cell)]
    if dayfirst is None:
        dayfirst = _day_first(dates)
    known |= {date: _since_1970(_year_first(date, dayfirst)) for date in dates}
    if not dates:
        for clock in filter(None, map(CLOCK.fullmatch, list(known))):
            known[clock[0]] = 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])
    return np.array([known[cell] for cell in cells])


def _day_first(dates: list[str]) -> bool:
    found = [match for match in map(YEAR_LAST.fullmatch, dates) if match]
    first, second = (any(int(match[k]) > 12 for match in found) for k in (1, 3))
    doubtful = [match[0] for match in found if int(match[1]) != int(match[3])]
    if doubtful and first == second:
        raise ValueError(
            f"the dates do not settle whether {doubtful[0]!r} begins with the day or the month. "
            "Pass dayfirst=True or dayfirst=False"
        )
    return first


def _year_first(date: str, dayfirst: bool) -> str:
    if not (match := YEAR_LAST.fullmatch(date)):
        return date
    day, month = (match[1], match[3]) if dayfirst else (match[3], match[1])
    return f"{match[4]}-{month:0>2}-{day:0>2}{match[5].removeprefix(',')}"


def _since_1970(date: str) -> float:
    try:
        moment = datetime.datetime.fromisoformat(date)
    except ValueError:
        if re.match(r"\d{4}\D(1[3-9]|[2-9]\d)", date):  # pandas would swap the month and the day
            return math.inf
        try:
            moment = require("pandas", "io").Timestamp(date).to_pydatetime(warn=False)
        except ValueError:
            return math.inf
    return float(checks.raw_times([moment], "time")[0])
