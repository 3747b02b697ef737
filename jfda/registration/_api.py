"""Registration: the public function."""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.labels import matched
from jfda._core.results.entry import estimator
from jfda._core.results.status import warn
from jfda._core.runtime.host import take_rows
from jfda._core.runtime.padding import pad_rows, padded_size
from jfda._core.runtime.precision import is_traced, namespace, to_dtype
from jfda._core.runtime.rows import spread_rows
from jfda._types import CurvesLike, Number, PerVariable, Times
from jfda.basis import Basis
from jfda.basis._internal import END_TOLERANCE, TimePoints, distinct_times
from jfda.registration import _apply, _elastic, _landmark, _setup, _shift, _smooth
from jfda.registration._result import COST, Aligner, RegistrationFit, registered

Method: TypeAlias = Literal["smooth", "shift", "landmark", "elastic"]

#: The template is learnt from at most this many curves. More would hardly move it.
_MOST_LEARNT = 256
#: Enough to move about five features separately. The prior holds back what the data do not need.
_FLEXIBILITY = 8
#: A warp's cubic pieces must each span a few of the curves' own, of which there may be only 100.
_MOST_FLEXIBILITY = 40


@estimator
def register(
    y: PerVariable[CurvesLike],
    t: PerVariable[Times] | None = None,
    *,
    method: Method = "smooth",
    template: PerVariable[CurvesLike] | None = None,
    landmarks: ArrayLike | None = None,
    targets: TimePoints | None = None,
    periodic: bool = False,
    period: Number | None = None,
    flexibility: int | None = None,
    mask: PerVariable[ArrayLike] | None = None,
) -> RegistrationFit:
    """Align curves in time: find increasing warps so that the y_i(warp_i(t)) have one timing.

    Args:
        y: Curves as rows, (n, p), with NaN at gaps; a list of arrays; or `Curves`. Several
            variables that share their warps come as a list of those.
        t: Their times: (p,), (n, p) padded with NaN, or a list of arrays. For several variables,
            one array or a list with the times of each.
        method: "smooth" for smooth warps that allow for noise and for differences of height;
            "shift"; "landmark"; or "elastic" for the warps that bring square-root slopes nearest.
        template: The curve to align to, as values at `t` or as `Curves`. By default it is
            estimated, and the warps then average to the identity.
        landmarks: For "landmark", the times of each curve's features, (n, k).
        targets: The k times to which the landmarks move. The default is their means.
        periodic: For "shift", whether the curves are cycles, which wrap around.
        period: The length of a cycle. The default is the span of `t` if the curves end where they
            began, and otherwise one step more.
        flexibility: For "smooth", the number of a warp's parameters: 8 by default, and at most 40.
        mask: True where `y` is observed. Under a transform, gaps have to be given this way.

    References: Kneip and Ramsay (2008), Combining registration and fitting for functional models;
    Srivastava, Wu, Kurtek, Klassen and Marron (2011), Registration of functional data using
    Fisher-Rao metric.

    >>> import jfda, numpy as np
    >>> t = np.linspace(0, 1, 30)
    >>> y = np.exp(-50 * (t - np.array([[0.4], [0.5], [0.6]])) ** 2)
    >>> fit = jfda.register(y, t, method="landmark", landmarks=[0.4, 0.5, 0.6])
    >>> fit.aligned.shape, [round(time, 3) for time in fit.warps(0.5).tolist()]
    ((3, 30), [0.4, 0.5, 0.6])
    """
    checks.option(method, "method", get_args(Method))
    periodic = bool(periodic) or period is not None
    _warn_of_unused(
        method,
        template=(template, ("smooth", "shift", "elastic")),
        landmarks=(landmarks, ("landmark",)),
        targets=(targets, ("landmark",)),
        periodic=(periodic or None, ("shift",)),
        flexibility=(flexibility, ("smooth",)),
    )
    size, several = _read_flexibility(flexibility), _setup.is_several(y)
    samples = _setup.read_curves(y, t, mask, several)
    basis, marks, given = _setup.working_basis(samples), None, None
    if method == "landmark":
        landmarks = matched({"y": y}, landmarks, "landmarks")
        marks = _landmark.read_landmarks(landmarks, len(samples[0].y), basis)
    curves = _setup.smoothed(samples, basis, ["gcv"] * len(samples))
    if template is not None and method != "landmark":
        given = _setup.read_template(template, curves, basis, several)

    scale = _apply.scale_of(curves.coefficients)
    knots: Any = None
    x, weights = _learning_sample(curves, scale)
    cycle = None
    if periodic and method == "shift":
        cycle = (
            _find_period(curves, x, weights, scale)
            if period is None
            else _read_period(period, basis)
        )
        cycle = to_dtype(cycle, x.dtype)
    if marks is None:
        standard = None if given is None else _apply.standardised(given, scale)
        reference = _learn(method, x, weights, standard, cycle, size)
        if given is not None:
            knots = np.linspace(0, 1, 2 if method == "shift" else basis.n_basis - 2, dtype=x.dtype)
    elif targets is None:
        reference = to_dtype(marks.mean(axis=0), x.dtype)
    else:
        reference = to_dtype(_landmark.read_targets(targets, marks.shape[1], basis), x.dtype)
        knots = take_rows(_landmark.align(reference[None], reference)[0], 0)
    aligner = Aligner(
        method=method,
        several=several,
        basis=basis,
        lams=tuple(fit.lam for fit in curves.fits),
        scale=scale,
        reference=reference,
        period=cycle,
        template=given,
        knots=knots,
    )
    return registered(aligner, curves, marks)


