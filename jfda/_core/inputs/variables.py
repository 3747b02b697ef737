"""The arguments of an FPCA of several variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jfda._core.inputs.labels import curves_taken, matching_rows
from jfda._core.inputs.sample import Sample, read_sample
from jfda._core.results.status import warn

#: A first axis longer than this more likely counts curves than variables.
_MANY_VARIABLES = 8


def variables(value: Any, name: str, number: int | None = None) -> list[Any]:
    """A list with one entry for each variable."""
    if not (isinstance(value, list | tuple) or _is_stacked(value)) or len(value) == 0:
        raise TypeError(
            f"{name} must be a list with an entry for each variable, got {type(value).__name__}"
        )
    if number is not None and len(value) != number:
        raise ValueError(f"{name} has {len(value)} entries, but there are {number} variables")
    return list(value)


def each(value: Any, name: str, number: int) -> list[Any]:
    """An option for each variable, from a list of them or from one that all share."""
    return variables(value, name, number) if isinstance(value, list | tuple) else [value] * number


def times_of(t: Any, number: int, name: str = "t") -> list[Any]:
    """Each variable's times, from a list of them or from times that all share."""
    listed = isinstance(t, list | tuple) and len(t) > 0
    nested = listed and (t[0] is None or isinstance(t[0], list | tuple) or np.ndim(t[0]) > 0)
    return variables(t, name, number) if nested else [t] * number


def require_same_curves(samples: Sequence[Sample]) -> None:
    counts = [len(sample.y) for sample in samples]
    if len(set(counts)) > 1:
        raise ValueError(
            f"every variable needs a row for each subject, but they have {counts} rows"
        )


def channels(array: Any) -> Any:
    """An array of (curves, times, channels) as a list of the channels. Others stay as they are."""
    return [array[..., j] for j in range(array.shape[2])] if _is_stacked(array) else array


def _is_stacked(value: Any) -> bool:
    return getattr(value, "ndim", 0) == 3


def _has_channels_last(ys: Any, ts: Any, name: str) -> bool:
    """Whether the times show that an array is (curves, times, channels).

    Otherwise it is (variables, curves, times), unless its shape makes that unlikely.
    """
    if not _is_stacked(ys):
        return False
    first, second, third = ys.shape
    times = times_of(ts, len(ts))[0] if isinstance(ts, list | tuple) and ts else ts
    points = None if times is None else np.shape(times)[-1]
    if points == second != third:
        return True
    advice = (
        f"{name} has shape {ys.shape}, which would be {first} variables, each with {second} curves "
        f"of {third} points. If it is (curves, times, channels), pass a list of the channels: "
        f"[{name}[:, :, j] for j in range({third})]. If not, pass list({name})"
    )
    if points is None and first > third:
        raise ValueError(advice)
    if first > _MANY_VARIABLES and points in (None, second):
        warn(advice)
    return False


def in_one_order(ys: list[Any], ts: list[Any], masks: list[Any], names: list[str]) -> Any:
    """The curves, times and masks of each variable, with labelled rows in the same order."""
    found = []
    for j, (y, t, mask) in enumerate(zip(ys, ts, masks, strict=True)):
        rows = matching_rows(dict(zip(names[:j], ys[:j], strict=True)), y, names[j])
        found.append(curves_taken(y, t, mask, rows))
    return zip(*found, strict=True)


def read_variables(ys: Any, ts: Any, masks: Any, name: str = "ys") -> list[Sample]:
    """One checked sample for each variable."""
    if _has_channels_last(ys, ts, name):
        ys, masks = channels(ys), channels(masks)
    ys = variables(ys, name)
    masks = [None] * len(ys) if masks is None else variables(masks, "mask", len(ys))
    names = [f"{name}[{i}]" for i in range(len(ys))]
    samples = list(map(read_sample, *in_one_order(ys, times_of(ts, len(ys)), masks, names), names))
    require_same_curves(samples)
    return samples
