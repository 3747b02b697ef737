"""Find what a basis misses of the covariance or of the mean, and add the knots that it needs.

Outside a rich enough basis lies only noise. What the covariance's basis misses shows as a pattern
that many curves' residuals share, and that changes slowly. The mean averages n curves, so what its
basis misses shows against the noise variance / n.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere, repeat
from jfda._core.runtime.precision import HostArray, constant, epsilon, fetched, namespace, unit
from jfda.basis import Basis
from jfda.basis._internal import pieces_of, split

#: The curves that are inspected. They show any pattern that matters, and all would cost a pass.
_MOST_PILOT_CURVES, _LEAST_PILOT_CURVES, _PILOT_VALUES = 100, 16, 2**17
#: Where curves barely differ, what is missed is set against this share of their mean's variation.
MEAN_SHARE = 0.01
#: A basis is reported as too coarse if it misses this share of the variance.
_LIMITING = 1e-3
#: Below this share, what is missed is not worth more knots.
_NEGLIGIBLE = 1e-5
#: A pattern is this many times the largest that white noise gives by chance (the Marchenko-Pastur
#: edge), and its squared steps are below that share of white noise's.
_ABOVE_CHANCE, _SLOW_PATTERN = 2, 0.6
#: Residuals with steps below this share are signal even if no one pattern stands out.
_SLOW_RESIDUALS = 0.4
#: Conjugate gradients fit the observed cells to a few per cent of the residual in this many steps.
_GRADIENT_STEPS = 12
#: The covariance's basis leaves this many points to a piece, so that noise can still be told
#: apart, and stops at that many functions, where its eigenproblems take over the time.
_POINTS_PER_PIECE, _MOST_FUNCTIONS = 4 / 3, 400
#: A piece is cut into at most this many parts at once.
_MOST_PARTS = 8
#: If this share of the variance is missed, a part may hold a single point, where it is needed.
_GLARING = 1e-2

#: The widths of the windows in which the mean's residuals are summed.
_WINDOWS = 1, 2, 4, 8, 16, 32
#: Noise passes this many standard errors in one of 10^9 windows. Once some detail is known to be
#: missed, that many are enough to go on.
_FIRST_SIGN, _FURTHER_SIGN = 6, 4
#: Errors below this share of the mean's range cannot be seen in a plot.
_INVISIBLE = 1e-4
#: The mean's basis stops at this many functions, or where its design would have that many values.
_MOST_MEAN_FUNCTIONS, _MOST_DESIGN = 800, 3e7
#: The penalties that the finer mean may have, relative to a typical function's data. The first
#: only bridges the functions that have none.
_MEAN_PENALTIES = 1e-6, 1e-2, 1e-1, 1, 10, 100


class Misfit(NamedTuple):
    """What some curves leave outside the basis."""

    #: At each time, their residual variance, and the part of it that is not white noise.
    variance: Float[HostArray, " p"]
    structure: Float[HostArray, " p"]
    #: That structure's share of all the variance, or 0 if there is no sign of any.
    share: HostArray


def pilot_size(p: int) -> int:
    return min(max(_PILOT_VALUES // p, _LEAST_PILOT_CURVES), _MOST_PILOT_CURVES)


@anywhere
def inspect(y: Any, mask: Any, columns: Any, order: Any, white_steps: Any) -> Misfit:
    """Look for structure in a few curves' residuals. `order` sorts their times."""
    xp = namespace(y, mask, columns)
    y, columns = constant((y, columns))
    seen = xp.ones(y.shape, columns.dtype) if mask is None else mask.astype(columns.dtype)
    counts = seen.sum(axis=0)

    def centred(x: Any) -> Any:
        return seen * (x - x.sum(axis=0) / unit(counts))

    level = abs(xp.where(seen > 0, y, 0)).max()
    y = centred(xp.where(seen > 0, y, 0)).astype(columns.dtype)
    size = unit(abs(y).max())
    y = y / size
    outside = y - y @ columns @ columns.T if mask is None else _outside(y, seen, columns)
    residual, seen = centred(outside)[:, order], seen[:, order]

    curves, rank = len(y) - 1, xp.sum(columns**2)
    spare = xp.maximum(seen.sum() / len(y) - rank, 1)
    total, pairs = xp.sum(residual**2), seen[:, 1:] * seen[:, :-1]
    steps = xp.sum(pairs * xp.diff(residual, axis=1) ** 2) * seen.sum() / unit(pairs.sum())
    white = xp.minimum(steps / unit(white_steps), total)
    pattern = _leading_pattern(residual)
    chance = white / (max(curves, 1) * spare) * (curves**0.5 + xp.sqrt(spare)) ** 2
    strength = pattern @ pattern
    slow = xp.sum(xp.diff(pattern) ** 2) < _SLOW_PATTERN * white_steps * strength
    shared = slow & (strength > _ABOVE_CHANCE * chance)
    smooth = white < (_SLOW_RESIDUALS - 3 / xp.sqrt(max(curves, 1) * spare)) * total

    squares = xp.sum(residual**2, axis=0)
    structure = xp.where(smooth, squares, shared * pattern**2)
    rounding = seen.sum() * (16 * epsilon(columns) * level / size) ** 2
    share = xp.where(structure.sum() > rounding, structure.sum() / unit(xp.sum(y**2)), 0)
    back = xp.argsort(order)
    variance = squares[back] / xp.maximum(counts - 1, 1) * size**2
    return Misfit(variance=variance, structure=structure[back], share=share)


