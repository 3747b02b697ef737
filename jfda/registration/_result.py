"""The result of `register`, and the steps from a learnt template to it."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.labels import matched
from jfda._core.results.fit import Fit
from jfda._core.results.status import Status, announce, flagged, warn
from jfda._core.results.summary import count, figure
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.padding import by_row, first_rows, pad_rows, padded_size
from jfda._core.runtime.precision import HostArray, is_traced, namespace, to_dtype
from jfda._core.runtime.pytree import Pytree, freeze, static, thaw
from jfda._types import CurvesLike, PerVariable, Times
from jfda.basis import Basis, Curves
from jfda.basis._internal import TimePoints
from jfda.registration import _apply, _elastic, _landmark, _setup, _shift, _smooth

#: A row's cost, as `size_for` counts it. Programs are slow to compile, so rows come in steps of 32.
COST = 2**12
#: float32 cannot hold the steps of times that lie over this many spans from zero.
_SPANS_FROM_ZERO = 30


class Aligner(Pytree):
    """All that it takes to align a curve."""

    method: str = static()
    several: bool = static()
    basis: Basis
    #: Each variable's lambda, and its scale.
    lams: tuple[Any, ...]
    scale: Float[Array, " V"]
    #: The method's own form of the template.
    reference: Any
    #: In lengths of the domain, or None.
    period: Any
    #: The template's coefficients, and the warps' knots. Each is None until the sample sets it.
    template: Any
    knots: Any

    def solve(self, curves: _setup.Smoothed, marks: Any) -> tuple[Any, Any]:
        """Each warp's values, and whether they are sound."""
        dtype = curves.coefficients.dtype
        reference, period, scale = to_dtype((self.reference, self.period, self.scale), dtype)
        if self.method == "landmark":
            return by_row(_landmark.align, to_dtype(marks, dtype), reference)
        x = _apply.standardised(curves.coefficients, scale)
        if self.method == "shift":
            return by_row(_shift.align, x, reference, period, cost=COST)
        if self.method == "elastic":
            return by_row(_elastic.align, x, reference, cost=COST)
        family = _smooth.family(x.shape[-1] - 3, reference.precision.shape[-1], dtype)
        return by_row(_smooth.align, x, reference, family, cost=COST)


