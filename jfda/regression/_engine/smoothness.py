"""The lambdas of a regression: one for each curve, fixed or chosen together."""

import itertools
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jfda._core.inputs.choice import LARGEST_LAM, Choice, read_choice
from jfda._core.optimise.many import ChosenLambdas, Lambdas, Scan, select_many
from jfda._core.optimise.search import Path
from jfda._core.runtime.precision import HostArray, epsilon, namespace
from jfda._core.runtime.pytree import Pytree, static
from jfda._types import Number, PerName
from jfda.regression._engine.solve import GLMProblem, dependent
from jfda.regression._terms.base import Term
from jfda.regression._terms.functional import Functional
from jfda.regression._terms.predictors import by_name, spans, warn_of_unused

CRITERIA = ("reml", "gcv", "loo", "alo")
#: The `lam` and `lam_grid` arguments.
Lams: TypeAlias = PerName[Number | Literal["reml", "gcv", "loo", "alo"]]
LamGrids: TypeAlias = PerName[ArrayLike | None]

#: Each combination of the grids costs a fit.
_MOST_CANDIDATES = 10_000
#: How far log lambda is searched beyond where the penalty halves the roughest column and the
#: smoothest. At the ends it takes 0.1% from the first, and leaves 0.002% of the second.
_BELOW, _ABOVE = 7, 11
#: A column counts as at least this share of its curve's largest, so that the bounds stay finite.
_FAINTEST = 1e-8


class Smoothness(Pytree):
    """The penalties, and how their lambdas are set, in a kernel's units."""

    method: str = static()
    #: Which lambdas are searched continuously.
    free: tuple[bool, ...] = static()
    #: Each curve's first and last column, and its roughness among all the design's columns.
    blocks: tuple[tuple[int, int], ...] = static()
    roughness: Float[HostArray, "m d"]
    #: The combinations to choose from: just one, unless there is a grid.
    candidates: Float[HostArray, "grid m"]
    #: A small penalty that `anchored` adds, whatever the lambdas.
    ridge: Any = 0.0

    def anchored(self, problem: GLMProblem) -> "Smoothness":
        """Send to zero any free function along which no curve varies.

        That is the constant when every curve has the same integral. A curve that does not vary at
        all gets no such help, and so is found to be aliased.
        """
        held, ridge = jnp.any(self.roughness > 0, axis=0), jnp.zeros_like(problem.root[0])
        for block in (slice(*ends) for ends in self.blocks):
            varies = jnp.any(problem.whitened[:, block] != 0)
            loose = dependent(problem, held, block) & varies
            ridge = ridge.at[block].set(loose & ~held[block])
        # Enough to outweigh rounding in the information, and too little to move other columns.
        size = epsilon(ridge) ** 0.8 * lax.stop_gradient(problem.weights.sum())
        return self._replace(ridge=size * ridge)

    def diagonal(self, lam: Float[Array, " m"]) -> Float[Array, " d"]:
        """The diagonal of the whole penalty."""
        return jnp.minimum(lam @ self.roughness, LARGEST_LAM) + self.ridge

    def penalises(self, lam: Float[Array, " m"]) -> Array:
        """The columns that these lambdas act on."""
        return lam @ self.roughness > 0

    def lambdas(self, problem: GLMProblem) -> Lambdas:
        """Where to search."""
        free = np.flatnonzero(self.free)
        bounds = log_lam_bounds(problem, self.roughness[free]) if len(free) else jnp.zeros((2, 0))
        return Lambdas(candidates=self.candidates, free=free, bounds=bounds)

    def select(self, score: Partial, problem: GLMProblem, scan: Scan, start: Any) -> ChosenLambdas:
        """The lambdas as given, or those with the least `score`, a criterion of `select_many`."""
        candidates = self.candidates
        if self.method == "fixed":
            path = Path(candidates, jnp.zeros(1, candidates.dtype))
            return ChosenLambdas(lam=candidates[0], warm=start, path=path, settled=jnp.bool(True))
        rows = None if self.method == "reml" else problem.count
        chosen = select_many(score, self.lambdas(problem), scan=scan, start=start, rows=rows)
        return chosen._replace(settled=chosen.settled & jnp.isfinite(chosen.path.scores.min()))

    def in_units(self, scores: Array, unit: Array) -> Array:
        """Scores for a response that was divided by `unit`. REML's would only shift, so stay."""
        return scores * (1 if self.method == "reml" else unit**2)


def read_smoothness(
    terms: Sequence[Term], lam: Any, lam_grid: Any, dtype: np.dtype, criteria: Any = CRITERIA
) -> tuple[Smoothness, dict[str, Choice]]:
    """The kernel's view, and each curve's choice in the user's units."""
    curves = [term for term in terms if isinstance(term, Functional)]
    method, choices = _read_choices(terms, lam, lam_grid, criteria)
    scaled = [choices[term.name].scaled(term.log_unit, dtype).values for term in curves]
    where, size = spans(terms), 1 + sum(term.width for term in terms)
    blocks = tuple((where[term.name].start, where[term.name].stop) for term in curves)
    rows = [
        namespace(term.roughness).pad(term.roughness, (start, size - stop))
        for term, (start, stop) in zip(curves, blocks, strict=True)
    ]
    smoothness = Smoothness(
        method=method,
        free=tuple(choice.values is None for choice in choices.values()),
        blocks=blocks,
        roughness=namespace(rows).stack(rows) if rows else np.zeros((0, size), dtype),
        candidates=_candidates(scaled, dtype),
    )
    return smoothness, choices


