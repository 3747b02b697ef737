"""A predictor as columns of a design, centred and of size about 1, and the way back from them."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jfda._core.inputs import checks
from jfda._core.results.status import warn
from jfda._core.runtime.padding import in_host_memory
from jfda._core.runtime.precision import HostArray, constant, epsilon, namespace, to_dtype
from jfda._core.runtime.pytree import Pytree, static
from jfda.regression._terms.labels import require_present
from jfda.regression._terms.steps import light

#: Columns that vary by fewer units in the last place than this are constant but for rounding.
ROUNDING_UNITS = 4
#: How many values are looked at to tell text from numbers.
PEEK = 100
#: Text with more levels than this may be numbers that were read as text, or ids.
_MANY_LEVELS = 12
#: The name under which a fit reports its intercept.
INTERCEPT = "intercept"


class Term(Pytree):
    """What a fit remembers of a predictor. Its columns are (raw columns - centre) / scale."""

    name: str = static()
    centre: Float[Array, " width"]
    scale: Float[Array, ""]
    #: The two predictors whose product it is, if it is an interaction.
    parents: tuple[str, ...] = static(default=(), kw_only=True)

    @property
    def label(self) -> str:
        return f"x[{self.name!r}]"

    @property
    def width(self) -> int:
        return self.centre.shape[-1]

    def columns(self, value: Any, t: Any = None, mask: Any = None) -> Float[Array, "n width"]:
        """The design's columns for new rows."""
        return _standardised(self._raw(value, t, mask), self.centre, self.scale)

    def _raw(self, value: Any, t: Any, mask: Any) -> Any:
        raise NotImplementedError

    def coefficient(self, theta: Float[Array, "... width"]) -> Any:
        """The coefficient in the user's units, from those of the columns."""
        return theta / self.scale

    def at_zero(self) -> Float[Array, " width"]:
        """The columns of a predictor that is zero, which the intercept describes."""
        return -self.centre / self.scale


class Scalar(Term):
    """A number for each row. `origin` is taken off in float64, since it may be a time stamp."""

    origin: Any

    def _raw(self, value: Any, t: Any, mask: Any) -> Any:
        return (numbers(value, self.label) - self.origin).astype(self.centre.dtype)

    def coefficient(self, theta: Array) -> Array:
        return theta[..., 0] / self.scale

    def at_zero(self) -> Array:
        return -(self.centre + to_dtype(self.origin, self.centre.dtype)) / self.scale


class Categorical(Term):
    """A column for each level but the first, which is the baseline."""

    levels: tuple[Any, ...] = static()

    def _raw(self, value: Any, t: Any, mask: Any) -> Any:
        return indicators(value, self.label, self.levels).astype(self.centre.dtype)


def read_column(value: Any, label: str) -> tuple[Any, tuple[Any, ...] | None]:
    """The raw columns of a predictor that is not a curve, and its levels if it is a category."""
    if not is_categorical(value):
        return numbers(value, label), None
    levels = levels_of(value, label)
    if len(levels) > _MANY_LEVELS and not _is_declared(value):
        _warn_of_many_levels(levels, len(value), label)
    return indicators(value, label, levels), levels


def _warn_of_many_levels(levels: tuple[Any, ...], n: int, label: str) -> None:
    words = [repr(level) for level in levels if not is_number(level)]
    if 2 * len(words) < len(levels):
        cause = f"Its {checks.listing(words, 'value')} made it text. " if words else ""
        remedy = f"{cause}Convert it to numbers, or to a pandas category if that is meant"
    elif 2 * len(levels) > n:
        remedy = "If those are ids, drop it, or pass it to mixed_model as groups"
    else:
        return
    warn(f"{label} is text, so each of its {len(levels):,} values gets a coefficient. {remedy}")


def is_number(text: Any) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _is_declared(value: Any) -> bool:
    return str(getattr(value, "dtype", "")).lower().startswith(("categor", "enum"))


def numbers(value: Any, label: str) -> Any:
    values = in_host_memory(checks.raw_times(value, label))
    if values.shape[1:] not in ((), (1,)):
        raise ValueError(f"{label} must have one number for each row, got shape {values.shape}")
    require_present(values, label)
    checks.finite(values, label)
    return values.reshape(-1, 1)


def is_categorical(value: Any) -> bool:
    if isinstance(value, jax.Array) or np.ndim(value) != 1:
        return False
    first = np.asarray(value)[:PEEK].tolist()
    return _is_declared(value) or any(isinstance(x, str | bytes) for x in first)


def levels_of(value: Any, label: str) -> tuple[Any, ...]:
    """The levels that occur: in the order of a pandas categorical, or else sorted."""
    require_present(value, label)
    present = np.unique(checks.labels(value, label)).tolist()
    order = getattr(getattr(value, "dtype", None), "categories", present)
    return tuple(level for level in list(order) if level in present)


def indicators(value: Any, label: str, levels: tuple[Any, ...]) -> np.ndarray:
    found = checks.labels(value, label).reshape(-1)
    matches = found[:, None] == np.array(levels)
    if not (known := matches.any(axis=1)).all():
        raise ValueError(
            f"{label}{checks.position(~known)} is {found[~known][0].item()!r}, which the fit has "
            f"not seen. It knows {checks.listing(levels, 'level')}"
        )
    return matches[:, 1:]


@light
def standardise(raw: Float[HostArray, "n width"], level: Any = 0.0) -> tuple[Array, Array, Array]:
    """The columns, their centre and their scale. Mere rounding about `level` becomes zero."""
    xp = namespace(raw)
    # NumPy adds rows one by one, which float32 could not bear.
    centre = raw.mean(axis=0, dtype=float if xp is np else None).astype(raw.dtype)
    size, level = constant(abs(raw - centre).max(initial=0)), xp.max(abs(level))
    varies = ~(size <= ROUNDING_UNITS * epsilon(raw) * (abs(centre).max(initial=0) + level))
    size = xp.where(varies, size, 1)
    spread = xp.sqrt(xp.mean(xp.sum(((raw - centre) / size) ** 2, axis=1)))
    scale = constant(xp.where(varies, size * spread, 1))
    return varies * (raw - centre) / scale, centre, scale


@light
def _standardised(raw: Array, centre: Array, scale: Array) -> Array:
    return (raw - centre) / scale


def levels_by_name(terms: Sequence[Term]) -> dict[str, tuple[Any, ...]]:
    return {term.name: term.levels for term in terms if isinstance(term, Categorical)}


def require_no_intercept(x: dict[str, Any]) -> None:
    if INTERCEPT in x:
        raise ValueError(f"x has a predictor named {INTERCEPT!r}, but the fit adds one. Drop it")


def constant_error(term: Term) -> ValueError:
    return ValueError(f"{term.label} is constant, so it repeats the intercept. Drop it")
