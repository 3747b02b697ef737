"""The `x` of a regression: named scalars, categories and curves."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.inputs import checks
from jfda._core.inputs.checks import is_ragged
from jfda._core.inputs.dataset import Dataset
from jfda._core.inputs.labels import curves_taken, taken
from jfda._core.inputs.resolution import require_digits
from jfda._core.results.status import warn
from jfda._core.runtime.precision import on_host, working_dtype
from jfda.basis import Curves
from jfda.basis._internal import read_penalty
from jfda.regression._terms.base import (
    Categorical,
    Scalar,
    Term,
    is_number,
    read_column,
    standardise,
)
from jfda.regression._terms.functional import Functional, functional
from jfda.regression._terms.interactions import Crossed, levels_of, product, read_pairs
from jfda.regression._terms.labels import row_order

#: A scalar is not squared in its own units, so float32 holds it and its coefficient in this range.
_HELD = 1e-30, 1e30


class Predictor(NamedTuple):
    """One entry of `x`, with its part of the options that may be given by name."""

    name: str
    label: str
    value: Any
    is_curve: bool
    t: Any
    mask: Any
    basis: Any


def named(x: Any, t: Any = None) -> dict[str, Any]:
    """Predictors by name. A bare array is called "x". A data frame gives its named columns.

    Its other columns, whose headers are numbers, are the curve "x". So are all of them, if there is
    one for each time in `t`.
    """
    if (headers := list(getattr(x, "columns", ()))) and not _has_a_time_for_each(t, headers):
        names = [h for h in headers if isinstance(h, str) and not is_number(h)]
        if len(names) == len(headers):
            x = {name: x[name] for name in names}
            if t is not None and not isinstance(t, Mapping) and not _curves(x):
                warn(
                    f"t has no effect: the {len(names)} columns of x do not match it in number, so "
                    "each is a scalar. To mix scalars and curves, pass them by name in a dict"
                )
        elif names and "x" not in names and len(headers) > len(names) + 1:
            x = {"x": x[[h for h in headers if h not in names]]} | {name: x[name] for name in names}
    predictors = dict(x) if isinstance(x, Mapping) else {"x": x}
    if wrong := [name for name in predictors if not isinstance(name, str)]:
        raise TypeError(f"the names in x must be text, got {wrong[0]!r}")
    return predictors


def scalars(x: Any) -> dict[str, Any]:
    """As `named`, for a fit that takes no curves as predictors."""
    x = named(x)
    if curves := _curves(x):
        raise ValueError(
            f"x[{curves[0]!r}] must have one value for each row. Pass several scalars as a mapping "
            "from names to columns, and for a curve use function_on_function"
        )
    return x


def _has_a_time_for_each(t: Any, headers: list[Any]) -> bool:
    t = t.get("x") if isinstance(t, Mapping) else t
    return len(headers) > 1 and not is_ragged(t) and np.shape(t)[-1:] == (len(headers),)


def by_name(option: Any, label: str, names: Sequence[str], default: Any = None) -> dict[str, Any]:
    """One value for every predictor, from one for all or from a mapping."""
    if not isinstance(option, Mapping):
        return dict.fromkeys(names, option)
    if unknown := [name for name in option if name not in names]:
        raise ValueError(
            f"{label} names {unknown[0]!r}, but x has {checks.listing(names, 'predictor')}"
        )
    return {name: option.get(name, default) for name in names}


def warn_of_unused(option: Any, label: str, curves: Collection[str]) -> None:
    """Warn if an option for curves is given by name to another predictor."""
    given = option.items() if isinstance(option, Mapping) else ()
    if idle := [name for name, value in given if value is not None and name not in curves]:
        warn(
            f"{label}[{idle[0]!r}] has no effect, since x[{idle[0]!r}] is not a curve. Leave it out"
        )


def rank_of(value: Any) -> int:
    """1 for a scalar or category, 2 for a curve, and 3 for a curve under several stimuli."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.ndim
    if isinstance(value, Curves):
        return len(value.shape) + 1
    if isinstance(value, Dataset) or is_ragged(value):
        return 2
    nested = isinstance(value, list | tuple) and len(value) > 0
    return 1 + rank_of(value[0]) if nested else np.ndim(value)


def common_dtype(*values: Any) -> np.dtype:
    """float32 only if JAX or every float array among the values says so."""
    arrays = [v.coefficients if isinstance(v, Curves) else v for v in values]
    return working_dtype(*(a for a in arrays if isinstance(a, np.ndarray | jax.Array)))


