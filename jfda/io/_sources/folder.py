"""A folder with a file for each trial."""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jfda._core.inputs.dataset import Dataset
from jfda.io._layouts.spread import spread
from jfda.io._names import shape
from jfda.io._options import ReadOptions, listed, quoted, require_size
from jfda.io._sources.packed import SUFFIXES
from jfda.io._tables.table import text_array

_NO_DATA = re.compile(r"(?i)(?:readme|licen[cs]e|thumbs\.db|desktop\.ini).*")


def read_folder(
    folder: Path, options: ReadOptions, read: Callable[[Path, ReadOptions], Dataset]
) -> Dataset:
    paths, parts, size = _files(folder, options), [], 0
    said: dict[str, list[str]] = {}
    for path in paths:
        own = dataclasses.replace(options, notes=[])
        try:
            parts.append(read(folder / path, own))
        except ValueError as error:
            raise ValueError(f"{path.as_posix()}: {error}") from None
        require_size(size := size + parts[-1].y.nbytes)
        for note in own.notes:
            said.setdefault(shape(note), [note]).append(path.as_posix())
    for note, first, *others in said.values():
        options.warn(f"{first}{f' and {len(others):,} more' if others else ''}: {note}")
    _require_one_variable(paths, parts, options)
    names = [_bare(path) for path in paths]
    counts = [len(part.y) for part in parts]
    ids = names
    if max(counts) > 1:
        ids = [f"{name}/{id}" for name, part in zip(names, parts, strict=True) for id in part.ids]
    covariates = {name: np.repeat(values, counts) for name, values in _in_names(names).items()}
    for name in parts[0].covariates:
        if all(name in part.covariates for part in parts):
            covariates[name] = np.concatenate([part.covariates[name] for part in parts])
    y, t = _joined(parts)
    return Dataset(y=y, t=t, ids=text_array(ids), covariates=covariates)


def _files(folder: Path, options: ReadOptions) -> list[Path]:
    """Those of the commonest kind, with trial2 before trial10."""
    paths = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
    paths = [p for p in paths if not any(part.startswith((".", "~$", "__")) for part in p.parts)]
    paths = [path for path in paths if not _NO_DATA.fullmatch(path.name)]
    paths.sort(key=lambda p: re.sub(r"\d+", lambda n: n[0].zfill(20), p.as_posix().casefold()))
    if not paths:
        raise ValueError("no curves: the folder holds no files")
    kinds = [shape(path.as_posix().removeprefix(_bare(path)).lower()) for path in paths]
    usual = Counter(kinds).most_common(1)[0][0]
    if others := [p.as_posix() for p, kind in zip(paths, kinds, strict=True) if kind != usual]:
        options.warn(f"files that do not end in {usual!r} were left out: {quoted(others)}")
    return [path for path, kind in zip(paths, kinds, strict=True) if kind == usual]


def _bare(path: Path) -> str:
    """Without its suffix, unless that numbers the trial."""
    path = path.with_suffix("") if path.suffix.lower() in SUFFIXES else path
    return (path if path.suffix[1:].isdigit() else path.with_suffix("")).as_posix()


def _require_one_variable(paths: list[Path], parts: list[Dataset], options: ReadOptions) -> None:
    """Names that come again from file to file are variables, unless they only count trials."""
    names = Counter(id for part in parts for id in part.ids.tolist())
    if len(listed(options.value)) > 1 or options.id is not None or len(set(map(shape, names))) == 1:
        return
    if max(len(part.y) for part in parts) > 1 and max(names.values()) > 1:
        raise ValueError(f"which column of each file? Pass value=, one of {quoted(names)}")
    if len(names) > 1 and max(names.values()) > 1:
        odd = next(
            p for p, part in zip(paths, parts, strict=True) if part.ids[0] != parts[0].ids[0]
        )
        options.warn(f"the files name different variables, from {odd.as_posix()}: {quoted(names)}")


def _in_names(names: list[str]) -> dict[str, np.ndarray]:
    """The subfolder, and the parts of a name such as s01_fast_2."""
    folders, _, stems = zip(*(name.rpartition("/") for name in names), strict=True)
    found = {"folder": text_array(list(folders))} if any(folders) else {}
    parts = [re.split(r"[-_ ]+", stem) for stem in stems]
    if len(set(map(len, parts))) == 1 and len(parts[0]) > 1:
        columns = enumerate(zip(*parts, strict=True), 1)
        found |= {f"part{k}": text_array(list(column)) for k, column in columns}
    return found


def _joined(parts: list[Dataset]) -> tuple[np.ndarray, np.ndarray]:
    if all(part.t.ndim == 1 and np.array_equal(part.t, parts[0].t) for part in parts):
        return np.concatenate([part.y for part in parts]), parts[0].t
    y = np.concatenate([part.y.ravel() for part in parts])
    t = np.concatenate([np.broadcast_to(part.t, part.y.shape).ravel() for part in parts])
    lengths = [len(row) for part in parts for row in part.y]
    curve = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    return spread(y, t, curve, len(lengths))
