"""Best linear predictions of the scores at both levels.

A centred curve is B x + W e + noise of variance v, with x standard normal for each subject and e
for each curve. With G and r the products of those modes with each other and with the curve, over
its observed times:

    M = G_ww + vI       R = M^-1 G_wb       N = vI + the subject's sum of (G_bb - G_bw R)
    x = N^-1 times the subject's sum of (r_b - R'r_w)       e = M^-1 r_w - R x
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jfda._core.algebra import linalg
from jfda._core.algebra.eigen import leading_eigh
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.host import anywhere, group_sums
from jfda._core.runtime.precision import epsilon, namespace, unit
from jfda.decomposition._shared.model import masked_products

#: Where the levels share a mode, N is a difference that cancels. So v is at least this many
#: roundings of the largest product.
_LEAST_NOISE = 64


class Posterior(NamedTuple):
    between: Float[Array, "m b"]
    within: Float[Array, "n w"]
    #: That of x, that of e given x, and R.
    between_covariance: Float[Array, "m b b"]
    within_covariance: Float[Array, "n w w"]
    regression: Float[Array, "n w b"]


class Earlier(NamedTuple):
    """What is known of each subject already: x, and how many complete curves that is worth."""

    between: Float[Array, "m b"]
    curves: Float[Array, " m"]

    @classmethod
    def nothing(cls, subjects: int, modes: int, dtype: Any) -> "Earlier":
        zeros: Any = np.zeros((subjects, modes), dtype)
        return cls(between=zeros, curves=zeros[:, 0])


def _floored(noise: Any, gram: Any) -> Any:
    return unit(
        namespace(noise, gram).maximum(noise, _LEAST_NOISE * epsilon(gram) * abs(gram).max())
    )


def _complete_curve(gram: Any, b: int, noise: Any) -> tuple[Any, Any, Any]:
    """M^-1, R, and what it adds to N."""
    inverse = linalg.inverse(gram[b:, b:] + noise * np.eye(len(gram) - b, dtype=gram.dtype))
    regression = inverse @ gram[b:, :b]
    return inverse, regression, gram[:b, :b] - gram[:b, b:] @ regression


def posterior(
    gram: Float[Array, "n r r"],
    right: Float[Array, "n r"],
    codes: Int[Array, " n"],
    subjects: int,
    b: int,
    noise: Array,
    prior: tuple[Any, Any] = (0, 0),
) -> Posterior:
    """The first b modes are between subjects. `prior` adds to N, and to what N^-1 multiplies."""
    noise, identity = _floored(noise, gram), np.eye(right.shape[1], dtype=right.dtype)
    inverse = linalg.small_inverses(gram[:, b:, b:] + noise * identity[b:, b:])
    regression = inverse @ gram[:, b:, :b]
    precision = group_sums(gram[:, :b, :b] - gram[:, :b, b:] @ regression, codes, subjects)
    evidence = group_sums(right[:, :b] - _times(regression.mT, right[:, b:]), codes, subjects)
    covariance = linalg.small_inverses(precision + prior[0] + noise * identity[:b, :b])
    between = _times(covariance, evidence + prior[1])
    return Posterior(
        between=between,
        within=_times(inverse, right[:, b:]) - _times(regression, between[codes]),
        between_covariance=noise * covariance,
        within_covariance=noise * inverse,
        regression=regression,
    )


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[:, None], axis=2)


@kernel()
def with_gaps(
    rows: tuple[Array, Array, Any],
    codes: Int[Array, " n"],
    earlier: Earlier,
    modes: Float[Array, "p r"],
    noise: Array,
) -> tuple[Array, Array]:
    """`rows` are centred curves that are 0 at gaps, their masks, and the modes at any own times."""
    (y, mask, own), (subjects, b) = rows, earlier.between.shape
    if own is None:
        gram, right = masked_products(modes, modes, len(y))(mask.astype(y.dtype)), y @ modes
    else:
        gram, right = own.mT @ (mask[..., None] * own), _times(own.mT, y)
    noise = _floored(noise, modes.T @ modes)
    known = earlier.curves[:, None, None] * _complete_curve(modes.T @ modes, b, noise)[2]
    prior = known, _times(known, earlier.between) + noise * earlier.between
    found = posterior(gram, right, codes, subjects, b, noise, prior)
    return found.between, found.within


@anywhere
def complete(
    right: Float[Array, "n r"],
    codes: np.ndarray,
    earlier: Earlier,
    modes: Float[Array, "p r"],
    noise: Array,
) -> tuple[Array, Array]:
    """The same when every curve has one G, so that one eigen-solve inverts each subject's N."""
    (subjects, b), dtype = earlier.between.shape, right.dtype
    if (xp := namespace(right, earlier, modes, noise)) is np:
        modes = modes.astype(float)
    gram = modes.T @ modes
    noise = xp.maximum(_floored(noise, gram), epsilon(right) ** 2 * abs(gram).max())
    inverse, regression, information = _complete_curve(gram, b, noise)
    values, axes = leading_eigh((information + information.T) / 2)
    counts = group_sums(xp.ones_like(right[:, :1]), codes, subjects)
    before = earlier.curves[:, None] * xp.maximum(values, 0) + noise
    evidence = group_sums(right[:, :b] - right[:, b:] @ regression, codes, subjects) @ axes
    evidence = evidence + before * (earlier.between @ axes)
    between = evidence / (before + counts * xp.maximum(values, 0)) @ axes.T
    within = right[:, b:] @ inverse - (between @ regression.T)[codes]
    return between.astype(dtype), within.astype(dtype)
