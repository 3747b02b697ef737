"""Local polynomial regression: the public function."""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.sample import Sample, read_sample
from jfda._core.optimise.search import Path
from jfda._core.results.entry import estimator
from jfda._core.results.status import Status, announce, holds, known, warn
from jfda._core.results.summary import count
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import take_rows
from jfda._core.runtime.padding import first_rows
from jfda._core.runtime.precision import HostArray, constant, epsilon, namespace, on_host
from jfda._core.runtime.pytree import freeze
from jfda._types import CurvesLike, Number, Times
from jfda.basis._internal import END_TOLERANCE, TimePoints, to_unit
from jfda.smoothing._linear.ties import typical_ties, warn_of_copies
from jfda.smoothing._linear.wild import warn_of_wild_cells
from jfda.smoothing._local.result import LocalPolynomialFit
from jfda.smoothing._local.setup import arrange, in_given_order
from jfda.smoothing._local.solve import LocalSolution, solve
from jfda.smoothing._local.windows import KERNELS, Rule

KernelName: TypeAlias = Literal[
    "uniform", "triangular", "epanechnikov", "biweight", "tricube", "gaussian"
]
Criterion: TypeAlias = Literal["gcv", "cv"]

#: `at` is refused if it is rounded by this share of a step between times, and the cause is that
#: the times lie that many times their range from zero.
_COARSEST, _FARTHEST = 0.1, 100


@estimator
def local_polynomial(
    y: CurvesLike,
    t: Times | None = None,
    at: TimePoints | None = None,
    *,
    degree: int = 1,
    kernel: KernelName = "epanechnikov",
    bandwidth: Number | Criterion = "gcv",
    derivative: int = 0,
    span: Number | Criterion | None = None,
    bandwidth_grid: ArrayLike | None = None,
    criterion_points: int = 2000,
    robust_iterations: int = 0,
    mask: ArrayLike | None = None,
) -> LocalPolynomialFit:
    """At each time s, fit a polynomial q by minimising sum K((t - s) / h) (y - q(t))^2.

    Args:
        y: Curves as rows, (n, p), one curve, (p,), or a list of curves. NaN is a gap.
        t: Their times, in any order: (p,), (n, p) padded with NaN, or a list.
        at: Where to evaluate, within the range of `t`: (m,), or (n, m) padded with NaN. The
            default is `t`; an unobserved end of a curve is then NaN where no window reaches it.
        degree: The polynomial's degree. 0 is the Nadaraya-Watson estimator.
        kernel: "uniform", "triangular", "epanechnikov", "biweight", "tricube" or "gaussian".
        bandwidth: h, or the criterion that chooses one h for all curves: "gcv", or "cv" to leave
            out each point in turn. For "gaussian", h is the standard deviation.
        derivative: Which derivative of q to return, at most `degree`.
        span: In place of `bandwidth`, a share in (0, 1] or a criterion's name. h is then the
            distance from s to its ceil(span * points)-th nearest point.
        bandwidth_grid: The only bandwidths, or spans, that the criterion may choose.
        criterion_points: Longer curves are scored at this many evenly spread points, each fitted
            from all of the data. `df` and `noise_variance` use the same points.
        robust_iterations: How often to fit again, with each point weighted by the bisquare of
            its residual. With a span, the tricube kernel and 3 of these, this is lowess.
        mask: True where `y` is observed.

    Reference: Ratcliffe (2000), PhD thesis, sections 2.1.3 and 2.2.1.

    >>> t = np.linspace(0, 1, 30)
    >>> fit = local_polynomial(t**2, t, [0.5], degree=2, bandwidth=0.2, derivative=1)
    >>> round(float(fit.fitted[0]), 3)
    1.0
    """
    rule = Rule(
        kernel=checks.option(kernel, "kernel", KERNELS),
        degree=checks.integer(degree, "degree"),
        derivative=checks.integer(derivative, "derivative"),
        nearest=span is not None,
    )
    if rule.derivative > rule.degree:
        raise ValueError(
            f"derivative={derivative} needs degree to be at least {derivative}, got {degree}"
        )
    points = checks.integer(criterion_points, "criterion_points", 1)
    iterations = checks.integer(robust_iterations, "robust_iterations")
    method, grid, refused = _read_width(bandwidth, span, bandwidth_grid)
    sample = read_sample(y, t, mask).with_gaps()
    origin, end = constant(sample.domain)
    length = namespace(end).where(end == origin, 1, end - origin)
    u = to_unit(sample.t, origin, length)
    at, targets, outside = (None, u, False) if at is None else _read_at(at, sample, length)
    design, order = arrange(sample, u, targets, robust=iterations > 0)
    solution = solve(
        design,
        None if grid is None else grid.astype(sample.dtype),
        length.astype(sample.dtype),
        refused | outside,
        typical_ties(sample) if method == "gcv" else None,
        rule=rule,
        method=method,
        points=points,
        optional_ends=at is None,
        iterations=iterations,
    )
    at = sample.t if at is None else at
    _report(solution, sample, at, rule, method)
    warn_of_copies(sample)
    if not iterations:
        warn_of_wild_cells(sample, remedy="pass robust_iterations=3, or use jfda.robust_smooth")
    weights = in_given_order(solution.robustness, order) if iterations else None
    each = first_rows((solution.fitted, weights), len(sample.y))
    fitted, weights = on_device(take_rows(each, 0) if sample.single else each)
    return LocalPolynomialFit(
        status=solution.status,
        fitted=fitted,
        robust_weights=weights,
        _at=freeze(at),
        _derivative=rule.derivative,
        bandwidth=None if rule.nearest else solution.width,
        span=solution.width if rule.nearest else None,
        df=solution.df,
        noise_variance=solution.noise_variance,
        path=Path(solution.grid, solution.scores),
        subset=points if points < sample.y.shape[1] else None,
        _model=f"degree {degree}, {kernel} kernel"
        + f", derivative {derivative}" * (derivative > 0)
        + ", robust" * (iterations > 0),
        _method=method,
    )


