"""FPCA of complete curves on one grid, by FACE."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfda._core.inputs.sample import Sample
from jfda._core.results.summary import count
from jfda._core.runtime.precision import HostArray, is_traced, namespace
from jfda._core.runtime.pytree import freeze
from jfda._core.runtime.rows import Reducer, near_mean, reduce_rows
from jfda.basis import Basis, Curves
from jfda.basis._internal import distinct_times, p_splines, supported
from jfda.decomposition._face import solve as _face
from jfda.decomposition._face.setup import Blends, set_up
from jfda.decomposition._shared.components import count_for, read_count
from jfda.decomposition._shared.model import Model
from jfda.decomposition._shared.options import Request
from jfda.decomposition._shared.result import FPCAFit


@dataclasses.dataclass(frozen=True)
class Plan:
    """FACE for one grid, ready to meet the data in memory or in batches."""

    request: Request
    t: HostArray
    basis: Basis
    blends: Blends
    log_units: HostArray
    dtype: np.dtype

    @classmethod
    def of(cls, sample: Sample, request: Request, whole: Sample | None = None) -> "Plan":
        """`whole` is the sample before any unobserved times were dropped."""
        points = distinct_times(sample) if request.basis is None else 0
        size = min(round(0.75 * points), int(np.clip(points // 5, 38, 100)))
        degree = max(request.derivative + 1, *(p._degree for p in request.penalties))
        basis = p_splines(request.basis, whole or sample, degree, size)
        if request.basis is None:
            basis = supported(basis, sample.t)
        parts = request.penalties, request.omegas, request.derivative, sample.dtype
        return cls(request, sample.t, basis, *set_up(sample.t, basis, *parts), sample.dtype)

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
        face = _face.solve(
            moments,
            shift,
            self.blends,
            choice,
            request.center,
            request.debias,
            request.derivative > 0,
        )
        k = k or count_for(face.components.shares, request.pve, min(limits.values()))
        return face, _face.scoring(face, self.blends, k, request.scores)

    def result(self, face: _face.Face, scoring: _face.Scoring, scores: Any) -> FPCAFit:
        request, level = self.request, Curves(self.basis, face.mean)
        several = len(request.penalties) > 1
        blend = face.blend if several else 0
        log_unit = namespace(blend, self.log_units).asarray(self.log_units)[blend]
        lam, path = request.choice.report(face.lam, face.path, log_unit)
        mean = level.derivative(request.derivative)
        model = Model(
            mean=level,
            factor=face.factor,
            noise_variance=face.noise_variance,
            functionals=scoring.functionals,
            t=freeze(self.t),
            from_values=scoring.from_values,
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
            _score_covariance=scoring.covariance,
            _models=(model,),
            _modes=(Curves(self.basis, face.factor.T).derivative(request.derivative),),
            _method=request.choice.method,
            omega=jnp.asarray(request.omegas, self.dtype)[blend] if several else None,
        )


def by_face(whole: Sample, request: Request, keep: np.ndarray) -> FPCAFit:
    """Fit the times in `keep`, at which every curve is observed."""
    sample = whole.columns(keep)
    plan = Plan.of(sample, request, whole)
    read_count(request.n_components, request.pve, plan.limits(sample.count))
    shift = plan.shift(sample.y)
    reducer = Reducer(_face.reduce, (shift, plan.blends.grid.columns))
    z, moments = reduce_rows(reducer, sample.y, sample.dtype, sample.valid)
    face, scoring = plan.solve(moments, shift, sample.count)
    fit = plan.result(face, scoring, _face.scores(z, face.centre, scoring.from_z))
    if keep.all():
        return fit
    weights = (
        jnp.zeros((len(keep), fit.n_components), sample.dtype).at[keep].set(scoring.from_values)
    )
    return fit._replace(_models=(fit._models[0]._replace(t=freeze(whole.t), from_values=weights),))
