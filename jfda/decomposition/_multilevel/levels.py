"""From one FACE fit of all the curves to the fit of each level."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jfda._core.inputs.sample import Sample
from jfda._core.results.summary import count
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere, group_sums, product, transposed, with_rows
from jfda._core.runtime.precision import constant, namespace, ratio, safe_sqrt
from jfda._core.runtime.pytree import freeze
from jfda.basis import Curves
from jfda.basis._internal import projector
from jfda.decomposition._face import gaps
from jfda.decomposition._face.api import fitted, settled
from jfda.decomposition._face.plan import FacePlan, Solved
from jfda.decomposition._face.solve import FaceSolution
from jfda.decomposition._multilevel import scores, solve
from jfda.decomposition._multilevel.model import MultilevelModel, centred, less_shifts, projected
from jfda.decomposition._multilevel.result import FPCALevel, scaled
from jfda.decomposition._multilevel.setup import Incomplete, visit_weights
from jfda.decomposition._shared.components import count_for, read_count
from jfda.decomposition._shared.conditional import checked
from jfda.decomposition._shared.options import FPCAOptions
from jfda.decomposition._shared.rounding import on_grid
from jfda.decomposition._shared.vetting import vet

#: Curves are scored on at least this many modes of each level, and that many beyond those kept.
_LEAST_MODES, _SPARE_MODES = 12, 4
#: An eigenvalue between subjects may be chance up to this many of its standard errors.
_CHANCE = 2
#: The smoothing parameters tried for a visit's shift, across the range that the basis allows.
_SHIFT_LAMBDAS = 40


def fit_levels(
    whole: Sample,
    options: FPCAOptions,
    codes: np.ndarray,
    visits: np.ndarray | None,
    wanted: Sequence[int | None],
    limits: list[dict[str, int]],
) -> dict[str, Any]:
    """The fields of the result, but for the names of subjects and visits."""
    gridded = on_grid(whole) if whole.t.ndim == 2 else whole
    sample = gridded.observed_columns()[0]
    plan = FacePlan.of(sample, options, gridded)
    total = fitted(sample, plan)
    vet(total.fit, total.missed, sample, options)
    mean, noise, dtype = total.fit.mean, total.fit.noise_variance, sample.dtype
    shifts = None if visits is None else _shifts(sample, plan, total, visits, codes)
    means = Curves(
        mean.basis, _means(mean.coefficients, None if shifts is None else shifts.coefficients)
    )
    visit_of = np.zeros(len(codes), int) if visits is None else visits + 1

    design = solve.Design.of(np.bincount(codes), max(len(means) - 1, 1), dtype)
    faces, z, status = _covariances(sample, plan, total, codes, design, means, visit_of)
    kept = [_count(*level, plan) for level in zip(faces, wanted, limits, strict=True)]
    ranks = tuple(min(max(k + _SPARE_MODES, _LEAST_MODES), plan.basis.n_basis) for k in kept)
    all_modes = [_moved(_modes(face, plan.face_grid.geometry), plan, mean) for face in faces]
    values = [(modes.coefficients, modes(sample.t)) for modes in all_modes]
    spectra = [face.components.values for face in faces]
    values[0] = _beyond_chance(values[0], spectra, design, k=kept[0])
    leading, at_times, rest = _leading(values, noise, ranks=ranks)
    model = MultilevelModel(
        means=means, modes=Curves(mean.basis, leading), noise=on_device(rest), t=freeze(sample.t)
    )

    subjects = codes.max() + 1
    nothing = scores.Earlier.nothing(subjects, ranks[0], dtype)
    if sample.mask is None and whole.t.ndim == 1:  # which spares a second pass over the data
        right = product(z, product(transposed(at_times), transposed(plan.face_grid.grid.columns)))
        found = scores.complete(right, codes, nothing, at_times, model.noise)
    else:
        found = model.score(whole if whole.t.ndim == 2 else sample, codes, visit_of, nothing)
    status = checked(status, found[1])
    between, within = (
        _level(*level, plan, mean, status)
        for level in zip(faces, all_modes, found, kept, strict=True)
    )
    observed = _observed_shares(sample.mask, codes, nothing.curves)
    return {
        "status": status,
        "mean": mean,
        "between": between,
        "within": within,
        "noise_variance": noise,
        "visit_effects": shifts,
        "basis_limited": total.fit.basis_limited,
        "_model": model,
        "_subject_of": on_device(codes),
        "_visit_of": on_device(visit_of),
        "_known": on_device((found[0], observed)),
        "_own_times": whole.t.ndim == 2,
    }


def _covariances(
    sample: Sample,
    plan: FacePlan,
    total: Solved,
    codes: Any,
    design: solve.Design,
    means: Curves,
    visits: Any,
) -> tuple[list[FaceSolution], Any, Array]:
    """Both levels' smoothed covariances, the complete curves' centred z, and the status."""
    grid, dtype, fit = plan.face_grid.grid, sample.dtype, total.fit
    counts, some, at = np.bincount(codes), Incomplete.of(sample, codes), means(sample.t)
    status = fit.status
    if total.z is not None:
        z = less_shifts(_less(total.z, total.centre), at, visits, grid.columns)
    elif len(some.rows) < len(codes):
        z = projected(sample, some, means, visits, grid.columns)
    else:
        z = np.zeros((len(codes), plan.basis.n_basis), dtype)
    sums = solve.sums_of(z, codes, with_rows(counts, some.subjects, 0).astype(dtype))
    if len(some.rows):
        tolerance, rank = gaps.effort(len(codes), grid)
        part, values = sample.rows(some.rows), [(None, fit._modes[0](sample.t))]
        _, modes, noise = _leading(values, fit.noise_variance, ranks=(rank,))
        y, mask = centred(part.y, part.mask, at, visits[some.rows])
        rows = some.padded((y, _gaps(mask)), counts[some.subjects].astype(dtype), modes.size)
        sums, error = solve.completed_sums(
            *rows, sums, design, modes, noise, grid.columns, tolerance
        )
        status = settled(status, error)
    share = _observed_shares(sample.mask, 0 * codes, np.zeros(1, dtype))[0] / len(codes)
    moments = solve.level_moments(sums, design, fit.noise_variance, grid)
    return [plan.smoothed(x, x.values, share, False) for x in moments], z, status


def _count(face: FaceSolution, k: int | None, limits: dict[str, int], plan: FacePlan) -> int:
    size, pve = len(face.components.values), plan.options.pve
    limits = limits | {count(size, "basis function"): size}
    return read_count(k, pve, limits) or count_for(
        face.components.shares, pve, min(limits.values())
    )


def _level(
    face: FaceSolution, modes: Curves, found: Any, k: int, plan: FacePlan, mean: Curves, status: Any
) -> FPCALevel:
    parts = _components(face, plan.face_grid.geometry, k=k)
    values, shares, variance, functions = on_device(parts)
    return FPCALevel(
        status=status,
        mean=mean,
        eigenfunctions=_moved(functions, plan, mean),
        eigenvalues=values,
        scores=scaled(found, values),
        explained_variance_ratio=shares,
        variance=variance,
        lam=plan.options.choice.report(on_device(face.lam), face.path, plan.log_units[0])[0],
        _modes=modes,
    )


def _moved(coefficients: Any, plan: FacePlan, mean: Curves) -> Curves:
    """Curves of the covariance's basis in the mean's, which may be finer."""
    curves = Curves(plan.basis, coefficients)
    if mean.basis.n_basis == plan.basis.n_basis:
        return curves
    return Curves(mean.basis, curves._apply(projector(plan.basis, mean.basis)))


def _shifts(sample: Sample, plan: FacePlan, total: Solved, visits: Any, codes: Any) -> Curves:
    """Each visit's smoothed shift. Gaps are filled from each curve's own values."""
    grid, z = plan.face_grid.grid, total.z
    if z is None:
        (model,) = total.fit._models
        to_z = product(transposed(model.mean.basis(sample.t)), transposed(grid.columns))
        z = model._replace(functionals=to_z, from_values=grid.columns).score(sample)[0]
    weights = visit_weights(visits, codes).astype(sample.dtype)
    found = _smoothed_shifts(z, weights, total.fit.noise_variance, grid.spectrum)
    return _moved(found, plan, total.fit.mean)


@anywhere
def _smoothed_shifts(z: Any, weights: Any, noise: Any, spectrum: Any) -> Any:
    """Each at the lambda with the least Mallows' Cp."""
    xp, raw = namespace(z, weights, noise, spectrum), weights @ z
    steps = np.linspace(0, 1, _SHIFT_LAMBDAS, dtype=z.dtype)[:, None]
    lams = xp.exp(spectrum.bounds[0] + (spectrum.bounds[1] - spectrum.bounds[0]) * steps)
    kept = spectrum.seen / (1 + lams * spectrum.roughness)
    variances = noise * xp.sum(weights**2, axis=1, keepdims=True)
    cp = raw**2 @ ((1 - kept) ** 2).T + 2 * variances * kept.sum(axis=1)
    return (constant(kept)[xp.argmin(cp, axis=1)] * raw) @ spectrum.transform.T