def _read_width(bandwidth: Any, span: Any, grid: Any) -> tuple[str, HostArray, Any]:
    """The method, the values that it may take, and whether a traced one is out of range."""
    if span is not None and not (isinstance(bandwidth, str) and bandwidth == "gcv"):
        raise ValueError("span sets the windows, so leave out bandwidth")
    name, value = ("bandwidth", bandwidth) if span is None else ("span", span)
    if not isinstance(value, str):
        if grid is not None:
            raise ValueError(f"bandwidth_grid needs {name} to name a criterion, but it is a number")
        method, values = "fixed", checks.positive(value, name)[None]
    else:
        method = checks.option(value, name, get_args(Criterion))
        if grid is None:
            return method, None, np.False_
        name, values = "bandwidth_grid", on_host(checks.numeric(grid, "bandwidth_grid"))
        if values.ndim != 1 or values.size == 0:
            raise ValueError(f"{name} must be a 1-D array of values, got shape {values.shape}")
    refused = ~((values > 0) & (values < np.inf if span is None else values <= 1)).all()
    if holds(refused):
        wanted = "positive and finite" if span is None else "a share of the points, in (0, 1]"
        raise ValueError(f"{name} must be {wanted}; got {values}")
    return method, values, refused


def _read_at(at: Any, sample: Sample, length: HostArray) -> tuple[HostArray, HostArray, Any]:
    """`at` in float64 and on [0, 1], and whether a traced one is unusable."""
    raw = checks.raw_times(at, "at")
    raw = raw[None] if raw.ndim == 0 else raw
    n, p = sample.y.shape
    if raw.size == 0 or raw.shape[:-1] not in ((), (n,)):
        raise ValueError(f"at must have shape (m,) or ({n}, m), got {raw.shape}")
    checks.finite(raw, "at", allow_nan=raw.ndim == 2)
    origin, end = domain = constant(sample.domain)
    size = abs(domain).max()
    rounding = epsilon(raw) * size / length if raw.dtype.kind == "f" else 0
    coarse = (rounding > _COARSEST / p) & (size > _FARTHEST * length)
    if holds(coarse):
        raise ValueError(
            f"at is {raw.dtype}, which is too coarse for times near {size:.6g}. Pass it as a "
            "NumPy float64 array, outside any transform's arguments, or count times from zero"
        )
    at = on_host(raw)
    u, tolerance = to_unit(at, origin, length), END_TOLERANCE + 2 * rounding
    outside = (u < -tolerance) | (u > (end - origin) / length + tolerance)
    if holds(outside):
        raise ValueError(
            f"at{checks.position(outside)} = {at[outside][0]:.12g} is outside the range of t, "
            f"({origin:.12g}, {end:.12g})"
        )
    unknown = namespace(u).isnan(u).any() if u.ndim == 1 else False
    return at, u, coarse | outside.any() | unknown


def _report(
    solution: LocalSolution, sample: Sample, at: HostArray, rule: Rule, method: str
) -> None:
    """Outside a transform, name the window that failed."""
    name = "span" if rule.nearest else "bandwidth"
    if known(solution.status) is Status.UNIDENTIFIED:
        starved = np.asarray(solution.starved)[: len(sample.y)]
        needs = f"degree {rule.degree} needs {count(rule.degree + 1, 'distinct time')} with weight"
        if not starved.any():
            raise ValueError(
                f"no {name} tried leaves enough points to compute {method!r}: {needs}, and the "
                f"criterion needs more. Widen bandwidth_grid, lower degree, or fix the {name}"
            )
        curve, column = np.argwhere(starved)[0]
        time = at[column] if at.ndim == 1 else at[curve, column]
        curves = checks.listing(np.flatnonzero(starved.any(axis=1)), "curve")
        raise ValueError(
            f"too few points in the window at t = {time:.12g}"
            + f" ({curves})" * (len(starved) > 1)
            + f": {needs}. Use a larger {name} or a lower degree, or drop curves that are too short"
        )
    announce(solution.status)
    if holds(solution.widened):
        warn(
            f"the {name} is wider than {method!r} would choose, so that windows reach across the "
            "gaps in the data. Evaluate nearer to the data with at=, or try span="
        )
