"""Curves as people bring them, turned into one form."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jfda._core.inputs import checks
from jfda._core.inputs.containers import unpacked
from jfda._core.inputs.resolution import require_digits
from jfda._core.results.status import Status, known
from jfda._core.runtime.host import anywhere, take_rows
from jfda._core.runtime.padding import in_host_memory
from jfda._core.runtime.precision import (
    HostArray,
    epsilon,
    is_traced,
    namespace,
    on_host,
    working_dtype,
)
from jfda._core.runtime.sharding import Padded

Fit = TypeVar("Fit")

#: Data of more than this many values are searched for gaps in only that many curves. This finds
#: most at little cost, and `fit_sample` finds the rest.
_SCANNED_AT_ONCE, _CURVES_PEEKED = 2**20, 16
#: Just under the largest float32.
_FLOAT32_LIMIT = 3e38
#: Times are too coarse if rounding moves them by this share of a step...
_ROUNDING_PER_STEP = 0.1
#: ...and they lie this many of their own spans from zero, so that counting from zero would mend it.
_SPANS_FROM_ZERO = 100
_THREE_AXES = (
    " For (curves, times, channels), pass one channel, y[:, :, 0], or use multivariate_fpca. Use "
    "jax.vmap for a batch of data sets"
)


class Coverage(NamedTuple):
    """The number of curves observed in each column, and the rows with some and only gaps."""

    counts: np.ndarray
    incomplete: np.ndarray
    empty: Any


@dataclasses.dataclass(frozen=True)
class Sample:
    """Checked curves: `y` is (n, p), and `t` is (p,) or, padded with NaN, (n, p).

    `mask` is None while the curves are taken to be complete and on one grid.
    """

    y: Any
    t: HostArray
    mask: Any
    single: bool
    dtype: np.dtype
    name: str = "y"
    #: Set if the last rows of `y` only fill up the devices, and must not count.
    padded: Padded | None = None
    #: Whether `with_gaps` has looked at every value.
    scanned: bool = False

    @property
    def count(self) -> int:
        return len(self.y) if self.padded is None else self.padded.n

    @property
    def valid(self) -> Any:
        return None if self.padded is None else self.padded.valid.astype(self.dtype)

    @property
    def domain(self) -> HostArray:
        xp = namespace(self.t)
        return xp.stack([xp.nanmin(self.t), xp.nanmax(self.t)])

    @functools.cached_property
    def coverage(self) -> "Coverage | None":
        """How many values each time has, and which curves have gaps. None for a traced mask."""
        n, p = self.y.shape
        if self.mask is None:
            return Coverage(counts=np.full(p, self.count), incomplete=np.arange(0), empty=[])
        if is_traced(self.mask):
            return None
        some, every = jax.device_get(_by_curve(self.mask))
        incomplete = np.flatnonzero(~every)
        seen = jax.device_get(_by_time(take_rows(self.mask, incomplete)))
        return Coverage(
            counts=n - len(incomplete) + seen, incomplete=incomplete, empty=np.flatnonzero(~some)
        )

    @functools.cached_property
    def observed_times(self) -> HostArray:
        """The times that carry data, or all of them, NaN padding included, if that is traced."""
        if self.mask is None or self.coverage is None or is_traced(self.t):
            return self.t.reshape(-1)
        return self.t[self.coverage.counts > 0 if self.t.ndim == 1 else jax.device_get(self.mask)]

    def with_gaps(self) -> "Sample":
        """Read the NaN of concrete data as gaps, and refuse infinities. Traced data pass as is."""
        if is_traced(self.y) or self.scanned:
            return self
        given = None if is_traced(self.mask) else self.mask
        narrowed = self.y.dtype.itemsize > self.dtype.itemsize
        seen, *flags = _scan(self.y, given, _FLOAT32_LIMIT if narrowed else None)
        gapless, wild = jax.device_get(flags)
        if wild:
            y = self.y if given is None else np.where(given, self.y, np.nan)
            checks.finite(y[0] if self.single else y, self.name, allow_nan=True)
            raise ValueError(f"{self.name} is too large for float32. Rescale it")
        if self.padded is not None and not gapless:
            return dataclasses.replace(self, y=self.y[: self.count], padded=None).with_gaps()
        mask = self.mask & seen if is_traced(self.mask) else seen
        complete = gapless and self.mask is None
        return dataclasses.replace(self, mask=None if complete else mask, scanned=True)

    def require_points(self) -> None:
        """Refuse curves that were never observed."""
        if self.coverage is not None and len(self.coverage.empty):
            which = checks.listing(self.coverage.empty, "curve")
            raise ValueError(f"{which} of {self.name}: no value is observed. Drop such curves")

    def columns(self, keep: np.ndarray) -> "Sample":
        """The curves on some of the shared times, with no mask if they are complete there."""
        gaps = self.coverage is None or (self.coverage.counts[keep] < self.count).any()
        if keep.all():
            return self if gaps else dataclasses.replace(self, mask=None)
        y, mask = _columns((self.y, self.mask if gaps else None), np.flatnonzero(keep))
        return dataclasses.replace(self, y=y, t=self.t[keep], mask=mask)

    def observed_columns(self) -> tuple["Sample", np.ndarray]:
        """The curves without the shared times at which none is observed, and which are left."""
        keep = np.ones(len(self.t), bool) if self.coverage is None else self.coverage.counts > 0
        return self.columns(keep), keep

    def rows(self, index: np.ndarray) -> "Sample":
        """Some of the curves."""
        y, mask = take_rows(self.y, index), take_rows(self.mask, index)
        t = self.t if self.t.ndim == 1 else self.t[index]
        return dataclasses.replace(self, y=y, t=t, mask=mask, padded=None)

    def shared_columns(self) -> np.ndarray | None:
        """Where every curve is observed, if they all have the same gaps."""
        if self.t.ndim == 2 or self.coverage is None:
            return None
        some, every = self.coverage.counts > 0, self.coverage.counts == self.count
        return every if every.any() and (some == every).all() else None

    def complete(self, estimator: str, remedy: str) -> tuple["Sample", np.ndarray]:
        """The curves without the times at which none is observed, and which times are left.

        Any other gap is refused in the name of `estimator`.
        """
        self.require_points()
        keep = self.shared_columns()
        if keep is None:
            cause = f"{self.name} has gaps, or its curves have their own times"
            if is_traced(self.mask):
                cause = "a traced mask, or traced times for each curve, may hide gaps"
            raise ValueError(
                f"{estimator} needs complete curves on one grid, but {cause}. {remedy}"
            )
        return self.columns(keep), keep


@anywhere
def _scan(y: Any, mask: Any, limit: Any) -> tuple[Any, Any, Any]:
    """Which values are observed, whether all are, and whether any is infinite or past `limit`."""
    xp = namespace(y, mask)
    sound = xp.isfinite(y) if limit is None else (y < limit) & (y > -limit)
    seen = sound if mask is None else sound & mask
    rows = np.flatnonzero(~sound.all(axis=1)) if xp is np else slice(None)
    wild = ~sound[rows] & ~xp.isnan(y[rows])
    return seen, seen.all(), (wild if mask is None else wild & mask[rows]).any()


@anywhere
def _by_curve(mask: Any) -> tuple[Any, Any]:
    return mask.any(axis=1), mask.all(axis=1)


@anywhere
def _by_time(mask: Any) -> Any:
    return mask.sum(axis=0, dtype=np.int32)


@anywhere
def _columns(arrays: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[:, index], arrays)


def read_sample(y: Any, t: Any, mask: Any = None, name: str = "y", usual: Any = None) -> Sample:
    """Check and normalise the `y`, `t` and `mask` of a fit. Large data are not scanned.

    For new curves, `usual` is the times of training.
    """
    y, t, mask = unpacked(y, t, mask, name, usual)
    if checks.is_ragged(y) or checks.is_ragged(t):
        y, t = _pad(y, t, name)
    y = checks.numeric(y, name)
    if y.ndim not in (1, 2) or 0 in y.shape:
        raise ValueError(
            f"{name} must be (n, p), with a curve in each row, or (p,); got shape {y.shape}."
            + _THREE_AXES * (y.ndim > 2)
        )
    t = read_times(t, y.shape, name, padded=True)
    if mask is not None:
        mask = _read_mask(mask, y.shape, name)
    single = y.ndim == 1
    y = y[None] if single else y
    if t.ndim == 1 and (mask is not None if is_traced(t) else np.isnan(t).any()):
        t, mask = _without_padding(y, t, mask)
    if t.ndim == 2 and not is_traced(t) and (t == t[0]).all():
        t = t[0]
    explicit = mask is not None
    if t.ndim == 2:
        timed = ~namespace(t).isnan(t)
        if not explicit and not is_traced(y, t) and (lost := ~timed & np.isfinite(y)).any():
            where = checks.position(lost)
            raise ValueError(f"{name}{where} has a value, but its time t{where} is NaN")
        mask = timed if mask is None else mask & timed
    if usual is None:
        require_digits(y, name, mask)
    sample = Sample(y=y, t=t, mask=mask, single=single, dtype=working_dtype(y), name=name)
    host = in_host_memory(y)
    peek = isinstance(host, np.ndarray) and (
        host.size <= _SCANNED_AT_ONCE
        or not np.isfinite(host[:: len(y) // _CURVES_PEEKED + 1]).all()
    )
    return sample.with_gaps() if mask is not None or peek else sample


def _without_padding(y: Any, t: Any, mask: Any) -> tuple[Any, Any]:
    """Shared times that are padded with NaN, as one row of ragged times is: unobserved copies."""
    xp = namespace(t)
    timed = ~xp.isnan(t)
    if mask is None:
        if is_traced(y) or not timed.any() or np.isfinite(y[:, ~timed]).any():
            checks.finite(t, "t")
        mask = np.ones(y.shape, bool)
    return xp.where(timed, t, xp.nanmin(t)), mask & timed


def read_padded_sample(y: Any, t: Any, mask: Any = None) -> Sample:
    """As `read_sample`, for a fit that can leave complete curves padded, and so sharded."""
    if not isinstance(y, Padded) or mask is not None or np.ndim(t) > 1:
        return read_sample(y, t, mask)
    sample = read_sample(y.values, t)
    return dataclasses.replace(sample, padded=y) if sample.mask is None else read_sample(y, t)


def fit_sample(fit: Callable[[Sample], Fit], sample: Sample) -> Fit:
    """Fit as if the curves were complete, and look for gaps only if that gives NaN.

    This spares complete data a whole pass.
    """
    result = fit(sample)
    status = result.status  # type: ignore[attr-defined]
    hidden = is_traced(status) or known(status) is Status.NONFINITE
    if sample.mask is None and hidden:
        scanned = sample.with_gaps()
        if scanned.mask is not None:
            return fit(scanned)
    return result


def read_times(t: Any, shape: tuple[int, ...], name: str = "y", padded: bool = False) -> HostArray:
    """The times of data of this shape, in float64. Shared ones may hold NaN only if `padded`."""
    if t is None:
        return np.linspace(0, 1, shape[-1])
    raw = checks.raw_times(t, "t")
    if raw.shape not in (shape, shape[-1:]):
        transposed = len(shape) == 2 and raw.shape in (shape[:1], shape[::-1])
        raise ValueError(
            f"{name} has shape {shape} and t has shape {raw.shape}, but {name} needs one column "
            f"for each time." + f" Curves are rows: try {name}.T" * transposed
        )
    checks.finite(raw, "t", allow_nan=padded or raw.ndim == 2)
    return on_host(_resolved(raw))


def _resolved(t: Any) -> Any:
    """Refuse times that were rounded into each other, as time stamps are in float32."""
    if not jnp.issubdtype(t.dtype, jnp.floating) or t.dtype.itemsize > 4:
        return t
    xp = namespace(t)
    t = xp.asarray(t)
    step = (xp.nanmax(t) - xp.nanmin(t)) / t.shape[-1]
    size = xp.nanmax(abs(t))
    far = size > _SPANS_FROM_ZERO * step * t.shape[-1]
    coarse = (epsilon(t) * size > _ROUNDING_PER_STEP * step) & far
    if is_traced(t):
        return jnp.where(coarse, jnp.nan, t)
    if coarse and t.shape[-1] > 1:
        raise ValueError(
            f"t is {t.dtype}, which is too coarse for times near {size:.6g} that are "
            f"{step:.3g} apart. Pass t as a NumPy float64 array, or count it from zero"
        )
    return t


def _read_mask(mask: Any, shape: tuple[int, ...], name: str) -> Any:
    mask = checks.numeric(mask, "mask")
    if mask.shape not in (shape, shape[-1:]):
        raise ValueError(f"mask has shape {mask.shape}, but {name} has shape {shape}")
    mask = in_host_memory(mask)
    xp: Any = np if isinstance(mask, np.ndarray) else jnp
    if xp is np and mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise ValueError("mask must be True where a value is observed and False elsewhere")
    return xp.broadcast_to(xp.asarray(mask, bool), shape).reshape(-1, shape[-1])


def _pad(y: Any, t: Any, name: str) -> tuple[Any, Any]:
    """Two lists of 1-D arrays as two arrays padded with NaN."""
    if t is None or len(t) != len(y) or np.ndim(next(iter(t))) != 1:
        raise ValueError(
            f"the curves in {name} differ in length, so t must be a list of {len(y)} arrays: "
            "the times of each curve"
        )
    values = [checks.numeric(row, name) for row in y]
    times = [checks.raw_times(row, "t") for row in t]
    for i, (row, when) in enumerate(zip(values, times, strict=True)):
        if row.ndim != 1 or row.shape != when.shape:
            raise ValueError(f"{name}[{i}] has shape {row.shape} but t[{i}] has {when.shape}")
    return padded(values), padded(times)


def padded(rows: Any) -> Any:
    """Rows of different lengths as one array, padded with NaN."""
    xp, lengths = namespace(list(rows)), np.array([len(row) for row in rows])
    filled = np.arange(lengths.max()) < lengths[:, None]
    source = np.maximum(np.cumsum(filled).reshape(filled.shape) - 1, 0)
    return xp.where(filled, xp.concatenate([xp.asarray(r) for r in rows if len(r)])[source], np.nan)
