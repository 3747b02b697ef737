"""Smoothing under constraints on the shape: the public function."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from jfda._core.results.entry import estimator
from jfda._core.results.status import Status, announce, flagged, known
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.padding import by_row
from jfda._core.runtime.precision import to_dtype
from jfda._types import BasisLike, CurvesLike, Number, PenaltyLike, Times
from jfda.basis import Basis, Curves
from jfda.smoothing._constrained import solve
from jfda.smoothing._constrained.result import ConstrainedSmoothFit
from jfda.smoothing._constrained.setup import Constraint, inequalities, read_constraints, signs_of
from jfda.smoothing._spline.api import smooth
from jfda.smoothing._spline.options import Lam, Noise


@estimator
def constrained_smooth(
    y: CurvesLike,
    t: Times | None = None,
    *,
    constraint: Constraint | Sequence[Constraint],
    basis: BasisLike | None = None,
    penalty: PenaltyLike = 2,
    lam: Lam = "auto",
    lam_grid: ArrayLike | None = None,
    df: Number | Sequence[float] | None = None,
    per_curve: bool = False,
    weights: ArrayLike | None = None,
    noise: Noise = "white",
    df_discount: Number = 1.0,
    mask: ArrayLike | None = None,
) -> ConstrainedSmoothFit:
    """Minimise the criterion of `smooth` over splines of a given shape.

    `constraint` is "increasing", "decreasing", "convex", "concave" or "nonnegative", or a tuple of
    them. The shape holds at every time in the domain, and allows flat or straight stretches.

    The other arguments are those of `smooth`, which also chooses lambda. The basis must be splines.

    Reference: Goldfarb and Idnani (1983), Mathematical Programming 27, for the solver.

    >>> import jfda
    >>> growth = jfda.datasets.growth()
    >>> fit = jfda.constrained_smooth(growth.y, growth.t, constraint="increasing")
    >>> bool(fit.curves([16.5, 17.2, 18.0], derivative=1).min() >= 0)
    True
    """
    names = read_constraints(constraint)
    if isinstance(basis, Basis):  # refuse a wrong kind before any work
        inequalities(basis, names)
    free = smooth(
        y,
        t,
        basis=basis,
        penalty=penalty,
        lam=lam,
        lam_grid=lam_grid,
        df=df,
        per_curve=per_curve,
        weights=weights,
        noise=noise,
        df_discount=df_discount,
        mask=mask,
    )
    curves, smoother = free.curves, free._smoother
    matrix = to_dtype(inequalities(curves.basis, names), curves.coefficients.dtype)
    own = smoother.lam if smoother.lam.ndim else None
    shared = smoother.shared._replace(lam=smoother.lam if own is None else None)
    rows = _as_rows(curves.coefficients), own, smoother.observed
    found = by_row(solve.solve, rows, shared, matrix, signs_of(names), cost=matrix.size)
    coefficients, binding, status = on_device(_conclude(*found, free.status, shape=curves.shape))
    if known(free.status) is Status.OK:
        announce(
            status,
            NOT_CONVERGED="rounding kept the constrained fit from settling. Use fewer basis "
            "functions or a penalty of lower order, or turn on jax_enable_x64",
        )
    fit = free._replace(curves=Curves(curves.basis, coefficients), status=status)
    return ConstrainedSmoothFit(**vars(fit), constraint=names, binding=binding)


@anywhere
def _as_rows(coefficients: Any) -> Any:
    return coefficients.reshape(-1, coefficients.shape[-1])


@anywhere
def _conclude(
    coefficients: Any, binding: Any, unsettled: Any, status: Any, *, shape: tuple[int, ...]
) -> tuple[Any, Any, Any]:
    status = flagged(status, unsettled.any(), Status.NOT_CONVERGED)
    return coefficients.reshape(*shape, -1), binding.reshape(shape), status
