"""Which candidates hold more detail than the default basis does.

The check that `glm` makes costs more than a candidate's share of the whole path. So arrays of one
shape are first ranked together on a few rows, and checked in that order until one needs nothing.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jfda._core.inputs.sample import read_sample
from jfda._core.runtime.precision import is_traced, ratio
from jfda._core.runtime.rows import spread_rows
from jfda.regression._terms.detail import SIZES, size_needed
from jfda.regression._terms.functional import DEFAULT_SIZE
from jfda.regression._terms.predictors import Predictor

#: Up to this many arrays are all checked. More are ranked on that many differences of rows.
_FEW, _ROWS = 4, 3
#: A share of the signal this small, beyond the basis, is far from what the check looks for.
_NEGLIGIBLE = 0.002
#: The slowest cosines are left out of that signal, since a drifting baseline may dwarf the peaks.
_DRIFT = 8
#: Detail is followed by this many times the functions that hold nine tenths of it. A prediction
#: from narrow peaks depends on the rest too.
_MARGIN = 2


def is_plain(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype.kind in "fiub"


def enlarged(curves: Sequence[Predictor]) -> dict[str, int]:
    """By name, the number of B-splines for each of these that needs more."""
    groups: dict[Any, list[Predictor]] = {}
    for one in curves:
        alike = is_plain(one.value) and one.mask is None
        groups.setdefault((one.value.shape, id(one.t)) if alike else one.name, []).append(one)
    sizes = {}
    for group in groups.values():
        for one in group if len(group) <= _FEW else _suspects(group):
            if is_traced(one.value, one.t, one.mask):
                break
            sample = read_sample(one.value, one.t, one.mask, one.label)
            needed = size_needed(sample, DEFAULT_SIZE)
            if not is_traced(needed) and needed > DEFAULT_SIZE:
                sizes[one.name] = min(_MARGIN * needed, SIZES[-1], sample.y.shape[1])
            elif len(group) > _FEW:
                break
    return sizes


def _suspects(group: list[Predictor]) -> list[Predictor]:
    """Those with some power beyond the basis that is not white, the clearest first."""
    n, p = group[0].value.shape
    if p < 2 * DEFAULT_SIZE:
        return []
    rows = spread_rows(n, _ROWS + 1)
    x = np.nan_to_num(np.diff(np.array([one.value[rows] for one in group], float), axis=1))
    power = np.sum(
        abs(np.fft.rfft(np.concatenate([x, x[..., ::-1]], axis=2))[..., :p]) ** 2, axis=1
    )
    power -= power[:, -p // 4 :].mean(axis=1, keepdims=True)
    shares = ratio(power[:, DEFAULT_SIZE:].sum(axis=1), abs(power[:, _DRIFT:]).sum(axis=1))
    return [group[i] for i in np.argsort(-shares) if shares[i] > _NEGLIGIBLE]
