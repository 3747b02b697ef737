"""Principal components of several variables together.

Each variable is fitted alone, and its curves become L2 coordinates. The eigenvectors of the
coordinates' joint covariance then mix the variables. That covariance has each variable's smoothed
one in its diagonal blocks, and products of expected coordinates between variables.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jfda._core.algebra.eigen import leading_eigh
from jfda._core.inputs import checks
from jfda._core.inputs.variables import each, read_variables
from jfda._core.results.entry import estimator
from jfda._core.results.status import Status, announce, flagged
from jfda._core.results.summary import count
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere, product, transposed
from jfda._core.runtime.precision import (
    fetched,
    is_traced,
    namespace,
    on_host,
    safe_sqrt,
    to_dtype,
    unit,
)
from jfda._types import BasisLike, CurvesLike, PenaltyLike, PerVariable, Times
from jfda.basis import Curves
from jfda.decomposition._fpca.api import SECOND_DIFFERENCES, decompose
from jfda.decomposition._fpca.derivative import ADDITIVE, read_blend
from jfda.decomposition._shared.components import (
    Geometry,
    components,
    count_for,
    geometry,
    read_count,
)
from jfda.decomposition._shared.model import Model
from jfda.decomposition._shared.options import FPCAOptions, Lam, Method, read_lam
from jfda.decomposition._shared.result import FPCAFit, Variable


class _Share(NamedTuple):
    """One variable's part of the joint components, as coefficients."""

    eigenfunctions: Float[Array, "k L"]
    functionals: Float[Array, "K k"]
    modes: Float[Array, "r L"]


@estimator
def multivariate_fpca(
    ys: Sequence[CurvesLike],
    ts: PerVariable[Times] | None = None,
    n_components: int | None = None,
    *,
    derivative: int = 0,
    method: PerVariable[Method] = "auto",
    pve: float = 0.95,
    weights: ArrayLike | Literal["variance"] | None = None,
    basis: PerVariable[BasisLike | None] = None,
    penalty: PenaltyLike | None = None,
    lam: PerVariable[Lam | None] = None,
    mask: Sequence[ArrayLike | None] | None = None,
) -> FPCAFit:
    """Principal components of subjects who each have several curves.

    Eigenfunctions are orthonormal under the sum over variables of weight times L2 product.

    Args:
        ys: A list with each variable's curves, in any form that `fpca` takes. An array of
            (curves, times, channels) needs `ts`.
        ts: A list of their times, or the times that they share. Domains may differ.
        n_components: How many to keep. Required under a JAX transform.
        derivative: Analyse this derivative of every variable.
        method: As in `fpca`, or a list with one for each variable.
        pve: Without a count, keep the fewest that explain this share of the variance.
        weights: One for each variable, or "variance", which gives each a total variance of 1.
        basis: As in `fpca`, or a list with one for each variable.
        penalty: The default is that of `fpca`, or for a derivative that of `derivative_fpca`.
        lam: As in `derivative_fpca`, or a list with one for each variable.
        mask: A list of masks, True where observed.

    >>> import jfda
    >>> hip, knee = jfda.datasets.gait("hip"), jfda.datasets.gait("knee")
    >>> fit = jfda.multivariate_fpca([hip.y, knee.y], hip.t, 3)
    >>> [part.shape for part in fit.eigenfunctions]
    [(3,), (3,)]
    """
    samples, derivative = read_variables(ys, ts, mask), checks.integer(derivative, "derivative")
    samples = [sample.with_gaps() for sample in samples]
    given = _read_weights(weights, len(samples))
    default = ADDITIVE if derivative else SECOND_DIFFERENCES
    penalties, omegas = read_blend(default if penalty is None else penalty, None)

    fits, maps, expected, unknown = [], [], [], []
    bases, lams = each(basis, "basis", len(samples)), each(lam, "lam", len(samples))
    methods = each(method, "method", len(samples))
    for sample, size, amount, how in zip(samples, bases, lams, methods, strict=True):
        options = FPCAOptions(
            n_components=1,
            pve=1.0,
            basis=size,
            penalties=penalties,
            derivative=derivative,
            omegas=omegas,
            **read_lam(amount, None, True, how),
        )
        fits.append(decompose(sample, options))
        (model,) = fits[-1]._models
        maps.append(
            to_dtype(geometry(model.mean.basis, derivative, model.unobserved), sample.dtype)
        )
        found = _unmixed(model, maps[-1].to_l2.T).score(sample)
        expected.append(found[0])
        unknown.append(found[1])

    n, size = len(expected[0]), sum(x.shape[1] for x in expected)
    limits = {count(n, "centred curve"): n - 1, count(size, "basis function"): size}
    k = read_count(n_components, pve, limits)
    factors = [
        product(m.to_l2, transposed(fit._models[0].factor))
        for m, fit in zip(maps, fits, strict=True)
    ]
    joint, used = _joint_factor(factors, expected, to_dtype(given, expected[0].dtype))
    if k is None:
        k = count_for(
            _mix(joint, used, maps, expected, unknown, k=None)[1], pve, min(limits.values())
        )
    values, shares, scores, covariance, parts = on_device(
        _mix(joint, used, maps, expected, unknown, k=k)
    )
    status = on_device(_status([fit.status for fit in fits], scores, used))

    def gathered(name: str) -> tuple[Any, ...]:
        return tuple(getattr(fit, name) for fit in fits)

    result = FPCAFit._of(
        [_variable(fit, part) for fit, part in zip(fits, parts, strict=True)],
        status=status,
        eigenvalues=values,
        scores=scores,
        explained_variance_ratio=shares,
        lam=gathered("lam"),
        df=gathered("df"),
        path=gathered("path"),
        score_covariance=covariance,
        criterion=fits[0]._method,
        omega=gathered("omega") if len(penalties) > 1 else None,
        weights=on_device(used),
        method=fits[0].method if len(set(gathered("method"))) == 1 else gathered("method"),
        basis_limited=on_device(functools.reduce(operator.or_, fetched(gathered("basis_limited")))),
    )
    announce(_status([], scores, used))  # each variable has spoken for itself
    return result


