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
from jfda.decomposition._face.moments import Moments, reduce
from jfda.decomposition._face.scores import Scoring, scores, scoring
from jfda.decomposition._face.setup import FaceGrid, set_up
from jfda.decomposition._face.solve import FaceSolution, solve
from jfda.decomposition._shared.components import count_for, read_count
from jfda.decomposition._shared.model import Model
from jfda.decomposition._shared.options import FPCAOptions
from jfda.decomposition._shared.result import FPCAFit, Variable


@dataclasses.dataclass(frozen=True)
class FaceSetup:
    """FACE for one grid, ready to meet the data in memory or in batches."""

    options: FPCAOptions
    t: HostArray
    basis: Basis
    face_grid: FaceGrid
    log_units: HostArray
    dtype: np.dtype

    @classmethod
    def of(cls, sample: Sample, options: FPCAOptions, whole: Sample | None = None) -> "FaceSetup":
        """`whole` is the sample before any unobserved times were dropped."""
        points = distinct_times(sample) if options.basis is None else 0
        size = min(round(0.75 * points), int(np.clip(points // 5, 38, 100)))
        degree = max(options.derivative + 1, *(p._degree for p in options.penalties))
        basis = p_splines(options.basis, whole or sample, degree, size)
        if options.basis is None:
            basis = supported(basis, sample.t)
        parts = options.penalties, options.omegas, options.derivative, sample.dtype
        return cls(options, sample.t, basis, *set_up(sample.t, basis, *parts), sample.dtype)

    def limits(self, n: int) -> dict[str, int]:
        """What bounds the number of components."""
        size, seen = len(self.face_grid.geometry.from_l2), self.face_grid.grid.spectrum.seen
        rank = len(self.t) if is_traced(seen) else int(seen.sum())
        return {
            count(n, "centred curve" if self.options.center else "curve"): n - self.options.center,
            count(size, "basis function"): size,
            count(rank, "informative time"): rank,
        }

    def shift(self, y: Any) -> Any:
        """A curve near the mean, about which sums do not cancel."""
        if not self.options.center:
            return np.zeros(y.shape[1], self.dtype)
        return near_mean(y, self.dtype)

    def solve(self, moments: Moments, shift: Any, n: int) -> tuple[FaceSolution, Scoring]:
        options, limits = self.options, self.limits(n)
        k = read_count(options.n_components, options.pve, limits)
        choices = [options.choice.scaled(unit, self.dtype) for unit in self.log_units]
        choice = jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *choices)
        face = solve(
            moments,
            shift,
            self.face_grid,
            choice,
            options.center,
            options.debias,
            options.derivative > 0,
        )
        k = k or count_for(face.components.shares, options.pve, min(limits.values()))
        return face, scoring(face, self.face_grid, k, options.scores)

    def result(self, face: FaceSolution, leading: Scoring, values: Any) -> FPCAFit:
        options, level = self.options, Curves(self.basis, face.mean)
        several = len(options.penalties) > 1
        position = face.omega_position if several else 0
        log_unit = namespace(position, self.log_units).asarray(self.log_units)[position]
        lam, path = options.choice.report(face.lam, face.path, log_unit)
        mean = level.derivative(options.derivative)
        model = Model(
            mean=level,
            factor=face.factor,
            noise_variance=face.noise_variance,
            functionals=leading.functionals,
            t=freeze(self.t),
            from_values=leading.from_values,
        )
        variable = Variable(
            model=model,
            mean=mean,
            eigenfunctions=Curves(mean.basis, leading.eigenfunctions),
            modes=Curves(self.basis, face.factor.T).derivative(options.derivative),
        )
        return FPCAFit._of(
            variable,
            status=face.status,
            eigenvalues=leading.eigenvalues,
            scores=values,
            explained_variance_ratio=leading.shares,
            lam=lam,
            df=face.df,
            path=path,
            score_covariance=leading.covariance,
            criterion=options.choice.method,
            omega=jnp.asarray(options.omegas, self.dtype)[position] if several else None,
        )


def by_face(whole: Sample, options: FPCAOptions, keep: np.ndarray) -> FPCAFit:
    """Fit the times in `keep`, at which every curve is observed."""
    sample = whole.columns(keep)
    setup = FaceSetup.of(sample, options, whole)
    read_count(options.n_components, options.pve, setup.limits(sample.count))
    shift = setup.shift(sample.y)
    grid = setup.face_grid.grid
    reducer = Reducer(reduce, (shift, grid.columns, grid.panels))
    z, moments = reduce_rows(reducer, sample.y, sample.dtype, sample.valid)
    face, leading = setup.solve(moments, shift, sample.count)
    fit = setup.result(face, leading, scores(z, face.centre, leading.from_z))
    if keep.all():
        return fit
    weights = (
        jnp.zeros((len(keep), fit.n_components), sample.dtype).at[keep].set(leading.from_values)
    )
    return fit._replace(_models=(fit._models[0]._replace(t=freeze(whole.t), from_values=weights),))
