"""FACE for one grid, ready to meet the data in memory or in batches."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jfda._core.inputs.sample import Sample
from jfda._core.results.summary import count
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere, take_rows, transposed
from jfda._core.runtime.precision import (
    HostArray,
    constant,
    fetched,
    is_traced,
    namespace,
    on_host,
    unit,
)
from jfda._core.runtime.pytree import freeze
from jfda._core.runtime.rows import near_mean, spread_rows
from jfda.basis import Basis, Curves
from jfda.basis._internal import (
    Stretches,
    bridged,
    distinct_times,
    p_splines,
    supported,
    unobserved,
)
from jfda.decomposition._face.moments import Moments
from jfda.decomposition._face.scores import Scoring, scoring
from jfda.decomposition._face.setup import FaceGrid, set_up
from jfda.decomposition._face.solve import FaceSolution, solve
from jfda.decomposition._shared import resolution
from jfda.decomposition._shared.components import count_for, read_count
from jfda.decomposition._shared.model import Model, with_unused_times
from jfda.decomposition._shared.options import FPCAOptions
from jfda.decomposition._shared.result import FPCAFit, Variable, with_mean

#: If no more than this share of the pilot's curves have gaps, it does without them.
_FEW_INCOMPLETE = 0.1
#: Curves with gaps are scored on EM's modes, and on at least this many beyond the components.
_SPARE_MODES = 4


class Solved(NamedTuple):
    """A fit without its scores, the map from z to those, and the share of variance it misses."""

    fit: FPCAFit
    centre: Any
    from_z: Any
    missed: Any
    #: The curves' z, if all are complete.
    z: Any = None


@dataclasses.dataclass(frozen=True)
class FacePlan:
    """The basis and the set-up for some times."""

    options: FPCAOptions
    t: HostArray
    basis: Basis
    stretches: Stretches
    face_grid: FaceGrid
    log_units: HostArray
    dtype: np.dtype
    misfit: resolution.Misfit

    @classmethod
    def of(cls, sample: Sample, options: FPCAOptions, whole: Sample) -> "FacePlan":
        """From some or all of the curves. `whole` also has the times at which none is observed."""
        t, dtype, pilot = sample.t, sample.dtype, _pilot(sample)
        points = (
            distinct_times(dataclasses.replace(sample, mask=None)) if options.basis is None else 0
        )
        size = min(round(0.75 * points), int(np.clip(points // 5, 38, 100)))
        degree = max(options.derivative + 1, *(p._degree for p in options.penalties))
        basis: Any = p_splines(options.basis, whole, degree, size)
        stretches = unobserved(basis, t, len(t)) if options.adapts else ()
        if options.basis is None:
            basis = bridged(supported(basis, t), stretches)
        while True:
            parts = options.penalties, options.omegas, options.derivative, dtype, stretches
            face_grid, log_units = set_up(t, basis, *parts)
            grid = face_grid.grid
            misfit = resolution.inspect(
                pilot.y, pilot.mask, grid.columns, grid.order, grid.white_steps
            )
            grows = options.refines and not is_traced(misfit)
            if not grows or (finer := resolution.finer(basis, t, jax.device_get(misfit))) is None:
                break
            basis = finer
        return cls(
            options=options,
            t=t,
            basis=basis,
            stretches=stretches,
            face_grid=face_grid,
            log_units=log_units,
            dtype=dtype,
            misfit=misfit,
        )

    def count(self, n: int) -> tuple[int | None, int]:
        """The number of components asked for, and the most that n curves can have."""
        options = self.options
        size, seen = len(self.face_grid.geometry.from_l2), self.face_grid.grid.spectrum.seen
        rank = len(self.t) if is_traced(seen) else int(seen.sum())
        limits = {
            count(n, "centred curve" if options.center else "curve"): n - options.center,
            count(size, "basis function"): size,
            count(rank, "informative time"): rank,
        }
        return read_count(options.n_components, options.pve, limits), min(limits.values())

    def shift(self, y: Any) -> Any:
        """A curve near the mean, about which sums do not cancel."""
        if not self.options.center:
            return np.zeros(y.shape[1], self.dtype)
        return near_mean(y, self.dtype)

    def smoothed(self, moments: Moments, shift: Any, share: Any, center: bool) -> FaceSolution:
        """The smoothed covariance of curves of whose values this share was observed."""
        options = self.options
        choices = [options.choice.scaled(unit, self.dtype) for unit in self.log_units]
        choice = jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *choices)
        flags = center, options.debias, options.derivative > 0
        return solve(moments, shift, share, self.face_grid, choice, *flags)

    def solve(self, moments: Moments, shift: Any, n: int, counts: Any, modes: int | None) -> Solved:
        """`counts` holds the curves observed at each time, and `modes` is EM's rank if it ran."""
        options, grid, counts = self.options, self.face_grid.grid, counts.astype(self.dtype)
        face = self.smoothed(moments, shift, counts.mean() / n, options.center)
        k, most = self.count(n)
        k = k or count_for(face.components.shares, options.pve, most)
        leading = scoring(face, self.face_grid, k=k, method=options.scores)
        rank = modes and min(max(modes, k + _SPARE_MODES), self.basis.n_basis)
        fit, centre, missed = self._result(face, leading, rank), face.centre, 0
        if options.adapts:
            errors = _estimation_errors(
                face.smoother, face.noise_variance, counts, k + options.center
            )
            fit = fit._replace(
                _estimation_errors=Curves(self.basis, errors).derivative(options.derivative)
            )
        if options.center:
            noise = face.noise_variance, self.misfit.variance
            raw = _mean_misfit(moments, shift, counts, noise, grid.columns, grid.order)
            missed = raw.missed
            if options.refines and not is_traced(raw) and jax.device_get(raw.stands_out):
                fit, centre, missed = *self._finer_mean(fit, *jax.device_get((raw, shift))), 0
        missed = fetched(self.misfit.share) + fetched(missed)
        return Solved(
            fit=fit._replace(basis_limited=resolution.limits(missed)),
            centre=centre,
            from_z=leading.from_z,
            missed=missed,
        )

    def _finer_mean(self, fit: FPCAFit, raw: "_RawMean", shift: Any) -> tuple[FPCAFit, Any]:
        """The fit with a mean on a basis of its own, and that mean's z, less the shift's."""
        grid, u = self.face_grid.grid, self.basis._unit(self.t)
        values, precision = shift + on_host(raw.offset), on_host(raw.precision)
        basis, coefficients, errors = resolution.detailed_mean(
            self.basis, *take_rows((u, values, precision), grid.order)
        )
        centre = (basis._values(u) @ coefficients - shift) @ grid.columns
        mean, noise = (Curves(basis, x.astype(self.dtype)) for x in (coefficients, errors))
        return with_mean(fit, mean, noise, self.options.derivative), centre.astype(self.dtype)

    def _result(self, face: FaceSolution, leading: Scoring, rank: int | None) -> FPCAFit:
        options, level = self.options, Curves(self.basis, face.mean)
        several = len(options.penalties) > 1
        position = fetched(face.omega_position) if several else 0
        xp = namespace(position, self.log_units)
        lam, path = options.choice.report(face.lam, face.path, xp.asarray(self.log_units)[position])
        mean = level.derivative(options.derivative)
        model = Model(
            mean=level,
            factor=face.factor,
            noise_variance=face.noise_variance,
            functionals=leading.functionals,
            t=freeze(self.t),
            from_values=leading.from_values,
            rank=rank,
            unobserved=self.stretches,
        )
        variable = Variable(
            model=model,
            mean=mean,
            eigenfunctions=Curves(mean.basis, leading.eigenfunctions),
            modes=Curves(self.basis, transposed(face.factor)).derivative(options.derivative),
        )
        fit = FPCAFit._of(
            variable,
            status=face.status,
            eigenvalues=leading.eigenvalues,
            scores=None,
            explained_variance_ratio=leading.shares,
            lam=lam,
            df=face.df,
            path=path,
            score_covariance=leading.covariance,
            criterion=options.choice.method,
            omega=xp.asarray(options.omegas, self.dtype)[position] if several else None,
        )
        # Lambda stays in float64 on the host where float32 cannot hold it.
        return on_device(fit._replace(lam=None, path=None))._replace(lam=lam, path=path)


