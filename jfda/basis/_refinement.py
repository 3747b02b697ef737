"""Splines that follow concrete data: more knots where they are needed, and none over a cut."""

from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from jfda._core.runtime.cache import remembered
from jfda._core.runtime.precision import HostArray, is_traced
from jfda._core.runtime.pytree import freeze, thaw
from jfda.basis._base import Basis, inner_products, quadrature
from jfda.basis._splines import BSplineBasis

#: Intervals of the domain, mapped to [0, 1].
Stretches: TypeAlias = tuple[tuple[float, float], ...]

#: A shorter stretch than this share of the domain cannot hold much of the variance.
_SHORTEST_STRETCH = 0.02
#: A cut is this many times the steps beside it, which random times all but never are. An end of
#: the domain has data on one side only, so it takes that many.
_CUT_STEPS, _END_STEPS = 8, 3
#: The steps on either side that are compared. A time or two on their own are no region.
_NEIGHBOURS = 3
#: Unobserved stretches keep this weight in an inner product, so that it stays definite.
_UNOBSERVED_WEIGHT = 1e-6


@remembered
def unobserved(basis: Basis, times: HostArray, points: float) -> Stretches:
    """The stretches of the domain without data, for curves of about this many points each.

    Curves of a few points are joined up across long steps anyway, so those are no cuts.
    """
    if is_traced(basis, times):
        return ()
    u = np.unique(basis._unit(times))
    steps = np.diff(u)
    if len(steps) < _NEIGHBOURS:
        return ()
    found = []
    if u[0] > max(_SHORTEST_STRETCH, _END_STEPS * steps[:_NEIGHBOURS].max()):
        found.append((0.0, float(u[0])))
    for j in np.flatnonzero(steps > _SHORTEST_STRETCH):
        before, after = steps[:j][-_NEIGHBOURS:], steps[j + 1 :][:_NEIGHBOURS]
        if min(len(before), len(after)) >= _NEIGHBOURS - 1:
            beside = max(np.median(before), np.median(after))
            within = np.median(steps) * len(u) / points
            if steps[j] > _CUT_STEPS * max(beside, within):
                found.append((float(u[j]), float(u[j + 1])))
    if 1 - u[-1] > max(_SHORTEST_STRETCH, _END_STEPS * steps[-_NEIGHBOURS:].max()):
        found.append((float(u[-1]), 1.0))
    return tuple(found)


def is_observed(u: HostArray, stretches: Stretches) -> Any:
    """Whether each point of [0, 1] lies outside all the stretches."""
    return sum(((u > start) & (u < end) for start, end in stretches), 0 * u) == 0


@remembered
def observed_products(basis: Basis, stretches: Stretches) -> Float[HostArray, "K K"]:
    """The Gram matrix over the rest of the domain."""
    if not stretches:
        return inner_products(basis, basis)
    u, w = quadrature(basis, BSplineBasis((0, 1), breaks=np.union1d(stretches, [0, 1]), order=1))
    w, values = w * (is_observed(u, stretches) + _UNOBSERVED_WEIGHT), basis._values(u)
    return values.T @ (w[:, None] * values) * basis._length


def bridged(basis: Any, stretches: Stretches) -> Basis:
    """A spline whose pieces run on into each cut at their own length, and then leap across it.

    A function that spanned a cut would barely reach the data, and so would swing to fit them.
    """
    breaks = thaw(basis._breaks)
    for start, end in stretches:
        piece = min(np.median(np.diff(breaks)), (end - start) / (2 * basis.order))
        clear = (breaks < start - piece / 2) | (breaks > end + piece / 2)
        inward = piece * np.arange(basis.order - 1)
        breaks = np.unique([0, 1, *breaks[clear], *(start + inward), *(end - inward)])
    return _with_breaks(basis, breaks) if stretches else basis


def pieces_of(basis: Any, u: np.ndarray) -> tuple[Int[np.ndarray, " p"], Float[np.ndarray, " m"]]:
    """The piece in which each point of [0, 1] lies, and how many steps between them each spans."""
    breaks, distinct = thaw(basis._breaks), np.unique(u)
    ranks = np.interp(breaks, distinct, np.arange(len(distinct)))
    return np.searchsorted(breaks[1:-1], u, "right"), np.diff(ranks)


def split(basis: Any, u: np.ndarray, parts: Int[np.ndarray, " m"]) -> Basis:
    """A spline that holds this one, with each piece cut into parts of equally many points."""
    breaks, distinct = thaw(basis._breaks), np.unique(u)
    ranks = np.interp(breaks, distinct, np.arange(len(distinct)))
    pieces = zip(np.ravel(ranks), np.diff(ranks), parts, strict=False)
    cuts = [start + length * np.arange(1, s) / s for start, length, s in pieces]
    added = np.interp(np.concatenate(cuts), np.arange(len(distinct)), distinct)
    return _with_breaks(basis, np.union1d(breaks, added))


def _with_breaks(basis: Any, breaks: np.ndarray) -> Basis:
    even = BSplineBasis(basis._ends, len(breaks) + basis.order - 2, order=basis.order)
    return even._replace(_breaks=freeze(breaks))


@remembered
def projector(source: Basis, target: Basis) -> Float[np.ndarray, "target source"]:
    """From coefficients to those of the nearest curve in another basis, which may hold it."""
    return np.linalg.solve(inner_products(target, target), inner_products(target, source))
