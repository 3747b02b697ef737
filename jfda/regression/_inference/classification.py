"""How well probabilities tell two classes apart."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.inputs import checks
from jfda._core.results.status import holds
from jfda._core.results.summary import table
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import is_traced
from jfda._core.runtime.pytree import Pytree, static


class Roc(NamedTuple):
    """The rates when probabilities at or above each threshold count as successes.

    Attributes:
        false_positive_rate: (n + 1,), the share of failures that count as successes.
        true_positive_rate: (n + 1,), the share of successes that do.
        thresholds: (n + 1,). The first is infinite, and each row adds one. Ties repeat a point.
    """

    false_positive_rate: Float[Array, " n+1"]
    true_positive_rate: Float[Array, " n+1"]
    thresholds: Float[Array, " n+1"]

    @property
    def auc(self) -> Array:
        """The area under the curve: the chance that a success outranks a failure, ties as half."""
        return jnp.trapezoid(self.true_positive_rate, self.false_positive_rate)


class ClassificationTable(Pytree):
    """Observed against predicted classes.

    Attributes:
        counts: (2, 2). `counts[observed, predicted]` sums the rows' weights.
        classes: The labels of failure and success, which is the order on both axes.
    """

    counts: Float[Array, "2 2"]
    classes: tuple[Any, ...] = static()

    @property
    def sensitivity(self) -> Array:
        """The share of successes that are predicted as such."""
        return self.counts[..., 1, 1] / self.counts[..., 1, :].sum(axis=-1)

    @property
    def specificity(self) -> Array:
        """The share of failures that are predicted as such."""
        return self.counts[..., 0, 0] / self.counts[..., 0, :].sum(axis=-1)

    @property
    def accuracy(self) -> Array:
        """The share of all rows that are predicted correctly."""
        return (self.counts[..., 0, 0] + self.counts[..., 1, 1]) / self.counts.sum(axis=(-2, -1))

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.counts) != 2:
            return super().__repr__()
        counts = np.asarray(self.counts)
        shares = [f"{s:.1%}" if s >= 0 else "" for s in (self.specificity, self.sensitivity)]
        rows = [
            [str(label), *(f"{c:,.7g}" for c in row), share]
            for label, row, share in zip(self.classes, counts, shares, strict=True)
        ]
        header = ["observed", *(f"predicted {label}" for label in self.classes), "correct"]
        return "\n".join(table(header, [*rows, ["all", "", "", f"{self.accuracy:.1%}"]]))


def read_new_rows(y: Any, weights: Any, classes: Any, chances: Array) -> tuple[Array, Array]:
    """The shares of success and the weights of new rows."""
    y = _read_outcomes(y, classes)
    weights = checks.numeric(1 if weights is None else weights, "weights")
    for name, value in ("y", y), ("weights", weights):
        if value.shape != chances.shape and (name == "y" or value.ndim):
            raise ValueError(f"{name} has shape {value.shape}, but x has {len(chances)} rows")
    checks.finite(weights, "weights")
    if holds(weights < 0) or holds(~weights.any()):
        raise ValueError("weights must be zero or positive, and not all zero")
    return y.astype(chances.dtype), weights.astype(chances.dtype)


def _read_outcomes(y: Any, classes: tuple[Any, ...] | None) -> Any:
    """New responses as shares of success, given the labels that the fit saw."""
    if classes is None or classes == (0, 1):
        shares = checks.numeric(y, "y")
        checks.finite(shares, "y")
        known, wanted = (shares >= 0) & (shares <= 1), "0, 1 or a share between"
    else:
        y = y if is_traced(y) else checks.labels(y, "y")
        shares = y == classes[1]
        known, wanted = shares | (y == classes[0]), f"{classes[0]!r} or {classes[1]!r}"
    if is_traced(y):
        return jnp.where(known, shares, jnp.nan)
    if (bad := ~np.asarray(known)).any():
        raise ValueError(
            f"y{checks.position(bad)} is {np.asarray(y)[bad].tolist()[0]!r}, but must be {wanted}"
        )
    return shares


def tabulate(
    chances: Array, y: Array, weights: Array, cutoff: Any, classes: tuple[Any, ...] | None
) -> ClassificationTable:
    """The table when a probability above `cutoff` predicts a success."""
    value = checks.numeric(cutoff, "cutoff")
    if value.shape != () or holds(~((value >= 0) & (value <= 1))):
        raise ValueError(f"cutoff must be one probability, from 0 to 1; got {cutoff!r}")
    return ClassificationTable(_counts(chances, y, weights, value), classes or (0, 1))


def roc(chances: Array, y: Array, weights: Array) -> Roc:
    """The receiver operating characteristic. A share y counts partly in each class."""
    curve, totals = _roc(chances, y, weights)
    if holds(totals == 0):
        raise ValueError("an ROC curve needs rows of both classes, but y has only one")
    return curve


def _masses(chances: Array, y: Array, weights: Array) -> Float[Array, "2 n"]:
    return jnp.where(jnp.isnan(chances) | (weights < 0), jnp.nan, weights * jnp.stack([1 - y, y]))


@kernel()
def _counts(chances: Array, y: Array, weights: Array, cutoff: Array) -> Array:
    above = chances > cutoff.astype(chances.dtype)
    return _masses(chances, y, weights) @ jnp.stack([~above, above], axis=1)


@kernel()
def _roc(chances: Array, y: Array, weights: Array) -> tuple[Roc, Array]:
    order = jnp.argsort(-chances)
    ranked = chances[order]
    last_tied = jnp.searchsorted(-ranked, -ranked, side="right") - 1
    reached = jnp.cumsum(_masses(chances, y, weights)[:, order], axis=1)[:, last_tied]
    rates = jnp.pad(reached / reached[:, -1:], ((0, 0), (1, 0)))
    thresholds = jnp.pad(ranked, (1, 0), constant_values=jnp.inf)
    curve = Roc(false_positive_rate=rates[0], true_positive_rate=rates[1], thresholds=thresholds)
    return curve, reached[:, -1]
