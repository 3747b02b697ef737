"""The result of `glm`."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.families import Family
from jfda._core.optimise.search import Path
from jfda._core.results import bands
from jfda._core.results.fit import Fit
from jfda._core.results.status import announce, holds, warn
from jfda._core.results.summary import count, figure
from jfda._core.results.tails import Significance
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.padding import by_row, first_rows
from jfda._core.runtime.precision import fetched, is_traced, namespace
from jfda._core.runtime.pytree import static
from jfda._types import CurvesLike, Number, PerName, Predictors, Times
from jfda.basis import Curves
from jfda.regression._engine.estimate import Estimate, left_out, score
from jfda.regression._engine.rows import Missing
from jfda.regression._glm.nesting import require_nested
from jfda.regression._glm.summary import coefficient_rows, curve_row, summarise
from jfda.regression._inference import classification, wald
from jfda.regression._inference.classification import ClassificationTable, Roc
from jfda.regression._inference.curve_test import penalised_test
from jfda.regression._inference.dispersion import as_least_squares, warn_of_misfit
from jfda.regression._inference.undersmooth import chosen_columns, if_biased, undersmoothed
from jfda.regression._inference.wald import ResidualKind
from jfda.regression._terms.base import Term, levels_by_name
from jfda.regression._terms.functional import Functional
from jfda.regression._terms.labels import in_order_of
from jfda.regression._terms.predictors import named, new_columns, spans
from jfda.regression._terms.steps import light


class GLMFit(Fit):
    """A fitted generalised linear model.

    Attributes:
        lam: Each curve's smoothing parameter, by name.
        path: The lambdas that were tried, with a column for each curve if there are several, and
            the criterion at each.
        classes: The labels of failure and success, for a binary response.
        basis_scores: The cross-validation score of each basis, if several were given.
        status: A `Status`.
    """

    lam: dict[str, Array]
    path: Path
    _terms: tuple[Term, ...]
    _estimate: Estimate
    _method: str = static()
    classes: tuple[Any, ...] | None = static(default=None)
    basis_scores: Float[Array, " bases"] | None = None
    #: The curves whose lambdas were given, and whether there was an offset.
    _fixed: tuple[str, ...] = static(default=())
    _has_offset: bool = static(default=False)
    _missing: Missing | None = None
    #: The default of `band` and `test`.
    _undersmooth: bool = static(default=True, kw_only=True)

    @property
    def intercept(self) -> Array:
        """The linear predictor where every predictor is zero, or at its first level."""
        return self._at_zero() @ self._estimate.theta

    @property
    def coefficients(self) -> dict[str, Any]:
        """By name: a number, an array for the levels after the first, or a single `Curves`."""
        where, theta = spans(self._terms), self._estimate.theta
        return {t.name: t.coefficient(theta[..., where[t.name]]) for t in self._terms}

    @property
    def levels(self) -> dict[str, tuple[Any, ...]]:
        """The levels of each categorical predictor. The first is the baseline."""
        return levels_by_name(self._terms)

    @property
    def basis_limited(self) -> Bool[Array, ""] | np.bool_:
        """Whether a transform kept a default basis that is too small for its curves' detail."""
        flags = [
            t.coarse for t in self._terms if isinstance(t, Functional) and t.coarse is not None
        ]
        return jnp.stack(flags).any(axis=0) if flags else np.False_

    @property
    def df(self) -> Array:
        """The effective degrees of freedom, the intercept included."""
        return self._estimate.df

    @property
    def deviance(self) -> Array:
        """The deviance: for a Gaussian response, the residual sum of squares."""
        return self._estimate.deviance

    @property
    def null_deviance(self) -> Array:
        """The deviance with only the intercept and the offset."""
        return self._estimate.null_deviance

    @property
    def r_squared(self) -> Array:
        """The share of the null deviance that the predictors explain."""
        return wald.explained_share(self.deviance, self.null_deviance)

    @property
    def dispersion(self) -> Array:
        """The noise variance if Gaussian, Pearson's estimate for a quasi family, and else 1."""
        return self._estimate.dispersion

    @property
    def noise_variance(self) -> Array:
        """deviance / (n - df): the variance of a Gaussian response with weight 1."""
        if not self._family.gaussian:
            raise AttributeError(
                f"a {self._family.label} fit has no noise_variance; see dispersion"
            )
        return self.dispersion

    @property
    def loo_deviance(self) -> Array:
        """The deviance of predictions from exact refits without each row, at the same lambdas."""
        return score(self._estimate.padded(), "loo")

    @property
    def fitted(self) -> Float[Array, " n"]:
        """The mean response of each training row."""
        return self._where_known(_mean(self._estimate.eta, self._family))

    @property
    def loo_predictions(self) -> Float[Array, " n"]:
        """Each training row's mean response under the fit without it, at the same lambdas.

        It is NaN for a row that alone determines a coefficient, such as the only one of its level.
        """
        return self._where_known(self._loo_means())

    def predict(
        self,
        x: Predictors,
        t: PerName[Times | None] = None,
        *,
        offset: ArrayLike | None = None,
        mask: PerName[CurvesLike | None] = None,
    ) -> Array:
        """The mean response of new rows. Their curves are on the training times, or on `t`."""
        return _mean(self._eta(x, t, offset, mask), self._family)

    def stderr(self, name: str, t: ArrayLike | None = None) -> Array:
        """The standard error of "intercept", a coefficient, or a coefficient curve at `t`.

        It is Bayesian, so it allows for the bias of smoothing. `t` defaults to the curve's times.
        """
        return bands.stderr(self._loadings(name, t)[1])

    def band(
        self,
        name: str,
        t: ArrayLike | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        undersmooth: bool | None = None,
    ) -> tuple[Array, Array]:
        """Lower and upper limits for a coefficient, at each time in `t` or at all at once.

        They allow for the choice of lambda: they come from a rougher fit, and are widened to hold
        the estimate. With `undersmooth=False` they take lambda as known, and are centred on it.
        That is the default only for a fit that jfda 0.1 saved.
        """
        value, loadings = self._loadings(name, t)
        if not self._allows_for_lambda(undersmooth):
            return bands.band(value, loadings, level, simultaneous)
        rough = self._undersmoothed(name)
        centre, loadings = rough._loadings(name, t)
        half = bands.half_width(loadings, bands.read_level(level), bool(simultaneous))
        return _holding(value, centre, rough._for_few_subjects(half, loadings))

    def residuals(self, kind: ResidualKind = "deviance") -> Float[Array, " n"]:
        """Each training row's "deviance", "pearson" or "response" residual."""
        found, chosen = self._single, checks.option(kind, "kind", wald.RESIDUALS)
        each = first_rows(wald.residuals(found.padded(), chosen), len(found.y))
        return self._where_known(each, response=True)

    def test(self, name: str, *, undersmooth: bool | None = None) -> Significance:
        """(statistic, df, p_value) for the hypothesis that a term, or "intercept", is zero.

        Scalars, and all levels of a category together, get a Wald test: F if the dispersion is
        estimated, and otherwise chi-square. If smoothing biases them it is made in the rougher fit
        of `band`, unless `undersmooth=False`. A curve gets a chi-square test that does not depend
        on its lambda and has no gradient; with lam=0, the partial F or the score test.
        """
        found = self._single
        for term in self._terms:
            if term.name == name and isinstance(term, Functional):
                block, padded = spans(self._terms)[name], found.padded()
                if self._family.quasi:
                    padded = as_least_squares(padded, block.start, block.stop)
                return penalised_test(padded, block, term.roughness)
        fit = self._undersmoothed(name) if self._allows_for_lambda(undersmooth) else self
        return fit._wald(name)

    def _allows_for_lambda(self, undersmooth: bool | None) -> bool:
        return self._undersmooth if undersmooth is None else undersmooth

    def compare(self, smaller: "GLMFit") -> Significance:
        """Test against a fit nested in this one: by deviance, or F if dispersion is estimated.

        It takes the lambdas as given, so it rejects too often if the extra terms had theirs chosen.
        """
        if not isinstance(smaller, GLMFit):
            raise TypeError(f"compare takes another fit, got {type(smaller).__name__}")
        require_nested(self._single, self._terms, smaller._single, smaller._terms)
        return wald.nested(self._single.padded(), smaller._single.padded())

    def summary(self) -> str:
        """The estimates, their standard errors and the tests of `test`, as text."""
        if is_traced(self._single):
            raise ValueError("summary() is text, which a JAX transform cannot make. Use test(name)")
        found, where, levels = self._estimate, spans(self._terms), self.levels
        coefficients, curves, shares = [], [], np.asarray(found.solved.df)
        for name in ["intercept", *(name for name in where if name not in self.lam)]:
            rough = self._undersmoothed(name)
            each = range(len(levels[name]) - 1) if name in levels else ()
            tests = [rough._wald(name), *(rough._wald(name, level) for level in each)]
            coefficients += coefficient_rows(
                name, *self._loadings(name, None), tests, levels.get(name)
            )
        for name, lam in self.lam.items():
            df = shares[where[name]].sum()
            curves.append(curve_row(name, df, lam, self.test(name), self._tests_by_f(name)))
        return summarise(repr(self), found, self.classes, coefficients, curves)

    def classification_table(
        self,
        cutoff: Number = 0.5,
        *,
        x: Predictors | None = None,
        y: ArrayLike | None = None,
        loo: bool = False,
        **new: Any,
    ) -> ClassificationTable:
        """Observed against predicted classes, where a probability above `cutoff` is a success.

        It describes the training rows, or new `x` and `y`, with the keywords of `roc`.
        """
        return classification.tabulate(*self._outcomes(loo, x, y, **new), cutoff, self.classes)

    def roc(
        self,
        x: Predictors | None = None,
        y: ArrayLike | None = None,
        t: PerName[Times | None] = None,
        *,
        loo: bool = False,
        **new: Any,
    ) -> Roc:
        """(false_positive_rate, true_positive_rate, thresholds), with an attribute `auc`.

        It describes the training rows, or new ones, which take `weights` and `predict`'s keywords.
        `loo=True` judges the training rows by their `loo_predictions`, which do not flatter.
        """
        return classification.roc(*self._outcomes(loo, x, y, t, **new))

    @property
    def auc(self) -> Array:
        """The area under the training rows' ROC curve. For new rows, use `roc(x, y).auc`."""
        if self._family.name != "binomial":
            raise AttributeError(f"auc needs family='binomial', not {self._family.name!r}")
        return self.roc().auc

    def _outcomes(
        self, loo: bool, x: Any, y: Any, t: Any = None, weights: Any = None, **options: Any
    ) -> tuple[Array, Array, Array]:
        """The probabilities, shares of success and weights of the training rows or of new ones."""
        found = self._single
        if self._family.name != "binomial":
            raise ValueError(f"classifying needs family='binomial', not {self._family.name!r}")
        if all(value is None for value in (x, y, t, weights)) and not options:
            chances = self._loo_means() if loo else _mean(found.eta, self._family)
            return chances, found.y, found.problem.weights
        if loo:
            raise ValueError("loo=True is for the training rows, so leave out x and y")
        if x is None or y is None:
            raise ValueError("pass both x and y for new rows, or nothing for the training rows")
        chances = self.predict(x, t, **options)
        y, weights = in_order_of(named(x), y=y, weights=weights)
        return chances, *classification.read_new_rows(y, weights, self.classes, chances)

    @property
    def _single(self) -> Estimate:
        if np.ndim(self.status):
            raise ValueError("this is a batch of fits. Map the method over it with jax.vmap")
        return self._estimate

    @property
    def _family(self) -> Family:
        return self._estimate.problem.family

    def _eta(self, x: Predictors, t: Any, offset: Any, mask: Any) -> Array:
        blocks = new_columns(self._terms, x, t, mask)
        if offset is None and self._has_offset:
            warn(
                "the fit has an offset, but none was given for these rows. Pass offset=, even if 0"
            )
        (offset,) = in_order_of(named(x), offset=0.0 if offset is None else offset)
        offset = checks.numeric(offset, "offset")
        if blocks and offset.shape not in ((), (1,), blocks[0].shape[:1]) and len(blocks[0]) > 1:
            raise ValueError(f"offset has shape {offset.shape}, but x has {len(blocks[0])} rows")
        return _eta(blocks, self._estimate.theta, offset)

    def _loo_means(self) -> Array:
        eta, settled = self._left_out()
        if holds(~fetched(settled)):
            warn("some refits did not converge, as when a row's removal separates the outcomes")
        return _mean(first_rows(eta, len(self._single.y)), self._family)

    def _left_out(self) -> tuple[Array, Array]:
        return left_out(self._single.padded())

    def _where_known(self, values: Array, response: bool = False) -> Array:
        """NaN in the rows that lack a predictor, or if asked the response."""
        if self._missing is None:
            return values
        return jnp.where(
            self._missing.predictor | (response & self._missing.response), jnp.nan, values
        )

    def _undersmoothed(self, name: str) -> Self:
        """With the coefficients and errors for this term's band. No other part is changed."""
        found = self._single
        if self._method == "fixed":
            return self
        chosen = chosen_columns(self._terms, self._fixed, len(found.theta))
        if chosen is None:
            return self

        def having(theta: Array, loadings: Array) -> Any:
            return self._replace(_estimate=found._replace(theta=theta, loadings=loadings))

        rough = undersmoothed(found.padded(), chosen)
        if name in self.lam:
            return having(*rough)
        moved, plain = having(*rough)._loadings(name, None)[0], (found.theta, found.loadings)
        return having(*if_biased(*self._loadings(name, None), moved, rough, plain))

    def _wald(self, name: str, level: Any = ...) -> Significance:
        value, loadings = (part[level] for part in self._loadings(name, None))
        return wald.wald(value, loadings, self._residual_df(loadings))

    def _residual_df(self, loadings: Array) -> Array | None:
        """The degrees of freedom of the variance of estimates with these loadings."""
        return wald.residual_df(self._single)

    def _for_few_subjects(self, half: Array, loadings: Array) -> Array:
        """Half-widths that allow for the error in a variance between subjects."""
        return half

    def _announce(self, **causes: str) -> None:
        announce(self.status, **causes)
        if self.classes is None:
            warn_of_misfit(self._estimate)

    def _linear_predictor(self, x: Predictors) -> np.ndarray:
        """eta for new rows, on the host. A probability rounds to 1 long before it stops rising."""
        theta = np.asarray(self._estimate.theta)
        return theta[0] + np.hstack(new_columns(self._terms, x)) @ theta[1:]

    def _basis_score(self) -> Array:
        """Restricted likelihoods cannot compare bases, so leave-one-out stands in for them."""
        return score(
            self._estimate.padded(), self._method if self._method in ("gcv", "alo") else "loo"
        )

    def _tests_by_f(self, curve: str) -> bool:
        return self._family.dispersed and bool(self.lam[curve] == 0)

    def _at_zero(self) -> Float[Array, " d"]:
        return jnp.concatenate([jnp.ones(1, self.df.dtype), *(t.at_zero() for t in self._terms)])

    def _loadings(self, name: str, t: Any) -> tuple[Array, Array]:
        """An estimate, and its error as loadings on standard normals along a last axis."""
        terms, loadings = {term.name: term for term in self._terms}, self._estimate.loadings
        if checks.option(name, "name", [*terms, "intercept"]) not in terms:
            return self.intercept, self._at_zero() @ loadings
        term, value = terms[name], self.coefficients[name]
        errors = term.coefficient(loadings[spans(self._terms)[name]].T)
        if isinstance(value, Curves):
            at = term.times if t is None else t  # type: ignore[attr-defined]
            value, errors = value(at), errors(at)
        return value, jnp.moveaxis(errors, 0, -1)

    def _lines(self) -> list[str]:
        family = self._family
        name = "noise variance" if family.gaussian else "dispersion"
        noise = f", {name} {figure(self.dispersion)}" if family.dispersed else ""
        return [
            f"{family.label} with {family.link} link, {count(len(self._estimate.y), 'row')}",
            f"deviance {figure(self.deviance)}, df {figure(self.df)} ({self._method}){noise}",
        ]


_holding = light(bands.holding)


@light
def _eta(blocks: list[Array], theta: Array, offset: Any) -> Array:
    xp = namespace(blocks, theta, offset)
    terms = xp.concatenate(blocks, axis=1) @ theta[1:] if blocks else xp.zeros(1, theta.dtype)
    return theta[0] + terms + xp.asarray(offset, theta.dtype)


def _mean(eta: Array, family: Family) -> Array:
    return eta if family.gaussian else by_row(_inverse_link, eta, family)


@kernel(brief=True)
def _inverse_link(eta: Array, family: Family) -> Array:
    return family.mean(eta)
