"""Immutable records that pass through JAX transforms."""

import dataclasses
from typing import Any, Self, dataclass_transform

import jax
import numpy as np

from jfda._core.runtime.precision import HostArray, is_traced


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure rather than one of its arrays."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Pytree:
    """Subclasses become frozen dataclasses, registered with JAX.

    Unflattening skips `__init__`, so a subclass may check its arguments there.
    """

    def __init_subclass__(cls) -> None:
        init = "__init__" not in vars(cls)
        dataclasses.dataclass(frozen=True, eq=False, repr=False, init=init)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [f.name for f in fields if f.metadata.get("static")]
        arrays = [f.name for f in fields if not f.metadata.get("static")]
        keys = [jax.tree_util.GetAttrKey(name) for name in arrays]

        def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            return [vars(self)[n] for n in arrays], tuple(vars(self)[n] for n in fixed)

        def flatten_with_keys(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(self)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Any:
            return cls._build(**dict(zip(fixed + arrays, (*structure, *children), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)

    @classmethod
    def _build(cls, **fields: Any) -> Self:
        self = object.__new__(cls)
        self._set(**fields)
        return self

    def _replace(self, **changes: Any) -> Self:
        return self._build(**vars(self) | changes)

    def __repr__(self) -> str:
        shown = (f"{k}={v!r}" for k, v in vars(self).items() if not k.startswith("_"))
        return f"{type(self).__name__}({', '.join(shown)})"


@jax.tree_util.register_static
class Frozen:
    """A float64 array held in a tree's structure, where no transform can round or batch it."""

    def __init__(self, value: Any) -> None:
        self.value = np.array(value, np.float64)
        self.value.flags.writeable = False
        self._hash = hash((self.value.shape, self.value.tobytes()))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        """Rebuild a copy, since the hash of bytes differs from one process to the next."""
        return Frozen, (self.value,)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Frozen)
            and self._hash == other._hash
            and self.value.tobytes() == other.value.tobytes()
        )

    def __repr__(self) -> str:
        return f"Frozen({np.array2string(self.value, threshold=6)})"


def freeze(x: HostArray) -> Any:
    """Keep concrete times in float64; traced ones have to be leaves."""
    return x if is_traced(x) else Frozen(x)


def thaw(x: Any) -> HostArray:
    """Undo `freeze`."""
    if isinstance(x, Frozen):
        return x.value
    return x if is_traced(x) else np.asarray(x, np.float64)
