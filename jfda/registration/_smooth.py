"""Smooth warps that leave differences of height alone.

A warp is h = sum_k p_k I_k, with I-splines I_k that rise from 0 to 1, and shares p = softmax(.) of
a few cosine coordinates z. So it is strictly increasing, and linear in p, which turns the Hessians
of all curves into one matrix product. Each curve minimises

    |S (f(z) - template)|^2 / variance + z' precision z

where S shrinks away the amplitude modes (Kneip and Ramsay 2008). In the first stages f is the
softened square-root slope of the blurred, warped curve, which finds the features whatever their
heights. In the last it is the warped curve itself, which is less noisy. The template, the modes,
the variance and the precision are refitted to the sample in turn, for a fixed number of rounds.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.algebra.eigen import leading_eigh
from jfda._core.runtime.chunks import chunk_size, in_chunks
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import HostArray, to_dtype
from jfda._core.runtime.pytree import Pytree
from jfda.basis import BSplineBasis
from jfda.registration._interpolate import derivatives, most_typical, weighted_mean
from jfda.registration._newton import minimise

#: Each stage's blur, as a share of the domain, and its rounds. A stage with a blur is on slopes.
#: The first blur lets narrow features overlap from the nearest warp of the lattice.
_BLURS, _ROUNDS = (0.035, 0.01, 0.0), (2, 2, 8)
#: If that leaves less than the first share of the variance, as of fast waves, blurs get the second.
_ERASED, _LIGHTER = 0.05, 0.4
#: Below this many typical slopes the root turns linear, so that it does not magnify noise.
_SOFT = 1.0
#: The most amplitude modes, besides level and scale.
_MODES = 6
#: A mode with this share of the residual variance is halved, on slopes and on values. Lower shares
#: let modes absorb differences of timing, and higher ones let warps hide differences of height.
_SLOPE_SHARE, _VALUE_SHARE = 0.3, 0.15
#: Beside the prior, a smoothed curve counts as this many independent values.
_EVIDENCE = 10.0
#: The first coordinate's variance before the sample is seen. The k-th has 1 / k of it.
_PRIOR_VARIANCE = 0.09
#: The fitted prior keeps this share of that one, for warps of a kind that the sample lacks.
_UNSEEN = 0.01
#: Curves have a variance near 1. Residuals count as no smaller than this, which float32 resolves.
_LEAST_VARIANCE = 1e-5
#: The range and the number of levels of the first four coordinates. Steps move times by about 0.04.
_LATTICE = (1.2, 17), (0.75, 7), (0.6, 5), (0.35, 3)
#: The search's cells, which divide the pieces of any curve, and how often it renews its template.
_SEARCH_POINTS, _SEARCH_ROUNDS = 100, 3
#: The prior's weight beside a correlation. It keeps a feature from matching its neighbour.
_SEARCH_PENALTY = 0.005
#: The longest Newton step, which is about a step of the lattice.
_REACH = 0.3


class Family(Pytree):
    """The warps on offer, and a lattice of them from which to start."""

    #: The I-splines and their slopes at the middle of each piece, and the former at the knots.
    rise: Float[HostArray, "m k"]
    rate: Float[HostArray, "m k"]
    at_knots: Float[HostArray, "knots k"]
    #: The logs of the shares are those of the identity, plus z times the cosines.
    identity: Float[HostArray, " k"]
    cosines: Float[HostArray, "z k"]
    lattice: Float[HostArray, "starts z"]
    #: The inverse of each warp of the lattice, at the ends of the search's cells.
    inverses: Float[HostArray, "starts cells"]

    def shares(self, z: Array) -> Array:
        return jax.nn.softmax(self.identity + z @ self.cosines)

    @property
    def prior(self) -> Array:
        """The variance of each coordinate, before the sample is seen."""
        return _PRIOR_VARIANCE / jnp.arange(1, len(self.cosines) + 1, dtype=self.rise.dtype)


class Target(Pytree):
    """What one stage aligns a curve to."""

    blur: Float[Array, ""]
    template: Float[Array, "V m"]
    #: Orthogonal rows W, of norm at most 1, with S = I - W'W.
    modes: Float[Array, "modes V m"]
    variance: Float[Array, ""]
    precision: Float[Array, "z z"]


@functools.lru_cache(16)
def family(pieces: int, size: int, dtype: np.dtype) -> Family:
    """Warps with `size` free coordinates, for curves of this many pieces."""
    basis = BSplineBasis((0, 1), size + 2, order=min(4, size + 2))
    knots = np.linspace(0, 1, pieces + 1)

    def i_splines(u: np.ndarray, derivative: int = 0) -> np.ndarray:
        return np.cumsum(basis._matrix(u, derivative)[:, :0:-1], axis=1)[:, ::-1]

    middles = (knots[1:] + knots[:-1]) / 2
    rise, at_knots = i_splines(middles), i_splines(knots)
    widths = np.linalg.lstsq(rise, middles)[0]
    cosines = np.cos(np.pi * np.outer(np.arange(1, size + 1), widths.cumsum() - widths / 2))
    levels = [np.linspace(-most, most, count) for most, count in _LATTICE[:size]]
    lattice = np.array(list(itertools.product(*levels, *[[0.0]] * (size - len(levels)))))
    shares = widths * np.exp(lattice @ cosines)
    warps, cells = shares @ at_knots.T, np.linspace(0, 1, _SEARCH_POINTS + 1)
    found = Family(
        rise=rise,
        rate=i_splines(middles, 1),
        at_knots=at_knots,
        identity=np.log(widths),
        cosines=cosines,
        lattice=lattice,
        inverses=np.array([np.interp(cells, h / h[-1], knots) for h in warps]),
    )
    return to_dtype(found, dtype)


def _blurred(x: Float[Array, "n V K"], blur: Array) -> Array:
    """Local lines with Gaussian weights, which keep the slopes at the ends."""
    pieces = x.shape[-1] - 3
    index = jnp.arange(pieces + 3, dtype=x.dtype)
    lag = (index - index[:, None]) / jnp.maximum(blur * pieces, 0.5)
    weights = jnp.exp(-jnp.minimum(lag**2, 100) / 2)
    first, second = (jnp.sum(weights * lag**k, 1, keepdims=True) for k in (1, 2))
    weights = weights * (second - first * lag)
    return x @ (weights / weights.sum(1, keepdims=True)).T


def _prepared(x: Float[Array, "n V K"], blur: Array) -> Array:
    """For a stage on slopes, the curves blurred, and scaled to a typical slope of 1."""
    blurred = _blurred(x, blur)
    size = jnp.mean((jnp.diff(blurred) * (x.shape[-1] - 3)) ** 2, (1, 2), keepdims=True)
    return jnp.where(blur > 0, blurred / jnp.sqrt(size + _LEAST_VARIANCE), x)


def _features(x: Array, shares: Array, family: Family, blur: Array) -> tuple[Array, ...]:
    """f, and its first and second derivatives in the warp's value h and its slope v."""
    value, first, second, third = derivatives(x, shares @ family.rise.T)
    v = (shares @ family.rate.T)[:, None]
    s, s_h = first * v, second * v
    power = lax.rsqrt(s**2 + _SOFT**2)
    root = jnp.sqrt(power)
    d1 = (s**2 / 2 + _SOFT**2) * root * power**2
    d2 = -s * (s**2 / 4 + 1.5 * _SOFT**2) * root * power**4
    pairs: dict[str, Any] = {
        "f": (s * root, value),
        "h": (d1 * s_h, first),
        "v": (d1 * first, 0),
        "hh": (d2 * s_h**2 + d1 * third * v, second),
        "hv": (d2 * s_h * first + d1 * second, 0),
        "vv": (d2 * first**2, 0),
    }
    return tuple(jnp.where(blur > 0, on_slopes, plain) for on_slopes, plain in pairs.values())


