"""Joint estimation of the mean and the covariance: the public function."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jfda._core.inputs import checks
from jfda._core.inputs.sample import Sample, fit_sample, read_sample
from jfda._core.results.entry import estimator
from jfda._core.results.status import Status, announce, holds, known, warn
from jfda._core.results.summary import count, figure
from jfda._core.runtime.compile import outside_transforms
from jfda._core.runtime.float64 import NeedsFloat64, can_restart
from jfda._core.runtime.precision import to_dtype
from jfda._core.runtime.pytree import freeze
from jfda._types import BasisLike, CurvesLike, Times
from jfda.basis import Basis, BSplineBasis, Curves
from jfda.basis._internal import Joined, span
from jfda.decomposition._joint.deletion import select
from jfda.decomposition._joint.iterate import MOST_CYCLES
from jfda.decomposition._joint.moments import moments_of
from jfda.decomposition._joint.result import JointFPCAFit
from jfda.decomposition._joint.setup import frame
from jfda.decomposition._joint.solve import solve
from jfda.decomposition._shared.components import geometry, read_count
from jfda.decomposition._shared.model import Model
from jfda.decomposition._shared.result import Variable

#: Two domains are one if their ends agree to this share, which allows for rounding to float32.
_DOMAIN_TOLERANCE = 1e-6

Bases: TypeAlias = BasisLike | Sequence[BasisLike] | NDArray[np.integer]


@estimator
def joint_fpca(
    y: CurvesLike,
    t: Times | None = None,
    n_components: int | None = None,
    *,
    mean_basis: Bases,
    basis: Bases,
    method: Literal["likelihood", "cyclic"] = "likelihood",
    mask: ArrayLike | None = None,
) -> JointFPCAFit:
    """Estimate the mean and the principal components together, each in its own basis.

    A curve is the mean, plus `n_components` functions with random weights, plus white noise.

    Args:
        y: Complete curves as rows, (n, p).
        t: Their times, (p,), in any order. None means equal steps on [0, 1].
        n_components: The rank of the covariance.
        mean_basis: A basis, a number of B-splines, or a list of either. From a list, the one that
            best predicts a deleted curve is chosen, and `.selection` holds the scores.
        basis: The same for the covariance and its eigenfunctions.
        method: "likelihood" maximises the Gaussian likelihood. "cyclic" alternates PCA and least
            squares, and warns if that does not settle.
        mask: True where `y` is observed. Every curve must have the same gaps.

    Reference: Ratcliffe (2000), PhD thesis, chapter 6, Functional mean and covariance modelling.

    >>> import jfda
    >>> hip = jfda.datasets.gait("hip")
    >>> fit = jfda.joint_fpca(hip.y, hip.t, 3, mean_basis=8, basis=10)
    >>> fit.mean.basis.n_basis, fit.eigenfunctions.basis.n_basis
    (8, 10)
    """
    checks.option(method, "method", ("likelihood", "cyclic"))
    k = checks.integer(n_components, "n_components", 1)
    sample = read_sample(y, t, mask)
    choosing = _is_list(mean_basis) or _is_list(basis)
    if choosing:
        if not outside_transforms():
            raise ValueError(
                "a list of bases lets the data choose the result's shape, which a JAX transform "
                "cannot do. Choose outside it, then pass one mean_basis and one basis"
            )
        sample = sample.with_gaps()
    means, bases = _candidates(mean_basis, "mean_basis"), _candidates(basis, "basis")

    def fit(whole: Sample) -> JointFPCAFit:
        sample, _ = whole.complete("joint_fpca", "Use fpca")
        pairs = [[_pair(first, second, whole) for second in bases] for first in means]
        n, p = len(sample.y) - choosing, sample.y.shape[1]
        size = min(second.n_basis for _, second in pairs[0])
        limits = {
            count(n, "centred curve") + " left by a deletion" * choosing: n - 1,
            count(size, "basis function"): size,
            f"noise and {count(p, 'time')}": p - 1,
        }
        read_count(k, None, limits)
        selection = select(sample, pairs, k, method == "cyclic") if choosing else None
        row, column = (0, 0) if selection is None else selection.best
        return _fit(sample, whole, *pairs[row][column], k, method)._replace(selection=selection)

    result = fit_sample(fit, sample)
    _report(result, method)
    return result


def _is_list(given: Bases) -> bool:
    return isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) == 1


def _candidates(given: Any, name: str) -> list[BasisLike]:
    items = list(given) if _is_list(given) else [given]
    if not items:
        raise ValueError(f"{name} is an empty list. Give at least one basis or size")
    return [
        item if isinstance(item, Basis) else checks.integer(item, f"{name}, if not a Basis,", 1)
        for item in items
    ]


def _pair(first: BasisLike, second: BasisLike, sample: Sample) -> tuple[Basis, Basis]:
    """A number means B-splines, on the other basis's domain if that is given."""
    given = [b for b in (first, second) if isinstance(b, Basis)]
    domain = given[0]._ends if given else span(sample)
    if given and holds(abs(given[-1]._ends - domain).max() > _DOMAIN_TOLERANCE * given[0]._length):
        raise ValueError(f"mean_basis and basis need one domain, got {first!r} and {second!r}")

    def built(basis: BasisLike) -> Basis:
        if isinstance(basis, Basis):
            return basis
        return BSplineBasis(domain, basis, order=min(basis, 4))

    return built(first), built(second)