def _unmixed(model: Model, functionals: Array) -> Model:
    """A variable's model with other scores than its own first component's."""
    return model._replace(functionals=functionals, from_values=None, rank=None)


def _variable(alone: FPCAFit, part: _Share) -> Variable:
    """A variable as it was fitted alone, with its share of the joint components."""
    return Variable(
        model=_unmixed(alone._models[0], part.functionals),
        mean=alone.mean,
        eigenfunctions=Curves(alone.mean.basis, part.eigenfunctions),
        modes=Curves(alone.mean.basis, part.modes),
    )


def _read_weights(weights: Any, number: int) -> Any:
    """A positive weight for each variable, or None to weight by variance."""
    if isinstance(weights, str):
        checks.option(weights, "weights", ("variance",))
        return None
    values = np.ones(number) if weights is None else on_host(checks.numeric(weights, "weights"))
    if values.shape != (number,) or not (
        is_traced(values) or np.all((values > 0) & (values < np.inf))
    ):
        raise ValueError(
            f"weights must be {number} positive numbers or 'variance', got {weights!r}"
        )
    return values


@anywhere
def _joint_factor(
    factors: list[Float[Array, "L r"]], expected: list[Float[Array, "n L"]], weights: Any
) -> tuple[Float[Array, "all all"], Float[Array, " variables"]]:
    """A root of the weighted joint covariance, and the weights."""
    xp = namespace(factors, expected, weights)
    if weights is None:
        totals = xp.stack([xp.sum(factor**2) for factor in factors])
        weights = 1 / unit(totals)
    roots = xp.sqrt(weights)
    own = [root * factor for root, factor in zip(roots, factors, strict=True)]
    centred = [root * (x - x.mean(axis=0)) for root, x in zip(roots, expected, strict=True)]
    blocks = [
        [own[a] @ own[a].T if a == b else x.T @ z / len(x) for b, z in enumerate(centred)]
        for a, x in enumerate(centred)
    ]
    values, vectors = leading_eigh(xp.block(blocks))
    return vectors * safe_sqrt(values), weights


@anywhere
def _mix(
    joint: Array,
    weights: Array,
    maps: list[Geometry],
    expected: list[Array],
    unknown: list[Array],
    *,
    k: int | None,
) -> tuple[Any, ...]:
    """The components, and each variable's eigenfunctions, functionals and modes."""
    xp = namespace(joint, weights, maps, expected, unknown)
    ends = np.cumsum([len(m.from_l2) for m in maps])
    across = [
        xp.pad(m.across, ((0, 0), (end - len(m.from_l2), ends[-1] - end)))
        for m, end in zip(maps, ends, strict=True)
    ]
    # Each variable counts in the sign rule as it does in the norm, whatever its unit of time.
    across = [
        rows / xp.linalg.norm(rows) * np.sqrt(len(rows) * len(m.from_l2)).item()
        for rows, m in zip(across, maps, strict=True)
    ]
    found = components(joint, xp.concatenate(across))
    blocks, factors = xp.split(found.vectors[:, :k], ends[:-1]), xp.split(joint, ends[:-1])
    scores: Any = 0
    covariance: Any = 0
    parts = []
    for m, root, block, factor, x, errors in zip(
        maps, xp.sqrt(weights), blocks, factors, expected, unknown, strict=True
    ):
        scores = scores + x @ (root * block)
        covariance = covariance + (root * block).T @ errors @ (root * block)
        back = m.from_l2 / root
        parts.append(
            _Share(
                eigenfunctions=(back @ block).T,
                functionals=m.to_l2.T @ (root * block),
                modes=(back @ factor).T,
            )
        )
    return found.values[:k], found.shares[:k], scores, covariance, parts


@anywhere
def _status(statuses: list[Array], scores: Array, weights: Array) -> Array:
    xp = namespace(statuses, scores, weights)
    status = flagged(np.int32(Status.OK), xp.any(weights <= 0), Status.INVALID)
    status = flagged(status, ~xp.isfinite(scores).all(), Status.NONFINITE)
    for earlier in statuses:
        status = xp.where(earlier != 0, earlier, status)
    return status