def _shrunk(residuals: Array, modes: Array) -> Array:
    return residuals - jnp.tensordot(jnp.tensordot(residuals, modes, ((1, 2), (1, 2))), modes, 1)


def _objective(z: Array, data: tuple[Array, Target, Family]) -> tuple[Array, Array, Array]:
    """Half of the criterion, with its gradient and Hessian: first in the shares, then in z."""
    x, target, family = data
    rise, rate, modes, p = family.rise, family.rate, target.modes, family.shares(z)
    f, f_h, f_v, f_hh, f_hv, f_vv = _features(x, p, family, target.blur)
    residuals = _shrunk(f - target.template, modes)
    pull = _shrunk(residuals, modes)

    def summed(weights: Array, left: Array, right: Array) -> Array:
        return jnp.tensordot(weights.sum(1), left[:, :, None] * right[:, None], 1)

    gradient = jnp.sum(pull * f_h, 1) @ rise + jnp.sum(pull * f_v, 1) @ rate
    mixed = summed(f_h * f_v + pull * f_hv, rise, rate)
    hessian = summed(f_h**2 + pull * f_hh, rise, rise) + summed(f_v**2 + pull * f_vv, rate, rate)
    by_mode = jnp.moveaxis(modes, 0, -1)[..., None]
    along = jnp.tensordot(f_h, by_mode * rise[:, None]) + jnp.tensordot(
        f_v, by_mode * rate[:, None]
    )
    twice = 2 - jnp.sum(modes**2, (1, 2))
    hessian += mixed + mixed.mT - jnp.einsum("njk,njl->nkl", along * twice[:, None], along)

    centred = family.cosines - (p @ family.cosines.T)[..., None]
    jacobian = centred * p[:, None]
    curved = jacobian * (gradient - jnp.sum(p * gradient, 1, keepdims=True))[:, None]
    pulled = z @ target.precision
    return (
        (jnp.sum(residuals**2, (1, 2)) / target.variance + jnp.sum(z * pulled, 1)) / 2,
        curved.sum(-1) / target.variance + pulled,
        (jacobian @ hessian @ jacobian.mT + curved @ centred.mT) / target.variance
        + target.precision,
    )


