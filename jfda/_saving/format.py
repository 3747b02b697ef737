"""Between a tree of records and JSON with a table of arrays. docs/saving.md gives the format."""

import dataclasses
import datetime
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jfda._core.runtime.pytree import Frozen
from jfda._saving.records import RECORDS
from jfda._saving.upgrades import Fields, is_upgraded, upgraded

_TAGS = {record: tag for tag, record in RECORDS.items()}
_CONTAINERS = {"tuple": tuple, "list": list, "dict": dict}


class Unknown(Exception):
    """A sound file holds a record or a field that this jfda does not have."""


def encode(value: Any, arrays: dict[str, Any]) -> Any:
    """JSON for a value: itself if it is plain, or else a pair of its kind and its content."""
    if isinstance(value, Frozen):
        return ["frozen", _store(value.value, arrays)]
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return ["jax" if isinstance(value, jax.Array) else "numpy", _store(value, arrays)]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in (tuple, list):
        return [type(value).__name__, [encode(item, arrays) for item in value]]
    if type(value) is dict:
        return ["dict", [encode(pair, arrays) for pair in value.items()]]
    if isinstance(value, datetime.date):  # the level of a category
        return ["date", encode(np.datetime64(value), arrays)]
    if type(value) in _TAGS:
        return [_TAGS[type(value)], {name: encode(x, arrays) for name, x in vars(value).items()}]
    if hasattr(value, "__array__"):  # results that were streamed to Zarr or HDF5
        return encode(np.asarray(value), arrays)
    raise TypeError(f"only jfda's own types can be saved, but this holds a {type(value).__name__}")


def _store(array: Any, arrays: dict[str, Any]) -> str:
    key = f"array{len(arrays)}"
    arrays[key] = np.asarray(array)
    return key


def decode(node: Any, arrays: Mapping[str, np.ndarray], version: int) -> Any:
    """Undo `encode`, as it was in this format version."""
    if not isinstance(node, list):
        return node
    kind, content = node
    if kind == "numpy":
        return arrays[content]
    if kind == "frozen":
        return Frozen(arrays[content])
    if kind == "jax":
        return _on_device(arrays[content])
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](decode(x, arrays, version) for x in content)
    if kind == "date":
        return decode(content, arrays, version).item()
    if kind not in RECORDS and not is_upgraded(kind, version):
        raise Unknown(f"a {kind!r}, which is not one of this jfda's types")
    fields = {name: decode(x, arrays, version) for name, x in content.items()}
    fields = upgraded(kind, version, fields)
    return _record(kind, fields) if kind in RECORDS else fields


def _record(tag: str, fields: Fields) -> Any:
    """The record with these fields, and its defaults for those that the file lacks."""
    defaults = {field.name: field.default for field in dataclasses.fields(RECORDS[tag])}
    if extra := sorted(fields.keys() - defaults.keys()):
        raise Unknown(f"a {tag!r} with the field {extra[0]!r}, which this jfda does not know")
    fields = defaults | fields
    if lacking := [name for name, value in fields.items() if value is dataclasses.MISSING]:
        raise ValueError(f"{tag} lacks its {lacking[0]}")
    return RECORDS[tag]._build(**fields)


def _on_device(array: np.ndarray) -> Any:
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind == "f" and dtype != array.dtype:
        largest, limits = abs(array[np.isfinite(array)]).max(initial=0), np.finfo(dtype)
        if largest > limits.max or 0 < largest < limits.tiny:
            return array  # such as a lambda in high powers of time
    return jax.device_put(array.astype(dtype))
