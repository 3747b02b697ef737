"""Write results as CSV files, leaving earlier ones whole if that fails."""

import csv
import os
import re
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np

from jfda.io._numbers import NUMBER

AFTER_SEPARATOR = re.compile(r"""([;\t\r\n])(?=[ "]*[=+@-])""")


class Table(NamedTuple):
    """Named columns of text, followed by a matrix of numbers under `header`."""

    labels: Sequence[tuple[str, Any]]
    header: Sequence[Any]
    values: Any


def write_tables(folder: Path, tables: Mapping[str, Table], keep: Path | None = None) -> None:
    """Write every table under a temporary name, then rename them. `keep` is never replaced."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out needs a folder, but {folder} is a file")
    for target in (folder / name for name in tables):
        if target.is_dir():
            raise ValueError(f"cannot write {target}: a folder has that name")
        if keep and target.exists() and target.samefile(keep):
            raise ValueError(f"the results would replace the input {keep}. Choose another --out")
    drafts = {name: folder / f".{name}.{secrets.token_hex(4)}.tmp" for name in tables}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, draft in drafts.items():
            with draft.open("x", encoding="utf-8", newline="") as file:
                _write(file, tables[name])
                file.flush()
                os.fsync(file.fileno())
        for name, draft in drafts.items():
            draft.replace(folder / name)
    except OSError as error:
        raise OSError(f"cannot write in {folder}: {error.strerror or error}") from None
    finally:
        for draft in filter(os.path.exists, drafts.values()):
            draft.unlink()


def _write(file: TextIO, table: Table) -> None:
    writer = csv.writer(file)
    names, columns = zip(*table.labels, strict=True)
    writer.writerow([*map(_inert, names), *table.header])
    for *texts, values in zip(*columns, np.asarray(table.values), strict=True):
        writer.writerow([*map(_inert, texts), *map(str, values)])


def _inert(value: Any) -> str:
    """Text that a spreadsheet will not run: an apostrophe goes before what starts a formula."""
    text = str(value)
    formula = text.lstrip().startswith(("=", "+", "-", "@")) and not NUMBER.fullmatch(text)
    # Where the list separator is a semicolon or a tab, a cell also starts after each of those.
    return AFTER_SEPARATOR.sub(r"\1'", "'" + text if formula else text)
