"""Curves as they come, turned into splines on equal pieces of [0, 1]."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jfda._core.inputs import checks
from jfda._core.inputs.dataset import Dataset
from jfda._core.inputs.sample import Sample, read_sample
from jfda._core.inputs.variables import channels, read_variables, times_of, variables
from jfda._core.results.status import warn
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.precision import HostArray, epsilon, fetched, is_traced, namespace, to_dtype
from jfda.basis import Basis, Curves, PSplineBasis
from jfda.basis._internal import span
from jfda.smoothing import SmoothFit
from jfda.smoothing._spline.api import smooth_in_fixed_basis

#: The pieces of the splines, for curves of up to so many points. A few sizes compile few programs.
_PIECES = {128: 100, 512: 200, 2048: 400, np.inf: 600}
#: A curve that is unobserved over this share of the domain, and this many mean steps, may have lost
#: a feature there.
_LONG_GAP, _LONG_GAP_STEPS = 0.25, 12
#: Values within this many roundings of each other are constant.
_ROUNDINGS = 8
#: Across gaps, the penalty on a piece is at least this share of its data's weight.
_LEAST_PENALTY = 0.01


@dataclasses.dataclass(frozen=True)
class Smoothed:
    """Checked variables, with their times on [0, 1], and their smooths."""

    samples: list[Sample]
    u: list[HostArray]
    fits: list[SmoothFit]
    coefficients: Float[Array, "n V K"]
    #: False for a curve that is constant in every variable.
    varies: Any


def is_several(y: Any) -> bool:
    """Whether these are several variables, rather than the curves of one."""
    if not isinstance(y, list | tuple) or not y:
        return getattr(y, "ndim", 0) == 3
    first = y[0]
    if isinstance(first, list | tuple):
        return len(first) > 0 and np.ndim(first[0]) > 0
    return isinstance(first, Curves | Dataset | SmoothFit) or np.ndim(first) > 1


def read_curves(y: Any, t: Any, mask: Any, several: bool, usual: Any = None) -> list[Sample]:
    """A sample for each variable. For new curves, `usual` holds each one's times in training."""
    if not several:
        samples = [read_sample(y, t, mask, usual=usual and usual[0])]
    elif usual is None:
        samples = read_variables(y, t, mask, "y")
    else:
        if getattr(y, "shape", ())[1:] == (len(usual[0]), len(usual)):
            y, mask = channels(y), channels(mask)
        y, t = variables(y, "y", len(usual)), times_of(t, len(usual))
        times = [
            read_sample(part, None, usual=own).t if given is None else given
            for part, given, own in zip(y, t, usual, strict=True)
        ]
        samples = read_variables(y, times, mask, "y")
    samples = [sample.with_gaps() for sample in samples]
    for sample in samples:
        sample.require_points()
    return samples


def common_domain(samples: list[Sample]) -> HostArray:
    ends = [span(sample) for sample in samples]
    xp = namespace(ends)
    return xp.stack([xp.stack(ends).min(), xp.stack(ends).max()])


def working_basis(samples: list[Sample]) -> Basis:
    points = max(sample.y.shape[1] for sample in samples)
    pieces = next(pieces for most, pieces in _PIECES.items() if points <= most)
    return PSplineBasis(common_domain(samples), pieces + 3)


def smoothed(samples: list[Sample], basis: Basis, lams: Any) -> Smoothed:
    """Smooth each variable with its lambda, which is for time on [0, 1]."""
    u = [basis._unit(sample.t) for sample in samples]
    dtype = np.result_type(*(sample.dtype for sample in samples))
    unit = PSplineBasis((0, 1), basis.n_basis)
    # The smooth only guides the warps. The aligned curves keep whatever detail it misses.
    fits = [
        smooth_in_fixed_basis(sample.y, times, sample.mask, unit, _bridging(lam, sample, basis))
        for sample, times, lam in zip(samples, u, lams, strict=True)
    ]
    coefficients, varies = _stacked(
        [fit.curves.coefficients for fit in fits], [(s.y, s.mask) for s in samples], dtype=dtype
    )
    return Smoothed(samples=samples, u=u, fits=fits, coefficients=coefficients, varies=varies)


