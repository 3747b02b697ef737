"""The `lam`, `lam_grid` and `df` arguments, between the user's units and a kernel's."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.inputs import checks
from jfda._core.optimise.search import Criterion, Path, minimise, over
from jfda._core.results.status import holds, warn
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.precision import HostArray, is_traced, namespace, on_host
from jfda._core.runtime.pytree import Pytree, static

#: What an infinite lambda becomes in a kernel. It leaves float32 room for products with it.
LARGEST_LAM = 1e30


class Choice(Pytree):
    """How lambda is set: `method` is "fixed", "df" or a criterion's name.

    `values` holds the fixed lambda, the df target, or the grid to choose from, if there is one.
    """

    method: str = static()
    values: Any
    #: Set where a traced value was out of range before it was turned into `values`.
    refused: Any = False

    @property
    def searches(self) -> bool:
        return self.method not in ("fixed", "df")

    def invalid(self) -> Any:
        """Whether a traced value is one that `read_choice` would have refused."""
        return self.refused | (self.values is not None and ~jnp.all(self.values >= 0))

    def scaled(self, log_unit: HostArray, dtype: Any) -> "Choice":
        """The same choice in a kernel's units."""
        values = self.values
        if values is not None and self.method != "df":
            xp = namespace(values, log_unit)
            half = xp.exp(log_unit / 2)  # the whole factor may overflow where the product does not
            values = xp.minimum(values * half * half, LARGEST_LAM)
        return Choice(self.method, None if values is None else values.astype(dtype))

    def select(
        self,
        criterion: Criterion,
        bounds: Float[Array, " 2"],
        *,
        shape: tuple[int, ...] = (),
        batch: int | None = None,
        **search: Any,
    ) -> tuple[Array, Path]:
        """Inside a kernel: the fixed lambda, the best of the grid, or the best of all."""
        if self.values is None:
            return minimise(criterion, bounds, shape=shape, batch=batch, **search)
        if self.method == "fixed":
            lam = jnp.broadcast_to(self.values, shape)
            return lam, Path(self.values[..., None], criterion(lam)[..., None])
        scores = over(lambda lam: criterion(jnp.broadcast_to(lam, shape)), self.values, batch)
        lam = jax.lax.stop_gradient(self.values)[jnp.argmin(scores, axis=0)]
        return lam, Path(self.values, jnp.moveaxis(scores, 0, -1))

    def report(self, lam: Array, path: Path, log_unit: HostArray) -> tuple[Array, Path]:
        """A kernel's lambda and path in the user's units. Given values come back untouched."""
        dtype = lam.dtype
        if self.values is None or self.method == "df":
            lams = to_user_units(path.lams, log_unit)
            return to_user_units(lam, log_unit), Path(lams, on_device(path.scores))
        xp = namespace(self.values, lam)
        if self.method == "fixed":
            chosen, lams = xp.broadcast_to(self.values, lam.shape), self.values[..., None]
        else:
            xp = namespace(self.values, lam, path.scores)  # vmap may batch the scores alone
            lams = xp.asarray(self.values)
            chosen = lams[xp.argmin(path.scores if xp is jnp else jax.device_get(path.scores), -1)]
        return _representable(chosen, dtype), Path(
            _representable(lams, dtype), on_device(path.scores)
        )


def to_user_units(lam: Array, log_unit: HostArray) -> Array:
    """A kernel's lambda in the user's units."""
    if is_traced(lam, log_unit) or not getattr(lam, "is_fully_replicated", True):
        half = jnp.exp(-log_unit / 2).astype(lam.dtype)
        return lam * half * half
    return _representable(on_host(jax.device_get(lam)) * np.exp(-log_unit), lam.dtype)


def _representable(lam: HostArray, dtype: Any) -> Any:
    """Lambda scales as a high power of time. Where float32 cannot hold it, it stays float64."""
    if is_traced(lam):
        return lam.astype(dtype)
    lam, limits = np.asarray(lam), np.finfo(dtype)
    lost = np.isfinite(lam) & ((lam > limits.max) | ((lam > 0) & (lam < limits.tiny)))
    return lam if lost.any() else on_device(lam.astype(dtype))


def read_choice(
    lam: Any,
    criteria: Collection[str],
    lam_grid: Any = None,
    df: Any = None,
    shape: tuple[int, ...] = (),
) -> Choice:
    """Check the arguments. A fixed `lam` or `df` is one number, or has this `shape`.

    The first of the criteria is the default.
    """
    if isinstance(lam, str) and lam not in criteria:
        names = ", ".join(map(repr, criteria))
        raise ValueError(f"lam must be a number or one of {names}; got {lam!r}")
    if df is not None:
        if not isinstance(lam, str) or lam_grid is not None:
            raise ValueError("df sets lambda, so leave out lam and lam_grid")
        if lam != next(iter(criteria)):
            warn(f"lam={lam!r} has no effect, since df sets lambda")
        return Choice("df", _amounts(df, "df", shape))
    if not isinstance(lam, str):
        if lam_grid is not None:
            raise ValueError("lam_grid needs lam to name a criterion, but lam is a number")
        return Choice("fixed", _amounts(lam, "lam", shape))
    if lam_grid is None:
        return Choice(lam, None)
    grid = checks.numeric(lam_grid, "lam_grid")
    if grid.ndim != 1 or grid.size == 0:
        raise ValueError(f"lam_grid must be a 1-D array of values, got shape {grid.shape}")
    return Choice(lam, _amounts(grid, "lam_grid", grid.shape))


def _amounts(value: Any, name: str, shape: tuple[int, ...]) -> HostArray:
    values = on_host(checks.numeric(value, name))
    if values.shape not in ((), shape):
        wanted = f"one number or have shape {shape}" if shape else "one number"
        raise ValueError(f"{name} must be {wanted}, got shape {values.shape}")
    if holds(~(values >= 0)):
        raise ValueError(f"{name} must be zero or positive, got {value}")
    return values