def on_all_times(fit: FPCAFit, t: HostArray, keep: np.ndarray) -> FPCAFit:
    """A fit of the times in `keep`, as one that gives the rest of `t` no weight."""
    (model,) = fit._models
    weights = with_unused_times(model.from_values, keep)
    return fit._replace(_models=(model._replace(t=freeze(t), from_values=weights),))


def _pilot(sample: Sample) -> Sample:
    """A few of the curves, evenly spread."""
    index = spread_rows(sample.count, resolution.pilot_size(len(sample.t)))
    if sample.coverage is not None:
        incomplete = np.isin(index, sample.coverage.incomplete)
        if incomplete.mean() <= _FEW_INCOMPLETE:
            return dataclasses.replace(sample, mask=None).rows(index[~incomplete])
    return sample.rows(index)


class _RawMean(NamedTuple):
    """The mean at each time less the shift, its precision, and what the basis misses of it."""

    offset: Any
    precision: Any
    stands_out: Any
    #: That part's sum of squares, as a share of the curves' variance.
    missed: Any


@anywhere
def _mean_misfit(
    moments: Moments, shift: Any, counts: Any, noise: Any, columns: Any, order: Any
) -> _RawMean:
    moments, shift, noise, columns = constant((moments, shift, noise, columns))
    xp, offset = namespace(moments, shift, counts, noise, columns), moments.values / moments.count
    precision = resolution.precision_of(shift + offset, xp.maximum(*noise), counts)
    level = shift - shift[0] + offset
    residual = (level - columns @ (level @ columns))[order]
    marked = resolution.stands_out(residual, precision[order])
    variance = (xp.trace(moments.scatter) + moments.outside) / moments.count - offset @ offset
    missed = xp.sum(marked * residual**2) * (variance > 0)
    variance = variance + resolution.MEAN_SHARE * len(level) * level.var()
    return _RawMean(
        offset=offset,
        precision=precision,
        stands_out=marked.any(),
        missed=missed / unit(variance + missed),
    )


@anywhere
def _estimation_errors(smoother: Any, noise: Any, counts: Any, functions: Any) -> Any:
    """The mean and each scaled eigenfunction carry the smoothed noise of an average over curves."""
    return smoother.T * (unit(noise) * functions / counts.mean()) ** 0.5 * (noise > 0)
