"""Tell when float32 cannot hold some values."""

from typing import Any

import jax
import numpy as np

from jfda._core.results.status import warn
from jfda._core.runtime.float64 import NeedsFloat64, can_restart
from jfda._core.runtime.host import take_rows
from jfda._core.runtime.precision import is_traced, working_dtype
from jfda._core.runtime.rows import spread_rows
from jfda._core.runtime.sharding import is_sharded

_ROWS_PEEKED = 16
#: Once the level is this many times the spread, float32's rounding nears a thousandth of the
#: spread. At the second ratio it nears a tenth.
_ROUNDED, _LOST = 2**14, 2**20
#: Outside the first range, sums of squares lose digits in float32. Outside the second, a variance
#: cannot be held at all.
_SAFE, _HELD = (1e-14, 1e15), (1e-19, 1e19)
#: A spread under this many epsilons of the level is the rounding of constant values.
_NO_SPREAD = 1e3 * np.finfo(float).eps


def require_digits(y: Any, name: str, mask: Any = None) -> None:
    """Ask for float64 if a few of these rows show that they need it, or warn if it is too late."""
    if is_traced(y, mask) or is_sharded(y) or working_dtype(y) != np.float32:
        return
    index = spread_rows(len(y), _ROWS_PEEKED)
    rows, seen = jax.device_get(take_rows((y, mask), index))
    level, spread = _level_and_spread(np.asarray(rows, float), True if seen is None else seen)
    if level == 0:
        return
    sized = [not (low < spread and level < high) for low, high in (_SAFE, _HELD)]
    # Values that came in float32 have been rounded already, and a fit adds little to that.
    rounded = y.dtype.kind == "f" and y.dtype.itemsize <= 4
    reason = f"{name} varies by {spread:.2g} at a level of {level:.2g}, which float32 cannot hold"
    lost = sized[1] or level > _LOST * spread
    if can_restart.get() and (sized[0] or (level > _ROUNDED * spread and not rounded)):
        raise NeedsFloat64(reason if lost else "")
    if lost:
        warn(f"{reason}. Subtract the level and rescale it, in float64")


def _level_and_spread(rows: np.ndarray, seen: Any) -> tuple[float, float]:
    """The size of the values, and the less of their spreads along the curves and across them."""
    seen = seen & np.isfinite(rows)
    level = np.max(abs(rows), where=seen, initial=0)
    if level == 0:
        return 0, 0
    spreads = []
    for axis in (0, 1):
        high = np.max(rows / level, axis, where=seen, initial=-1)
        ranges = high - np.min(rows / level, axis, where=seen, initial=1)
        if (varies := ranges > _NO_SPREAD).any():
            spreads.append(np.mean(ranges[varies]) / 2)
    return level, level * min(spreads, default=1)
