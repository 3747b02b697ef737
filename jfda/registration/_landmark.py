"""Warps through given landmarks: monotone cubics, as in Fritsch and Butland (1984)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.inputs import checks
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import HostArray, is_traced
from jfda.basis import Basis
from jfda.basis._internal import END_TOLERANCE, to_unit
from jfda.registration._interpolate import hermite

#: A cubic between two landmarks is held as this many straight pieces.
_PIECES = 32


def read_landmarks(landmarks: Any, n: int, basis: Basis) -> Float[HostArray, "n marks"]:
    """Each curve's landmarks on [0, 1], without those that are an end of the domain for all."""
    if landmarks is None:
        raise ValueError('method="landmark" needs landmarks: a row of times for each curve')
    if checks.is_ragged(landmarks):
        counts = np.array([len(row) for row in landmarks])
        if len(short := np.flatnonzero(counts < counts.max())):
            raise ValueError(
                f"{checks.listing(short, 'curve')}: a landmark is missing, since others have "
                f"{counts.max()}. Give each curve the same landmarks"
            )
        landmarks = list(landmarks)
    raw = checks.raw_times(landmarks, "landmarks")
    shape = raw.shape
    raw = raw.reshape(n, -1) if raw.ndim < 2 and n in (1, raw.size) else raw
    if raw.ndim != 2 or len(raw) != n or not raw.size:
        raise ValueError(
            f"landmarks must have a row of times for each of the {n} curves, got shape {shape}"
        )
    return _checked(raw, basis, lambda rows: checks.listing(rows, "curve"))


def read_targets(targets: Any, count: int, basis: Basis) -> Float[HostArray, " marks"]:
    """The times on [0, 1] to which the landmarks move."""
    found = _checked(
        checks.raw_times(targets, "targets").reshape(1, -1), basis, lambda _: "targets"
    )
    require_count(found.shape[1], count, "targets")
    return found[0]


def require_count(given: int, needed: int, name: str) -> None:
    if given != needed:
        raise ValueError(
            f"{name} must hold {needed} times inside the domain, one for each landmark; got {given}"
        )


def _checked(raw: Any, basis: Basis, named: Any) -> HostArray:
    u = to_unit(raw, basis._ends[0], basis._length)
    if is_traced(u):
        return u
    at_end = (abs(u) <= END_TOLERANCE) | (abs(u - 1) <= END_TOLERANCE)
    domain = "({:.12g}, {:.12g})".format(*basis.domain)
    faults = {
        "a landmark is missing. Give every landmark, or drop the curve": np.isnan(u),
        f"a landmark is outside the domain {domain}": ~at_end & ((u < 0) | (u > 1)),
        "the landmarks are out of order. They must increase strictly": np.diff(u) <= 0,
        f"a landmark is at an end of the domain {domain}, which cannot move": at_end
        & ~(at_end.all(axis=0) & (np.ptp(u, axis=0) < 0.5)),
    }
    for fault, cells in faults.items():
        if cells.any():
            raise ValueError(f"{named(np.flatnonzero(cells.any(axis=1)))}: {fault}")
    return u[:, ~at_end[0]]


def _with_ends(marks: Array) -> Array:
    return jnp.pad(marks, [(0, 0)] * (marks.ndim - 1) + [(1, 1)], constant_values=(0, 1))


@kernel(brief=True)
def align(marks: Float[Array, "n marks"], targets: Float[Array, " marks"]) -> tuple[Array, Array]:
    """Each warp at equal steps between the targets, and whether its landmarks are in order."""
    marks, widths = _with_ends(marks), jnp.diff(_with_ends(targets))
    chords = jnp.diff(marks) / widths
    # A weighted harmonic mean is under three times either chord, so the cubic rises strictly.
    left, right = 2 * widths[1:] + widths[:-1], widths[1:] + 2 * widths[:-1]
    inner = (left + right) / (left / chords[:, :-1] + right / chords[:, 1:])
    slopes = jnp.concatenate([chords[:, :1], inner, chords[:, -1:]], 1)
    ends = marks[:, :-1], marks[:, 1:], widths * slopes[:, :-1], widths * slopes[:, 1:]
    s = jnp.arange(_PIECES, dtype=marks.dtype) / _PIECES
    values = hermite(s, *(end[..., None] for end in ends)).reshape(len(marks), -1)
    return jnp.concatenate([values, marks[:, -1:]], 1), (chords > 0).all(1) & (widths > 0).all()
