"""Many predictors as two stacks of columns: one for scalars and categories, one for curves.

A compiled call for each of hundreds of candidates would cost more than the whole path. So concrete
arrays are integrated in NumPy, and curves that share their times share one set-up.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jfda._core.inputs import checks
from jfda._core.inputs.sample import read_sample
from jfda._core.runtime.precision import (
    HostArray,
    constant,
    epsilon,
    namespace,
    on_host,
    precise,
    to_dtype,
)
from jfda._core.runtime.pytree import Pytree, static, thaw
from jfda.basis import Curves
from jfda.regression._flars.representations import (
    REPRESENTATIONS,
    Coordinates,
    coordinates,
    even_times,
)
from jfda.regression._terms.base import (
    Categorical,
    Scalar,
    Term,
    indicators,
    is_categorical,
    levels_of,
)
from jfda.regression._terms.functional import Functional, _of_sample, times_seen
from jfda.regression._terms.predictors import by_name, common_dtype, named, rank_of


class Stacks(Pytree):
    """Centred columns of total size 1, padded with zeros. An empty stack holds one constant."""

    scalars: Float[Array, "M Q n"]
    curves: Float[Array, "J K n"]
    #: Where each is in x, scalars first.
    positions: Int[HostArray, " M+J"]


class Candidates(Pytree):
    """What it takes to turn any one candidate's new values into its columns."""

    names: tuple[str, ...] = static()
    #: For each name: its row of a stack, and for a curve its grid and its row of that grid's means.
    places: tuple[tuple[int, ...], ...] = static()
    #: For each row of the stack of scalars: the levels of a category, or None.
    levels: tuple[Any, ...] = static()
    grids: tuple[Coordinates, ...]
    #: For each grid: the mean curves, and the mean columns about them, which gaps make non-zero.
    means: tuple[tuple[Float[Array, "curves p"], Float[Array, "curves K"]], ...]
    origins: Float[HostArray, "M Q"]
    scales: tuple[Float[Array, " M"], Float[Array, " J"]]

    def term(self, name: str, thetas: tuple[Array, Array]) -> tuple[Term, Array]:
        """A candidate as a regression term, with its part of both stacks' coefficients."""
        row, *curve = self.places[self.names.index(name)]
        scale, theta = self.scales[bool(curve)][row], thetas[bool(curve)][row]
        term: Term
        if curve:
            grid = self.grids[curve[0]]
            mean, centre = (part[curve[1]] for part in self.means[curve[0]])
            parts = grid.transform, 0 * centre + 1, 0.0, grid.t, mean, grid.functionals, grid.form
            term = Functional(name, centre, scale, grid.basis, *parts)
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
    """The candidates, their columns, and the response as its mean and the departures from it."""
    checks.option(representation, "representation", REPRESENTATIONS)
    if representation == "grid" and basis is not None:
        raise ValueError('representation="grid" has a coefficient for each time. Leave basis out')
    x, y, ridge = named(x), checks.numeric(y, "y"), checks.positive(ridge, "ridge")
    if y.ndim != 1 or len(y) < 3:
        raise ValueError(f"y must be (n,), with at least 3 rows; got shape {y.shape}")
    if not x:
        raise ValueError("x holds no predictors")
    checks.finite(y, "y")
    dtype = common_dtype(y, *x.values())
    candidates, stacks = _read(x, len(y), dtype, t, mask, basis, representation, ridge)
    y = on_host(y)
    shifted = y - y[0]  # so that a constant becomes exactly zero
    mean, departures = to_dtype((y[0] + shifted.mean(), shifted - shifted.mean()), dtype)
    return candidates, stacks, mean, departures


