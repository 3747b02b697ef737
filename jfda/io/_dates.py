"""Dates, clock times and durations, as seconds."""

import dataclasses
import datetime
import math
import re
from collections.abc import Iterable

import numpy as np

from jfda._core.runtime.extras import require
from jfda.io._numbers import MISSING
from jfda.io._options import ReadOptions

DAY = 86_400
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
#: 1:30:00, 1:30 PM, or with days, 2.01:30:00.
CLOCK = re.compile(
    r"(?i)(?:(\d{1,4})(?:\.| days?,? ))?(\d{1,9}):([0-5]\d)(?::([0-5]\d))?([.,]\d+)? ?([ap]m)?"
)
DURATION = re.compile(
    r"(?:(\d{1,4}) ?d ?)?(?:(\d{1,4}) ?h ?)?(?:(\d{1,6}) ?min ?)?(?:(\d{1,9}(?:\.\d{1,9})?) ?s)?"
)
YEAR_FIRST = re.compile(r"(\d{4})([./-])(\d\d?)\2(\d\d?)(?:,? (.*))?")
YEAR_LAST = re.compile(r"(\d\d?)([./-])(\d\d?)\2(\d{4}|\d\d)(?:,? (.*))?")
PERIOD = re.compile(r"([12]\d{3})(?:[ -]?Q([1-4])|[M-](\d\d))")
DATE = re.compile(
    rf"(?:[12]\d{{3}}([./-])\d\d?\1\d\d?|\d\d?([./-])\d\d?\2(?:\d{{4}}|\d\d)|\d\d?-{MONTH}-\d\d"
    rf"|(?:\d\d?[ -])?{MONTH}[ -](?:\d\d?,? )?\d{{4}})(?:(?:T|,? )\d\d?:\d\d.*)?"
    rf"|[12]\d{{3}}[ -]{MONTH}|{PERIOD.pattern}|{CLOCK.pattern.removeprefix('(?i)')}",
    re.IGNORECASE,
)
_EPOCH = datetime.datetime(1970, 1, 1)


@dataclasses.dataclass(frozen=True)
class Calendar:
    """How one column writes its times. A single cell does not show that."""

    #: Whether it holds dates, in which case a bare clock time is a fault.
    dated: bool
    dayfirst: bool
    #: Whether 10:30 is hours and minutes, rather than minutes and seconds.
    hours: bool

    def seconds(self, cells: list[str]) -> np.ndarray:
        """Seconds since 1970, or since midnight. Infinite where a cell is not such a time."""
        known = {cell: self._seconds(cell) for cell in set(cells)}
        return np.array([known[cell] for cell in cells])

    def _seconds(self, cell: str) -> float:
        if cell.lower() in MISSING:
            return math.nan
        if clock := CLOCK.fullmatch(cell):
            return math.inf if self.dated else _clock_seconds(clock, hours=self.hours)
        try:
            return self._since_1970(cell) if DATE.fullmatch(cell) else math.inf
        except (ValueError, OverflowError):
            return math.inf

    def _since_1970(self, date: str) -> float:
        if match := PERIOD.fullmatch(date.upper()):
            date = f"{match[1]}-{3 * int(match[2]) - 2 if match[2] else match[3]}-1"
        elif match := YEAR_LAST.fullmatch(date):
            day, month = (match[1], match[3]) if self.dayfirst else (match[3], match[1])
            century = "" if len(match[4]) == 4 else "19" if match[4] > "68" else "20"  # as POSIX
            date = f"{century}{match[4]}-{month}-{day} {match[5] or ''}".strip()
        if match := YEAR_FIRST.fullmatch(date):
            midnight = datetime.datetime(int(match[1]), int(match[3]), int(match[4]))
            clock = CLOCK.fullmatch(match[5] or "0:00")
            if clock and int(clock[2]) <= 24:
                return (midnight - _EPOCH).total_seconds() + _clock_seconds(clock, hours=True)
            date = f"{midnight:%Y-%m-%d} {match[5]}"
        try:
            moment = datetime.datetime.fromisoformat(date)
        except ValueError:
            if re.match(r"\d{4}\D(1[3-9]|[2-9]\d)", date):  # pandas would swap the month and day
                raise
            moment = require("pandas", "io").Timestamp(date).to_pydatetime(warn=False)
        return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()


def _clock_seconds(clock: re.Match[str], *, hours: bool) -> float:
    days, first, second, third, fraction, half = clock.groups("")
    if not (third or half or hours):
        first, second, third = "0", first, second
    hour = int(first) % 12 + 12 * (half.lower() == "pm") if half else int(first)
    rest = float(f"0{third}{fraction.replace(',', '.')}")
    return DAY * int(days or 0) + 3600 * hour + 60 * int(second) + rest


def calendar(cells: Iterable[str], options: ReadOptions) -> Calendar:
    dated, with_seconds, latest = False, False, -1
    day_first, month_first, doubtful = False, False, ""
    for cell in cells:
        if clock := CLOCK.fullmatch(cell):
            with_seconds |= bool(clock[4] or clock[5])
            latest = max(latest, -1 if clock[4] or clock[6] else int(clock[2]))
        elif date := YEAR_LAST.fullmatch(cell):
            first, second = int(date[1]), int(date[3])
            short = len(date[4]) == 2  # 21/03/14 may begin with its year
            day_first |= first > 12 and not short
            month_first |= second > 12 and not (short and first > 12)
            dated, doubtful = True, doubtful or (cell if first != second or short else "")
        else:
            dated = dated or bool(DATE.fullmatch(cell))
    if options.dayfirst is None and doubtful and day_first == month_first:
        raise ValueError(
            f"the dates do not settle whether {doubtful!r} begins with the day or the month. "
            "Pass dayfirst=True or dayfirst=False. A year that comes first needs four digits"
        )
    if latest not in (-1, 23, 24) and not with_seconds and not dated:
        options.warn(
            "times such as 10:30 were read as hours and minutes. If they are minutes and seconds, "
            "write them as 0:10:30"
        )
    dayfirst = day_first if options.dayfirst is None else options.dayfirst
    return Calendar(dated=dated, dayfirst=dayfirst, hours=not with_seconds)


def duration(text: str) -> float:
    """Seconds, for text such as 1 h 30 min. Infinite for other text."""
    if not text or not (match := DURATION.fullmatch(text)):
        return math.inf if text else math.nan
    parts = zip(match.groups("0"), (DAY, 3600, 60, 1), strict=True)
    return sum(float(part) * size for part, size in parts)
