"""What a column's name says about it."""

import re

_UNIT = r"(?:[ _.]*[(\[].*[)\]]|[ _.](?:m?s|sec|seconds|min|h|hours|days|months|years|nm))?"
UNITS = "second|minute|hour|day|week|month|year"
ID = re.compile(
    r"(?i)\.?id|ids|.*[ _.]id|(?:subject|subj|patient|participant|sample|curve)(?:id)?|name"
)
#: Names that head nothing but times.
AXIS = re.compile(
    rf"(?i)(?:t|times?|time[ _]?(?:point|stamp)|wave(?:length|number)|argvals){_UNIT}"
)
#: Names that head times, or else something known about each curve.
TIME = re.compile(rf"{AXIS.pattern}|(?:date(?:time)?|age|frame|(?:{UNITS})s?){_UNIT}")
VALUE = re.compile(rf"(?i)(?:y|\.?values?){_UNIT}")
#: What pandas and R call row names that were saved without a name.
UNNAMED = re.compile(r"(?i)|unnamed: \d+|\.\.\.1|index|level_0|__index_level_0__")
SUMMARY = re.compile(r"(?i)(?:(?:grand )?totals?|sum|mean|average):?")
#: What a time becomes by accident: a missing value, a spreadsheet error, or words and a number.
DAMAGED_TIME = re.compile(r"NA|(?i:n/a|nan|null|-?inf(inity)?)|#[A-Z/0]{3,}[!?]?|.*[\s=][-\d.]*\d")


def key(name: str) -> str:
    return " ".join(name.casefold().split())