@anywhere
def _means(mean: Any, shifts: Any) -> Any:
    """The mean, and then that of each visit."""
    return mean[None] if shifts is None else namespace(mean, shifts).vstack([mean, mean + shifts])


@anywhere
def _leading(levels: list[tuple[Any, Any]], noise: Any, *, ranks: tuple[int, ...]) -> Any:
    """The leading modes' coefficients and values, and the noise with the other modes' variance."""
    xp, pairs = namespace(levels, noise), list(zip(levels, ranks, strict=True))
    rest = sum(xp.sum(values[r:] ** 2) / values.shape[1] for (_, values), r in pairs)
    first = [jax.tree.map(lambda x, r=r: x[:r], level) for level, r in pairs]
    coefficients, values = jax.tree.map(lambda *parts: xp.vstack(parts), *first)
    return coefficients, values.T, noise + rest


@anywhere
def _components(face: FaceSolution, geometry: Any, *, k: int) -> tuple[Any, ...]:
    found = face.components
    functions = geometry.from_l2 @ found.vectors[:, :k]
    return found.values[:k], found.shares[:k], found.values.sum(), functions.T


@anywhere
def _modes(face: FaceSolution, geometry: Any) -> Any:
    """Every eigenfunction, times the root of its eigenvalue."""
    return (geometry.from_l2 @ face.components.vectors * safe_sqrt(face.components.values)).T


@anywhere
def _beyond_chance(modes: Any, eigenvalues: list[Any], design: solve.Design, *, k: int) -> Any:
    """Modes between subjects, of which those past the first k lose what chance could give them.

    Such a mode is often one of the other level's, and would take from its scores.
    """
    between, within = eigenvalues
    chance = _CHANCE * design.leak * within[0] * (2 / design.subjects + 2 / design.within_df) ** 0.5
    kept = safe_sqrt(ratio(between - chance * (np.arange(len(between)) >= k), between))
    return jax.tree.map(lambda x: kept[:, None] * x, modes)


@anywhere
def _observed_shares(mask: Any, codes: Any, like: Any) -> Any:
    """How many complete curves each group's values amount to."""
    shares = namespace(mask, codes).ones(len(codes)) if mask is None else mask.mean(axis=1)
    return group_sums(shares.astype(like.dtype), codes, len(like))


@anywhere
def _less(z: Any, centre: Any) -> Any:
    return z - centre


@anywhere
def _gaps(mask: Any) -> Any:
    return ~mask
