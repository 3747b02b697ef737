"""Checks on single arguments. Each error names the argument, what arrived and the remedy."""

import datetime
import numbers
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfda._core.runtime.precision import HostArray, is_traced, on_host
from jfda._core.runtime.sharding import Padded, is_sharded

#: The most items that a message names, which keeps it to a line.
_MOST_LISTED = 5


def integer(value: Any, name: str, least: int = 0) -> int:
    """`value` as a Python int of at least `least`."""
    if is_traced(value):
        raise TypeError(f"{name} sets a shape, so it cannot be traced. Make it a static argument")
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def option(value: Any, name: str, allowed: Collection[str]) -> str:
    """`value`, if it is one of the allowed names."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}")
    return value


def positive(value: Any, name: str) -> HostArray:
    """A positive, finite scalar, which may be traced."""
    number = on_host(numeric(value, name))
    if number.shape != () or not (is_traced(number) or 0 < number < np.inf):
        raise ValueError(f"{name} must be one positive number, got {value!r}")
    return number


def numeric(value: Any, name: str) -> Any:
    """A real NumPy or JAX array, not copied if it is one already. Missing values become NaN."""
    if isinstance(value, Padded):
        array: Any = value.values[: value.n]
    elif isinstance(value, jax.Array):
        array = value
    elif isinstance(value, list | tuple) and _holds_tracer(value):
        array = jnp.asarray(value)
    elif isinstance(value, np.ma.MaskedArray):
        array = np.ma.filled(value if value.dtype.kind in "fc" else value.astype(float), np.nan)
    elif isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        array = _from_python([numeric(row, name) for row in value], name)
    else:
        array = _from_python(value, name)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Fit its real and imaginary parts separately")
    return array


def _holds_tracer(value: Sequence[Any]) -> bool:
    return any(
        _holds_tracer(item) if isinstance(item, list | tuple) else isinstance(item, jax.core.Tracer)
        for item in value
    )


def _from_python(value: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"the rows of {name} differ in length") from None
    if array.dtype.kind in "biufc":
        return array
    if value is None or array.dtype.kind in "Mm":
        raise TypeError(f"{name} must hold numbers, got {'None' if value is None else 'dates'}")
    if hasattr(value, "isna"):  # pandas' own missing value does not convert to float
        array = np.where(np.asarray(value.isna()), np.nan, array)
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold only numbers: {error}") from None


def missing(value: Any) -> np.ndarray:
    """Where concrete numbers or text have no value: None, NaN, NaT, pandas' NA, or a mask."""
    if hasattr(value, "isna"):
        return np.asarray(value.isna())
    array = np.asarray(value)
    if array.dtype == object:
        absent = np.array([x is None or x != x for x in array.flat], bool).reshape(array.shape)
    else:
        absent = array != array
    return absent | (np.ma.getmaskarray(value) if np.ma.isMaskedArray(value) else False)


def labels(value: Any, name: str) -> np.ndarray:
    """Concrete numbers or text, of which none is missing."""
    if getattr(value, "nlevels", 1) > 1:
        raise ValueError(f"{name} has several levels. Pass one, with get_level_values")
    if (absent := missing(value)).any():
        raise ValueError(f"{name}{position(absent)} is missing. Drop that row")
    array = np.asarray(value)
    return np.array(array.tolist()) if array.dtype == object else array


def raw_times(value: Any, name: str) -> Any:
    """Times in their own float type. Dates and durations become seconds, dates since 1970."""
    if isinstance(value, jax.Array) or (isinstance(value, list | tuple) and _holds_tracer(value)):
        return numeric(value, name)
    try:
        array = np.asarray(value)
    except ValueError:
        return numeric(value, name)
    if array.dtype == object and array.size:
        first = array.flat[0]
        if isinstance(first, datetime.date):
            array = np.reshape([_in_utc(d) for d in array.flat], array.shape).astype("M8[us]")
        elif isinstance(first, datetime.timedelta):
            array = array.astype("m8[us]")
    if array.dtype.kind == "M":
        array = array - np.datetime64(0, "s")
    if array.dtype.kind == "m":
        return np.asarray(array / np.timedelta64(1, "s"))
    return numeric(value, name)


def _in_utc(moment: Any) -> Any:
    aware = getattr(moment, "tzinfo", None) is not None
    return moment.astimezone(datetime.UTC).replace(tzinfo=None) if aware else moment


def times(value: Any, name: str = "t") -> HostArray:
    """Times in float64."""
    return on_host(raw_times(value, name))


def position(bad: np.ndarray) -> str:
    """The index of the first True, as it would be typed."""
    index = np.unravel_index(np.argmax(bad), bad.shape)
    return f"[{', '.join(map(str, index))}]" if index else ""


def finite(array: Any, name: str, *, allow_nan: bool = False) -> None:
    """Raise at the first infinity or NaN of a concrete array."""
    if is_traced(array):
        return
    if is_sharded(array):
        if not (jnp.isinf(array) if allow_nan else ~jnp.isfinite(array)).any():
            return
        if not array.is_fully_addressable:
            raise ValueError(f"{name} holds values that are not finite")
    array = np.asarray(array)
    bad = np.isinf(array) if allow_nan else ~np.isfinite(array)
    if bad.any():
        kind = "NaN" if np.isnan(array[bad][0]) else "infinite"
        remedy = "Replace it with NaN if it was not observed" if allow_nan else "It must be finite"
        raise ValueError(f"{name}{position(bad)} is {kind}. {remedy}")


def listing(indices: Any, noun: str) -> str:
    """Name a few items: 'curve 3', or 'curves 1, 4, 5, 6, 9 and 2 more'."""
    items = [str(i) for i in indices]
    rest = f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return f"{noun}{'s' * (len(items) > 1)} {', '.join(items[:_MOST_LISTED])}{rest}"


def is_ragged(rows: Any) -> bool:
    nested = isinstance(rows, list | tuple) or (
        getattr(rows, "dtype", None) == np.dtype(object) and rows.ndim == 1
    )
    if not nested or len(rows) == 0 or np.ndim(next(iter(rows))) != 1:
        return False
    return not isinstance(rows, list | tuple) or len({np.shape(row) for row in rows}) > 1
