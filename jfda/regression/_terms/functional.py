"""A curve as a predictor: the integral of x(t) beta(t), in coordinates with a diagonal penalty."""

from dataclasses import field
from typing import Any, Self, cast

import numpy as np
from jaxtyping import Array, Float

from jfda._core.inputs import checks
from jfda._core.inputs.sample import Sample, read_sample
from jfda._core.inputs.units import warn_of_other_units
from jfda._core.results.status import holds
from jfda._core.runtime.cache import remembered
from jfda._core.runtime.compile import outside_transforms
from jfda._core.runtime.host import product, take_rows
from jfda._core.runtime.padding import in_host_memory
from jfda._core.runtime.precision import HostArray, is_traced, namespace, on_host, precise, to_dtype
from jfda._core.runtime.pytree import freeze, static, thaw
from jfda._core.runtime.rows import as_input, near_mean, spread_rows
from jfda.basis import Basis, BSplineBasis, Curves, Penalty
from jfda.basis._internal import b_splines, distinct_times, inner_products, l2_spectrum, trapezoid
from jfda.regression._terms.base import Term, standardise
from jfda.regression._terms.detail import size_needed, warn_of_early_ends
from jfda.regression._terms.integrals import complete, gappy_mean, of_gappy
from jfda.regression._terms.steps import MOST_IN_NUMPY, light, room
from jfda.smoothing._linear.wild import warn_of_wild_cells

#: Cubic B-splines: ample for most coefficient curves, whose penalty does the smoothing.
DEFAULT_SIZE = 30
#: The equal steps on which curves without a shared grid are integrated: for `Curves`, which cost
#: little to evaluate, and at least for curves on their own times.
FINE_POINTS, COARSE_POINTS = 401, 101


class Functional(Term):
    """Raw columns are the domain's averages of (x - mean) times each function of `transform`."""

    basis: Basis
    transform: Float[Array, "K K"]
    #: The Demmler-Reinsch eigenvalues. The penalty on the columns' coefficients is
    #: lam exp(log_unit) sum(roughness theta^2).
    roughness: Float[Array, " K"]
    log_unit: Any
    #: The times on which arrays are integrated, frozen, with the training mean and weights there.
    t: Any
    mean: Float[Array, " p"]
    functionals: Float[Array, "p K"]
    #: The training curves were an array on `t` ("grid"), on their "own" times, or "Curves".
    form: str = static()
    #: Under a transform, whether the default basis would have been enlarged outside one.
    coarse: Any = field(default=None, kw_only=True)
    #: The training frame's column labels, as text.
    headers: tuple[str, ...] = static(default=(), kw_only=True)

    @property
    def times(self) -> HostArray:
        return thaw(self.t)

    def coefficient(self, theta: Array) -> Curves:
        length = to_dtype(self.basis._length, self.scale.dtype)
        return Curves(self.basis, _coefficients(theta, self.transform, self.scale, length))

    @precise
    def at_zero(self) -> Array:
        return -(self.centre + self.mean @ self.functionals) / self.scale

    def standardised(self, raw: Float[Array, "n K"]) -> tuple[Self, Float[Array, "n K"]]:
        """The term centred and scaled for these raw columns, with the same penalty on beta."""
        columns, centre, scale = standardise(raw, self.mean)
        growth = on_host(scale) / on_host(self.scale)
        log_unit = self.log_unit - 2 * namespace(growth, self.log_unit).log(growth)
        return self._replace(centre=centre, scale=scale, log_unit=log_unit), columns

    def refitted(self, raw: Array, shift: Float[Array, " p"]) -> tuple[Self, Float[Array, "n K"]]:
        """The term and columns for other training curves, whose mean is `shift` from this one's."""
        return self._replace(mean=self.mean + shift).standardised(raw - shift @ self.functionals)

    def _raw(self, value: Any, t: Any, mask: Any) -> Any:
        if isinstance(value, Curves) and self.form == "Curves":
            integrals = _exact(value, self.basis, self.transform)
            return integrals - product(self.mean, self.functionals.T)
        if isinstance(value, Curves):
            value, t = value(thaw(self.t)), None
        elif t is None and self.form != "grid":
            raise ValueError(f"{self.label} was not fitted on one grid, so pass its times as t")
        value, mask = self._in_training_order(value, t, mask)
        sample = read_sample(value, t, mask, self.label, thaw(self.t))
        _check_cells(sample)
        same = t is None or (
            not is_traced(sample.t, self.t) and freeze(sample.t) == freeze(thaw(self.t))
        )
        if same and sample.mask is None:
            raw = complete(sample.y, self.mean, self.functionals)[0]
            if is_traced(sample.y) or not holds(_nonfinite(raw)):
                return raw
        warn_of_other_units(sample.t, self.times, self.label, self.basis.periodic)
        sample = sample.with_gaps()
        parts = _gappy(sample, self.basis, thaw(self.t), self.functionals)
        return of_gappy(*parts, self.mean, self.functionals, same)

    def _in_training_order(self, value: Any, t: Any, mask: Any) -> tuple[Any, Any]:
        """A frame with the training frame's columns in their order, unless it has other times."""
        headers = _headers(value)
        if headers == self.headers or sorted(headers) != sorted(set(self.headers)):
            return value, mask
        if t is not None and (is_traced(t, self.t) or not np.array_equal(t, self.times)):
            return value, mask
        order = np.argsort(headers)[np.argsort(np.argsort(self.headers))]
        mask = None if mask is None else checks.numeric(mask, "mask")[..., order]
        return value[[value.columns[i] for i in order.tolist()]], mask


