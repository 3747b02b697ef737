"""Principal components of derivatives."""

from typing import Any, Literal

from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.sample import read_padded_sample
from jfda._core.results.entry import estimator
from jfda._core.runtime.precision import is_traced
from jfda._core.runtime.sharding import shardable
from jfda._types import BasisLike, CurvesLike, PenaltyLike, Times
from jfda.basis import Difference
from jfda.basis._internal import PenaltySum, read_penalty
from jfda.decomposition._fpca.api import decompose
from jfda.decomposition._shared.options import FPCAOptions, Lam, Method, read_lam, read_pve
from jfda.decomposition._shared.result import FPCAFit

ADDITIVE = (Difference(2), Difference(3))
#: The higher-order penalty is far the smaller on smooth curves, so the steps are geometric.
OMEGAS = (0.0, 0.003, 0.02, 0.1, 0.4, 1.0)


@estimator
@shardable
def derivative_fpca(
    y: CurvesLike,
    t: Times | None = None,
    n_components: int | None = None,
    *,
    derivative: int = 1,
    method: Method = "auto",
    pve: float = 0.95,
    basis: BasisLike | None = None,
    penalty: PenaltyLike = ADDITIVE,
    lam: Lam | None = None,
    lam_grid: ArrayLike | None = None,
    omega: ArrayLike | None = None,
    debias: bool = True,
    scores: Literal["conditional", "mme"] = "conditional",
    mask: ArrayLike | None = None,
) -> FPCAFit:
    """Principal components of the curves' derivatives, from the derivative of their covariance.

    The result's mean, eigenfunctions, covariance and reconstructions are those of the derivative,
    while `transform` takes the curves themselves. Arguments not listed are as in `fpca`.

    Args:
        derivative: Which derivative.
        penalty: Two penalties, blended as lam (omega P1 + (1 - omega) P2), or one.
        lam: A number, "gcv", or "risk": the estimated error of the derivative's covariance.
            "auto" is "risk" with bases that follow the data. The default is "risk", unless that
            would be warned of as too coarse or as extrapolated, and then "auto".
        omega: The share of the first penalty, or a list of shares to choose from.
        scores: "conditional" expectations given the observed curve, or "mme", from the mixed
            model equations for its smoothed derivative.

    `lam="gcv", debias=True, scores="mme"` is the estimator of "Covariance estimation for
    derivatives of functional data using an additive penalty in P-splines".

    >>> import jfda
    >>> growth = jfda.datasets.growth()
    >>> fit = jfda.derivative_fpca(growth.y, growth.t, 3)
    >>> fit.inverse_transform(fit.scores)([8.0, 12.0]).shape  # growth velocities
    (93, 2)
    """
    pve = read_pve(n_components, pve, 0.95)
    options = derivative, pve, basis, penalty, lam, lam_grid, omega, debias, scores, method
    return decompose(read_padded_sample(y, t, mask), read_options(n_components, *options))


def read_options(
    n_components: Any,
    derivative: int,
    pve: float,
    basis: Any,
    penalty: Any,
    lam: Any,
    lam_grid: Any,
    omega: Any,
    debias: bool,
    scores: str,
    method: str,
) -> FPCAOptions:
    """The options of `derivative_fpca`, checked."""
    penalties, omegas = read_blend(penalty, omega)
    return FPCAOptions(
        n_components=n_components,
        pve=pve,
        basis=basis,
        penalties=penalties,
        derivative=checks.integer(derivative, "derivative"),
        omegas=omegas,
        scores=checks.option(scores, "scores", ("conditional", "mme")),
        **read_lam(lam, lam_grid, debias, method, omega),
    )


def read_blend(penalty: Any, omega: Any) -> tuple[tuple[Any, ...], tuple[float, ...]]:
    """One or two penalties, and the shares of the first to try."""
    penalty = read_penalty(penalty)
    if not (isinstance(penalty, PenaltySum) and len(penalty.terms) == 2):
        if omega is not None:
            raise ValueError("omega blends two penalties, so penalty must be a pair")
        return (penalty,), (1.0,)
    if omega is None:
        return penalty.terms, OMEGAS
    shares = checks.numeric(omega, "omega").reshape(-1)
    if is_traced(shares) or not (len(shares) and ((shares >= 0) & (shares <= 1)).all()):
        raise ValueError(f"omega must be plain numbers from 0 to 1, got {omega!r}")
    return penalty.terms, tuple(shares.tolist())
