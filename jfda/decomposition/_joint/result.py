"""The result of a joint fit, whose mean and eigenfunctions have different bases."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jfda._core.results.summary import count, figure
from jfda._core.runtime.pytree import static
from jfda.basis import Curves
from jfda.decomposition._joint.deletion import BasisSelection
from jfda.decomposition._shared.result import FPCAFit


class JointFPCAFit(FPCAFit):
    """An `FPCAFit` whose covariance has rank k. Its `lam`, `df` and `path` are None.

    Attributes:
        explained_variance_ratio: The share along each eigenfunction of the curves' variance about
            the mean, once they are fitted in `basis` by least squares. It includes their noise.
        drift: The root mean square distance, over the times, from the least-squares mean.
        selection: With lists of candidates, the table of their scores. Otherwise None.
    """

    method: str = static(default="joint")
    # Every fit has a drift. The default is there because the fields before it have theirs.
    drift: Array | Any = None
    selection: BasisSelection | None = None

    def inverse_transform(self, scores: ArrayLike) -> Curves:
        """The mean plus the eigenfunctions weighted by `scores`, in the two bases together."""
        mean = self._models[0].mean
        padded = jnp.pad(self.eigenfunctions.coefficients, ((0, 0), (self.mean.basis.n_basis, 0)))
        joined = self._replace(mean=mean, eigenfunctions=Curves(mean.basis, padded))
        return FPCAFit.inverse_transform(joined, scores)

    def _lines(self) -> list[str]:
        curves = count(np.size(self.scores) // self.n_components, "curve")
        return [
            f"{curves}, mean in {self.mean.basis!r}, covariance in {self.eigenfunctions.basis!r}",
            f"{self._method}: noise variance {figure(self.noise_variance)}, "
            f"drift {figure(self.drift)}",
            *super()._lines()[2:],
            *([] if self.selection is None else self.selection._lines()),
        ]
