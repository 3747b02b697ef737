"""What the results of regressions with curves as responses share."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.inputs import checks
from jfda._core.results import bands
from jfda._core.results.fit import Fit
from jfda._core.results.summary import count, figure, table
from jfda._core.runtime.host import anywhere, product, transposed
from jfda._core.runtime.padding import in_host_memory
from jfda._core.runtime.precision import namespace, to_dtype
from jfda.basis import Curves
from jfda.basis._internal import TimePoints
from jfda.regression._responses.cells import Cells
from jfda.regression._responses.errors import Errors, Evidence, errors, limits, root_mean_square
from jfda.regression._responses.flips import flip
from jfda.regression._responses.pooled import PermutationTest
from jfda.regression._responses.ridges import Design
from jfda.regression._responses.solve import ResponseSolution, padded
from jfda.regression._terms import predictors
from jfda.regression._terms.base import INTERCEPT, Term, levels_by_name
from jfda.regression._terms.functional import Functional


class ResponseFit(Fit):
    """A linear model whose responses are curves."""

    intercept: Curves
    coefficients: dict[str, Any]
    lam: dict[str, Any]
    df: dict[str, Array]
    _terms: tuple[Term, ...]
    _solution: ResponseSolution
    #: From the solution's coordinates to coefficients in the basis.
    _transform: Float[Array, "K K"]

    @property
    def fitted(self) -> Curves:
        """The model's mean curve for each training row."""
        return self._curves(self._solution.design)

    @property
    def levels(self) -> dict[str, tuple[Any, ...]]:
        """Each category's levels. The first is the baseline, and the rest have coefficients."""
        return levels_by_name(self._terms)

    def stderr(self, name: str, t: TimePoints) -> Float[Array, "..."]:
        """The standard error at `t` of a scalar's or a category's coefficient, or the "intercept".

        It has the shape of that coefficient at `t`. Each curve may have its own spread, correlation
        and gaps. The bias of smoothing is included, by comparison with a fit that smooths less.
        """
        estimate, contrasts = self._coefficient(name, t)
        return root_mean_square(estimate, self._errors(contrasts, t, 0.5, False))

    def band(
        self, name: str, t: TimePoints, level: float = 0.95, simultaneous: bool = False
    ) -> tuple[Array, Array]:
        """Lower and upper limits, for each time in `t` or for all of one curve's at once.

        They surround a fit that smooths less, and always hold the estimate.
        """
        estimate, contrasts = self._coefficient(name, t)
        return limits(estimate, self._errors(contrasts, t, level, is_whole(simultaneous, t)))

    def permutation_test(
        self, name: str | None = None, *, n_permutations: int = 999, seed: int | Array = 0
    ) -> PermutationTest:
        """Test that one predictor, or with no `name` every one, has no effect at any time.

        The statistic is F, from sums of squares added over time, and the predictor's own lambda
        does not enter. The residual curves from the predictors that stay get random signs, so
        groups may differ in size, spread and gaps. `seed` is an integer or a JAX key.
        """
        test = self._read_test(name, n_permutations, seed)
        return flip(self._evidence(), *test)

    def _read_test(self, name: Any, n_permutations: Any, seed: Any) -> tuple[Any, int, int, int]:
        """The random key, the span of the tested columns, and the number of permutations."""
        spans = predictors.spans(self._terms)
        everything = slice(1, self._solution.design.shape[1])
        span = everything if name is None else spans[checks.option(name, "name", spans)]
        count = checks.integer(n_permutations, "n_permutations", 1)
        keyed = isinstance(seed, jax.Array) and (
            seed.ndim or jnp.issubdtype(seed.dtype, jax.dtypes.prng_key)
        )
        key = seed if keyed else jax.random.key(checks.integer(seed, "seed"))
        return key, span.start, span.stop, count

    def _residual_df(self) -> int:
        """The curves less the columns that no penalty restrains."""
        n = len(self._solution.design)
        d = 1 + sum(term.width for term in self._terms if not isinstance(term, Functional))
        if n <= d:
            raise ValueError(
                f"{n} curves and {d} coefficient curves leave no residuals to judge errors by. "
                "Use more curves or fewer predictors"
            )
        return n - d

    def _coefficient(self, name: str, t: TimePoints) -> tuple[Array, Float[Array, "D ..."]]:
        """Its values, and its weights on the design's columns."""
        self._residual_df()
        terms = {term.name: term for term in self._terms}
        if checks.option(name, "name", [INTERCEPT, *terms]) == INTERCEPT:
            return self.intercept(t), at_zero(self._terms)
        if isinstance(terms[name], Functional):
            raise ValueError(f"{name!r} has a surface. Use surface_stderr or surface_band")
        return self.coefficients[name](t), viewed(terms[name]).coefficient(
            self._selector(terms[name])
        )

    def _selector(self, term: Term) -> Any:
        design = self._solution.design
        span = predictors.spans(self._terms)[term.name]
        return np.eye(design.shape[1], dtype=design.dtype)[:, span]

    def _errors(self, contrasts: Array, t: TimePoints, level: Any, whole: bool) -> Errors:
        basis = to_dtype(self.intercept.basis._matrix(t), self._solution.design.dtype)
        return errors(self._evidence(), contrasts, basis, bands.read_level(level), whole)

    def _evidence(self) -> Evidence:
        self._residual_df()
        found = self._solution
        if found.spectrum is None or found.average is None:
            raise ValueError("this fit was saved before it had errors and tests. Fit it again")
        ones, blocks = _split(found.design, widths=tuple(term.width for term in self._terms))
        design = Design(ones=ones, blocks=blocks, roughness=roughness_of(self._terms))
        cells = None if found.cells is None else Cells(*found.cells)
        design, centred, cells = padded(design, found.centred, cells, len(found.average))
        return Evidence(
            design=design,
            centred=centred,
            cells=cells,
            average=found.average,
            spectrum=found.spectrum,
            lams=found.lams,
        )

    def _predict(self, x: Any, s: Any = None, mask: Any = None) -> Curves:
        blocks = predictors.new_columns(self._terms, x, s, mask)
        return self._curves(_joined(blocks))

    def _curves(self, design: Array) -> Curves:
        return Curves(
            self.intercept.basis, product(design, transposed(self._solution.coefficients))
        )

    def _lines(self) -> list[str]:
        def shown(lam: Any) -> str:
            return ", ".join(map(figure, lam if isinstance(lam, tuple) else [lam]))

        names = [INTERCEPT, *(term.name for term in self._terms)]
        rows = [(name, self.df[name], shown(self.lam[name])) for name in names]
        head = f"{count(len(self._solution.design), 'curve')} in {self.intercept.basis!r}"
        return [head, *table(("term", "df", "lambda"), rows)]


def is_whole(simultaneous: bool, t: TimePoints) -> bool:
    """Whether a band is for several times at once."""
    return bool(simultaneous) and checks.raw_times(t, "t").ndim > 0


def at_zero(terms: Sequence[Term]) -> Float[Array, " D"]:
    """The row of the design that the intercept describes."""
    return _joined([viewed(term).at_zero() for term in terms])


def viewed(term: Term) -> Term:
    """With NumPy views of what lies in the host's memory, so that its methods compile nothing."""
    return jax.tree.map(in_host_memory, term)


def roughness_of(terms: Sequence[Term]) -> list[Any]:
    return [term.roughness if isinstance(term, Functional) else None for term in terms]


@anywhere
def _joined(blocks: list[Any]) -> Any:
    """The mean's column of ones, and then the blocks."""
    xp = namespace(blocks)
    return xp.concatenate([xp.ones_like(blocks[0][..., :1]), *blocks], axis=-1)


@anywhere
def _split(design: Any, *, widths: tuple[int, ...]) -> tuple[Any, list[Any]]:
    return design[:, 0], namespace(design).split(design[:, 1:], np.cumsum(widths)[:-1], axis=1)
