"""B-splines and P-splines."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jfda._core.inputs import checks
from jfda._core.runtime.precision import HostArray, is_traced, namespace
from jfda._core.runtime.pytree import freeze, static, thaw
from jfda.basis._base import END_TOLERANCE, Basis, TimePoints, read_domain


class Spline(Basis):
    """Piecewise polynomials on a knot sequence, of which `order` are non-zero at any time."""

    order: int = static()
    #: In u, both ends included, with repeats.
    _breaks: Any

    @property
    def breaks(self) -> Float[np.ndarray, " breaks"]:
        """Where the polynomial pieces meet, both ends included."""
        return self._times(thaw(self._breaks))

    def _knots(self) -> HostArray:
        """The breaks, with `order - 1` more knots at either end."""
        raise NotImplementedError

    def _local(self, u: HostArray) -> tuple[Int[HostArray, "*u"], Float[HostArray, "*u order"]]:
        """The index of the first non-zero function at each u, and the values from there on.

        This is the Cox-de Boor recursion. Past either end it continues the last piece.
        """
        knots, order = self._knots(), self.order
        xp = namespace(u, knots)
        knots = xp.asarray(knots)
        interior = knots[order:-order]
        first = (
            xp.searchsorted(interior, u, side="right") if len(interior) else xp.zeros_like(u, int)
        )
        ahead = [knots[first + order + j] - u for j in range(order - 1)]
        behind = [u - knots[first + order - 1 - j] for j in range(order - 1)]
        values = [1 + 0 * u]  # so that NaN carries through, also at order 1
        for degree in range(1, order):
            carried, raised = 0, []
            for j, value in enumerate(values):
                share = value / (ahead[j] + behind[degree - 1 - j])
                raised.append(carried + ahead[j] * share)
                carried = behind[degree - 1 - j] * share
            values = [*raised, carried]
        return first, xp.stack(values, axis=-1)

    def _values(self, u: HostArray) -> HostArray:
        first, values = self._local(u.reshape(-1))
        rows = np.arange(len(first))[:, None]
        index = (first[:, None] + np.arange(self.order)) % self.n_basis
        dense: HostArray
        if is_traced(values):
            dense = jnp.zeros((len(first), self.n_basis), values.dtype).at[rows, index].add(values)
        else:
            dense = np.zeros((len(first), self.n_basis))
            np.add.at(dense, (rows, index), values)
        return dense.reshape(*u.shape, self.n_basis)

    def _slope(self) -> tuple[Basis, HostArray]:
        size, order, knots = self.n_basis, self.order, self._knots()
        if order == 1:
            return self, np.zeros((size, size))
        lower = self._replace(order=order - 1, n_basis=size - (not self.periodic))
        widths = (knots[order:-1] - knots[1:-order])[: lower.n_basis]
        differences = (np.roll(np.eye(size), 1, axis=1) - np.eye(size))[: lower.n_basis]
        if not is_traced(widths) and (widths == 0).any():
            # At a jump the derivative's basis would hold a function that is zero everywhere.
            jumps = np.flatnonzero(widths == 0)
            breaks = np.delete(thaw(self._breaks), jumps)
            lower = lower._replace(_breaks=freeze(breaks), n_basis=lower.n_basis - len(jumps))
            differences, widths = differences[widths > 0], widths[widths > 0]
        return lower, (order - 1) * differences / widths[:, None]

    def _pieces(self) -> tuple[HostArray, int]:
        return thaw(self._breaks), self.order

    def _one(self) -> HostArray:
        return np.ones(self.n_basis)

    def _options(self) -> str:
        return f", order={self.order}" * (self.order != 4) + ", periodic=True" * self.periodic


class BSplineBasis(Spline):
    """B-splines with repeated knots at the ends, or periodic ones.

    Args:
        domain: The interval (start, end).
        n_basis: The number of functions, on equally spaced breaks. Give this or `breaks`.
        order: The degree plus one, so 4 is cubic.
        breaks: Non-decreasing times, both ends included. Each repeat of a break removes one
            continuous derivative there: three make a kink in a cubic.
        periodic: Join the two ends as smoothly as any other break.

    >>> BSplineBasis((0, 10), breaks=[0, 2, 5, 10])
    BSplineBasis((0, 10), 6)
    """

    def __init__(
        self,
        domain: TimePoints,
        n_basis: int | None = None,
        *,
        order: int = 4,
        breaks: TimePoints | None = None,
        periodic: bool = False,
    ) -> None:
        order = checks.integer(order, "order", 1)
        self._set(_domain=read_domain(domain), order=order, periodic=bool(periodic))
        extra = 0 if periodic else order - 1
        if breaks is not None:
            unit = self._read_breaks(breaks)
        elif n_basis is not None:
            pieces = checks.integer(n_basis, f"n_basis (for order {order})", extra + 1) - extra
            unit = np.linspace(0, 1, pieces + 1)
        else:
            raise ValueError("BSplineBasis needs n_basis or breaks")
        size = len(unit) - 1 + extra
        if n_basis is not None and n_basis != size:
            raise ValueError(
                f"{len(unit)} breaks of order {order} make {size} functions, but n_basis is "
                f"{n_basis}. Leave n_basis out"
            )
        self._set(n_basis=size, _breaks=freeze(unit))

    def _read_breaks(self, breaks: Any) -> HostArray:
        breaks = checks.times(breaks, "breaks")
        if breaks.ndim != 1 or len(breaks) < 2:
            raise ValueError(f"breaks must be 1-D and include both ends, got shape {breaks.shape}")
        unit = (breaks - self.domain[0]) / self._length
        if is_traced(unit):
            return unit
        checks.finite(breaks, "breaks")
        if (np.diff(unit) < 0).any():
            raise ValueError("breaks must not decrease. Sort them")
        if max(abs(unit[0]), abs(unit[-1] - 1)) > END_TOLERANCE:
            raise ValueError(
                f"breaks must start and end at the domain's ends {self._describe_domain()}, "
                f"got {breaks[0]:.12g} and {breaks[-1]:.12g}"
            )
        unit[[0, -1]] = 0, 1
        repeats = np.unique(unit, return_counts=True)[1]
        if max(repeats[0], repeats[-1]) > 1 or repeats.max() > self.order:
            raise ValueError(
                f"a break may occur up to order = {self.order} times, and each end only once"
            )
        return unit

    def _knots(self) -> HostArray:
        breaks = thaw(self._breaks)
        last = len(breaks) - 1
        index = np.arange(1 - self.order, last + self.order)
        if self.periodic:
            return breaks[index % last] + index // last
        return breaks[np.clip(index, 0, last)]


class PSplineBasis(Spline):
    """B-splines on equally spaced knots that continue past the ends, so all have one shape.

    With a `Difference` penalty these are the P-splines of Eilers and Marx.

    Args:
        domain: The interval (start, end).
        n_basis: The number of functions.
        order: The degree plus one, so 4 is cubic.
    """

    def __init__(self, domain: TimePoints, n_basis: int, *, order: int = 4) -> None:
        order = checks.integer(order, "order", 1)
        n_basis = checks.integer(n_basis, f"n_basis (for order {order})", order)
        breaks = freeze(np.linspace(0, 1, n_basis - order + 2))
        self._set(_domain=read_domain(domain), n_basis=n_basis, periodic=False)
        self._set(order=order, _breaks=breaks)

    def _knots(self) -> HostArray:
        pieces = self.n_basis - self.order + 1
        return np.arange(1 - self.order, pieces + self.order) / pieces
