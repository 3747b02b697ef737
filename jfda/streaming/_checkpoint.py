"""The state of a run, from which it can resume."""

import dataclasses
import json
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jfda._core.runtime.files import replacing
from jfda._core.runtime.pytree import Frozen

_FORMAT = "jfda checkpoint 1"


@dataclasses.dataclass
class Progress:
    """How far one pass has come."""

    rows: int = 0
    sums: list[np.ndarray] = dataclasses.field(default_factory=list)
    #: Some rows of every batch so far, and a checksum of each.
    marked: list[int] = dataclasses.field(default_factory=list)
    checksums: list[int] = dataclasses.field(default_factory=list)
    #: A few numbers from the kernel's set-up, whose signs another LAPACK might flip.
    coordinates: list[float] = dataclasses.field(default_factory=list)


def describe(settings: Any) -> str:
    """Text that differs if the settings do, and is the same in every process."""

    def plain(leaf: Any) -> Any:
        leaf = leaf.value if isinstance(leaf, Frozen) else leaf
        if hasattr(leaf, "__array__"):
            return np.asarray(leaf).tolist()
        return getattr(leaf, "__qualname__", repr(leaf))

    paths = jax.tree.leaves_with_path(settings, is_leaf=lambda x: isinstance(x, Frozen))
    names = [
        repr(x)
        for x in jax.tree.leaves(settings, is_leaf=dataclasses.is_dataclass)
        if dataclasses.is_dataclass(x)
    ]
    stable = [name for name in names if " at 0x" not in name]
    return json.dumps([stable, [(jax.tree_util.keystr(path), plain(leaf)) for path, leaf in paths]])


def save(path: Path, settings: str, passes: dict[str, Progress]) -> None:
    arrays: dict[str, Any] = {}
    for name, progress in passes.items():
        arrays |= {f"{name}/sums/{i}": x for i, x in enumerate(progress.sums)}
        arrays[f"{name}/marked"] = progress.marked
        arrays[f"{name}/checksums"] = progress.checksums
        arrays[f"{name}/coordinates"] = progress.coordinates
    done = {name: (progress.rows, len(progress.sums)) for name, progress in passes.items()}
    with replacing(path) as file:
        np.savez(file, header=json.dumps([_FORMAT, settings, done]), **arrays)


def load(path: Path, settings: str) -> dict[str, Progress]:
    """The passes of an earlier run, or none if there was no such run."""
    if not path.exists():
        return {}
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as arrays:
            kind, earlier, done = json.loads(arrays["header"].item())
            passes = {
                name: Progress(
                    rows=rows,
                    sums=[arrays[f"{name}/sums/{i}"] for i in range(count)],
                    marked=arrays[f"{name}/marked"].tolist(),
                    checksums=arrays[f"{name}/checksums"].tolist(),
                    coordinates=arrays[f"{name}/coordinates"].tolist(),
                )
                for name, (rows, count) in done.items()
            }
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError, EOFError):
        kind = None
    if kind != _FORMAT:
        raise ValueError(
            f"{path} is not a checkpoint of this jfda. Give another path, or delete it"
        )
    if earlier != settings:
        raise refusal(path, "other settings")
    return passes


def refusal(path: Any, cause: str) -> ValueError:
    return ValueError(
        f"the checkpoint {path} comes from a run with {cause}. Delete it to start again"
    )
