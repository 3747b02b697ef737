"""Stretches of time in which the observed curves say nothing about a predictor's effect."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jfda._core.inputs.sample import Sample
from jfda._core.results.status import warn
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.precision import fetched, is_traced, namespace
from jfda.regression._terms.base import Term

#: The times are looked at in up to this many runs of neighbours.
_BINS = 100
#: An eigenvalue of a cross-product below this share of the largest is rounding.
_SINGULAR = 1e-5
#: A stretch counts if even the rarest level would be expected so often there. Scattered gaps then
#: hide it by chance with a probability of about exp(-12) in each place.
_EXPECTED_CELLS = 12


def warn_of_unobserved(y: Sample, terms: Sequence[Term], blocks: Sequence[Any]) -> None:
    """Name each term's longest stretch of that kind, as where one group's follow-up has ended."""
    if is_traced(y.t, y.mask, blocks):
        return
    times = np.unique(y.observed_times)
    runs = np.array_split(times, min(len(times), _BINS))
    bins = np.searchsorted([run[0] for run in runs], y.t, side="right") - 1
    for term, block in zip(terms, blocks, strict=True):
        free = np.flatnonzero(fetched(getattr(term, "roughness", np.zeros(term.width))) == 0)
        grams, leverage = jax.device_get(_by_bin(y.mask, bins, block, free, count=len(runs)))
        values = np.linalg.eigvalsh(grams[:-1].astype(float))
        rank = np.sum(np.linalg.eigvalsh(grams[-1]) > _SINGULAR * grams[-1, 0, 0])
        blind = np.sum(values > _SINGULAR * values[:, -1:], axis=1) < rank
        best = 0.0, 0, 0
        for first, stop in np.flatnonzero(np.diff(blind, prepend=0, append=0)).reshape(-1, 2):
            pooled = np.linalg.eigvalsh(grams[first:stop].sum(axis=0, dtype=float))
            if np.sum(pooled > _SINGULAR * pooled[-1]) < rank:
                best = max(best, (grams[first:stop, 0, 0].sum() / leverage, first, stop))
        if best[0] >= _EXPECTED_CELLS:
            warn(
                f"from t = {runs[best[1]][0]:.6g} to {runs[best[2] - 1][-1]:.6g}, the curves that "
                f"are observed do not determine the effect of {term.label}, as when one group's "
                "follow-up has ended. It is extrapolated there, and its errors grow. Draw no "
                "conclusion from that stretch, or leave it out"
            )


@anywhere
def _by_bin(mask: Any, bins: Any, block: Any, free: Any, *, count: int) -> tuple[Any, Any]:
    """Over each bin's cells and then over all, the cross-products of 1 and the `free` columns.

    Also one over the share of the rarest level, which for a scalar is about its largest square.
    """
    xp = namespace(mask, block)
    columns = block[:, free]
    spread = xp.sqrt(xp.mean(columns**2, axis=0))
    x = xp.column_stack([xp.ones_like(block[:, 0]), columns / xp.where(spread > 0, spread, 1)])
    if bins.ndim == 1:
        counts = mask.astype(x.dtype) @ (bins[:, None] == xp.arange(count)).astype(x.dtype)
    else:
        counts = xp.stack([xp.sum(mask & (bins == j), axis=1) for j in range(count)], axis=1)
    counts = xp.column_stack([counts, counts.sum(axis=1)]).astype(x.dtype)
    grams = counts.T @ (x[:, :, None] * x[:, None]).reshape(len(x), -1)
    return grams.reshape(-1, x.shape[1], x.shape[1]), 1 + xp.max(x**2)
