"""The result of `mixed_model`."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.groups import match, read_groups
from jfda._core.results import bands
from jfda._core.results.status import holds
from jfda._core.results.summary import count, figure
from jfda._core.results.tails import Significance, significance
from jfda._core.runtime.precision import namespace, ratio
from jfda._core.runtime.pytree import Frozen, static, thaw
from jfda._types import PerName, Predictors, Times
from jfda.kernels._covariances import Kernel, Product, Sum
from jfda.regression._engine.families import read_response
from jfda.regression._glm.result import GLMFit
from jfda.regression._inference.wald import RESIDUALS, adds_df
from jfda.regression._mixed.blocks import lay_out
from jfda.regression._mixed.inputs import Inputs, count_rows, read_inputs, read_similarity
from jfda.regression._mixed.posterior import borrowed, effective_df, locate, posterior
from jfda.regression._mixed.solve import RandomPart, Visits
from jfda.regression._terms.labels import in_order_of
from jfda.regression._terms.predictors import joined, named, new_columns

#: With more subjects, n - df degrees of freedom make a 5% test reject at most 6%. With fewer, the
#: kernel is learnt along the inputs rather than across subjects.
_FEW_SUBJECTS = range(4, 26)


class KnownVisits(NamedTuple):
    """The visits that a fit's predictions use, in NumPy and in the user's units."""

    #: Each one's position in `subjects`.
    codes: np.ndarray
    inputs: np.ndarray
    input_names: tuple[Any, ...] | None
    #: The response is the sum of these two.
    fixed_part: np.ndarray
    residuals: np.ndarray


class RandomEffect(NamedTuple):
    """The posterior of subjects' own effects, without the noise.

    Attributes:
        mean: (n,), for each row that was asked for.
        variance: (n,).
    """

    mean: Float[Array, " n"]
    variance: Float[Array, " n"]


class MixedModelFit(GLMFit):
    """A linear model with a Gaussian process for each subject.

    The deviance, errors and tests are those of generalised least squares at the fitted kernel.
    `fitted` and `residuals` include each subject's own effect.

    Attributes:
        subjects: The known subjects' ids: sorted, and then those that `update` added.
    """

    subjects: tuple[Any, ...] = static(default=())
    _random: RandomPart = None  # type: ignore[assignment]
    #: Frozen: each visit's position in `subjects`, and what is taken off the inputs.
    _codes: Any = None
    _origin: Any = None
    _input_names: tuple[Any, ...] | None = static(default=None)

    @property
    def kernel(self) -> Kernel:
        """The covariance of a subject's random effect, with its fitted hyperparameters."""
        return self._random.kernel

    @property
    def noise_variance(self) -> Array:
        """The variance of a visit about its subject's own curve."""
        return self.dispersion

    @property
    def log_likelihood(self) -> Array:
        """The maximised log-likelihood, which is the restricted one under "reml"."""
        return self._random.log_likelihood

    @property
    def loo_deviance(self) -> Array:
        """The squared error of predicting each visit from all others, at these hyperparameters."""
        return jnp.sum(self._random.deleted**2, axis=-1)

    def residuals(self, kind: str = "deviance") -> Float[Array, " n"]:
        """y - fitted, which is what every kind comes to for a Gaussian response."""
        checks.option(kind, "kind", RESIDUALS)
        return self._random.residuals

    def predict(  # type: ignore[override]
        self,
        x: Predictors,
        groups: ArrayLike | None = None,
        inputs: Inputs | None = None,
        *,
        t: PerName[Times] | None = None,
        mask: PerName[ArrayLike] | None = None,
        similarity: ArrayLike | Mapping[Any, float] | None = None,
    ) -> Float[Array, " n"]:
        """The mean response: the fixed part, plus the subject's own effect if it is known.

        With `similarity`, a new subject gets a weighted mean of the known subjects' effects. It
        maps ids to weights, or is an array in the order of `subjects`, with or without a row axis.
        """
        if groups is None and similarity is None:
            if self._terms:
                return self._eta(x, t, None, mask)
            return self._design(x, inputs, t, mask) @ self._single.theta
        design, points, asked = self._rows(x, groups, inputs, t, mask)
        mean = self._posterior(design, points, asked)[0]
        if similarity is None:
            return mean
        weights = read_similarity(similarity, self.subjects, len(mean))
        parts: Any = self._known_codes, points, weights.astype(mean.dtype)
        return mean + (asked < 0) * borrowed(*self._model, *parts)

    def predictive_variance(
        self,
        x: Predictors,
        groups: ArrayLike | None,
        inputs: Inputs,
        *,
        t: PerName[Times] | None = None,
        mask: PerName[ArrayLike] | None = None,
        coefficient_error: bool = False,
    ) -> Float[Array, " n"]:
        """The variance of a new response, noise included. `groups=None` means new subjects.

        `coefficient_error` adds the uncertainty of the fixed effects, which matters when they have
        many degrees of freedom for the number of rows.
        """
        _, variance, error = self._posterior(*self._rows(x, groups, inputs, t, mask))
        return self.dispersion + variance + (error if coefficient_error else 0)

    def random_effect(self, groups: ArrayLike, inputs: Inputs) -> RandomEffect:
        """The `mean` and `variance` of each row's subject's effect at its inputs, given the visits.

        One id stands for every row. An unknown subject has mean 0 and the kernel's variance. The
        fixed effects and the hyperparameters count as known.
        """
        if not isinstance(inputs, Mapping) and np.ndim(inputs) == 0:
            inputs = namespace(inputs).broadcast_to(inputs, np.size(groups))
        (groups,) = in_order_of({"inputs": inputs}, groups=groups)
        points, asked = self._points(count_rows(inputs), groups, inputs)
        no_fixed_part: Any = np.zeros((len(points), len(self._single.theta)), points.dtype)
        mean, variance, _ = self._posterior(no_fixed_part, points, asked)
        return RandomEffect(mean, variance)

    def update(
        self,
        x: Predictors,
        y: ArrayLike,
        *,
        groups: ArrayLike,
        inputs: Inputs,
        t: PerName[Times] | None = None,
        mask: PerName[ArrayLike] | None = None,
    ) -> Self:
        """A fit whose predictions also use these visits, of known or new subjects.

        Nothing is estimated again, so all else still describes the training rows.
        """
        y, groups, inputs = in_order_of(named(x), y=y, groups=groups, inputs=inputs)
        design, points, _ = self._rows(x, groups, inputs, t, mask)
        response = read_response(y, self._family)[0]
        if len(response) != len(design):
            raise ValueError(f"y has {len(response)} rows, but x has {len(design)}")
        ids, codes = read_groups(groups, len(design))
        subjects = tuple(dict.fromkeys(self.subjects + ids))
        codes = np.concatenate([self._known_codes, match(subjects, ids)[codes]])
        added = Visits(
            design=design,
            inputs=points,
            residuals=response.astype(design.dtype) - design @ self._single.theta,
        )
        visits = jax.tree.map(lambda *both: jnp.concatenate(both), self._random.visits, added)
        random = self._random._replace(visits=visits)
        return self._replace(subjects=subjects, _codes=Frozen(codes), _random=random)

    def test(
        self, name: str, *, undersmooth: bool | None = None, satterthwaite: bool = True
    ) -> Significance:
        """Test that a term, or "intercept", is zero. `undersmooth` is as in `GLMFit.test`.

        F has Satterthwaite's degrees of freedom, which allow for few subjects, or with
        `satterthwaite=False` n - df.
        """
        plain = self._replace(_random=self._random._replace(between=None))
        return GLMFit.test(self if satterthwaite else plain, name, undersmooth=undersmooth)

    def compare(self, smaller: GLMFit) -> Significance:
        """The likelihood-ratio test against a fit with fewer predictors. Both must be by "ml"."""
        if not isinstance(smaller, MixedModelFit):
            raise TypeError(f"compare takes another mixed model, got {type(smaller).__name__}")
        if {self._method, smaller._method} != {"ml"}:
            raise ValueError("REML cannot compare fixed effects. Fit both with method='ml'")
        ours, theirs = self._single, smaller._single
        if self._codes != smaller._codes or holds(ours.y != theirs.y):
            raise ValueError("the fits are of different data. Give both the same y and groups")
        if len({jax.tree.structure(fit.kernel) for fit in (self, smaller)}) > 1:
            raise ValueError("the fits differ in their kernels. Compare their log_likelihood")
        names = [{term.name for term in fit._terms} for fit in (self, smaller)]
        if not names[0] >= names[1] or holds(~adds_df(ours.df, theirs.df)):
            raise ValueError(
                "the other fit is not nested in this one. Call larger.compare(smaller)"
            )
        gain = jnp.maximum(2 * (self.log_likelihood - smaller.log_likelihood), 0)
        return significance(gain, ours.df - theirs.df)

    def _known_visits(self) -> KnownVisits:
        visits = self._random.visits
        return KnownVisits(
            codes=self._known_codes,
            inputs=np.asarray(visits.inputs, float) + thaw(self._origin),
            input_names=self._input_names,
            fixed_part=np.asarray(visits.design) @ np.asarray(self._single.theta),
            residuals=np.asarray(visits.residuals),
        )

    def _own_effect(self, code: int, points: np.ndarray) -> tuple[Array, Array]:
        """A known subject's effect at these inputs, and the variance of a new visit about it."""
        mean, variance = self.random_effect(self.subjects[code], points)
        return mean, self.dispersion + variance

    def _loo_means(self) -> Array:
        return self._single.y - self._random.deleted

    def _residual_df(self, loadings: Array) -> Array | None:
        within = super()._residual_df(loadings)
        if not (subjects := self._few_subjects):
            return within
        every, between = self._single.loadings, self._random.between
        return effective_df(loadings, every, self.dispersion, between, subjects, within)  # type: ignore[arg-type]

    def _for_few_subjects(self, half: Array, loadings: Array) -> Array:
        if not self._few_subjects:
            return half
        error = bands.stderr(loadings)
        return error * bands.student(ratio(half, error), self._residual_df(loadings))

    @property
    def _few_subjects(self) -> int:
        """The number of training subjects if errors should allow for it, and otherwise 0."""
        subjects = int(self._known_codes[: len(self._single.y)].max()) + 1
        return subjects * (subjects in _FEW_SUBJECTS and self._random.between is not None)

    @property
    def _known_codes(self) -> np.ndarray:
        return thaw(self._codes).astype(np.int32)

    @property
    def _model(self) -> tuple[Any, Any, Any, Any]:
        origin = thaw(self._origin).astype(self.df.dtype)
        return self._single, self._random, origin, lay_out(self._known_codes)

    def _design(self, x: Any, inputs: Any, t: Any, mask: Any) -> Array:
        blocks = new_columns(self._terms, x, t, mask)
        n = len(blocks[0]) if blocks else 1 if inputs is None else count_rows(inputs)
        return joined(blocks, jnp.zeros(n, self.df.dtype))

    def _rows(self, x: Any, groups: Any, inputs: Any, t: Any, mask: Any) -> tuple[Any, ...]:
        """New rows' design, inputs, and positions in `subjects` or -1."""
        if inputs is None:
            raise ValueError("a subject's effect depends on the inputs, so pass inputs as well")
        groups, inputs = in_order_of(named(x), groups=groups, inputs=inputs)
        design = self._design(x, inputs, t, mask)
        return design, *self._points(len(design), groups, inputs)

    def _points(self, n: int, groups: Any, inputs: Any) -> tuple[Any, np.ndarray]:
        points, origin = read_inputs(inputs, n, self._input_names), thaw(self._origin)
        if points.shape[1] != len(origin):
            raise ValueError(f"the fit has {count(len(origin), 'input')}, got {points.shape[1]}")
        asked = np.full(n, -1)
        if groups is not None:
            ids, codes = read_groups(groups, n)
            asked = match(self.subjects, ids)[codes]
        return (points - origin).astype(self.df.dtype), asked

    def _posterior(self, design: Array, points: Any, asked: np.ndarray) -> tuple[Array, ...]:
        model = self._model
        located = locate(model[-1], self._known_codes, asked)
        return posterior(*model, located, design, points)

    def _lines(self) -> list[str]:
        return [
            f"{count(len(self._known_codes), 'visit')} of {count(len(self.subjects), 'subject')}",
            f"kernel {_described(self.kernel)}, noise variance {figure(self.noise_variance)}",
            f"log-likelihood {self.log_likelihood:.2f}, df {figure(self.df)} ({self._method})",
        ]


def _described(kernel: Kernel) -> str:
    if isinstance(kernel, Sum):
        return f"({_described(kernel.left)} + {_described(kernel.right)})"
    if isinstance(kernel, Product):
        return f"{_described(kernel.left)} * {_described(kernel.right)}"
    values = (f"{k}={' '.join(map(figure, np.ravel(v)))}" for k, v in vars(kernel).items())
    return f"{type(kernel).__name__}({', '.join(values)})"
