"""Curves spread over devices. XLA partitions the kernels; this only prepares their input."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any, Protocol, cast

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from numpy.typing import ArrayLike, DTypeLike

from jfda._core.runtime.precision import F, is_traced
from jfda._core.runtime.pytree import Pytree, static


class Sliceable(Protocol):
    """An array that may lie on a disk, such as a memmap, a Zarr array or an HDF5 data set."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: slice, /) -> Any: ...


class Padded(Pytree):
    """`n` rows, followed by as many copies of the last as make the devices' shares equal."""

    values: jax.Array
    #: 1 for the real rows and 0 for the rest, sharded alike.
    valid: jax.Array
    n: int = static()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.values, dtype)[: self.n]


def shard(
    y: ArrayLike | Sliceable, devices: Sequence[jax.Device] | None = None
) -> jax.Array | Padded:
    """Spread the rows of an array over devices, by default all of them.

    `y` may be anything sliceable: each process reads only the rows of its own devices. JAX needs
    equal shares, so if the devices do not divide the rows, a few are added. `smooth`, `fpca`,
    `derivative_fpca` and `glm` ignore those, but keep them in their per-row results so that these
    stay sharded: take the first n.
    """
    array: Any = y if hasattr(y, "shape") and not hasattr(y, "iloc") else np.asarray(y)
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("curves",))
    sharding, n = NamedSharding(mesh, PartitionSpec("curves")), array.shape[0]
    if n == 0 or np.dtype(array.dtype).kind not in "biuf":
        raise ValueError(f"shard needs rows of numbers, got {n} rows of {array.dtype}")
    size = -(-n // mesh.size) * mesh.size

    def rows(index: Any) -> np.ndarray:
        wanted = np.minimum(np.arange(size)[index[0]], n - 1)
        block = np.asarray(array[int(wanted[0]) : int(wanted[-1]) + 1])
        return block if len(block) == len(wanted) else block[wanted - wanted[0]]

    values = jax.make_array_from_callback((size, *array.shape[1:]), sharding, rows)
    if size == n:
        return values
    valid = jax.make_array_from_callback((size,), sharding, lambda i: (np.arange(size) < n)[i])
    return Padded(values=values, valid=valid, n=n)


def is_sharded(x: Any) -> bool:
    """Whether a concrete array lies on several devices, so must not be read on the host."""
    return isinstance(x, jax.Array) and not is_traced(x) and len(x.sharding.device_set) > 1


def shardable(fit: F) -> F:
    """Let a fit take arrays on a mesh with explicit axes, as `jax.make_mesh` gives by default.

    Kernels leave their partitioning to XLA, so such arrays are viewed on a mesh with automatic
    axes. No data move.
    """

    @functools.wraps(fit)
    def wrapped(*args: Any, **options: Any) -> Any:
        values = [*args, *options.values()]
        values += [x for value in values if isinstance(value, dict) for x in value.values()]
        meshes = [mesh for x in values if (mesh := _explicit_mesh(x)) is not None]
        context: Any = contextlib.nullcontext()
        if meshes:
            mesh = Mesh(meshes[0].devices, meshes[0].axis_names)
            context = jax.set_mesh(mesh)

            def view(x: Any) -> Any:
                if isinstance(x, dict):
                    return {name: view(value) for name, value in x.items()}
                explicit = _explicit_mesh(x) is not None
                return jax.device_put(x, NamedSharding(mesh, x.sharding.spec)) if explicit else x

            args, options = tuple(map(view, args)), view(options)
        with context:
            return fit(*args, **options)

    return cast(F, wrapped)


def _explicit_mesh(x: Any) -> Any:
    if (
        not isinstance(x, jax.Array)
        or AxisType.Explicit not in jax.typeof(x).sharding.mesh.axis_types
    ):
        return None
    if is_traced(x):
        raise ValueError(
            "under a transform, sharded data need a mesh with automatic axes. Use jfda.shard, "
            "or jax.make_mesh(..., axis_types=(jax.sharding.AxisType.Auto,))"
        )
    return x.sharding.mesh  # type: ignore[attr-defined]
