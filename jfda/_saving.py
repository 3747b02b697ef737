"""Fits and curves as one .npz file: arrays, and a JSON header that says how they fit together.

The header names jfda's records by their package and class, with every field. So renaming one, or
changing its fields, changes the format: raise `VERSION`, and convert older headers in `load`.
"""

import dataclasses
import datetime
import json
import os
import zipfile
import zlib
from typing import Any

import jax
import numpy as np

from jfda._core.files import replacing
from jfda._core.precision import is_traced
from jfda._core.pytree import Frozen, Pytree
from jfda._core.summary import Fit
from jfda.basis import Basis, Curves

VERSION = 1
_SAVED = Fit | Curves | Basis
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    TypeError,
    ValueError,
    NotImplementedError,
)


def save(path: str | os.PathLike[str], fit: Any) -> None:
    """Write a fit, `Curves` or a basis to `path`. An earlier file stays whole if this fails.

    The file holds all that the fit does, which includes scores, and for a regression its
    responses and design.

    >>> import jfda, os, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jfda.save(os.path.join(folder, "basis.npz"), jfda.FourierBasis((0, 1), 5))
    ...     jfda.load(os.path.join(folder, "basis.npz"))
    FourierBasis((0, 1), 5)
    """
    if not isinstance(fit, _SAVED):
        swapped = isinstance(path, _SAVED)
        raise TypeError(
            f"save takes a fit, Curves or a basis, got {type(fit).__name__}."
            + " The path comes first" * swapped
        )
    if is_traced(fit):
        raise ValueError("a fit has no values inside a transform. Return it, and save it outside")
    arrays: dict[str, Any] = {}
    header = {"format": "jfda", "version": VERSION, "content": _encode(fit, arrays)}
    with replacing(path) as file:
        np.savez(
            file,
            header=np.frombuffer(json.dumps(header).encode(), np.uint8),
            allow_pickle=False,
            **arrays,
        )


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. It builds only jfda's own types, and runs no code from the file.

    With x64 off, a float64 fit comes back in float32.
    """
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a file from jfda.save")
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
                return _read(arrays)
        except _Refused as refusal:
            raise ValueError(f"{path} {refusal}") from None
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is truncated or damaged ({error}). Restore it, or fit again"
            ) from None


class _Refused(Exception):
    """The file is intact, but not for this jfda."""


def _read(arrays: Any) -> Any:
    try:
        header = json.loads(arrays["header"].tobytes())
    except (KeyError, UnicodeDecodeError, json.JSONDecodeError):
        header = None
    if not isinstance(header, dict) or header.get("format") != "jfda":
        raise _Refused("is not a file from jfda.save")
    if header["version"] > VERSION:
        raise _Refused(
            f"has format version {header['version']}, newer than {VERSION}. Upgrade jfda"
        )
    content = _decode(header["content"], arrays, _records(Pytree))
    if not isinstance(content, _SAVED):
        raise _Refused("holds no fit, curves or basis")
    return content


def _name(record: type) -> str:
    return f"{record.__module__.split('.')[1].lstrip('_')}.{record.__name__}"


def _records(base: type) -> dict[str, Any]:
    """jfda's own records, by name. A name that two of them share is None."""
    found: dict[str, Any] = {}
    waiting = [base]
    while waiting:
        record = waiting.pop()
        waiting += record.__subclasses__()
        if record.__module__.startswith("jfda."):
            found[_name(record)] = record if found.get(_name(record), record) is record else None
    return found


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    """JSON for a value: itself if it is plain, or else a pair of its kind and its content."""
    if isinstance(value, Frozen | jax.Array | np.ndarray | np.generic):
        kind = (
            "frozen"
            if isinstance(value, Frozen)
            else "jax"
            if isinstance(value, jax.Array)
            else "numpy"
        )
        key = f"array{len(arrays)}"
        arrays[key] = np.asarray(value.value if isinstance(value, Frozen) else value)
        return [kind, key]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in (tuple, list):
        return [type(value).__name__, [_encode(item, arrays) for item in value]]
    if type(value) is dict:
        return ["dict", [_encode(pair, arrays) for pair in value.items()]]
    if isinstance(value, datetime.date):  # the level of a category
        return ["date", _encode(np.datetime64(value), arrays)]
    record = type(value)
    if (
        isinstance(value, Pytree)
        and record.__module__.startswith("jfda.")
        and _records(Pytree)[_name(record)]
    ):
        fields = {name: _encode(x, arrays) for name, x in vars(value).items()}
        return [_name(record), fields]
    if hasattr(value, "__array__"):  # results that were streamed to Zarr or HDF5
        return _encode(np.asarray(value), arrays)
    raise TypeError(f"only jfda's own types can be saved, but this holds a {record.__name__}")


def _overflows(array: np.ndarray, dtype: Any) -> bool:
    largest, limits = abs(array[np.isfinite(array)]).max(initial=0), np.finfo(dtype)
    return bool(largest > limits.max or 0 < largest < limits.tiny)


def _decode(node: Any, arrays: Any, records: dict[str, Any]) -> Any:
    if not isinstance(node, list):
        return node
    kind, content = node
    if kind in ("frozen", "numpy", "jax"):
        array = arrays[content]
        if kind != "jax":
            return Frozen(array) if kind == "frozen" else array
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        if array.dtype.kind == "f" and dtype != array.dtype and _overflows(array, dtype):
            return array  # such as a lambda in high powers of time
        return jax.device_put(array.astype(dtype))
    if kind in ("tuple", "list", "dict"):
        return {"tuple": tuple, "list": list, "dict": dict}[kind](
            _decode(x, arrays, records) for x in content
        )
    if kind == "date":
        return _decode(content, arrays, records).item()
    if (record := records.get(kind)) is None:
        raise _Refused(f"holds a {kind!r}, which is not one of this jfda's types")
    if set(content) != {field.name for field in dataclasses.fields(record)}:
        raise ValueError(f"{kind} has the wrong fields")
    return record._build(**{name: _decode(x, arrays, records) for name, x in content.items()})
