"""A curve under several stimuli, as a predictor."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jfda._core.inputs import checks
from jfda._core.results.status import holds
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.precision import is_traced, namespace
from jfda.basis import Curves
from jfda.regression._terms.functional import Functional
from jfda.regression._terms.steps import light


class Stimulated(Functional):
    """Its columns are the weighted sum of those of a subject's curves, each less its centre."""

    gamma: Float[Array, " q"]  # type: ignore[misc]
    centres: Float[Array, "q K"]  # type: ignore[misc]

    def columns(self, value: Any, t: Any = None, mask: Any = None) -> Float[Array, "n K"]:
        (_, q), curves, t, mask = one_curve_a_row(value, t, mask, self.label)
        if q != len(self.gamma):
            raise ValueError(f"{self.label} has {q} stimuli, but the fit has {len(self.gamma)}")
        return _weighted(super().columns(curves, t, mask), self.centres, self.gamma)

    def each_at_zero(self) -> Float[Array, "q K"]:
        """Each stimulus's columns for a curve that is zero."""
        return super().at_zero() - self.centres

    def at_zero(self) -> Array:
        return self.gamma @ self.each_at_zero()


def one_curve_a_row(value: Any, t: Any, mask: Any, label: str) -> tuple[Any, ...]:
    """(n, q), and then the curves, their times and their mask with n q rows."""
    if isinstance(value, Curves):
        if len(value.shape) != 2:
            raise ValueError(f"{label} must be Curves of shape (n, q), got {value.shape}")
        flat = value.coefficients.reshape(-1, value.basis.n_basis)
        return value.shape, Curves(value.basis, flat), t, mask
    value = checks.numeric(value, label)
    if value.ndim != 3 or 0 in value.shape:
        raise ValueError(
            f"{label} must be (n, q, p): subjects, stimuli and times; got shape {value.shape}."
            + " For one subject, add an axis with [None]" * (value.ndim == 2)
        )
    shape = value.shape

    def rows(array: Any, name: str) -> Any:
        if array.shape not in (shape, shape[2:]):
            raise ValueError(
                f"{name} has shape {array.shape}, but {label} has shape {shape}. "
                f"Its axes are subjects, stimuli and times, so {name} is {shape[2:]} or {shape}"
            )
        return array.reshape(-1, shape[2]) if array.ndim == 3 else array

    t = None if t is None else rows(checks.raw_times(t, "t"), "t")
    mask = None if mask is None else rows(checks.numeric(mask, "mask"), "mask")
    if not is_traced(value, mask) and holds(_any_bad(rows(value, label), mask)):
        _require_observed(np.asarray(value), mask, label)
    return shape[:2], rows(value, label), t, mask


@anywhere
def _any_bad(curves: Any, mask: Any) -> Any:
    """Whether a curve is empty or infinite. Only then need the data come to the host."""
    xp = namespace(curves, mask)
    seen = ~xp.isnan(curves) if mask is None else ~xp.isnan(curves) & (mask != 0)
    return (seen & xp.isinf(curves)).any() | ~seen.any(axis=1).all()


def _require_observed(value: np.ndarray, mask: Any, label: str) -> None:
    """Name a bad curve by its subject and stimulus, which its row would no longer show."""
    if mask is not None:
        value = np.where(mask, value.reshape(-1, value.shape[2]), np.nan).reshape(value.shape)
    checks.finite(value, label, allow_nan=True)
    if (empty := np.isnan(value).all(axis=2)).any():
        raise ValueError(
            f"{label}{checks.position(empty)} has no observed value. Every subject needs a curve "
            "under every stimulus: drop that subject or that stimulus"
        )


@light
def _weighted(columns: Array, centres: Array, gamma: Array) -> Array:
    return gamma @ (columns.reshape(-1, *centres.shape) - centres)
