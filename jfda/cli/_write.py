"""A run's files. None takes the place of an earlier one until all are complete."""

import contextlib
import csv
import io
import os
import re
import secrets
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self

import numpy as np

from jfda._core.runtime.files import replacing
from jfda.io._numbers import NUMBER

AFTER_SEPARATOR = re.compile(r"""([;\t\r\n])(?=[\s"]*[=+@-])""")


class OutputTable(NamedTuple):
    """Named columns of labels, followed by a matrix of numbers under `header`."""

    labels: Sequence[tuple[str, Any]]
    header: Sequence[Any]
    values: Any


def numbers_table(labels: Sequence[tuple[str, Any]], **columns: Any) -> OutputTable:
    """A table with a column for each keyword. One number stands for every row."""
    n = len(labels[0][1])
    values = np.column_stack([np.broadcast_to(x, n) for x in columns.values()])
    return OutputTable(labels=labels, header=list(columns), values=values)


def curves_table(labels: Sequence[tuple[str, Any]], t: np.ndarray, values: Any) -> OutputTable:
    """A curve in each row, under its times, which the reader can read back."""
    return OutputTable(labels=labels, header=np.asarray(t).tolist(), values=np.atleast_2d(values))


class Outcome(NamedTuple):
    """What a command prints, saves, writes in --out, and draws on a matplotlib figure."""

    lines: list[str]
    fit: Any
    tables: dict[str, OutputTable]
    draw: Callable[[Any], Any] | None = None
    dates: bool = False


class Outputs:
    """Files that get their names when the `with` block succeeds. `inputs` are never replaced."""

    def __init__(self, folder: Path | None, inputs: Iterable[Path | None] = ()) -> None:
        self.folder, self.inputs = folder or Path(), list(filter(None, inputs))
        self._trials = [path for path in self.inputs if path.is_dir()]
        self.inputs += [path for trials in self._trials for path in trials.rglob("*")]
        self.written: list[Path] = []
        self._claimed: set[Path] = set()
        self._drafts: dict[Path, Path] = {}
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"--out needs a folder, but {self.folder} is a file")
        for folder in reversed([self.folder, *self.folder.parents]):
            if not folder.exists():
                folder.mkdir()
                self._stack.callback(_remove_if_empty, folder)
        return self

    def __exit__(self, *failure: Any) -> None:
        if failure[0]:
            self._stack.__exit__(*failure)
            return
        with self._stack:
            for draft, target in self._drafts.items():
                draft.replace(target)

    def claim(self, target: Path) -> Path:
        """Check that a file can be written, and that nothing else in the run has its name."""
        if not target.parent.is_dir():
            raise ValueError(f"cannot write {target}: there is no folder {target.parent}")
        if not os.access(target.parent, os.W_OK):
            raise ValueError(f"cannot write {target}: its folder is read-only")
        if any(target.parent.resolve().is_relative_to(path.resolve()) for path in self._trials):
            raise ValueError(f"{target} would be among the input's files. Put it elsewhere")
        if target.resolve() in self._claimed:
            raise ValueError(f"two results would be written to {target}. Choose another name")
        if target.exists():
            if not target.is_file():
                raise ValueError(f"cannot write {target}: a folder or a device has that name")
            if any(path.exists() and target.samefile(path) for path in self.inputs):
                raise ValueError(
                    f"the results would replace the input {target}. Put them elsewhere"
                )
            target.open("ab").close()  # fails if it is read-only, or locked by a spreadsheet
        self._claimed.add(target.resolve())
        return target

    @contextlib.contextmanager
    def open(self, target: Path) -> Iterator[BinaryIO]:
        """The new file for a target that has been claimed."""
        try:
            file = self._stack.enter_context(replacing(target))
            yield file
            file.flush()
            os.fsync(file.fileno())  # a full disk must show before any file is renamed
        except OSError as error:
            raise OSError(f"cannot write {target}: {error.strerror or error}") from None
        self.written.append(target)

    def tables(self, tables: Mapping[str, OutputTable]) -> None:
        for name, table in tables.items():
            with self.open(self.claim(self.folder / name)) as file:
                text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
                try:
                    csv.writer(text).writerows(_rows(table))
                finally:
                    text.detach()

    def draft(self, name: str, checkpoint: Path | None) -> Path:
        """A path for streamed rows. With a checkpoint, those of a failed run wait for the next."""
        target = self.claim(self.folder / name)
        key = zlib.crc32(bytes(checkpoint.resolve())) if checkpoint else secrets.randbits(32)
        draft = target.with_name(f".{name}.{key:08x}")
        self._stack.callback(draft.unlink, missing_ok=True)
        if not checkpoint:
            self._stack.callback(Path(f"{draft}.partial").unlink, missing_ok=True)
        self._drafts[draft] = target
        self.written.append(target)
        return draft


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def _rows(table: OutputTable) -> Iterator[Iterable[str]]:
    names, columns = zip(*table.labels, strict=True)
    header, taken = [], set(map(_cell, table.header))
    for name in map(_cell, names):  # a covariate may have the name of a result
        while name in taken:
            name += "_"
        header.append(name)
        taken.add(name)
    yield [*header, *map(_cell, table.header)]
    for *labels, values in zip(*columns, np.asarray(table.values), strict=True):
        yield [*map(_cell, labels), *map(as_text, values)]


def as_text(value: Any) -> str:
    """A whole number has no decimals, and a missing one is empty."""
    if isinstance(value, float | np.floating):
        return "" if value != value else str(value).removesuffix(".0")
    return str(value)


def _cell(value: Any) -> str:
    """Text that a spreadsheet will not run: an apostrophe goes before what starts a formula."""
    text = as_text(value)
    if isinstance(value, float | np.floating):
        return text
    formula = text.lstrip().startswith(("=", "+", "-", "@")) and not NUMBER.fullmatch(text)
    # Where the list separator is a semicolon or a tab, a cell also starts after each of those.
    return AFTER_SEPARATOR.sub(r"\1'", "'" + text if formula else text)