def each_predictor(
    x: Mapping[str, Any], n: int, t: Any, basis: Any, mask: Any
) -> Iterator[Predictor]:
    """The predictors in order, each checked to hold a value or a curve for each of n rows."""
    bases = by_name(basis, "basis", list(x))
    warn_of_unused(basis, "basis", _curves(x))
    for name, (value, times, observed) in _with_times(x, list(x), t, mask).items():
        if getattr(value, "shape", ())[1:] == (1,) and not isinstance(value, Curves):
            value = value[value.columns[0]] if hasattr(value, "columns") else value[:, 0]
        rank, label = rank_of(value), f"x[{name!r}]"
        if rank not in (1, 2):
            raise ValueError(
                f"{label} must be (n,), or curves as (n, p); got {rank} axes."
                + " For curves under several stimuli, use repeated_stimulus_glm" * (rank == 3)
            )
        if len(value) != n:
            shape = getattr(value, "shape", (len(value),))
            raise ValueError(
                f"{label} has shape {shape}, but y has {n} rows."
                + " Curves are rows: try its transpose, .T" * (shape[1:] == (n,))
            )
        yield Predictor(
            name=name,
            label=label,
            value=value,
            is_curve=rank == 2,
            t=times,
            mask=observed,
            basis=bases[name],
        )


def _curves(x: Mapping[str, Any]) -> list[str]:
    return [name for name, value in x.items() if rank_of(value) > 1]


def _with_times(x: Mapping[str, Any], names: list[str], t: Any, mask: Any) -> dict[str, Any]:
    """Each of these predictors with its times and its mask, and all their rows in one order."""
    times, masks = by_name(t, "t", list(x)), by_name(mask, "mask", list(x))
    x = {name: x[name] for name in names}
    curves = _curves(x)
    exact = [name for name in curves if isinstance(x[name], Curves)]
    for label, option, each in ("t", t, times), ("mask", mask, masks):
        by_names = isinstance(option, Mapping)
        warn_of_unused({name: each[name] for name in x} if by_names else None, label, curves)
        if (idle := [n for n in exact if each[n] is not None]) and (by_names or exact == curves):
            warn(f"{label} has no effect on x[{idle[0]!r}], since Curves are known at every time")
    found = {}
    for name, value in x.items():
        rows = row_order(x, value, f"x[{name!r}]")
        options = times[name], masks[name]
        is_curve = name in curves
        if isinstance(value, Dataset):
            options = value.t if times[name] is None else times[name], masks[name]
            value = value.y
        found[name] = (
            curves_taken(value, *options, rows) if is_curve else (taken(value, rows), *options)
        )
    return found


def in_one_order(x: Mapping[str, Any], t: Any, mask: Any) -> tuple[dict[str, Any], Any, Any]:
    """The predictors, their times and their masks, with pandas rows matched once and for all."""
    if all(row_order(x, value, f"x[{name!r}]") is None for name, value in x.items()):
        return dict(x), t, mask
    found, curves = _with_times(x, list(x), t, mask), _curves(x)
    times, masks = ({name: found[name][i] for name in curves} for i in (1, 2))
    return {name: each[0] for name, each in found.items()}, times, None if mask is None else masks


def read_terms(
    x: Mapping[str, Any],
    n: int,
    dtype: np.dtype,
    t: Any,
    basis: Any,
    penalty: Any,
    mask: Any = None,
    adapt: bool = False,
    interactions: Any = (),
) -> tuple[tuple[Term, ...], list[Float[Array, "n width"]]]:
    """Each predictor's term, and its columns for these rows. `adapt` lets default bases grow."""
    crossed = [":".join(map(str, pair)) for pair in interactions]
    (basis, bases), (penalty, penalties) = _apart(basis, crossed, None), _apart(penalty, crossed, 2)
    warn_of_unused(penalty, "penalty", _curves(x))
    penalties |= by_name(penalty, "penalty", list(x), 2)

    def read(one: Predictor) -> tuple[Term, Array]:
        if not one.is_curve:
            return _scalar_or_category(one, dtype)
        own = read_penalty(penalties[one.name])
        return functional(one.name, one.value, one.t, one.mask, one.basis, own, dtype, adapt)

    given = {one.name: one for one in each_predictor(x, n, t, basis, mask)}
    found = {name: read(one) for name, one in given.items()}
    for name, pair in read_pairs(interactions, {key: found[key][0] for key in given}).items():
        parents, ones = [found[key][0] for key in pair], [given[key] for key in pair]
        value, times, seen = product(parents, [(one.value, one.t, one.mask) for one in ones])
        if (levels := levels_of(parents)) is None:
            curve = any(one.is_curve for one in ones)
            term, columns = read(
                Predictor(
                    name=name,
                    label=f"x[{name!r}]",
                    value=value if curve else value[:, 0],
                    is_curve=curve,
                    t=times,
                    mask=seen,
                    basis=bases[name],
                )
            )
        else:
            columns, centre, scale = standardise(value.astype(dtype))
            term = Crossed(name=name, centre=centre, scale=scale, levels=levels)
        found[name] = term._replace(parents=pair), columns
    return tuple(term for term, _ in found.values()), [columns for _, columns in found.values()]


