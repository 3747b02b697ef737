"""The result of every FPCA."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jfda._core.algebra.eigen import leading_eigh
from jfda._core.inputs import checks
from jfda._core.inputs.sample import Sample
from jfda._core.inputs.variables import (
    channels,
    in_one_order,
    require_same_curves,
    times_of,
    variables,
)
from jfda._core.optimise.search import Path
from jfda._core.results import bands
from jfda._core.results.fit import Fit
from jfda._core.results.summary import count, figure, table
from jfda._core.runtime.chunks import chunk_size, in_chunks
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.host import product, transposed
from jfda._core.runtime.memory import require_result
from jfda._core.runtime.precision import safe_sqrt, to_dtype, working_dtype
from jfda._core.runtime.pytree import static
from jfda._types import CurvesLike, PerVariable, Times
from jfda.basis import Basis, Curves
from jfda.basis._internal import Stretches, observed_products, projector
from jfda.decomposition._shared.model import Model


class Variable(NamedTuple):
    """One variable's part of an FPCA."""

    model: Model
    mean: Curves
    eigenfunctions: Curves
    #: Curves whose products sum to the covariance.
    modes: Curves


class FPCAFit(Fit):
    """Functional principal components.

    Eigenfunctions are orthonormal in L2 on the domain. Each is positive where it first reaches
    half of its largest absolute value. With several variables, whatever belongs to one variable is
    a tuple, and the methods take a list of curves and, where they differ, a list of times.

    Attributes:
        mean: The smoothed mean, a single `Curves`. For derivative FPCA, the mean's derivative.
        eigenfunctions: `Curves` of shape (k,).
        eigenvalues: Those of the covariance operator, with divisor n.
        scores: (n, k).
        explained_variance_ratio: Each eigenvalue's share of all of them, kept or not.
        noise_variance: The variance of the white noise on each observation.
        lam: The covariance's smoothing parameter.
        df: The degrees of freedom of its smoother.
        path: The values of lambda that were tried, and the criterion at each.
        status: A `Status`.
        method: The estimator that ran: "face" or "likelihood", or else "penalized" or "joint". A
            tuple if variables differ in it.
        basis_limited: Whether the residuals hold structure that the basis cannot follow.
        omega: With two penalties, the share of the first. Otherwise None.
        weights: With several variables, each one's weight in the inner product. Otherwise None.
    """

    # `| Any` spares the user of one variable a check for the tuple that several give.
    mean: Curves | Any
    eigenfunctions: Curves | Any
    eigenvalues: Float[Array, " k"]
    scores: Float[Array, "n k"]
    explained_variance_ratio: Float[Array, " k"]
    noise_variance: Array | Any
    lam: Array | Any
    df: Array | Any
    path: Path | tuple[Path, ...] | None
    _score_covariance: Float[Array, "*n k k"]
    #: For each variable: its model, and r curves whose products sum to the covariance.
    _models: tuple[Model, ...]
    _modes: tuple[Curves, ...]
    _method: str = static()
    omega: Array | tuple[Array, ...] | None = None
    weights: Float[Array, " variables"] | None = None
    method: str | Any = static(default="face")
    basis_limited: Bool[Array, ""] | bool = False
    #: Curves whose products sum to the covariance that noise gives the mean and the eigenfunctions.
    _estimation_errors: Curves | None = None

    @classmethod
    def _of(
        cls,
        variables: Variable | list[Variable],
        *,
        score_covariance: Array,
        criterion: str,
        **reported: Any,
    ) -> Self:
        """The fit of one variable, or of a list of them, whose own fields are then tuples."""
        parts = variables if isinstance(variables, list) else [variables]

        def gathered(values: list[Any]) -> Any:
            return tuple(values) if isinstance(variables, list) else values[0]

        return cls(
            mean=gathered([part.mean for part in parts]),
            eigenfunctions=gathered([part.eigenfunctions for part in parts]),
            noise_variance=gathered([part.model.noise_variance for part in parts]),
            _score_covariance=score_covariance,
            _models=tuple(part.model for part in parts),
            _modes=tuple(part.modes for part in parts),
            _method=criterion,
            **reported,
        )

    @property
    def n_components(self) -> int:
        """The number of components that were kept, k."""
        return self.eigenvalues.shape[-1]

    @property
    def score_covariance(self) -> Float[Array, "n k k"]:
        """The covariance of each curve's true scores, given its observations."""
        return jnp.broadcast_to(self._score_covariance, (*self.scores.shape, self.n_components))

    def covariance(self, s: Times, t: Times | None = None) -> Array | Any:
        """The smoothed covariance between the times `s` and `t`, from every component.

        With several variables, `[a][b]` of the result is between variable a at s and b at t.
        """

        def values(times: Any) -> list[Array]:
            pairs = zip(self._modes, self._times(times), strict=True)
            return [jnp.moveaxis(modes(at), 0, -1) for modes, at in pairs]

        left, right = values(s), values(s if t is None else t)
        shape = *left[0].shape[:-1], *right[0].shape[:-1]
        require_result(shape, left[0].dtype.itemsize, "Evaluate it on a coarser grid")
        return self._pack([self._pack([product(a, b) for b in right]) for a in left])

    def transform(
        self, y: PerVariable[CurvesLike], t: Times | None = None, *, mask: ArrayLike | None = None
    ) -> Float[Array, "... k"]:
        """The scores of new curves, observed at `t` or else at the training times."""
        return self.with_curves(y, t, mask=mask).scores

    def with_curves(
        self, y: PerVariable[CurvesLike], t: Times | None = None, *, mask: ArrayLike | None = None
    ) -> Self:
        """The same components, with `scores`, `score_covariance` and `band` for new curves."""
        several = len(self._models)
        if self._several and getattr(y, "shape", ())[2:] == (several,) != (len(y),):  # type: ignore[arg-type]
            y, mask = channels(y), channels(mask)
        ys = variables(y, "y", several) if self._several else [y]
        masks = (
            variables(mask, "mask", several)
            if self._several and mask is not None
            else [mask] * several
        )
        names = [f"y[{i}]" for i in range(several)] if self._several else ["y"]
        samples = list(
            map(Model.read, self._models, *in_one_order(ys, self._times(t), masks, names), names)
        )
        require_same_curves(samples)
        return self._scored(samples)

    def _scored(self, samples: list[Sample]) -> Self:
        scores, covariances = zip(*map(Model.score, self._models, samples), strict=True)
        scores, covariance = sum(scores[1:], scores[0]), sum(covariances[1:], covariances[0])
        if samples[0].single:
            scores, covariance = scores[0], covariance.reshape(covariance.shape[-2:])
        return self._replace(scores=scores, _score_covariance=covariance)

    def inverse_transform(self, scores: ArrayLike) -> Curves | Any:
        """The `Curves` that are the mean plus the eigenfunctions, weighted by `scores` (..., k)."""
        values = checks.numeric(scores, "scores")
        if values.shape[-1:] != (self.n_components,):
            raise ValueError(
                f"scores have shape {values.shape}, but their last axis must match the "
                f"{count(self.n_components, 'component')}"
            )
        values = values.astype(working_dtype(values, self.eigenvalues))
        pairs = zip(self._each(self.mean), self._each(self.eigenfunctions), strict=True)
        return self._pack(
            [Curves(m.basis, m.coefficients + product(values, f.coefficients.T)) for m, f in pairs]
        )

    def band(
        self, t: Times, level: float = 0.95, simultaneous: bool = False
    ) -> tuple[Array, Array] | Any:
        """Lower and upper limits for each true curve at `t`, around `inverse_transform(scores)`.

        They allow for the errors of the scores and for the components that were left out. FACE
        with `lam="auto"` adds the noise in its mean and eigenfunctions; others take those as known.
        """
        level, functions = bands.read_level(level), self._each(self.eigenfunctions)
        weights = [1] * len(functions) if self.weights is None else self.weights
        kept: Any = sum(
            w * product(m._apply(observed_products(f.basis, model.unobserved)), f.coefficients)
            for w, m, f, model in zip(weights, self._modes, functions, self._models, strict=True)
        )
        limits = []
        curves = self._each(self.inverse_transform(self.scores))
        for fitted, modes, f, at in zip(
            curves, self._modes, functions, self._times(t), strict=True
        ):
            values, estimate = f(at), fitted(at)
            flat = [x.reshape(len(x), -1).T for x in (values, modes(at))]
            errors = self._estimation_errors
            noise = flat[0][:, :0] if errors is None else errors(at).reshape(len(errors), -1).T
            half = _half_width(
                flat[0], flat[1], noise, kept, self._score_covariance, level, bool(simultaneous)
            )
            half = half.reshape(*half.shape[:-1], *values.shape[1:])
            limits.append((estimate - half, estimate + half))
        return self._pack(limits)

    @property
    def _several(self) -> bool:
        return isinstance(self.mean, tuple)

    def _each(self, value: Any) -> Any:
        return value if self._several else (value,)

    def _pack(self, values: list[Any]) -> Any:
        return tuple(values) if self._several else values[0]

    def _times(self, t: Any) -> list[Any]:
        return times_of(t, len(self._models)) if self._several else [t]

    def _lines(self) -> list[str]:
        shares = np.asarray(self.explained_variance_ratio)
        rows = zip(self.eigenvalues, shares, np.cumsum(shares), strict=True)
        bases = ", ".join(repr(model.mean.basis) for model in self._models)
        n = self.scores.size // self.n_components
        figures = {"lambda": self.lam, "omega": self.omega, "df": self.df}
        figures["noise variance"] = self.noise_variance
        shown = [
            f"{name} {figure(np.hstack(jax.tree.leaves(x)))}"
            for name, x in figures.items()
            if jax.tree.leaves(x)
        ]
        return [
            f"{count(n, 'curve') if n else 'scores not kept,'} in {bases}",
            f"{self._method}: {', '.join(shown)}",
            *(
                f"no data, and so no weight, {describe(model.mean.basis, model.unobserved)}"
                for model in self._models
                if model.unobserved
            ),
            *table(
                ("component", "eigenvalue", "variance", "cumulative"),
                ((str(i), e, f"{s:.1%}", f"{c:.1%}") for i, (e, s, c) in enumerate(rows, 1)),
            ),
        ]


