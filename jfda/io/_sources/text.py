"""From bytes to rows of cells: encodings and separators.

The csv module splits rows that hold quotes. It needs no extra, and unlike pandas it neither pads a
row that was cut short nor renames a repeated time.
"""

import codecs
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from jfda._core.runtime.extras import require
from jfda.io._numbers import MISSING
from jfda.io._tables.cells import Row

# UTF-32's little-endian mark begins with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
#: What other code pages look like in cp1252: runs of accents, or symbols inside words.
NOT_WESTERN = re.compile(r"[^\0-\x7f]{3}|[ÐðÞþÝýŸ¡-¬¯¶\xb8¼-¾\ufffd][a-zà-ÿ]|[a-z][¹³][a-z]|\ufffd")
BINARY = (b"PK\3\4", b"PAR1", b"\x93NUMPY", b"\x80", b"\x89HDF", b"MATLAB 5", b"\xd0\xcf\x11")
LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_NUMERAL = re.compile(r"[-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?")
#: Characters that are looked at for the separator, at each of the start, the middle and the end.
_SAMPLE = 20_000


def decode(raw: bytes, encoding: str | None) -> str:
    encoding = encoding or next((e for mark, e in MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 3:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    if encoding is None and raw.startswith(BINARY):
        raise ValueError("not text. Give it its own extension, such as .xlsx, .npz or .mat")
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not an encoding that Python knows") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        problem = f"line {line} is not {encoding or 'UTF-8'} text"
        if encoding or not raw.decode(errors="ignore").isascii() or b"\0" in raw:
            raise ValueError(f"{problem}. Retype it, or pass the file's encoding=") from None
        text = _western(raw, problem)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"line {line} holds a NUL character. Remove it, or pass encoding=")
    return text.removeprefix("\ufeff").removesuffix("\x1a")  # DOS ended a file so


def _western(raw: bytes, problem: str) -> str:
    """The text in cp1252, if it reads as such. Other code pages are too alike to guess."""
    text = raw.decode("cp1252", "replace")
    if not NOT_WESTERN.search(text):
        return text
    words = b" ".join(word for word in re.split(rb"[\s,;]", raw[:1_000_000]) if not word.isascii())
    try:
        detect = require("charset_normalizer", "io").from_bytes
        guess = detect(words, cp_exclusion=["utf_16", "utf_16_be", "utf_16_le"]).best()
    except ImportError:
        guess = None
    hint = f" (perhaps {guess.encoding!r})" if guess else ""
    raise ValueError(f"{problem}. Pass its encoding={hint}, or save it as 'CSV UTF-8'")


def split(text: str, separator: str | None) -> tuple[Iterator[Row], str]:
    """The rows, and the separator that splits them."""
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE):  # Excel's convention
        text, separator = text[declared.end() :], separator or declared[1]
    if re.search(r"(?m)^##(?:XY)?DATA(?: TABLE)?= ?\(X\+\+", text):
        raise ValueError("JCAMP-DX packs several readings in a row. Export the spectrum as CSV")
    separator = separator or _separator(text)
    return _rows(text, separator), separator


def _rows(text: str, separator: str) -> Iterator[Row]:
    lines = (line[0] for line in LINE.finditer(text))
    for number, line in enumerate(lines, 1):
        if '"' in line:
            yield number, "\0".join(_quoted(line, lines, separator, number))
        elif separator != " ":
            yield number, line.rstrip("\r\n").replace(separator, "\0")
        elif "\t" in line.strip() and re.search(r"[^\d\s] [^\d\s]", line):  # names with spaces
            yield number, line.strip().replace("\t", "\0")
        else:
            yield number, "\0".join(line.split())


def _quoted(line: str, rest: Iterator[str], separator: str, number: int) -> list[str]:
    """The row that begins with this line, and may go on in the `rest`."""
    closed = line.count('"') % 2 == 0
    if separator == " " and closed:
        line = line.strip().replace("\t", " ")
    lines = [line] if closed else itertools.chain([line], rest)
    try:
        return next(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error as error:
        if closed:  # quotes in a remark. In the table, the cell is refused as no number
            return line.rstrip("\r\n").split(separator)
        raise ValueError(f"row {number} is not valid CSV with sep={separator!r}: {error}") from None


def _separator(text: str) -> str:
    """What stands between the numbers. A line has as much say as it has digits."""
    starts = {0} if len(text) < 3 * _SAMPLE else {0, len(text) // 2, len(text) - _SAMPLE}
    size = len(text) if len(starts) == 1 else _SAMPLE
    lines = [line for start in starts for line in LINE.findall(text[start : start + size])]
    share, votes = Counter[str](), Counter[str]()
    for line in lines:
        weight = sum(map(line.count, "0123456789"))
        line = re.sub(r'"[^"]*"', "x", line).strip()
        share[""] += weight
        for mark in () if _spaced(line) else ";\t|,":
            share[mark] += weight * (mark in line)
            # Commas may be decimal, so they get less say.
            votes[mark] += weight * line.count(mark) * (1 if mark == "," else 2)
    common = [mark for mark in ";\t|," if votes[mark] and 3 * share[mark] >= share[""]]
    return max(common, key=votes.__getitem__, default=" ")


def _spaced(line: str) -> bool:
    """Whether spaces part the numbers, whatever commas or tabs the line also holds."""
    words = ["0" if word.lower() in MISSING else word for word in line.split()]
    if not re.search(r"[^\s,] +[^\s,]", line) or not all(map(_NUMERAL.fullmatch, words[1:])):
        return False
    thousands = "\t" in line and re.search(r"(?:^|[\t-])\d{1,3} \d{3}\b", line)
    labelled = not _NUMERAL.fullmatch(words[0])  # as in Trial 7<tab>1.5, or a,2021-03-04 10,5
    return not thousands and not (labelled and ("\t" in line or len(words) < 3))
