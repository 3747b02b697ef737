"""Smoothing with two complementary bases, of which one is penalised."""

from typing import Any

from jfda._core.inputs import checks
from jfda._core.results.entry import estimator
from jfda._types import BasisLike, CurvesLike, PenaltyLike, Times
from jfda.basis import Basis, BSplineBasis, Curves
from jfda.basis._internal import Joined, OnSecond, read_penalty
from jfda.smoothing._spline.api import smooth
from jfda.smoothing._spline.result import SmoothFit


class BiResolutionFit(SmoothFit):
    """A `SmoothFit` whose curves are the sum of `smooth_part` and `rough_part`."""

    @property
    def smooth_part(self) -> Curves:
        """The unpenalised part of each curve."""
        first = self.curves.basis.first  # type: ignore[attr-defined]
        return Curves(first, self.curves.coefficients[..., : first.n_basis])

    @property
    def rough_part(self) -> Curves:
        """The penalised part of each curve."""
        second = self.curves.basis.second  # type: ignore[attr-defined]
        return Curves(second, self.curves.coefficients[..., -second.n_basis :])


@estimator
def bi_resolution(
    y: CurvesLike,
    t: Times | None = None,
    *,
    smooth_basis: Basis,
    rough_basis: BasisLike = 40,
    penalty: PenaltyLike = 2,
    **options: Any,
) -> BiResolutionFit:
    """Fit each curve by minimising |y - Ad - Bc|^2 + lam c'Rc.

    A function that both bases hold, and that the penalty leaves free, goes to the smooth part.

    Args:
        y: Curves, in any form that `smooth` takes.
        t: Their times.
        smooth_basis: A few functions for the large-scale features, which are not penalised.
        rough_basis: Functions for what is left, on the same domain, or a number of B-splines.
        penalty: The penalty on the rough part. 0 penalises its size.
        **options: Any other argument of `smooth`.

    Reference: Ramsay and Silverman (2005), Functional Data Analysis, section 5.6.

    >>> import jfda
    >>> hip = jfda.datasets.gait("hip")
    >>> wave, detail = jfda.FourierBasis((0, 1), 3), jfda.FourierBasis((0, 1), 15)
    >>> jfda.bi_resolution(hip.y, hip.t, smooth_basis=wave, rough_basis=detail).smooth_part
    Curves(shape=(39,), basis=FourierBasis((0, 1), 3))
    """
    if not isinstance(smooth_basis, Basis):
        raise TypeError(f"smooth_basis must be a basis such as FourierBasis, got {smooth_basis!r}")
    penalty = read_penalty(penalty)
    if not isinstance(rough_basis, Basis):
        size, order = checks.integer(rough_basis, "rough_basis", 1), max(4, penalty._degree + 2)
        rough_basis = BSplineBasis(
            smooth_basis.domain, size, order=order, periodic=smooth_basis.periodic
        )
    fit = smooth(
        y, t, basis=Joined(smooth_basis, rough_basis), penalty=OnSecond(penalty), **options
    )
    return BiResolutionFit(**vars(fit))