def _headers(value: Any) -> tuple[str, ...]:
    return tuple(map(str, getattr(value, "columns", ())))


def functional(
    name: str,
    value: Any,
    t: Any,
    mask: Any,
    basis: Any,
    penalty: Penalty,
    dtype: np.dtype,
    adapt: bool = False,
) -> tuple[Functional, Float[Array, "n K"]]:
    """The term for training curves, and its columns. With `adapt`, a default basis may grow."""
    label, seen, coarse = f"x[{name!r}]", None, None
    adapt = adapt and basis is None
    if isinstance(value, Curves):
        if len(value.shape) != 1:
            raise ValueError(f"{label} must hold one curve for each row, got shape {value.shape}")
        if not isinstance(basis, Basis):
            size = DEFAULT_SIZE if basis is None else checks.integer(basis, "basis", 1)
            if adapt and value.basis.n_basis > size and not is_traced(value.basis):
                size, coarse = _adapted(_some_values(value))
            basis = BSplineBasis(value.domain, size, order=max(4, penalty._degree + 2))
        form, grid = "Curves", basis._times(np.linspace(0, 1, FINE_POINTS))
    else:
        sample, seen = times_seen(read_sample(value, t, mask, label))
        _check_cells(sample)
        size, coarse = _adapted(sample) if adapt else (DEFAULT_SIZE, None)
        breaks = min(distinct_times(sample), size - 2) if basis is None else 0
        basis = b_splines(basis, sample, penalty._degree, breaks)
        form, grid = "grid", sample.t
        if sample.t.ndim == 2:
            form, grid = "own", even_times(sample.domain, max(COARSE_POINTS, 2 * grid.shape[1]))
    transform, roughness, functionals, log_unit = _set_up(grid, basis, penalty, dtype, seen)

    if form == "Curves":
        average = value.mean()
        mean = average(grid).astype(dtype)
        # The grid's integral of the mean is what `_raw` takes off; `centre` has the rest.
        rest = _exact(average, basis, transform) - product(mean, functionals.T)
        raw = _exact(value - average, basis, transform) + rest
    else:
        mean, raw = integrate(sample, basis, grid, functionals)
    zero, one = cast(Any, (np.zeros(len(transform)), 1.0))
    unscaled = Functional(
        name=name,
        centre=zero,
        scale=one,
        basis=basis,
        transform=transform,
        roughness=roughness,
        log_unit=log_unit,
        t=freeze(grid),
        mean=mean,
        functionals=functionals,
        form=form,
        coarse=coarse,
        headers=_headers(value),
    )
    return unscaled.standardised(raw)


def _check_cells(sample: Sample) -> None:
    """It would take a pass over large data, and a fold does not know its rows' numbers."""
    if sample.y.size <= MOST_IN_NUMPY and not room.get().rows and outside_transforms():
        warn_of_wild_cells(sample.with_gaps(), remedy="pass the curves of jfda.robust_smooth")


def _adapted(sample: Sample) -> tuple[int, Any]:
    """The default basis's size; and if a transform has fixed that, whether it is too small."""
    needed = size_needed(sample, DEFAULT_SIZE)
    return (DEFAULT_SIZE, needed > DEFAULT_SIZE) if is_traced(needed) else (needed, None)


def _some_values(curves: Curves) -> Sample:
    t = curves.basis._times(np.linspace(0, 1, FINE_POINTS))
    rows = take_rows(curves.coefficients, spread_rows(curves.shape[0], FINE_POINTS))
    y = product(rows, curves.basis._matrix(t).astype(rows.dtype))
    return Sample(y=y, t=t, mask=None, single=False, dtype=y.dtype)


