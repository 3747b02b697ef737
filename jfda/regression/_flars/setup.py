"""Many predictors as two stacks of columns: one for scalars and categories, one for curves.

A compiled call for each of hundreds of candidates would cost more than the whole path. So the
predictors are read as for `glm`, but concrete arrays are integrated in NumPy, curves that share
their times share one set-up, and a whole stack is standardised at once.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jfda._core.inputs import checks
from jfda._core.inputs.resolution import require_digits
from jfda._core.inputs.sample import Sample, read_sample
from jfda._core.results.status import warn
from jfda._core.runtime.host import anywhere, take_rows, transposed
from jfda._core.runtime.padding import in_host_memory, pad_rows
from jfda._core.runtime.precision import (
    HostArray,
    constant,
    epsilon,
    fetched,
    is_traced,
    namespace,
    on_host,
    precise,
    to_dtype,
)
from jfda._core.runtime.pytree import Pytree, freeze, static, thaw
from jfda.basis import Curves
from jfda.regression._flars.detail import enlarged, is_plain
from jfda.regression._flars.representations import (
    REPRESENTATIONS,
    SIZE,
    CurveCoordinates,
    coordinates,
    default_times,
)
from jfda.regression._terms.base import Categorical, Scalar, Term, read_column
from jfda.regression._terms.functional import Functional, integrate, times_seen
from jfda.regression._terms.labels import in_order_of
from jfda.regression._terms.predictors import Predictor, common_dtype, each_predictor, named
from jfda.regression._terms.steps import training_size

#: A block that varies by fewer units in the last place than this is constant but for rounding.
#: It is generous, since a curve's columns are sums over its times.
ROUNDING_UNITS = 32
#: A path passes over each column about this often, which limits how much padding is free.
_PASSES = 8
#: float32 surely holds curves whose level is within this factor of their spread, and whose spread
#: is within its cube of 1.
_PLAIN = 1e3


class Stacks(Pytree):
    """Centred columns of total size 1, padded with zeros. An empty stack holds one constant."""

    scalars: Float[Array, "M Q n"]
    curves: Float[Array, "J K n"]
    #: Where each is in x, scalars first.
    positions: Int[HostArray, " M+J"]
    #: 1 for a row of the data. The rest only pad the stacks and the response to one of a few sizes.
    rows: Float[HostArray, " n"]


class Candidates(Pytree):
    """What it takes to turn any one candidate's new values into its columns."""

    names: tuple[str, ...] = static()
    #: For each name: its row of a stack, and for a curve its grid and its row of that grid's means.
    places: tuple[tuple[int, ...], ...] = static()
    #: For each row of the stack of scalars: the levels of a category, or None.
    levels: tuple[Any, ...] = static()
    grids: tuple[CurveCoordinates, ...]
    #: For each grid: the mean curves, and the mean columns about them, which gaps make non-zero.
    means: tuple[tuple[Float[Array, "curves p"], Float[Array, "curves K"]], ...]
    #: What was taken off the scalars' columns, and what then divided each block of both stacks.
    origins: Float[HostArray, "M Q"]
    scales: tuple[Float[Array, " M"], Float[Array, " J"]]
    #: For each row of the stack of curves: a frame's headers, by which new columns are matched.
    headers: tuple[tuple[str, ...], ...] = static(default=())

    def term(self, name: str, thetas: tuple[Array, Array]) -> tuple[Term, Array]:
        """A candidate as a regression term, with its part of both stacks' coefficients."""
        row, *curve = self.places[self.names.index(name)]
        scale, theta = take_rows((self.scales[bool(curve)], thetas[bool(curve)]), row)
        term: Term
        if curve:
            grid = self.grids[curve[0]]
            mean, centre = take_rows(self.means[curve[0]], curve[1])
            term = Functional(
                name=name,
                centre=centre,
                scale=scale,
                basis=grid.basis,
                transform=grid.transform,
                roughness=0 * centre + 1,  # in these coordinates the penalty is a plain ridge
                log_unit=0.0,
                t=grid.t,
                mean=mean,
                functionals=grid.functionals,
                form=grid.form,
                headers=self.headers[row] if self.headers else (),
            )
        elif (levels := self.levels[row]) is not None:
            centre = self.origins[row, : len(levels) - 1].astype(scale.dtype)
            term = Categorical(name=name, centre=centre, scale=scale, levels=levels)
        else:
            term = Scalar(
                name=name, centre=0 * scale[None], scale=scale, origin=self.origins[row, 0]
            )
        return term, theta[: term.width]