def _warn_of_unused(method: str, **arguments: tuple[Any, tuple[str, ...]]) -> None:
    for name, (value, users) in arguments.items():
        if value is not None and method not in users:
            remedy = "Give its landmarks as targets" if name == "template" else None
            warn(f"{name} has no effect with {method=}. " + (remedy or f"Use method={users[0]!r}"))


def _read_flexibility(flexibility: Any) -> int:
    size = _FLEXIBILITY if flexibility is None else checks.integer(flexibility, "flexibility", 1)
    if size > _MOST_FLEXIBILITY:
        raise ValueError(
            f"flexibility must be at most {_MOST_FLEXIBILITY}, got {size}. For freer warps, use "
            "method='elastic'"
        )
    return size


def _learning_sample(curves: _setup.Smoothed, scale: Any) -> tuple[Any, Any]:
    """Standardised curves to learn from, with a weight of 0 for padding and for constant ones."""
    index = spread_rows(len(curves.coefficients), _MOST_LEARNT)
    x, varies = take_rows((curves.coefficients, curves.varies), index)
    size = padded_size(x, COST)
    weights = pad_rows(varies.astype(x.dtype), size, 0)
    return pad_rows(_apply.standardised(x, scale), size), weights


def _find_period(curves: _setup.Smoothed, x: Any, weights: Any, scale: Any) -> Any:
    sample = curves.samples[0]
    step = np.asarray(1 / (min(distinct_times(sample), sample.t.shape[-1]) - 1), x.dtype)
    return _shift.find_period(x, weights, [fit.noise_variance for fit in curves.fits], scale, step)


def _read_period(period: Any, basis: Basis) -> Any:
    """The period, in lengths of the domain."""
    cycle = checks.positive(checks.times(period, "period"), "period") / basis._length
    if not is_traced(cycle) and cycle < 1 - END_TOLERANCE:
        raise ValueError(
            f"period is {period}, but t spans {basis._length:.12g}. Give each cycle its own row"
        )
    return namespace(cycle).maximum(cycle, 1)


def _learn(method: str, x: Any, weights: Any, given: Any, period: Any, size: int) -> Any:
    if method == "shift":
        return _shift.learn(x, weights, given, period)
    if method == "elastic":
        return _elastic.learn(x, weights, given)
    return _smooth.learn(x, weights, given, _smooth.family(x.shape[-1] - 3, size, x.dtype))
