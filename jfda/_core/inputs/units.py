"""Tell when new curves' times are in other units than those of training."""

from typing import Any

import numpy as np

from jfda._core.results.status import warn
from jfda._core.runtime.precision import is_traced

#: Units differ by more than this factor: radians and cycles, days and weeks, percent and shares.
_FACTOR = 5
#: Curves that stop early have no more readings there than training had. Shrunken ones have over
#: this many times as many.
_CROWDED = 3


def warn_of_other_units(t: Any, usual: Any, name: str, periodic: bool) -> None:
    """Warn if `t` looks like the training grid `usual` after a change of units.

    Times that have grown are judged only if they would wrap around. Others leave the domain, and
    are refused for that.
    """
    if is_traced(t, usual):
        return
    new, old = np.asarray(t), np.asarray(usual)
    timed = np.isfinite(new)
    readings = timed.sum(axis=-1).max()
    if min(readings, len(old)) < 2:
        return
    first, last, span = new[timed].min(), new[timed].max(), np.ptp(old)
    if 0 < _FACTOR * (last - first) < span and _FACTOR * max(-first, last) < abs(old).max():
        distinct = len(np.unique(new[timed]))
        there = len(np.unique(old[(old >= first) & (old <= last)]))
        other = min(readings, distinct) > _CROWDED * (there + 1)
    else:
        longer, coarser = (last - first) / (span or np.inf), (len(old) - 1) / (readings - 1)
        other = periodic and new.ndim == 1 and min(longer, longer * coarser) > _FACTOR
    if other:
        warn(
            f"the times of {name} run from {first:.6g} to {last:.6g}, but those of training ran "
            f"from {old.min():.6g} to {old.max():.6g}. If they are in other units, convert them"
        )