def _apart(option: Any, names: list[str], default: Any) -> tuple[Any, dict[str, Any]]:
    """An option for the predictors, and its value for each of these other names."""
    if not isinstance(option, Mapping):
        return option, dict.fromkeys(names, option)
    rest = {name: value for name, value in option.items() if name not in names}
    return rest, {name: option.get(name, default) for name in names}


def _scalar_or_category(one: Predictor, dtype: np.dtype) -> tuple[Term, Array]:
    raw, levels = read_column(one.value, one.label)
    if levels is not None:
        columns, centre, scale = standardise(raw.astype(dtype))
        return Categorical(name=one.name, centre=centre, scale=scale, levels=levels), columns
    origin = on_host(raw[0])[0] if isinstance(raw, np.ndarray) else 0.0
    raw = raw - origin if origin else raw
    if isinstance(raw, np.ndarray) and not _HELD[0] < abs(raw).max() < _HELD[1]:
        require_digits(raw, one.label)
    columns, centre, scale = standardise(raw.astype(dtype))
    return Scalar(name=one.name, centre=centre, scale=scale, origin=origin), columns


def new_columns(terms: Sequence[Term], x: Any, t: Any = None, mask: Any = None) -> list[Array]:
    """Each term's columns for new rows. Predictors that the fit does not use are ignored."""
    if len(terms) > 1 and hasattr(x, "to_frame") and hasattr(x, "iloc"):  # one row of a frame
        x = x.to_frame().T.infer_objects()
    headers = getattr(x, "columns", ())
    if len(terms) == 1 and not isinstance(x, Mapping) and terms[0].name not in list(headers):
        bare = isinstance(terms[0], Functional) or not len(headers)
        x = {terms[0].name: x} if bare else x
    x = named(x)
    plain = {term.name: term for term in terms if not term.parents}
    if missing := [name for name in plain if name not in x]:
        raise ValueError(f"x lacks the {checks.listing(map(repr, missing), 'predictor')}")
    new = _with_times(x, list(plain), t, mask)
    for term in terms:
        if pair := term.parents:
            new[term.name] = product([plain[key] for key in pair], [new[key] for key in pair])
    blocks = [term.columns(*new[term.name]) for term in terms]
    if len({len(block) for block in blocks}) > 1:
        counts = {term.name: len(block) for term, block in zip(terms, blocks, strict=True)}
        raise ValueError(f"the predictors differ in their numbers of rows: {counts}")
    return blocks


def spans(terms: Sequence[Term]) -> dict[str, slice]:
    """Where each term's columns are in the design, whose first column is the intercept's."""
    ends = np.cumsum([1, *(term.width for term in terms)]).tolist()
    return {term.name: slice(*ends[i : i + 2]) for i, term in enumerate(terms)}


def joined(blocks: Sequence[Array], like: Float[Array, " n"]) -> Float[Array, "n d"]:
    """The design: a column of ones, then the blocks."""
    return jnp.concatenate([jnp.ones_like(like)[:, None], *blocks], axis=1)


def basis_candidates(basis: Any) -> list[Any] | None:
    """Every combination of the bases that are listed, or None if there is nothing to choose."""
    listed = list | tuple | range | np.ndarray
    if isinstance(basis, listed):
        if not len(basis):
            warn("basis lists nothing to choose from, so the default is used. Leave it out")
        return list(basis) or [None]
    if not isinstance(basis, Mapping) or not any(isinstance(b, listed) for b in basis.values()):
        return None
    options = [basis_candidates(b) or [b] for b in basis.values()]
    return [dict(zip(basis, picked, strict=True)) for picked in itertools.product(*options)]