@precise
@np.errstate(invalid="ignore", over="ignore")  # a sum that is not finite prompts the full checks
def _read(
    x: Mapping[str, Any], n: int, dtype: np.dtype, t: Any, mask: Any, basis: Any, *options: Any
) -> tuple[Candidates, Stacks]:
    times, masks, bases = (
        by_name(option, label, list(x))
        for label, option in (("t", t), ("mask", mask), ("basis", basis))
    )
    scalars: list[Any] = []
    curves: list[Any] = []
    places: list[tuple[int, ...]] = []
    levels: list[Any] = []
    grids: dict[Any, tuple[int, Coordinates, list[Any]]] = {}
    for name, value in x.items():
        label = f"x[{name!r}]"
        if _rank(value, label, n) == 1:
            places.append((len(scalars),))
            columns, found = _scalar(value, label)
            scalars.append(columns)
            levels.append(found)
            continue
        at, seen, size = times[name], masks[name], bases[name]
        key: Any = id(at), id(size), getattr(value, "shape", name)
        if isinstance(value, Curves):
            at, seen = even_times(value.domain, options[0]), None
            key, value = name, value(at)
        used = None
        if seen is not None or not _is_plain(value) or math.isnan(value[0].sum()):
            used = times_seen(read_sample(value, at, seen, label))[1]
            key = key if used is None else (key, used.tobytes())
        if key not in grids:
            sample = read_sample(value, at, seen, label)
            sample = dataclasses.replace(sample, mask=None)  # one candidate's gaps are its own
            grids[key] = len(grids), coordinates(sample, used, options[0], size, options[1]), []
        number, grid, means = grids[key]
        places.append((len(curves), number, len(means)))
        mean, columns = _curve(value, at, seen, label, grid, dtype)
        means.append(mean)
        curves.append(columns)

    scalar_stack, origins, scalar_scales = _stacked(scalars, n, dtype)
    curve_stack, centres, curve_scales = _stacked(curves, n, dtype)

    def averages(number: int, grid: Coordinates, means: list[Any]) -> tuple[Any, Any]:
        rows = np.array([place[0] for place in places if place[1:2] == (number,)])
        mean = namespace(means).array(means, dtype)
        rest = centres[rows, : grid.functionals.shape[1]] - _product(mean, grid.functionals)
        return mean, rest.astype(dtype)

    positions = [
        [i for i, place in enumerate(places) if len(place) == size] or [len(x)] for size in (1, 3)
    ]
    candidates = Candidates(
        names=tuple(x),
        places=tuple(places),
        levels=tuple(levels),
        grids=tuple(to_dtype(grid, dtype) for _, grid, _ in grids.values()),
        means=tuple(averages(*entry) for entry in grids.values()),
        origins=origins,
        scales=(scalar_scales, curve_scales),
    )
    return candidates, Stacks(
        scalars=scalar_stack,
        curves=curve_stack,
        positions=np.concatenate(positions, dtype=np.int32),
    )


def _rank(value: Any, label: str, n: int) -> int:
    plain = isinstance(value, np.ndarray) and value.dtype != object
    rank = value.ndim if plain else rank_of(value)
    if rank not in (1, 2):
        raise ValueError(f"{label} must be (n,), or curves as (n, p); got {rank} axes")
    if len(value) != n:
        shape = getattr(value, "shape", (len(value),))
        raise ValueError(
            f"{label} has shape {shape}, but y has {n} rows."
            + " Curves are rows: try its transpose, .T" * (shape[1:] == (n,))
        )
    return rank


@functools.lru_cache(maxsize=32)
def _averaging(n: int) -> np.ndarray:
    return np.full(n, 1 / n)


def _product(values: Any, matrix: Any) -> HostArray:
    """In float64, or if traced in JAX's widest float, with no wider constant in the program."""
    values = on_host(values)
    return values @ matrix.astype(values.dtype)


def _is_plain(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype.kind in "fiub"


def _scalar(value: Any, label: str) -> tuple[Any, Any]:
    """Its columns as rows, and its levels if it is a category."""
    if _is_plain(value) and math.isfinite(_averaging(len(value)).dot(value)):
        return value[None], None
    if is_categorical(value):
        levels = levels_of(value, label)
        return indicators(value, label, levels).T, levels
    values = checks.raw_times(value, label)
    checks.finite(values, label)
    return on_host(values)[None], None


def _curve(
    value: Any, t: Any, mask: Any, label: str, grid: Coordinates, dtype: np.dtype
) -> tuple[Any, Any]:
    """The mean curve, and the columns as rows. Gaps and tracers take the path that `glm` takes."""
    if not (_is_plain(value) and mask is None and grid.form == "grid"):
        sample = read_sample(value, t, mask, label)
        if sample.mask is None and namespace(sample.y) is np:
            return _curve(np.asarray(sample.y, float), t, None, label, grid, dtype)
    else:
        mean = _averaging(len(value)).dot(value)
        if math.isfinite(_averaging(len(mean)).dot(mean)):
            return mean, grid.functionals.T @ value.T
        sample = read_sample(value, t, mask, label).with_gaps()
    mean, raw = _of_sample(sample, grid.basis, thaw(grid.t), to_dtype(grid.functionals, dtype))
    # Restoring the mean lets `_stacked` see how large rounding errors are.
    return on_host(mean), (on_host(raw) + _product(mean, grid.functionals)).T


def _stacked(blocks: list[Any], n: int, dtype: np.dtype) -> tuple[Any, Any, Any]:
    """The stack, its centres and its scales. A block that varies only by rounding becomes zero."""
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
    size = xp.sqrt(xp.vecdot(flat, flat))
    varies = ~(size <= 32 * epsilon(stack) * n**0.5 * abs(centres).max(axis=1))
    scales = xp.where(varies, size, 1)
    stack *= (varies / scales)[:, None, None]
    return stack.astype(dtype, copy=False), centres, scales.astype(dtype)