def _search(slopes: Float[Array, "n V m"], template: Float[Array, "V m"], family: Family) -> Array:
    """The warp of the lattice under which each curve's root slope is most like the template's."""
    slopes, template = (
        lax.stop_gradient(f).reshape(*f.shape[:-1], _SEARCH_POINTS, -1).mean(-1)
        for f in (slopes, template)
    )
    ends = family.inverses * _SEARCH_POINTS
    position = jnp.clip((ends[:, 1:] + ends[:, :-1] - 1) / 2, 0, _SEARCH_POINTS - 1)
    left = jnp.minimum(position.astype(jnp.int32), _SEARCH_POINTS - 2)
    moved = template[:, left] + (position - left) * jnp.diff(template)[:, left]
    products = jnp.einsum("nvm,vcm->nc", slopes, moved * jnp.sqrt(jnp.diff(ends)))
    sizes = jnp.sqrt(jnp.sum(slopes**2, (1, 2)) * jnp.sum(template**2)) + _LEAST_VARIANCE
    penalty = _SEARCH_PENALTY * jnp.sum(family.lattice**2 / family.prior, 1)
    return family.lattice[jnp.argmax(products / sizes[:, None] - penalty, axis=1)]


def _refit(
    f: Array, template: Array, z: Array, weights: Array, blur: Array, family: Family
) -> Target:
    """The amplitude modes of the aligned curves, and how much the rest and the warps vary."""
    (n, variables, m), count = f.shape, jnp.maximum(weights.sum(), 1)
    # Each variable's level and scale are always free.
    shape = template - template.mean(-1, keepdims=True)
    shape = shape / jnp.sqrt(jnp.sum(shape**2, -1, keepdims=True) + _LEAST_VARIANCE)
    each = jnp.eye(variables, dtype=f.dtype)[..., None]
    free = jnp.concatenate([each * jnp.full_like(shape, m**-0.5), each * shape])
    residuals = _shrunk(f - template, free) * jnp.sqrt(weights / count)[:, None, None]

    rows = residuals.reshape(n, -1)
    values, vectors = leading_eigh(rows @ rows.T, _MODES)
    least = m * _LEAST_VARIANCE
    threshold = jnp.where(blur > 0, _SLOPE_SHARE, _VALUE_SHARE) * jnp.sum(rows**2) + least
    modes = jnp.tensordot((vectors / jnp.sqrt(values + threshold)).T, residuals, 1)
    spread = weighted_mean(z[:, :, None] * z[:, None], weights)
    return Target(
        blur=blur,
        template=template,
        modes=jnp.concatenate([free, modes]),
        variance=(jnp.sum(_shrunk(residuals, modes) ** 2) + least) / _EVIDENCE,
        precision=linalg.inverse(spread + jnp.diag((_UNSEEN + 1 / count) * family.prior)),
    )