def read_problem(
    x: Any, y: Any, t: Any, mask: Any, representation: str, basis: Any, ridge: Any
) -> tuple[Candidates, Stacks, Any, Any]:
    """The candidates, their columns, and the response as its mean and padded departures from it."""
    checks.option(representation, "representation", REPRESENTATIONS)
    if representation == "grid" and basis is not None:
        raise ValueError('representation="grid" has a coefficient for each time. Leave basis out')
    x, ridge = named(x, t), checks.positive(ridge, "ridge")
    y = checks.numeric(in_order_of(x, y=y)[0], "y")
    if y.ndim != 1 or len(y) < 3:
        raise ValueError(f"y must be (n,), with at least 3 rows; got shape {y.shape}")
    if not x:
        raise ValueError("x holds no predictors")
    checks.finite(y, "y")
    require_digits(in_host_memory(y)[:, None], "y")
    dtype = common_dtype(y, *x.values())
    predictors = list(each_predictor(x, len(y), t, basis, mask))
    given = {"t": t, "mask": mask, "basis": basis}
    idle = [
        name for name, value in given.items() if value is not None and not hasattr(value, "keys")
    ]
    if idle and not any(one.is_curve for one in predictors):
        warn(f"{idle[0]} has no effect, since x holds no curves. Leave it out")
    candidates, stacks = _read(predictors, len(y), dtype, representation, ridge)
    mean, departures = _departures(y, dtype=dtype)
    return candidates, stacks, mean, pad_rows(departures, len(stacks.rows), 0)


@anywhere
def _departures(y: Any, *, dtype: np.dtype) -> tuple[Any, Any]:
    y = on_host(y)
    shifted = y - y[0]  # so that a constant becomes exactly zero
    return to_dtype((y[0] + shifted.mean(), shifted - shifted.mean()), dtype)


class _SharedGrid(NamedTuple):
    """One set-up, and the curves that use it: their rows of the stack, and their means."""

    number: int
    coordinates: CurveCoordinates
    rows: list[int]
    means: list[Any]

    def moments(self, centres: HostArray, dtype: np.dtype) -> tuple[Any, Any]:
        """Its entry of `Candidates.means`, given the centres of the whole stack."""
        functionals = self.coordinates.functionals
        means = namespace(self.means).array(self.means, dtype)
        rest = fetched(centres)[np.array(self.rows), : functionals.shape[1]] - _product(
            means, functionals
        )
        return means, rest.astype(dtype)


@precise
@np.errstate(invalid="ignore", over="ignore")  # a sum that is not finite prompts the full checks
def _read(
    predictors: list[Predictor], n: int, dtype: np.dtype, representation: str, ridge: Any
) -> tuple[Candidates, Stacks]:
    scalars: list[Any] = []
    curves: list[Any] = []
    places: list[tuple[int, ...]] = []
    levels: list[Any] = []
    grids: dict[Any, _SharedGrid] = {}
    predictors = [_as_values(one, representation) for one in predictors]
    free = [one for one in predictors if one.is_curve and one.basis is None]
    sizes = enlarged(free) if representation == "basis" else {}
    for one in predictors:
        if one.is_curve:
            grid = _on_a_grid(one, grids, representation, ridge, sizes.get(one.name, SIZE))
            mean, columns = _curve(one, grid.coordinates, dtype)
            places.append((len(curves), grid.number, len(grid.rows)))
            grid.rows.append(len(curves))
            grid.means.append(mean)
            curves.append(columns)
        else:
            columns, found = _scalar(one)
            places.append((len(scalars),))
            scalars.append(columns)
            levels.append(found)

    widths = [len(blocks) * max(map(len, blocks), default=0) for blocks in (scalars, curves)]
    size = training_size(np.empty(n), _PASSES * sum(widths))
    scalar_stack, origins, scalar_scales = _stacked(scalars, n=n, size=size, dtype=dtype)
    curve_stack, centres, curve_scales = _stacked(curves, n=n, size=size, dtype=dtype)
    _require_digits([one for one in predictors if one.is_curve], centres, curve_scales, n)
    candidates = Candidates(
        names=tuple(one.name for one in predictors),
        places=tuple(places),
        levels=tuple(levels),
        grids=tuple(to_dtype(grid.coordinates, dtype) for grid in grids.values()),
        means=tuple(grid.moments(centres, dtype) for grid in grids.values()),
        origins=origins,
        scales=(scalar_scales, curve_scales),
        headers=tuple(
            tuple(map(str, getattr(one.value, "columns", ()))) for one in predictors if one.is_curve
        ),
    )
    of_scalars = [i for i, one in enumerate(predictors) if not one.is_curve] or [len(predictors)]
    of_curves = [i for i, one in enumerate(predictors) if one.is_curve] or [len(predictors)]
    positions = np.array(of_scalars + of_curves, np.int32)
    rows = pad_rows(np.ones(n, dtype), size, 0)
    return candidates, Stacks(
        scalars=scalar_stack, curves=curve_stack, positions=positions, rows=rows
    )


def _require_digits(curves: list[Predictor], centres: Any, scales: Any, n: int) -> None:
    """Training is centred in float64, but new curves will not be. Only a few are worth reading."""
    if curves and not is_traced(centres, scales):
        levels, spreads = abs(on_host(centres)).max(axis=1), on_host(scales) / n**0.5
        plain = (levels < _PLAIN * spreads) & (spreads > _PLAIN**-3) & (spreads < _PLAIN**3)
        for j in np.flatnonzero(~plain):
            _sample(curves[j])