def _read_choices(
    terms: Sequence[Term], lam: Any, lam_grid: Any, criteria: Any
) -> tuple[str, dict[str, Choice]]:
    """The one criterion, or "fixed", and each curve's choice."""
    names = [term.name for term in terms]
    named = [x for x in (lam.values() if hasattr(lam, "values") else [lam]) if isinstance(x, str)]
    lams = by_name(lam, "lam", names, named[0] if named else criteria[0])
    grids = by_name(lam_grid, "lam_grid", names)
    for label, option in ("lam", lam), ("lam_grid", lam_grid):
        warn_of_unused(option, label, [term.name for term in terms if isinstance(term, Functional)])
    if named:  # an unknown criterion is refused even if there is no curve
        read_choice(named[0], criteria)
    if named and not hasattr(lam_grid, "values"):  # a grid for all is not for the fixed lambdas
        grids = {name: lam_grid if isinstance(lams[name], str) else None for name in names}
    choices = {
        term.name: read_choice(lams[term.name], criteria, grids[term.name])
        for term in terms
        if isinstance(term, Functional)
    }
    methods = {choice.method for choice in choices.values()} - {"fixed"}
    if len(methods) > 1:
        raise ValueError(
            f"lambdas are chosen together, so lam must name one criterion, not {sorted(methods)}"
        )
    gridded = [choice.values is not None for choice in choices.values() if choice.searches]
    if any(gridded) and not all(gridded):
        raise ValueError(
            "lam_grid must give a grid for every curve whose lambda is chosen, or for none"
        )
    return methods.pop() if methods else "fixed", choices


def fixed_names(choices: dict[str, Choice]) -> tuple[str, ...]:
    """The curves whose lambdas were given."""
    return tuple(name for name, choice in choices.items() if not choice.searches)


def _candidates(values: list[Any], dtype: np.dtype) -> Float[HostArray, "grid m"]:
    """Every combination of the curves' values. A free lambda has none, and 1 holds its place."""
    options = [np.ones(1, dtype) if v is None else v.reshape(-1) for v in values]
    sizes = [len(option) for option in options]
    if np.prod(sizes) > _MOST_CANDIDATES:
        raise ValueError(
            f"lam_grid has over {_MOST_CANDIDATES:,} combinations. Leave it out, or shorten it"
        )
    picks = _combinations(sizes)
    columns = [option[picks[:, j]] for j, option in enumerate(options)]
    return namespace(columns).stack(columns, axis=1) if columns else np.zeros((1, 0), dtype)


def _combinations(sizes: Sequence[int]) -> np.ndarray:
    """A row of positions for each way to pick one value from lists of these sizes."""
    return np.array(list(itertools.product(*map(range, sizes))))


def report(
    terms: Sequence[Term],
    choices: dict[str, Choice],
    lam: Sequence[Array],
    lams: Sequence[Array],
    scores: Array,
) -> tuple[dict[str, Array], Path]:
    """Each curve's lambda and the path, in the user's units, from a kernel's for each curve."""
    curves = [term for term in terms if isinstance(term, Functional)]
    picks = _combinations([1 if c.values is None else c.values.size for c in choices.values()])
    chosen, tried = {}, []
    for j, term in enumerate(curves):
        choice = choices[term.name]
        if choice.values is not None:  # its value at each point of the path
            positions = picks[:, j] if len(picks) > 1 else np.zeros(len(scores), int)
            choice = Choice("grid", choice.values.reshape(-1)[positions])
        chosen[term.name], path = choice.report(lam[j], Path(lams[j], scores), term.log_unit)
        tried.append(path.lams)
    if len(tried) == 1:
        return chosen, Path(tried[0], scores)
    stacked: Any = namespace(tried).stack(tried, axis=-1) if tried else np.zeros((1, 0))
    return chosen, Path(stacked, scores)


def log_lam_bounds(problem: GLMProblem, roughness: Float[Array, "m d"]) -> Float[Array, "2 m"]:
    """From well below where the penalty touches any column to well above where it holds all."""
    null_eta = problem.start()[0] + problem.offset.mean(where=problem.weights > 0)
    information = jnp.sum(problem.root**2, axis=0) * problem.family.information(null_eta)
    largest = jnp.max(information * (roughness > 0), axis=1, keepdims=True)
    information = information + _FAINTEST * largest + 1e-20
    halving = jnp.log(information) - jnp.log(jnp.where(roughness > 0, roughness, jnp.nan))
    ends = jnp.stack([jnp.nanmin(halving, axis=1) - _BELOW, jnp.nanmax(halving, axis=1) + _ABOVE])
    return lax.stop_gradient(jnp.nan_to_num(ends))