@kernel()
def learn(x: Float[Array, "n V K"], weights: Array, given: Any, family: Family) -> Target:
    """The last target of each stage. `given` is a template's coefficients, or None."""
    still = jnp.zeros((len(x), len(family.cosines)), x.dtype)

    def features(x: Array, z: Array, blur: Array) -> Array:
        return _features(x, family.shares(z), family, blur)[0]

    def template_of(f: Array, blur: Array) -> Array:
        if given is None:
            return weighted_mean(f, weights)
        return features(_prepared(given[None], blur), still[:1], blur)[0]

    def centred(z: Array) -> Array:
        return z - weighted_mean(z, weights) if given is None else z

    def search(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        z = centred(_search(slopes, state[1], family))
        return z, template_of(features(blurred, z, blurs[0]), blurs[0])

    def one_round(z: Array, blur: Array) -> tuple[Array, Target]:
        prepared = _prepared(x, blur)
        f = features(prepared, z, blur)
        target = _refit(f, template_of(f, blur), z, weights, blur, family)
        return centred(minimise(_objective, (prepared, target, family), z, _REACH)[0]), target

    blurs = jnp.repeat(jnp.asarray(_BLURS, x.dtype), np.array(_ROUNDS))
    kept, whole = (weighted_mean(f.var(-1), weights).sum() for f in (_blurred(x, blurs[0]), x))
    blurs = jnp.where(kept < _ERASED * whole, _LIGHTER * blurs, blurs)
    blurred = _prepared(lax.stop_gradient(x), blurs[0])
    slopes = features(blurred, still, blurs[0])
    z = lax.fori_loop(0, _SEARCH_ROUNDS, search, (still, slopes[most_typical(slopes, weights)]))[0]
    targets = lax.scan(one_round, z, blurs)[1]
    return jax.tree.map(lambda leaf: leaf[np.cumsum(_ROUNDS) - 1], targets)


@kernel()
def align(x: Float[Array, "n V K"], targets: Target, family: Family) -> tuple[Array, Array]:
    """Each curve's warp at the knots, and whether its last stage converged."""

    def chunk(x: Array) -> tuple[Array, Array]:
        def stage(z: Array, target: Target) -> tuple[Array, Array]:
            return minimise(_objective, (_prepared(x, target.blur), target, family), z, _REACH)

        blur, still = targets.blur[0], jnp.zeros((len(x), len(family.cosines)), x.dtype)
        slopes = _features(_prepared(x, blur), family.shares(still), family, blur)[0]
        z, converged = lax.scan(stage, _search(slopes, targets.template[0], family), targets)
        return (family.shares(z) @ family.at_knots.T).at[:, -1].set(1), converged[-1]

    return in_chunks(chunk, x, chunk_size(len(family.lattice) + 32 * x[0].size))
