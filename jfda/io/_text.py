"""From bytes to rows of cells: encodings, separators and OpenSim's header.

The csv module does the splitting. It needs no extra, and unlike pandas it neither pads a row that
was cut short nor renames a repeated time.
"""

import codecs
import csv
import io
import re
import unicodedata

from jfda._core.runtime.extras import require
from jfda.io._table import Row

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


def decode(raw: bytes, encoding: str | None) -> str:
    encoding = encoding or next((e for mark, e in MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 3:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    if encoding is None and raw.startswith((b"PK\3\4", b"PAR1", b"\x93NUMPY", b"\x80")):
        raise ValueError("not text. Give it its own extension: .xlsx, .parquet, .npy or .npz")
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
    return unicodedata.normalize("NFC", text.removeprefix("\ufeff"))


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


def split(text: str, separator: str | None) -> tuple[list[Row], str]:
    """The rows, and the separator that split them."""
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE):  # Excel's convention
        text, separator = text[declared.end() :], separator or declared[1]
    separator = separator or _separator(text)
    if separator == " ":
        text = re.sub(r" +(?=[\r\n]|\Z)", "", text)
    source = io.StringIO(text, newline="")
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=True)
    rows: list[Row] = []
    try:
        for number, cells in enumerate(reader, 1):
            rows.append((number, [cell.strip() for cell in cells]))
    except csv.Error as error:
        raise ValueError(
            f"row {len(rows) + 1} is not valid CSV with sep={separator!r}: {error}"
        ) from None
    return rows, separator


def _separator(text: str) -> str:
    sample = re.sub(r'"[^"]*"', "x", text[:100_000])
    # Commas may be decimal, so they get less say.
    votes = {s: sample.count(s) * (1 if s == "," else 2) for s in ";\t,|"}
    best = max(votes, key=votes.__getitem__)
    return best if votes[best] else " "


def opensim_rows(text: str) -> list[Row]:
    """The table below `endheader`, checked against the size that the header states."""
    lines = text.splitlines()
    end = next((i for i, s in enumerate(lines, 1) if s.strip().lower() == "endheader"), None)
    if end is None:
        raise ValueError("no line says endheader, so this is not an OpenSim file")
    rows = [(i, line.split()) for i, line in enumerate(lines[end:], end + 1) if line.strip()]
    if not rows:
        return rows
    first, names = rows[0]
    if len(names) != len(rows[-1][1]):  # labels with spaces are told apart by tabs
        labels = [name.strip() for name in lines[first - 1].strip().split("\t")]
        names = labels if len(labels) > 1 else names
    header = "\n".join(lines[:end])
    for noun, found in (("rows", len(rows) - 1), ("columns", len(names))):
        stated = re.search(rf"(?im)^\s*(?:n{noun}\s*=|data{noun}\s)\s*(\d+)", header)
        if stated and int(stated[1]) != found:
            raise ValueError(
                f"the header states {stated[1]} {noun}, but there are {found}. If the file is "
                "whole, correct the header"
            )
    return [(first, names), *rows[1:]]