def _fit(
    sample: Sample, whole: Sample, mean_basis: Basis, basis: Basis, k: int, method: str
) -> JointFPCAFit:
    for_mean = frame(mean_basis, sample.t, sample.dtype, "mean_basis")
    for_modes = frame(basis, sample.t, sample.dtype, "basis")
    moments = moments_of(sample.y, for_modes.columns, sample.dtype)
    maps = to_dtype(geometry(basis, 0), sample.dtype)
    found = solve(moments, for_mean, for_modes, maps, k, method == "cyclic")
    if can_restart.get() and found.mean.dtype == np.float32 and holds(found.strained):
        lost = known(found.status) is Status.NOT_CONVERGED
        raise NeedsFloat64(lost * "the noise is too small for float32 to weigh the components by")
    model = Model(
        mean=Curves(Joined(mean_basis, basis), found.joined_mean),
        factor=found.joined_factor,
        noise_variance=found.noise_variance,
        functionals=found.joined_functionals,
        t=freeze(whole.t),
    )
    scores, covariance = model.score(whole)
    variable = Variable(
        model=model,
        mean=Curves(mean_basis, found.mean),
        eigenfunctions=Curves(basis, found.eigenfunctions),
        modes=Curves(basis, found.modes),
    )
    return JointFPCAFit._of(
        variable,
        status=found.status,
        eigenvalues=found.eigenvalues,
        scores=scores,
        explained_variance_ratio=found.shares,
        score_covariance=covariance,
        lam=None,
        df=None,
        path=None,
        criterion=method,
        drift=found.drift,
    )


def _report(fit: JointFPCAFit, method: str) -> None:
    causes = {}
    if method == "cyclic" and known(fit.status) is Status.NOT_CONVERGED:
        causes["NOT_CONVERGED"] = (
            f"the cyclic method did not settle in {MOST_CYCLES} cycles, and its mean has drifted "
            f"{figure(fit.drift)} from the least-squares one, in the units of y. "
            'Use method="likelihood"'
        )
    elif fit.eigenvalues.dtype == np.float32:
        causes["NOT_CONVERGED"] = (
            "the mean may be inaccurate: the fit did not settle, or the noise is too small for "
            "float32 to weigh against the components. Turn on jax_enable_x64"
        )
    announce(fit.status, **causes)
    if fit.selection is not None and not (settled := np.asarray(fit.selection.settled)).all():
        warn(
            f"for {np.sum(~settled)} of the {count(settled.size, 'pair')} of bases a refit did not "
            "settle, so their scores are unreliable. See .selection.settled"
        )