def describe(basis: Basis, stretches: Stretches) -> str:
    """'from 3 to 7', in the units of time."""
    ends = basis._times(np.array(stretches))
    return " and ".join(f"from {start:.6g} to {end:.6g}" for start, end in ends)


def with_mean(fit: FPCAFit, mean: Curves, errors: Curves, derivative: int) -> FPCAFit:
    """A fit of one variable, moved to the finer basis of this mean and its errors."""
    (model,), centre = fit._models, mean.derivative(derivative)
    coarse, dtype = model.mean.basis, model.factor.dtype

    def moved(curves: Curves) -> Curves:
        return Curves(centre.basis, curves._apply(projector(curves.basis, centre.basis)))

    up, down = to_dtype((projector(coarse, mean.basis), projector(mean.basis, coarse)), dtype)
    model = model._replace(
        mean=mean,
        factor=product(up, transposed(model.factor)),
        functionals=product(down.T, transposed(model.functionals)),
    )
    assert fit._estimation_errors is not None
    both = moved(fit._estimation_errors).coefficients, errors.derivative(derivative).coefficients
    return fit._replace(
        _estimation_errors=Curves(centre.basis, np.vstack(jax.device_get(both))),
        mean=centre,
        eigenfunctions=moved(fit.eigenfunctions),
        _models=(model,),
        _modes=(moved(fit._modes[0]),),
    )


@kernel("whole")
def _half_width(
    functions: Float[Array, "T k"],
    modes: Float[Array, "T r"],
    noise: Float[Array, "T e"],
    kept: Float[Array, "r k"],
    covariance: Float[Array, "*n k k"],
    level: Any,
    whole: bool,
) -> Float[Array, "*n T"]:
    left_out = jnp.hstack([modes - functions @ kept.T, noise])

    def one(covariance: Array) -> Array:
        values, vectors = leading_eigh(covariance)
        loadings = jnp.concatenate([functions @ (vectors * safe_sqrt(values)), left_out], axis=1)
        return bands.half_width(loadings, level, whole)

    if covariance.ndim == 2:
        return one(covariance)
    return in_chunks(jax.vmap(one), covariance, chunk_size(functions.size + left_out.size))