def even_times(domain: Any, count: int) -> HostArray:
    """A grid for curves that came without a shared one."""
    return domain[0] + (domain[1] - domain[0]) * np.linspace(0, 1, count)


def averages(t: HostArray, basis: Basis, seen: Any = None) -> Float[HostArray, "p n_basis"]:
    """From a curve's values to the domain's average of it times each basis function.

    This is the trapezoid rule. A time that is not `seen` in any curve gets no weight.
    """
    u = (t - basis.domain[0]) / basis._length
    if seen is None or is_traced(u):
        weights = trapezoid(u)
    else:
        weights = np.zeros(len(u))
        weights[seen] = trapezoid(u[seen])
    return weights[:, None] * basis._matrix(t)


@remembered
def _set_up(
    t: HostArray, basis: Basis, penalty: Penalty, dtype: np.dtype, seen: Any = None
) -> tuple[Any, ...]:
    spectrum = l2_spectrum(basis, penalty._root(basis))
    functionals = averages(t, basis, seen) @ spectrum.transform
    log_unit = spectrum.log_unit - 2 * namespace(basis._length).log(basis._length)
    return *to_dtype((spectrum.transform, spectrum.roughness, functionals), dtype), log_unit


def times_seen(sample: Sample) -> tuple[Sample, np.ndarray | None]:
    """The sample, and which of its shared times some curve has, if that is known and not all."""
    y = in_host_memory(sample.y)
    # In NumPy the first curve can rule that out, which spares a pass over the data.
    suspect = sample.mask is None and not is_traced(y)
    if suspect and holds(np.isnan(y[0]) if isinstance(y, np.ndarray) else _nonfinite(y)):
        sample = sample.with_gaps()
    if sample.t.ndim == 2 or sample.mask is None or sample.coverage is None or is_traced(sample.t):
        return sample, None
    seen = sample.coverage.counts > 0
    return sample, seen if seen.any() and not seen.all() else None


def integrate(sample: Sample, basis: Basis, grid: HostArray, functionals: Any) -> tuple[Any, Any]:
    """The mean on the grid, and the raw columns. Gaps are looked for only if these hold NaN."""
    dtype = functionals.dtype
    if sample.mask is None:
        shift = near_mean(sample.y, dtype)
        raw, sums = complete(sample.y, shift, functionals)
        mean, raw, spoiled = _about_the_mean(raw, sums, shift, functionals)
        if is_traced(sample.y) or not (is_traced(spoiled) or holds(spoiled)):
            return mean, raw
        sample = sample.with_gaps()
        if sample.mask is None:
            return mean, raw
    parts = _gappy(sample, basis, grid, functionals)
    mean = gappy_mean(*parts)
    return mean, of_gappy(*parts, mean, functionals, sample.t.ndim == 1)


def _gappy(
    sample: Sample, basis: Basis, grid: HostArray, functionals: Any
) -> tuple[Any, Any, Any, Any]:
    """The values, the mask, and the curves' and the grid's times from 0 at the domain's start."""
    sample.require_points()
    t = namespace(sample.t, basis).where(
        namespace(sample.t).isnan(sample.t), basis.domain[0], sample.t
    )
    # Raises, or is NaN, outside the domain. But a held-out curve may hold the first time of all.
    inside = 0 if room.get().rows and t.ndim == 2 else 0 * basis._unit(t)
    u, steps = ((x - basis.domain[0]) / basis._length for x in (t, grid))
    mask = np.ones(sample.y.shape, bool) if sample.mask is None else sample.mask
    dtype = functionals.dtype
    u, steps = (u + inside).astype(dtype), steps.astype(dtype)
    warn_of_early_ends(sample.name, mask, u, steps, functionals)
    return as_input(in_host_memory(sample.y), dtype), mask, u, steps


def _exact(curves: Curves, basis: Basis, transform: Any) -> Array:
    means = inner_products(basis, curves.basis) / basis._length
    return (
        product(curves._apply(means), transform.T)
        .astype(transform.dtype)
        .reshape(-1, len(transform))
    )


@light
def _about_the_mean(raw: Array, sums: Array, shift: Array, functionals: Array) -> tuple[Array, ...]:
    mean = shift + sums / len(raw)
    return mean, raw - (mean - shift) @ functionals, ~namespace(sums).isfinite(sums).all()


@light
def _coefficients(theta: Array, transform: Array, scale: Array, length: Array) -> Array:
    return theta @ transform.T / scale / length


@light
def _nonfinite(raw: Array) -> Array:
    return ~namespace(raw).isfinite(raw).all()
