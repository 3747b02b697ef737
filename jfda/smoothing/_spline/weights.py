"""The `weights` argument of `smooth`."""

from typing import Any, NamedTuple

import numpy as np

from jfda._core.inputs import checks
from jfda._core.inputs.choice import Choice
from jfda._core.inputs.sample import Sample, padded
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.precision import is_traced, namespace, on_host
from jfda.smoothing._linear.markov import Chain, Markov, correlated, neighbours

#: A weight matrix may be asymmetric by this share, as an inverse computed in float32 is.
_ASYMMETRY = 1e-4


class Weights(NamedTuple):
    """A vector or matrix that the curves share, or else a row for each curve, or neither."""

    shared: Any = None
    each: Any = None
    #: For AR(1) noise: its correlation at one step, and the times in those steps.
    correlation: Any = None
    steps: Any = None

    @property
    def pointwise(self) -> Any:
        """The weights of single values, (p,) or (n, p), if there are any."""
        return self.shared if np.ndim(self.shared) == 1 else self.each

    def chains(self, seen: Any) -> Chain | None:
        """How the points that are `seen` follow each other, if the noise is correlated."""
        if self.correlation is None:
            return None
        return correlated(neighbours(self.steps, seen), self.correlation)

    def on_grid(self, keep: np.ndarray | None = None) -> Any:
        """What complete curves share, if only the columns in `keep` are observed."""
        shared = self.shared
        if keep is not None:
            shared = keep * (1.0 if shared is None else shared)
        if self.correlation is None:
            return shared
        shared = np.ones(len(self.steps)) if shared is None else shared
        before, after, carry = self.chains(shared > 0)  # type: ignore[misc]
        return Markov(weights=shared, chain=(before, after, on_host(carry)))


def read_weights(value: Any, sample: Sample) -> Weights:
    """Check the weights. Where n equals p, an axis of length 1 can say which kind is meant."""
    if value is None:
        return Weights()
    n, p = sample.y.shape
    given = checks.numeric(padded(value) if checks.is_ragged(value) else value, "weights")
    weights = on_host(given) * 1  # a copy, since the fit and its set-up outlive the call
    if weights.shape not in ((p,), (n, p), (p, p), (n, 1, p), (1, p, p)):
        raise ValueError(
            f"weights must have shape {(p,)}, {(n, p)} or, as a matrix, {(p, p)}; "
            f"got {weights.shape}"
        )
    if weights.shape == (n, p) == (p, p) and is_traced(weights):
        raise ValueError(
            f"weights of shape {(p, p)} could be a matrix or a row for each curve. Pass "
            "weights[None] for a matrix, or weights[:, None] for rows"
        )
    matrix = weights.shape[-2:] == (p, p) and (weights.shape != (n, p) or _is_precision(weights))
    if matrix:
        weights = weights.reshape(p, p)
        checks.finite(weights, "weights")
        if not is_traced(weights) and not _is_precision(weights):
            raise ValueError("a weight matrix must be symmetric and positive definite")
        return Weights(shared=(weights + weights.T) / 2)
    if weights.ndim > 1:
        weights = weights.reshape(n, p)
        if sample.mask is not None:  # a gap's weight may be anything
            weights = namespace(weights, sample.mask).where(sample.mask, weights, 0)
    checks.finite(weights, "weights")
    if not is_traced(weights) and (weights < 0).any():
        raise ValueError(f"weights{checks.position(weights < 0)} is negative")
    return Weights(shared=weights) if weights.ndim == 1 else Weights(each=weights)


def read_shared_weights(value: Any, sample: Sample, choice: Choice) -> Any:
    """A vector or a matrix, where weights for each curve cannot be had."""
    p = sample.y.shape[1]
    if value is not None and np.shape(value) not in ((p,), (p, p)):
        raise ValueError(f"weights must have shape {(p,)} or {(p, p)}, got {np.shape(value)}")
    if np.ndim(value) == 2:
        require_independent(choice)
        value = np.asarray(value)[None]
    return read_weights(value, sample).shared


def require_independent(choice: Choice) -> None:
    if choice.method == "loo":
        raise ValueError("lam='loo' needs independent errors, but these are correlated. Use 'reml'")


def _is_precision(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return bool(abs(matrix - matrix.T).max() <= _ASYMMETRY * abs(matrix).max())


@anywhere
def zero_at_gaps(y: Any, mask: Any, weights: Any, *, dtype: np.dtype) -> tuple[Any, Any]:
    """The values and a weight for each, both 0 where a value is missing or has no weight."""
    xp = namespace(y, mask, weights)
    each = xp.ones(y.shape, dtype) if weights is None else weights.astype(dtype)
    each = xp.broadcast_to(each, y.shape) if mask is None else xp.where(mask, each, 0)
    return xp.where(each != 0, y, 0).astype(dtype), each
