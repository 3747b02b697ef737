"""The FPCA that a fitted Gaussian model gives, with conditional expectations as scores."""

from typing import Any

from jaxtyping import Array, Float

from jfda._core.inputs.sample import Sample
from jfda._core.results.status import Status, flagged
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere, transposed
from jfda._core.runtime.precision import namespace, to_dtype
from jfda._core.runtime.pytree import freeze
from jfda.basis import Curves
from jfda.basis._internal import Stretches
from jfda.decomposition._shared.components import Geometry, components, count_for, geometry
from jfda.decomposition._shared.model import Model
from jfda.decomposition._shared.result import FPCAFit, Variable


def from_model(
    sample: Sample,
    mean: Curves,
    factor: Float[Array, "K r"],
    noise_variance: Array,
    *,
    k: int | None,
    pve: float = 1.0,
    derivative: int = 0,
    stretches: Stretches = (),
    status: Array,
    **reported: Any,
) -> FPCAFit:
    """The components of the covariance b(s)' FF' b(t), with the sample's conditional scores.

    `reported` holds the fit's `lam`, `df`, `path` and `criterion`.
    """
    maps = to_dtype(geometry(mean.basis, derivative, stretches), factor.dtype)
    if k is None:
        k = count_for(_leading(factor, maps, k=None)[1], pve, factor.shape[1])
    values, shares, functions, functionals = on_device(_leading(factor, maps, k=k))
    t = freeze(sample.t) if sample.t.ndim == 1 else None
    model = Model(
        mean=mean,
        factor=factor,
        noise_variance=noise_variance,
        functionals=functionals,
        t=t,
        unobserved=stretches,
    )
    scores, covariance = model.score(sample)
    centre = mean.derivative(derivative)
    variable = Variable(
        model=model,
        mean=centre,
        eigenfunctions=Curves(centre.basis, functions),
        modes=Curves(mean.basis, transposed(factor)).derivative(derivative),
    )
    return FPCAFit._of(
        variable,
        status=checked(status, scores),
        eigenvalues=values,
        scores=scores,
        explained_variance_ratio=shares,
        score_covariance=covariance,
        **reported,
    )


@anywhere
def _leading(factor: Array, maps: Geometry, *, k: int | None) -> tuple[Array, ...]:
    found = components(maps.to_l2 @ factor, maps.across)
    vectors = found.vectors[:, :k]
    return found.values[:k], found.shares[:k], (maps.from_l2 @ vectors).T, maps.to_l2.T @ vectors


def checked(status: Array, scores: Array) -> Array:
    """The status, or `NONFINITE` if it was `OK` and the scores are not."""
    return on_device(_checked(status, scores))


@anywhere
def _checked(status: Any, scores: Any) -> Any:
    return flagged(status, ~namespace(scores).isfinite(scores).all(), Status.NONFINITE)
