"""The bases that fits choose for themselves."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jfda._core.inputs import checks
from jfda._core.inputs.sample import Sample
from jfda._core.runtime.cache import remembered
from jfda._core.runtime.precision import HostArray, is_traced, namespace
from jfda._core.runtime.pytree import freeze
from jfda.basis._base import Basis
from jfda.basis._splines import BSplineBasis, PSplineBasis

#: Breaks go this share of the way from equal steps to the quantiles of the times. Stopping short
#: keeps nearly tied times from making nearly repeated knots.
_TO_QUANTILES = 0.99
#: Up to this many breaks may huddle at an end: within that share of the domain, where float32
#: loses second derivatives, and within that share of the way to the next break.
_HUDDLE, _NARROW, _OF_NEXT = 4, 3e-3, 0.2
#: A gap between times may be this many pieces wide, so that rounding does not make it skip one.
_WIDEST_GAP = 1.01
#: Times crowd together if their distribution is this far from uniform, in Kolmogorov's distance.
_CROWDED = 0.2


def distinct_times(sample: Sample) -> int:
    """How many different times carry data. Traced times count as one grid without ties."""
    times = sample.observed_times
    return sample.t.shape[-1] if is_traced(times) else len(np.unique(times[~np.isnan(times)]))


def span(sample: Sample) -> HostArray:
    domain = sample.domain
    if not is_traced(domain) and not domain[0] < domain[1]:
        raise ValueError("a curve needs at least two different times, but t has only one")
    return domain


def read_size(basis: Any) -> int:
    try:
        return checks.integer(basis, "basis", 1)
    except TypeError:
        raise TypeError(
            f"basis must be a number of functions or a basis such as BSplineBasis, got {basis!r}"
        ) from None


def b_splines(basis: Any, sample: Sample, degree: int, breaks: int) -> Basis:
    """`basis` itself, that many B-splines on equal steps, or `breaks` that follow the times.

    The order leaves the penalised derivative, of this `degree`, continuous.
    """
    if isinstance(basis, Basis):
        return basis
    order = max(4, degree + 2)
    if basis is not None:
        return BSplineBasis(span(sample), read_size(basis), order=order)
    return _following(sample.observed_times, span(sample), max(breaks, 2), order)


def p_splines(basis: Any, sample: Sample, degree: int, size: int) -> Basis:
    """`basis` itself, or that many P-splines, or else `size` of them."""
    if isinstance(basis, Basis):
        return basis
    order = max(4, degree + 2)
    size = max(size, order) if basis is None else read_size(basis)
    return PSplineBasis(span(sample), size, order=order)


def supported(basis: Any, times: HostArray) -> Basis:
    """Equally spaced splines, or as many that follow the times if those would skip whole pieces.

    A light penalty leaves such pieces free to swing between the times.
    """
    breaks = basis.n_basis - basis.order + 2
    piece = basis._length / (breaks - 1)
    if is_traced(times) or np.diff(np.sort(times)).max(initial=0) <= _WIDEST_GAP * piece:
        return basis
    return _following(times, basis._ends, breaks, basis.order)


def following(basis: Any, times: np.ndarray) -> Basis:
    """As `supported`, and also if the times crowd into one part of the domain."""
    u = np.unique(basis._unit(times))
    if abs(u - np.linspace(0, 1, len(u))).max() <= _CROWDED:
        return supported(basis, times)
    return _following(times, basis._ends, basis.n_basis - basis.order + 2, basis.order)


@remembered
def _following(times: HostArray, domain: HostArray, count: int, order: int) -> Basis:
    """Breaks at quantiles of the distinct times."""
    even = np.linspace(0, 1, count)
    u = (times - domain[0]) / (domain[1] - domain[0])
    if is_traced(u):
        u = jnp.sort(jnp.where(jnp.isnan(u), 1, u))
        rank = jnp.cumsum(jnp.diff(u, prepend=u[0]) > 0).astype(u.dtype)
        quantiles: HostArray = jnp.interp(even * rank[-1], rank, u)
    else:
        u = np.unique(u[~np.isnan(u)])
        quantiles = np.quantile(u, even) if len(u) else even
    breaks = even + _TO_QUANTILES * (quantiles - even) * ((even > 0) & (even < 1))
    breaks = _clear_of_the_ends(breaks)
    return BSplineBasis(domain, count + order - 2, order=order)._replace(_breaks=freeze(breaks))


def _clear_of_the_ends(breaks: HostArray) -> HostArray:
    """Move breaks that huddle against an end into the middle piece, which keeps their number.

    An end's knots all coincide, so rounding in a derivative there grows as a power of the last
    piece's width alone.
    """
    xp, count = namespace(breaks), len(breaks)
    left, right, most = breaks[count // 2 - 1], breaks[count // 2], min(_HUDDLE, count // 2 - 2)
    if most < 1:
        return breaks

    def moved(index: np.ndarray, end: int, shares: np.ndarray) -> HostArray:
        distance = abs(breaks[index] - end)
        last = distance[:-1] < xp.minimum(_NARROW, _OF_NEXT * distance[1:])
        huddles = xp.cumsum(last[::-1])[::-1] > 0
        return xp.where(huddles, left + shares * (right - left), breaks[index[:-1]])

    inner, shares = np.arange(1, most + 2), np.arange(most) / (most + 1) / 2
    near = moved(inner, 0, 0.45 - shares), moved(-1 - inner, 1, 0.55 + shares)
    return xp.sort(xp.concatenate([*near, breaks[np.r_[0, most + 1 : count - most - 1, -1]]]))
