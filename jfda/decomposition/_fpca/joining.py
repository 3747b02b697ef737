"""Join the FPCAs of several variables.

Each variable is fitted alone, and its curves become L2 coordinates. The eigenvectors of the
coordinates' joint covariance then mix the variables. That covariance has each variable's smoothed
one in its diagonal blocks, and products of expected coordinates between variables. A variable that
is truncated has its own leading scores as coordinates, and their covariance as its block.
"""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.algebra.eigen import leading_eigh
from jfda._core.inputs.sample import Sample
from jfda._core.results.status import Status, announce, flagged
from jfda._core.results.summary import count
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere, product, transposed
from jfda._core.runtime.precision import (
    fetched,
    namespace,
    safe_sqrt,
    to_dtype,
    unit,
)
from jfda.basis import Curves
from jfda.decomposition._shared.components import (
    Geometry,
    components,
    count_for,
    geometry,
    read_count,
)
from jfda.decomposition._shared.model import Model
from jfda.decomposition._shared.result import FPCAFit, Variable


class Alone(NamedTuple):
    """One variable's own fit, and its curves in the orthonormal coordinates that are joined."""

    fit: FPCAFit
    #: It scores curves in those coordinates.
    model: Model
    maps: Geometry
    #: A root of their covariance, their expectations, and the covariance of the errors in those.
    factor: Float[Array, "L r"]
    expected: Float[Array, "n L"]
    unknown: Float[Array, "*n L L"]


class _Share(NamedTuple):
    """One variable's part of the joint components, as coefficients."""

    eigenfunctions: Float[Array, "k L"]
    functionals: Float[Array, "K k"]
    modes: Float[Array, "r L"]
    #: From its coordinates to the joint scores.
    mixing: Float[Array, "L k"]


def whole(fit: FPCAFit, sample: Sample, derivative: int) -> Alone:
    (model,) = fit._models
    maps = to_dtype(geometry(model.mean.basis, derivative, model.unobserved), sample.dtype)
    model = model._replace(functionals=maps.to_l2.T, from_values=None, rank=None)
    expected, unknown = model.score(sample)
    factor = product(maps.to_l2, transposed(model.factor))
    return Alone(fit=fit, model=model, maps=maps, factor=factor, expected=expected, unknown=unknown)


def truncated(fit: FPCAFit, derivative: int) -> Alone:
    (model,), functions = fit._models, fit.eigenfunctions.coefficients
    full = to_dtype(geometry(model.mean.basis, derivative, model.unobserved), functions.dtype)
    maps, factor = _own_components(full, model.functionals, functions, fit.scores)
    expected, unknown = fit.scores, fit._score_covariance
    return Alone(fit=fit, model=model, maps=maps, factor=factor, expected=expected, unknown=unknown)


@anywhere
def _own_components(full: Geometry, functionals: Any, functions: Any, scores: Any) -> Any:
    across = full.across @ linalg.inverse(full.from_l2) @ functions.T
    factor = (scores - scores.mean(axis=0)).T / len(scores) ** 0.5
    return Geometry(to_l2=functionals.T, from_l2=functions.T, across=across), factor


def joined(alone: list[Alone], given: Any, n_components: int | None, pve: float) -> FPCAFit:
    fits, _, maps, factors, expected, unknown = map(list, zip(*alone, strict=True))
    n, size = len(expected[0]), sum(x.shape[1] for x in expected)
    limits = {count(n, "centred curve"): n - 1, count(size, "basis function"): size}
    k = read_count(n_components, pve, limits)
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
        list(map(_variable, alone, parts)),
        status=status,
        eigenvalues=values,
        scores=scores,
        explained_variance_ratio=shares,
        lam=gathered("lam"),
        df=gathered("df"),
        path=gathered("path"),
        score_covariance=covariance,
        criterion=fits[0]._method,
        omega=None if fits[0].omega is None else gathered("omega"),
        weights=on_device(used),
        method=fits[0].method if len(set(gathered("method"))) == 1 else gathered("method"),
        basis_limited=on_device(functools.reduce(operator.or_, fetched(gathered("basis_limited")))),
    )
    announce(_status([], scores, used))  # each variable has spoken for itself
    return result


def _variable(alone: Alone, part: _Share) -> Variable:
    """A variable as it was fitted alone, with its share of the joint components."""
    mean, weights = alone.fit.mean, alone.model.from_values
    weights = None if weights is None else product(weights, transposed(part.mixing))
    return Variable(
        model=alone.model._replace(functionals=part.functionals, from_values=weights),
        mean=mean,
        eigenfunctions=Curves(mean.basis, part.eigenfunctions),
        modes=Curves(mean.basis, part.modes),
    )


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
    ends = np.cumsum([len(m.to_l2) for m in maps])
    across = [
        xp.pad(m.across, ((0, 0), (end - len(m.to_l2), ends[-1] - end)))
        for m, end in zip(maps, ends, strict=True)
    ]
    # Each variable counts in the sign rule as it does in the norm, whatever its unit of time.
    across = [
        rows / xp.linalg.norm(rows) * np.sqrt(len(rows) * len(m.to_l2)).item()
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
                mixing=root * block,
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
