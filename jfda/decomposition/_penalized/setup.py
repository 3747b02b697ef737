"""From values on a grid to coordinates that are orthonormal in L2 and make the penalty diagonal.

A curve becomes the function f of the basis that minimises the trapezoid rule for (y - f)^2, plus
a small multiple of the integral of (f - the broken line through y)^2. The second term keeps f
from swinging where times are nearly tied or far apart, and determines it in any basis.
"""

import datetime
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.algebra.diagonalise import diagonalise
from jfda._core.inputs import checks
from jfda._core.inputs.sample import Sample
from jfda._core.results.status import holds, warn
from jfda._core.runtime.cache import remembered
from jfda._core.runtime.precision import HostArray, constant, is_traced, namespace, to_dtype
from jfda._core.runtime.pytree import Pytree
from jfda._types import BasisLike, Number
from jfda.basis import Basis, BSplineBasis, Penalty
from jfda.basis._internal import b_splines, distinct_times, gram_root, quadrature, read_size, span
from jfda.decomposition._shared.components import geometry

#: The largest default basis. Each lambda costs an eigen-solve of this size.
_MOST_FUNCTIONS = 100
#: The weight of the broken line: enough to hold f between the times, and little beside the data's.
_LINE_WEIGHT = 0.02
#: A basis has the period if they agree to this share, which allows for rounding to float32.
_PERIOD_TOLERANCE = 1e-6
#: Times whose phases agree to this many decimals are one time of the cycle.
_PHASE_DECIMALS = 7

Period: TypeAlias = Number | np.timedelta64 | datetime.timedelta


class PenalizedFrame(Pytree):
    """One variable's orthonormal functions, smoothest first."""

    #: Their coefficients in the basis, and the map from coefficients back to coordinates.
    functions: Float[Array, "K K"]
    inverse: Float[Array, "K K"]
    #: Their values on the grid, and the map from values to coordinates.
    design: Float[Array, "p K"]
    dual: Float[Array, "p K"]
    across: Float[Array, "steps K"]
    roughness: Float[Array, " K"]
    #: What white noise of variance 1 adds to each coordinate, and to the residual on the grid.
    noise_gain: Float[Array, " K"]
    residual_df: Float[Array, ""]


def read_basis(
    basis: BasisLike | None, period: Period | None, whole: Sample, sample: Sample, degree: int
) -> Basis:
    """`basis` itself, or splines for a penalty of this degree: one for each time, up to 100."""
    if period is None:
        return b_splines(basis, whole, degree, min(distinct_times(sample), _MOST_FUNCTIONS) - 2)
    length = checks.positive(checks.times(period, "period"), "period")
    if holds(span(whole)[1] - span(whole)[0] > length * len(sample.t) / 2):
        warn(f"the steps of t are over half of the period, {length}. Are both in the same unit?")
    if isinstance(basis, Basis):
        if not basis.periodic or holds(abs(basis._length / length - 1) > _PERIOD_TOLERANCE):
            raise ValueError(f"{basis!r} does not have period {length}. Give only one of the two")
        return basis
    start, size = span(whole)[0], len(sample.t)
    if not is_traced(sample.t, length):
        size = len(np.unique(np.round((sample.t - start) / length, _PHASE_DECIMALS) % 1))
    size = int(np.clip(size, 4, _MOST_FUNCTIONS)) if basis is None else read_size(basis)
    domain = namespace(start, length).stack([start, start + length])
    return BSplineBasis(domain, max(size, degree + 2), order=max(4, degree + 2), periodic=True)


@remembered
def set_up(
    t: HostArray, basis: Basis, penalty: Penalty, dtype: np.dtype
) -> tuple[PenalizedFrame, HostArray]:
    """The frame in the data's type, and the log of lambda's unit in full precision."""
    root = gram_root(basis)
    spectrum = diagonalise(root, penalty._root(basis))
    functions, u = spectrum.transform, basis._unit(t)
    xp = namespace(functions, u)
    design = basis._values(u) @ functions
    nodes, node_weights = quadrature(basis)
    at_nodes = node_weights[:, None] * (basis._values(nodes) @ functions)
    weights, lines = _broken_line(u, nodes, _LINE_WEIGHT * at_nodes, basis.periodic)
    weighted = weights[:, None] * design
    normal = design.T @ weighted + _LINE_WEIGHT / basis._length * np.eye(basis.n_basis)
    dual = (weighted + lines) @ linalg.inverse(normal)
    noise = dual.T @ dual
    frame = PenalizedFrame(
        functions=functions,
        inverse=(root @ functions).T @ root,
        design=design,
        dual=dual,
        across=constant(geometry(basis, 0).across @ root @ functions),
        roughness=spectrum.roughness,
        noise_gain=xp.diagonal(noise),
        residual_df=len(u) - 2 * xp.vdot(design, dual) + xp.vdot(design.T @ design, noise),
    )
    return to_dtype(frame, dtype), spectrum.log_unit


def _broken_line(
    u: HostArray, nodes: HostArray, rows: Float[HostArray, "nodes K"], periodic: bool
) -> tuple[Float[HostArray, " p"], Float[HostArray, "p K"]]:
    """Trapezoid weights on [0, 1], and the transpose of linear interpolation applied to `rows`.

    Tied times share equally. Past the last time the line wraps, or else stays level.
    """
    xp = namespace(u, nodes, rows)
    u = xp.asarray(u)
    times = xp.sort(u)
    ends = (times[-1:] - 1, times[:1] + 1) if periodic else (-times[:1], 2 - times[-1:])
    padded = xp.concatenate([ends[0], times, ends[1]])
    first, last = xp.searchsorted(times, u), xp.searchsorted(times, u, side="right")
    owners = xp.pad(xp.searchsorted(times, times), 1, "wrap" if periodic else "edge")
    left = xp.searchsorted(times, nodes, side="right")
    share = ((nodes - padded[left]) / (padded[left + 1] - padded[left]))[:, None]
    index = xp.concatenate([owners[left], owners[left + 1]])
    parts = xp.concatenate([(1 - share) * rows, share * rows])
    sums = xp.zeros((len(u), rows.shape[1]), parts.dtype)
    if xp is jnp:
        sums = sums.at[index].add(parts)
    else:
        np.add.at(sums, index, parts)
    ties = last - first
    return (padded[last + 1] - padded[first]) / (2 * ties), sums[first] / ties[:, None]