def _outside(y: Any, seen: Any, columns: Any) -> Any:
    """Each curve's least-squares residual on its own observed cells, by conjugate gradients."""

    def step(state: Any) -> Any:
        residual, direction, last = state
        gradient = residual @ columns
        size = (gradient**2).sum(axis=1, keepdims=True)
        direction = gradient + size / unit(last) * direction
        move = seen * (direction @ columns.T)
        return residual - size / unit((move**2).sum(axis=1, keepdims=True)) * move, direction, size

    return repeat(step, _GRADIENT_STEPS, (y, 0 * y @ columns, 0 * y[:, :1]))[0]


def _leading_pattern(residual: Any) -> Any:
    """The first right singular vector, times its singular value, by squaring the Gram matrix."""
    xp = namespace(residual)

    def squared(gram: Any) -> Any:
        gram = gram / unit(xp.trace(gram))
        return gram @ gram

    power = repeat(squared, 4, residual @ residual.T)
    weights = power[xp.argmax(xp.diagonal(power))]
    return weights @ residual / unit(xp.sqrt(weights @ weights))


def limits(missed: Any) -> Any:
    """Whether a basis that misses this share of the variance is too coarse."""
    return on_device(fetched(missed) > _LIMITING)


def finer(basis: Basis, t: np.ndarray, misfit: Misfit) -> Basis | None:
    """A spline with up to twice the pieces, placed where the structure is, if that would help."""
    if not misfit.share > _NEGLIGIBLE:
        return None
    u = basis._unit(t)
    piece, points = pieces_of(basis, u)
    missed = np.bincount(piece, misfit.structure, len(points))
    parts = np.arange(2, _MOST_PARTS + 1)
    # Cutting a piece that holds an unresolved peak into s parts leaves about 1 / s^2 of it.
    gain = missed[:, None] * (1 / (parts - 1) ** 2 - 1 / parts**2)
    gain = gain * (points[:, None] / parts >= (1 if misfit.share > _GLARING else _POINTS_PER_PIECE))
    room = min(_MOST_FUNCTIONS, int(points.sum() / _POINTS_PER_PIECE)) - basis.n_basis
    best = np.argsort(-gain, axis=None)[: np.clip(room, 0, len(points))]
    added = np.bincount(best[gain.flat[best] > 0] // len(parts), minlength=len(points))
    return split(basis, u, 1 + added) if added.any() else None


def stands_out(residual: Any, precision: Any, limit: float = _FIRST_SIGN) -> Any:
    """Which residuals, in the order of their times, are at the centre of a significant window."""
    xp, index = namespace(residual, precision), np.arange(len(residual))
    sums = xp.cumsum(xp.pad(xp.stack([precision * residual, precision]), ((0, 0), (1, 0))), axis=1)
    widths = np.array(_WINDOWS)[:, None]
    first, after = (np.clip(index + x, 0, len(index)) for x in (-(widths // 2), (widths + 1) // 2))
    total, weight = sums[:, after] - sums[:, first]
    return ((total**2 > limit**2 * weight) & (weight > 0)).any(axis=0)


def precision_of(values: Any, variance: Any, counts: Any) -> Any:
    """The inverse variance of means of `counts` values, short of what rounding or a plot hides."""
    spread, level = values.max() - values.min(), abs(values).max()
    floor = (_INVISIBLE * spread) ** 2 + (4 * epsilon(values) * level) ** 2
    return counts / unit(variance + counts * floor)


def detailed_mean(
    basis: Basis, u: np.ndarray, values: np.ndarray, precision: np.ndarray
) -> tuple[Basis, np.ndarray, np.ndarray]:
    """Halve the pieces where noisy values at sorted points u stand out, until none does.

    The result is that basis, the coefficients with the least Mallows' Cp, and rows whose
    cross-product is their posterior covariance.
    """
    level = np.average(values, weights=precision)
    while True:
        design = basis._values(u)
        gram, right = (
            design.T @ (precision[:, None] * design),
            precision * (values - level) @ design,
        )
        rough = np.diff(np.eye(basis.n_basis), 2, axis=0)
        rough = rough.T @ rough * np.median(np.diagonal(gram))
        fitted = design @ np.linalg.solve(gram + _MEAN_PENALTIES[0] * rough, right)
        piece, points = pieces_of(basis, u)
        marked = stands_out(values - level - fitted, precision, _FURTHER_SIGN)
        halved = (np.bincount(piece, marked, len(points)) > 0) & (points > 1)
        size = basis.n_basis + halved.sum()
        if not halved.any() or size > min(_MOST_MEAN_FUNCTIONS, _MOST_DESIGN / len(u)):
            break
        basis = split(basis, u, 1 + halved)

    def cp(lam: float) -> float:
        solved = np.linalg.solve(gram + lam * rough, np.column_stack([right, gram]))
        return precision @ (values - level - design @ solved[:, 0]) ** 2 + 2 * solved[:, 1:].trace()

    errors = np.linalg.inv(np.linalg.cholesky(gram + min(_MEAN_PENALTIES, key=cp) * rough))
    return basis, level + errors @ right @ errors, errors
