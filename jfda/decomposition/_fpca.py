"""FPCA of one variable: the public function."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jfda._core.choice import Choice, read_choice
from jfda._core.precision import HostArray, is_traced, namespace, precise
from jfda._core.pytree import freeze
from jfda._core.rows import Reducer, near_mean, reduce_rows
from jfda._core.sample import Sample, fit_sample, read_sample
from jfda._core.status import announce
from jfda._core.summary import count
from jfda.basis import Basis, Curves, Difference, Penalty
from jfda.basis._defaults import distinct_times, p_splines
from jfda.basis._penalties import read_penalty
from jfda.decomposition import _blends, _face
from jfda.decomposition._components import count_for, read_count
from jfda.decomposition._fit import FPCAFit
from jfda.decomposition._model import Model
from jfda.smoothing._smooth import UNPENALISED

SECOND_DIFFERENCES = Difference(2)


@dataclasses.dataclass(frozen=True)
class Request:
    """The checked options of an FPCA."""

    n_components: Any
    pve: float
    basis: Any
    penalties: tuple[Penalty, ...]
    choice: Choice
    debias: bool
    center: bool = True
    derivative: int = 0
    omegas: tuple[float, ...] = (1.0,)
    scores: str = "conditional"


@precise
def fpca(
    y: Any,
    t: Any = None,
    n_components: int | None = None,
    *,
    pve: float = 0.99,
    basis: Basis | int | None = None,
    penalty: Any = SECOND_DIFFERENCES,
    lam: Any = "gcv",
    lam_grid: Any = None,
    debias: bool = False,
    center: bool = True,
    mask: Any = None,
) -> FPCAFit:
    """Principal components of curves, from their covariance smoothed on both sides (FACE).

    Args:
        y: Curves as rows, (n, p).
        t: Their times, (p,), in any order. The default is equal steps on [0, 1].
        n_components: How many to keep. Required under a JAX transform.
        pve: Without a count, keep the fewest that explain this share of the variance.
        basis: A basis, or a number of cubic P-splines. The default has 38, fewer on grids of
            under 51 points, and up to 100 on grids of over 190.
        penalty: A `Penalty`, a derivative's order, a tuple of them to add, or a matrix.
        lam: A number, "gcv", or "risk", which smooths less as the number of curves grows.
        lam_grid: The only values that the criterion may choose.
        debias: Subtract the noise variance from the covariance before smoothing it.
        center: Estimate and remove the mean. If False, the mean is zero.
        mask: True where `y` is observed.

    Reference: Xiao, Zipunnikov, Ruppert and Crainiceanu (2016), Fast covariance estimation for
    high-dimensional functional data.

    >>> import jfda
    >>> hip = jfda.datasets.gait("hip")
    >>> jfda.fpca(hip.y, hip.t, 3).scores.shape
    (39, 3)
    """
    choice = read_choice(lam, ("gcv", "risk"), lam_grid)
    penalties = (read_penalty(penalty),)
    request = Request(n_components, pve, basis, penalties, choice, bool(debias), bool(center))
    return decompose(read_sample(y, t, mask), request)


def decompose(sample: Sample, request: Request) -> FPCAFit:
    """Fit by the method that suits the data, and raise or warn if it failed."""

    def fit(sample: Sample) -> FPCAFit:
        if sample.mask is not None:
            raise ValueError("y has gaps or its own times for each curve, which is not supported")
        return _by_face(sample, request)

    result = fit_sample(fit, sample)
    announce(result.status, UNIDENTIFIED=UNPENALISED)
    return result


@dataclasses.dataclass(frozen=True)
class Plan:
    """FACE for one grid, ready to meet the data in memory or in batches."""

    request: Request
    t: HostArray
    basis: Basis
    blends: _blends.Blends
    log_units: HostArray
    dtype: np.dtype

    @classmethod
    def of(cls, sample: Sample, request: Request, whole: Sample | None = None) -> "Plan":
        """`whole` is the sample before any unobserved times were dropped."""
        points = distinct_times(sample) if request.basis is None else 0
        size = min(round(0.75 * points), int(np.clip(points // 5, 38, 100)))
        degree = max(request.derivative + 1, *(p._degree for p in request.penalties))
        basis = p_splines(request.basis, whole or sample, degree, size)
        parts = request.penalties, request.omegas, request.derivative, sample.dtype
        return cls(request, sample.t, basis, *_blends.set_up(sample.t, basis, *parts), sample.dtype)

    def limits(self, n: int) -> dict[str, int]:
        """What bounds the number of components."""
        size, seen = len(self.blends.geometry.from_l2), self.blends.grid.spectrum.seen
        rank = len(self.t) if is_traced(seen) else int(seen.sum())
        return {
            count(n, "centred curve" if self.request.center else "curve"): n - self.request.center,
            count(size, "basis function"): size,
            count(rank, "informative time"): rank,
        }

    def shift(self, y: Any) -> Any:
        """A curve near the mean, about which sums do not cancel."""
        if not self.request.center:
            return np.zeros(y.shape[1], self.dtype)
        return near_mean(y, self.dtype)

    def solve(self, moments: _face.Moments, shift: Any, n: int) -> tuple[_face.Face, _face.Scoring]:
        request, limits = self.request, self.limits(n)
        k = read_count(request.n_components, request.pve, limits)
        choices = [request.choice.scaled(unit, self.dtype) for unit in self.log_units]
        choice = jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *choices)
        face = _face.solve(moments, shift, self.blends, choice, request.center, request.debias)
        k = k or count_for(face.components.shares, request.pve, min(limits.values()))
        return face, _face.scoring(face, self.blends, k, request.scores)

    def result(self, face: _face.Face, scoring: _face.Scoring, scores: Any) -> FPCAFit:
        request, level = self.request, Curves(self.basis, face.mean)
        blend = face.blend if len(self.log_units) > 1 else 0
        log_unit = namespace(blend, self.log_units).asarray(self.log_units)[blend]
        lam, path = request.choice.report(face.lam, face.path, log_unit)
        mean = level.derivative(request.derivative)
        model = Model(
            level,
            face.factor,
            face.noise_variance,
            scoring.functionals,
            freeze(self.t),
            scoring.from_values,
            request.derivative,
        )
        return FPCAFit(
            status=face.status,
            mean=mean,
            eigenfunctions=Curves(mean.basis, scoring.eigenfunctions),
            eigenvalues=scoring.eigenvalues,
            scores=scores,
            explained_variance_ratio=scoring.shares,
            noise_variance=face.noise_variance,
            lam=lam,
            df=face.df,
            path=path,
            _model=model,
            _method=request.choice.method,
        )


def _by_face(sample: Sample, request: Request) -> FPCAFit:
    plan = Plan.of(sample, request)
    read_count(request.n_components, request.pve, plan.limits(len(sample.y)))
    shift = plan.shift(sample.y)
    reducer = Reducer(_face.reduce, (shift, plan.blends.grid.columns))
    z, moments = reduce_rows(reducer, sample.y, sample.dtype)
    face, scoring = plan.solve(moments, shift, len(sample.y))
    return plan.result(face, scoring, _face.scores(z, face.centre, scoring.from_z))