def _bridging(lam: Any, sample: Sample, basis: Basis) -> Any:
    """A lambda from complete curves without noise is too small to carry new ones over gaps."""
    if isinstance(lam, str) or sample.mask is None:
        return lam
    pieces = basis.n_basis - 3
    least = _LEAST_PENALTY * max(sample.y.shape[1], pieces) / pieces**4
    return namespace(lam).maximum(fetched(lam), least)


@anywhere
def _stacked(coefficients: list[Any], data: list[Any], *, dtype: np.dtype) -> tuple[Any, Any]:
    xp, varies = namespace(coefficients, data), False
    for y, mask in data:
        y, seen = y.astype(dtype), True if mask is None else mask
        low, high = xp.where(seen, y, np.inf).min(1), xp.where(seen, y, -np.inf).max(1)
        varies = varies | ~(high - low <= _ROUNDINGS * epsilon(y) * abs(high))
    return xp.stack(coefficients, 1).astype(dtype), varies


def warn_of_long_gaps(curves: Smoothed) -> None:
    """Name the curves whose smooth has to bridge, or to extrapolate, much of the domain."""
    for sample, u in zip(curves.samples, curves.u, strict=True):
        if is_traced(u, sample.mask):
            continue
        seen = np.ones((1, len(u)), bool) if sample.mask is None else jax.device_get(sample.mask)
        times = np.sort(np.where(seen, u, 1), axis=1)
        inner = np.diff(times).max(1, initial=0) * (sample.mask is not None)
        outer = np.maximum(times[:, 0], 1 - np.where(seen, u, 0).max(1))
        limit = np.maximum(_LONG_GAP, _LONG_GAP_STEPS / seen.sum(1))
        long = np.flatnonzero((inner > limit) | ((outer > _LONG_GAP) & (outer > limit / 2)))
        if len(long):
            which = "every curve" if sample.mask is None else checks.listing(long, "curve")
            warn(
                f"{which} of {sample.name}: over {_LONG_GAP:.0%} of the domain at a stretch is "
                "unobserved, so the warp and the aligned values are guesses there. For trials of "
                "unequal length, use normalize_time first"
            )


def read_template(template: Any, curves: Smoothed, basis: Basis, several: bool) -> Any:
    """A given template's coefficients, (V, K)."""
    number, rows = len(curves.samples), []
    if several and (isinstance(template, Curves) or getattr(template, "ndim", 0) == 2):
        template = list(template)
    parts = variables(template, "template", number) if several else [template]
    for part, sample in zip(parts, curves.samples, strict=True):
        part = getattr(part, "curves", part)
        if isinstance(part, Curves):
            values = part(basis._times(np.linspace(0, 1, basis.n_basis - 2)))
            found = _through(values.reshape(-1, values.shape[-1]), through_knots(basis.n_basis))
        else:
            given = read_sample(part, None, name="template", usual=shared_times(sample, basis))
            found = smoothed([given.with_gaps()], basis, ["gcv"]).coefficients[:, 0]
        if len(found) != 1:
            raise ValueError(f"template must be one curve, but it holds {len(found)}")
        rows.append(found)
    return to_dtype(_joined(rows), curves.coefficients.dtype)


@anywhere
def _through(values: Any, matrix: Any) -> Any:
    return values @ matrix.astype(values.dtype)


@anywhere
def _joined(rows: list[Any]) -> Any:
    return namespace(rows).concatenate(rows)


def shared_times(sample: Sample, basis: Basis) -> HostArray:
    """The times of the aligned curves: those of the data, or equal steps if each has its own."""
    return sample.t if sample.t.ndim == 1 else basis._times(np.linspace(0, 1, sample.t.shape[1]))


@functools.cache
def through_knots(size: int) -> Float[np.ndarray, "knots K"]:
    """From values at the knots to the coefficients of their spline, with not-a-knot ends."""
    eye = np.eye(size)
    conditions = (eye[:-2] + 4 * eye[1:-1] + eye[2:]) / 6, np.diff(eye, 4, axis=0)[[0, -1]]
    matrix = np.linalg.inv(np.concatenate(conditions))[:, :-2].T
    return np.where(abs(matrix) > 1e-18, matrix, 0)  # float32 is slow on subnormal numbers