class RegistrationFit(Fit):
    """Curves aligned in time, with aligned_i(t) = y_i(warp_i(t)).

    For several variables, `aligned`, `t`, `curves` and `template` are tuples, and each variance
    has a value for each variable.

    Attributes:
        aligned: The data at the warped times, (n, p). Their noise stays, and gaps are filled.
        curves: The aligned curves, smoothed, as `Curves`.
        template: The given template, or else the mean of the aligned curves. For "elastic" that is
            the Karcher mean.
        shifts: For "shift", each curve's, (n,), with warp_i(t) = t + shift_i; else None.
        amplitude_variance: The integrated variance of `curves`.
        phase_variance: That of the template, when it is given each curve's timing.
        status: A `Status`.
    """

    aligned: Any
    curves: Any
    template: Any
    shifts: Float[Array, " n"] | None
    amplitude_variance: Float[Array, "..."]
    phase_variance: Float[Array, "..."]
    _aligner: Aligner
    #: The smooths before alignment, and the warps at the aligner's knots.
    _before: Float[Array, "n V K"]
    _warps: Float[Array, "n knots"]
    _t: tuple[Any, ...]

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._aligner.method

    @property
    def t(self) -> PerVariable[np.ndarray]:
        """The times of `aligned`: those of the data, or equal steps if each curve had its own."""
        times = tuple(map(thaw, self._t))
        return times if self._aligner.several else times[0]

    @property
    def period(self) -> Float[Array, ""] | None:
        """The length of a cycle, for periodic shifts; else None."""
        period = self._aligner.period
        return None if period is None else _in_time(period, self._aligner.basis)

    def warps(self, t: TimePoints | None = None) -> Float[Array, "n m"]:
        """Each curve's own time at the template's times `t`: (m,), or (n, m) with a row for each.

        The default is the times of `aligned`.
        """
        return self._evaluate(t, inverse=False)

    def inverse_warps(self, t: TimePoints | None = None) -> Float[Array, "n m"]:
        """The template's time at each curve's own times `t`: (m,), or (n, m)."""
        return self._evaluate(t, inverse=True)

    def transform(
        self,
        y: PerVariable[CurvesLike],
        t: PerVariable[Times] | None = None,
        *,
        landmarks: ArrayLike | None = None,
        mask: PerVariable[ArrayLike] | None = None,
    ) -> PerVariable[Float[Array, "n p"]]:
        """New curves aligned to the fitted template, at their times. The default `t` is `.t`.

        A fit by landmarks needs the new curves' `landmarks`, (n, k).
        """
        return self.with_curves(y, t, landmarks=landmarks, mask=mask).aligned

    def with_curves(
        self,
        y: PerVariable[CurvesLike],
        t: PerVariable[Times] | None = None,
        *,
        landmarks: ArrayLike | None = None,
        mask: PerVariable[ArrayLike] | None = None,
    ) -> "RegistrationFit":
        """As `transform`, but a whole result, which has the new curves' warps too."""
        aligner, marks = self._aligner, None
        samples = _setup.read_curves(y, t, mask, aligner.several, list(map(thaw, self._t)))
        if self.method == "landmark":
            landmarks = matched({"y": y}, landmarks, "landmarks")
            marks = _landmark.read_landmarks(landmarks, len(samples[0].y), aligner.basis)
            _landmark.require_count(marks.shape[1], len(aligner.reference), "a row of landmarks")
        elif landmarks is not None:
            warn(f"landmarks has no effect on a fit by method={self.method!r}")
        return registered(aligner, _setup.smoothed(samples, aligner.basis, aligner.lams), marks)

    def _evaluate(self, t: Any, inverse: bool) -> Any:
        basis, n = self._aligner.basis, len(self._warps)
        u = basis._unit(thaw(self._t[0]) if t is None else t, reach=self._reach)
        own = u.ndim == 2 and len(u) == n
        if u.ndim > 1 and not own:
            raise ValueError(
                f"t must be (m,), or ({n}, m) with a row for each curve; got {u.shape}"
            )
        at = to_dtype(u if own else u.reshape(-1), self._warps.dtype)
        rows, shared = (self._warps, at if own else None), None if own else at
        found = by_row(_apply.evaluate, rows, shared, self._aligner.knots, inverse)
        return _in_time(found if u.ndim else found[:, 0], basis, basis._ends[0])

    @property
    def _reach(self) -> float:
        """A shift is defined at any time."""
        return np.inf if self.method == "shift" else 0.0

    def _lines(self) -> list[str]:
        n, number, _ = self._before.shape
        head = count(n, "curve") + f" of {number} variables" * (number > 1)
        moved = np.asarray(self._warps) - np.asarray(self._aligner.knots)
        length = float(self._aligner.basis._length)
        typical, most = length * np.sqrt(np.mean(moved**2)), length * abs(moved).max()
        lines = [
            f"{head}, by the {self.method} method",
            f"times moved by {typical:.3g} (root mean square), and at most {most:.3g}",
        ]
        pairs = (np.atleast_1d(x) for x in (self.amplitude_variance, self.phase_variance))
        for j, (amplitude, phase) in enumerate(zip(*pairs, strict=True)):
            lines.append(
                f"variance{f' of variable {j}' * (number > 1)}: amplitude {figure(amplitude)}, "
                f"phase {figure(phase)} ({phase / ((amplitude + phase) or 1):.0%})"
            )
        return lines + ([] if self.period is None else [f"period {figure(self.period)}"])


def _in_time(u: Any, basis: Basis, origin: HostArray = 0.0) -> Any:
    """From [0, 1] to the units of time: in NumPy float64 if u's own type cannot hold those."""
    length = basis._length
    if (
        not is_traced(u, length)
        and u.dtype.itemsize < 8
        and abs(origin) > _SPANS_FROM_ZERO * length
    ):
        return origin + length * np.asarray(u, float)
    return on_device(_affine(u, *to_dtype((length, origin), u.dtype)))


@anywhere
def _affine(u: Any, factor: Any, origin: Any) -> Any:
    return origin + factor * u


@anywhere
def _by_variable(x: Any, *, axis: int) -> tuple[Any, ...]:
    return tuple(namespace(x).moveaxis(x, axis, 0))


