"""FPCA of one variable: the public function."""

from typing import Any

from numpy.typing import ArrayLike

from jfda._core.inputs.sample import Sample, fit_sample, read_padded_sample
from jfda._core.results.entry import estimator
from jfda._core.results.status import announce, warn
from jfda._core.runtime.sharding import shardable
from jfda._types import BasisLike, CurvesLike, PenaltyLike, Times
from jfda.basis import Difference
from jfda.basis._internal import read_penalty
from jfda.decomposition._face.api import by_face
from jfda.decomposition._shared.options import (
    FPCAOptions,
    Lam,
    Method,
    method_for,
    read_lam,
    read_pve,
)
from jfda.decomposition._shared.result import FPCAFit
from jfda.decomposition._shared.vetting import vetted
from jfda.decomposition._sparse.api import by_likelihood
from jfda.smoothing._linear.defaults import UNPENALISED

SECOND_DIFFERENCES = Difference(2)


@estimator
@shardable
def fpca(
    y: CurvesLike,
    t: Times | None = None,
    n_components: int | None = None,
    *,
    method: Method = "auto",
    pve: float = 0.99,
    basis: BasisLike | None = None,
    penalty: PenaltyLike = SECOND_DIFFERENCES,
    lam: Lam = "auto",
    lam_grid: ArrayLike | None = None,
    debias: bool | None = None,
    center: bool = True,
    mask: ArrayLike | None = None,
) -> FPCAFit:
    """Principal components of curves, from their covariance smoothed on both sides (FACE).

    Gaps are treated by EM. Curves of a few points each, or on their own times, are fitted by
    penalised reduced-rank likelihood instead.

    Args:
        y: Curves as rows, (n, p), with NaN at gaps; or a list of arrays.
        t: Their times in any order: (p,), (n, p) padded with NaN, or a list of arrays. The
            default is equal steps on [0, 1].
        n_components: How many to keep. Required under a JAX transform.
        method: "face", "likelihood", or "auto", which takes the likelihood for sparse curves only.
        pve: Without a count, keep the fewest that explain this share of the variance.
        basis: A basis, or a number of cubic P-splines. The default has 38, fewer on grids of
            under 51 points, and up to 100 on grids of over 190. With `lam="auto"` it gets more
            where the data need them.
        penalty: A `Penalty`, a derivative's order, a tuple of them to add, or a matrix.
        lam: "auto" smooths less as the number of curves grows, and lets the bases follow the data.
            A number, "gcv" (as in refund) or "risk" sets the smoothing alone.
        lam_grid: The only values that the criterion may choose.
        debias: Subtract the noise variance from the covariance before smoothing it. By default
            only `lam="auto"` does.
        center: Estimate and remove the mean. If False, the mean is zero.
        mask: True where `y` is observed.

    Reference: Xiao, Zipunnikov, Ruppert and Crainiceanu (2016), Fast covariance estimation for
    high-dimensional functional data.

    >>> import jfda
    >>> hip = jfda.datasets.gait("hip")
    >>> jfda.fpca(hip.y, hip.t, 3).scores.shape
    (39, 3)
    """
    pve = read_pve(n_components, pve, 0.99)
    options = read_options(n_components, pve, basis, penalty, lam, lam_grid, debias, center, method)
    return decompose(read_padded_sample(y, t, mask), options)


def read_options(
    n_components: Any,
    pve: float,
    basis: Any,
    penalty: Any,
    lam: Any,
    lam_grid: Any,
    debias: bool | None,
    center: bool,
    method: str,
) -> FPCAOptions:
    """The options of `fpca`, checked."""
    return FPCAOptions(
        n_components=n_components,
        pve=pve,
        basis=basis,
        penalties=(read_penalty(penalty),),
        center=bool(center),
        **read_lam(lam, lam_grid, debias, method),
    )


def decompose(sample: Sample, options: FPCAOptions) -> FPCAFit:
    """Fit by the method that suits the data, and raise or warn if it failed."""

    def fit(sample: Sample) -> FPCAFit:
        sample.require_points()
        estimator = by_face if method_for(sample, options) == "face" else by_likelihood
        return vetted(lambda options: estimator(sample, options), sample, options)

    result = fit_sample(fit, sample)
    announce(result.status, UNIDENTIFIED=UNPENALISED)
    for fault in options.face_only * (result.method == "likelihood"):
        warn(f"{fault}. Leave it out, or on one grid use method='face'")
    return result
