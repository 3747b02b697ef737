"""The base of every result."""

import numpy as np
from jaxtyping import Array, Int

from jfda._core.results.entry import entry, over_batches, wrap_methods
from jfda._core.results.status import Status
from jfda._core.runtime.precision import is_traced
from jfda._core.runtime.pytree import Pytree, static


class Fit(Pytree):
    """A result with a status, which prints as a few readable lines."""

    status: Int[Array, ""]
    #: Whether it ran in float64 with x64 off.
    _float64: bool = static(default=False, kw_only=True)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        wrap_methods(cls, lambda method: over_batches(entry(method)), ("__call__", "_lines"))

    def _lines(self) -> list[str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        name = type(self).__name__
        if is_traced(self) or not hasattr(self.status, "__array__"):
            return f"{name}(abstract)"
        if self.status.ndim:
            good = int(np.sum(np.asarray(self.status) == Status.OK))
            return f"{name}: a batch of shape {self.status.shape}, {good} with status OK"
        head, *rest = self._lines()
        if self.status != Status.OK:
            rest.append(f"status: {Status(int(self.status)).name}")
        return "\n  ".join([f"{name}: {head}", *rest])