def _as_values(one: Predictor, representation: str) -> Predictor:
    """`Curves` as values at times."""
    if not isinstance(one.value, Curves):
        return one
    t = default_times(one.value.domain, representation)
    return one._replace(value=one.value(t), t=t, mask=None)


def _on_a_grid(
    one: Predictor, grids: dict[Any, _SharedGrid], representation: str, ridge: Any, size: int
) -> _SharedGrid:
    """The predictor's set-up, which is added to `grids` if it is new."""
    times: Any = id(one.t), getattr(one.value, "shape", one.name)
    used = None
    if one.mask is not None or not is_plain(one.value) or math.isnan(one.value[0].sum()):
        sample, used = times_seen(_sample(one))
        if not hasattr(one.value, "dtype"):  # a frame or a dataset brings its own times
            times = one.name if is_traced(sample.t) else freeze(sample.t)
    key = times, id(one.basis), size, None if used is None else used.tobytes()
    if key not in grids:
        # The key holds the times that no curve has. Any other gap is one candidate's own.
        sample = _sample(one)
        sample = dataclasses.replace(sample, mask=None) if used is None else sample
        found = coordinates(sample, used, representation, one.basis, ridge, size)
        grids[key] = _SharedGrid(number=len(grids), coordinates=found, rows=[], means=[])
    return grids[key]


def _sample(one: Predictor) -> Sample:
    return read_sample(one.value, one.t, one.mask, one.label)


@functools.lru_cache(maxsize=32)
def _averaging(n: int) -> np.ndarray:
    return np.full(n, 1 / n)


def _product(values: Any, matrix: Any) -> HostArray:
    """In float64, or if traced in JAX's widest float, with no wider constant in the program."""
    values = on_host(values)
    return values @ matrix.astype(values.dtype)


def _scalar(one: Predictor) -> tuple[Any, Any]:
    """Its columns as rows, and its levels if it is a category."""
    if is_plain(one.value) and math.isfinite(_averaging(len(one.value)).dot(one.value)):
        return one.value[None], None
    raw, levels = read_column(one.value, one.label)
    return transposed(raw), levels


def _curve(one: Predictor, grid: CurveCoordinates, dtype: np.dtype) -> tuple[Any, Any]:
    """The mean curve, and the columns as rows. Gaps and tracers take the path that `glm` takes."""
    if is_plain(one.value) and one.mask is None and grid.form == "grid":
        mean = _averaging(len(one.value)).dot(one.value)
        if math.isfinite(_averaging(len(mean)).dot(mean)):
            return mean, grid.functionals.T @ one.value.T
        sample = _sample(one).with_gaps()
    else:
        sample = _sample(one)
        values = in_host_memory(sample.y)
        if sample.mask is None and isinstance(values, np.ndarray) and grid.form == "grid":
            return _curve(one._replace(value=values, t=sample.t, mask=None), grid, dtype)
    mean, raw = integrate(sample, grid.basis, thaw(grid.t), to_dtype(grid.functionals, dtype))
    return on_host(mean), _restored(raw, mean, grid.functionals)


@anywhere
def _restored(raw: Any, mean: Any, functionals: Any) -> Any:
    """Columns as rows, with their mean, so that `_stacked` sees how large rounding errors are."""
    return (on_host(raw) + _product(mean, functionals)).T


def _stacked(blocks: list[Any], **shape: Any) -> tuple[Any, Any, Any]:
    """The stack, its centres and its scales. A block that varies only by rounding becomes zero."""
    if all(type(block) is np.ndarray for block in blocks):  # spare hundreds of them a traversal
        return _standardised.__wrapped__(blocks, **shape)  # type: ignore[attr-defined]
    return _standardised(blocks, **shape)


@anywhere
def _standardised(blocks: list[Any], *, n: int, size: int, dtype: np.dtype) -> tuple[Any, Any, Any]:
    blocks = blocks or [np.zeros((1, n))]
    xp, width = namespace(blocks), max(1, *map(len, blocks))
    padded = [b if len(b) == width else xp.pad(b, ((0, width - len(b)), (0, 0))) for b in blocks]
    stack = on_host(xp.concatenate(padded)).reshape(-1, width, n)
    first = stack[..., 0].copy()
    stack -= first[..., None]  # so that a constant becomes exactly zero
    offsets = _product(stack.reshape(-1, n), _averaging(n)).reshape(-1, width)
    stack -= offsets[..., None]
    centres = first + offsets
    flat = constant(stack).reshape(len(stack), -1)
    length = xp.sqrt(xp.vecdot(flat, flat))
    varies = ~(length <= ROUNDING_UNITS * epsilon(stack) * n**0.5 * abs(centres).max(axis=1))
    scales = xp.where(varies, length, 1)
    stack *= (varies / scales)[:, None, None]
    stack = stack.astype(dtype, copy=False)
    stack = xp.pad(stack, ((0, 0), (0, 0), (0, size - n))) if size > n else stack
    return stack, centres, scales.astype(dtype)
