"""Regression on streamed curves: each is reduced to its K integrals, and those are fitted."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.families import read_family
from jfda._core.results.entry import entry
from jfda._core.runtime.rows import Reducer
from jfda._types import FilePath, PerName, Times
from jfda.basis._internal import read_penalty
from jfda.regression._engine.families import read_response
from jfda.regression._engine.rows import read_rows
from jfda.regression._glm import api
from jfda.regression._glm.result import GLMFit
from jfda.regression._terms.functional import functional
from jfda.regression._terms.integrals import of_complete
from jfda.regression._terms.predictors import by_name, named, read_terms
from jfda.streaming._options import options_of
from jfda.streaming._run import Run


@entry
def glm(
    x: Any,
    y: ArrayLike | None = None,
    t: PerName[Times] | None = None,
    *,
    batch_size: int | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: float = 60.0,
    **options: Any,
) -> GLMFit:
    """`jfda.glm` for complete curves that do not fit in memory. Their K integrals each must fit.

    Args:
        x: Predictors by name, of which the curves are sources, as in `jfda.streaming.fpca`. Or,
            without `y`, a function that yields batches of (x, y).
        y: The response, (n,).
        t: The curves' times.
        batch_size: As in `jfda.streaming.fpca`, like `checkpoint` and `checkpoint_every`.
        **options: The other arguments of `jfda.glm`, but for `mask` and a list of bases.
    """
    options = options_of(api.glm, options)
    family = read_family(options["family"], options["link"])
    each = {name: options.pop(name) for name in ("weights", "offset")}
    run = Run(("glm", t, options), checkpoint, checkpoint_every)
    with run.agreeing():
        x, y = _from_batches(x) if y is None else (named(x), y)
        small = {name: value for name, value in x.items() if not _is_source(value)}
    names = list(x)
    times, bases = by_name(t, "t", names), by_name(options["basis"], "basis", names)
    penalties = by_name(options["penalty"], "penalty", names, 2)

    def whole(value: Any, name: str) -> Any:
        """Every process's rows."""
        if np.ndim(value) == 0 or not run.together:
            return value
        return np.concatenate([part for (part,) in run.gather(checks.labels(value, name))])

    found: dict[str, tuple[Any, Any]] = {}
    dtypes = []
    for name in (name for name in names if name not in small):
        source, head = run.open(x[name], times[name], batch_size, f"x[{name!r}]")
        penalty = read_penalty(penalties[name])
        term = functional(name, head.y, head.t, None, bases[name], penalty, head.dtype)[0]
        reducer = Reducer(of_complete, (term.mean, term.functionals))
        raw = whole(run.rows(term.label, source, reducer, term.width, None), term.label)
        shift = (run.merged(term.label)[0] / len(raw)).astype(head.dtype)
        found[name] = term.refitted(raw, shift)
        dtypes.append(head.dtype)
    if not found:
        raise ValueError("x holds no curves to stream. Use jfda.glm")

    y, classes = read_response(whole(y, "y"), family)
    dtype = np.result_type(*dtypes)
    small = {name: whole(value, f"x[{name!r}]") for name, value in small.items()}
    found |= {
        term.name: (term, block)
        for term, block in zip(*read_terms(small, len(y), dtype, None, None, 2), strict=True)
    }
    terms, blocks = zip(*(found[name] for name in names), strict=True)
    if short := [term for term, block in zip(terms, blocks, strict=True) if len(block) != len(y)]:
        raise ValueError(
            f"{short[0].label} has {len(found[short[0].name][1])} rows, but y has {len(y)}"
        )
    rows = read_rows(
        y, whole(each["weights"], "weights"), whole(each["offset"], "offset"), family, dtype
    )
    fit = api.fit_terms(
        terms, list(blocks), rows, family, classes, options["lam"], options["lam_grid"]
    )
    fit._announce()
    run.close()
    return fit


def _is_source(value: Any) -> bool:
    shape = value.shape if hasattr(value, "shape") else np.shape(value)
    return len(shape) != 1


def _from_batches(batches: Callable[[], Any]) -> tuple[dict[str, Any], np.ndarray]:
    """Collect the response and the scalars, and make a source of each curve."""
    if not callable(batches):
        raise TypeError("y is missing. Without it, x must be a function that yields (x, y)")

    def curves(name: str) -> Iterator[Any]:
        return (named(x)[name] for x, _ in batches())

    parts: dict[str, list[Any]] = {}
    responses = []
    for x, y in batches():
        responses.append(np.array(y))
        for name, value in named(x).items():
            if len(value) != len(y):
                row = sum(map(len, responses[:-1]))
                raise ValueError(f"in the batch from row {row}, x[{name!r}] and y differ in length")
            parts.setdefault(name, []).extend([] if _is_source(value) else [np.array(value)])
    if not responses:
        raise ValueError("x yields no batches")
    x = {n: np.concatenate(p) if p else functools.partial(curves, n) for n, p in parts.items()}
    return x, np.concatenate(responses)