@anywhere
def _first_moves(values: Any, knots: Any) -> Any:
    return values[:, 0] - knots[0]


@anywhere
def _status(smooths: list[Any], results: Any, sound: Any, *, failure: Status) -> Any:
    xp = namespace(smooths, results, sound)
    status = xp.asarray(smooths[0])
    for other in smooths[1:]:
        status = xp.where(status == 0, other, status)
    # Rounding inside a smooth's gaps is far below what could move a warp.
    status = xp.where(status == Status.NOT_CONVERGED, 0, status).astype(np.int32)
    finite = xp.stack([xp.isfinite(x).all() for x in jax.tree.leaves(results)]).all()
    if failure is Status.INVALID:
        status = flagged(status, ~sound.all(), failure)
    return flagged(flagged(status, ~finite, Status.NONFINITE), ~sound.all(), failure)


def _aligned_data(aligner: Aligner, curves: _setup.Smoothed, values: Any) -> tuple[Any, Any]:
    """Each variable's times, and its aligned values."""
    dtype, times, found = values.dtype, [], []
    parts = _by_variable(curves.coefficients, axis=1)
    for sample, u, x in zip(curves.samples, to_dtype(curves.u, dtype), parts, strict=True):
        times.append(_setup.shared_times(sample, aligner.basis))
        own, shared = (u, None) if u.ndim == 2 else (None, u)
        y = to_dtype(sample.y, dtype)
        rows = {"coefficients": x, "values": values, "y": y, "mask": sample.mask, "u": own}
        at = to_dtype(aligner.basis._unit(times[-1]), dtype)
        others = to_dtype((aligner.knots, aligner.period), dtype)
        found.append(by_row(_apply.aligned, rows, shared, at, *others, cost=COST))
    return tuple(map(freeze, times)), tuple(found)


def registered(aligner: Aligner, curves: _setup.Smoothed, marks: Any) -> RegistrationFit:
    """Align the curves, and complete the aligner from them if it has no knots or template yet."""
    _setup.warn_of_long_gaps(curves)
    x, basis, method = curves.coefficients, aligner.basis, aligner.method
    n, dtype = len(x), x.dtype
    values, sound = aligner.solve(curves, marks)
    moves = np.ones(n, bool) if method == "landmark" else curves.varies
    values, knots = _apply.settled(values, moves, to_dtype(aligner.knots, dtype))
    size = padded_size((x, values), COST)
    given, period = to_dtype((aligner.template, aligner.period), dtype)
    after, template, *variances = _apply.summarise(
        pad_rows(x, size),
        pad_rows(values, size),
        pad_rows(np.ones(n, dtype), size, 0),
        knots,
        given,
        period,
        to_dtype(_setup.through_knots(x.shape[-1]), dtype),
        elastic=method == "elastic",
    )
    aligner = aligner._replace(knots=knots, template=template)
    times, aligned = _aligned_data(aligner, curves, values)

    def each(parts: Any) -> Any:
        return tuple(parts) if aligner.several else parts[0]

    amplitude, phase = (
        _in_time(v if aligner.several else _by_variable(v, axis=0)[0], basis) for v in variances
    )
    failure = Status.INVALID if method == "landmark" else Status.NOT_CONVERGED
    statuses = [fit.status for fit in curves.fits]
    fit = RegistrationFit(
        status=_status(statuses, (aligned, values, template), sound, failure=failure),
        aligned=each(aligned),
        curves=each([Curves(basis, c) for c in _by_variable(first_rows(after, n), axis=1)]),
        template=each([Curves(basis, c) for c in _by_variable(template, axis=0)]),
        shifts=_in_time(_first_moves(values, knots), basis) if method == "shift" else None,
        amplitude_variance=amplitude,
        phase_variance=phase,
        _aligner=aligner,
        _before=x,
        _warps=values,
        _t=times,
    )
    unsettled: Any = [] if is_traced(sound) else np.flatnonzero(~jax.device_get(sound))
    announce(
        fit.status,
        NOT_CONVERGED=f"{checks.listing(unsettled, 'curve')}: the warp did not converge. Look at "
        "jfda.plot.registration(fit)",
    )
    return on_device(fit)
