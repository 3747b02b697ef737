"""The path of functional LARS, as one scan.

A step admits a candidate, fits the residual r on the active ones, and moves along that unit
direction u until another candidate is as correlated with r - alpha u as u is. For a normalised
smoother S that is where

    (r - alpha u)' (S - uu') (r - alpha u) = 0.

The left side is not negative at the least-squares distance u'r. So a candidate that is behind at
alpha = 0 has one root before that distance, and one that is already ahead enters at once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfda._core.runtime.precision import epsilon, ratio, safe_sqrt
from jfda.regression._flars import smoothers
from jfda.regression._flars.setup import Stacks
from jfda.regression._flars.smoothers import Forms, Smoothers

#: A block of size 1 that keeps fewer units in the last place on a fold's rows is constant there.
ROUNDING_UNITS = 100


class LarsStep(NamedTuple):
    """What a step leaves. Candidates are numbered through both stacks, scalars first."""

    entered: Array
    active: Array
    thetas: tuple[Array, ...]
    distance: Array
    correlation: Array
    lam: Array
    rss: Array
    held_out: Array
    df: Array | None


class _Fold(NamedTuple):
    """What is fixed along a path. A tuple has an entry for each stack: scalars, then curves."""

    y: Float[Array, " n"]
    train: Float[Array, " n"]
    held_out: Float[Array, " n"]
    #: The columns on every row, standardised by the training rows, and the factors that did it.
    blocks: tuple[Array, ...]
    factors: tuple[Array, ...]
    screens: tuple[Smoothers, ...]
    fingerprints: Float[Array, "C n"]
    positions: Int[Array, " C"]
    lams: Array
    normalization: Any

    @property
    def starts(self) -> tuple[int, int]:
        """The number of each stack's first candidate."""
        return 0, len(self.blocks[0])

    @property
    def total(self) -> Array:
        """The response's sum of squares."""
        return jnp.sum(self.train * self.y**2)


class _Admitted(NamedTuple):
    """The candidates of one stack that have entered, each in a slot, in their order of entry."""

    #: Each slot's row of the stack, or -1 past the `filled` ones.
    members: Int[Array, " slots"]
    filled: Array
    active: Bool[Array, " slots"]
    theta: Float[Array, "slots K"]
    #: The largest sum of squares that each has contributed.
    peak: Float[Array, " slots"]


class _LarsState(NamedTuple):
    residual: Array
    #: The candidate that enters next, or -1, and all that have yet to enter.
    entrant: Array
    waiting: Bool[Array, " C"]
    admitted: tuple[_Admitted, ...]
    #: M, where the coefficients are M Z y. It is kept only for the degrees of freedom.
    influence: Array | None


def path(
    data: Stacks,
    y: Float[Array, " n"],
    train: Float[Array, " n"],
    lams: Array,
    drop: Array | None,
    normalization: Any,
    steps: int,
    with_df: bool,
) -> LarsStep:
    """Every step for the rows where `train` is 1. The other rows give the held-out error."""
    stacks = data.scalars, data.curves
    blocks, factors = zip(*(restandardised(stack, train) for stack in stacks), strict=True)
    scalars, curves = (block * train for block in blocks)
    fold = _Fold(
        y=y - y @ train / train.sum(),
        train=train,
        held_out=data.rows - train,
        blocks=blocks,
        factors=factors,
        screens=(
            smoothers.smoothers(scalars, jnp.full(1, smoothers.jitter(y), y.dtype), normalization),
            smoothers.smoothers(curves, lams, normalization),
        ),
        fingerprints=smoothers.fingerprints((scalars, curves)),
        positions=data.positions,
        lams=lams,
        normalization=normalization,
    )
    start = _start(fold, steps, with_df)
    return lax.scan(lambda state, _: _step(fold, drop, state), start, length=steps)[1]


def restandardised(stack: Array, train: Array) -> tuple[Array, Array]:
    """Columns centred and scaled by the training rows alone, and the factor that scaled them."""
    centred = stack - (stack @ train / train.sum())[..., None]
    size = safe_sqrt(jnp.sum(centred**2 @ train, axis=1))
    factor = ratio(size > ROUNDING_UNITS * epsilon(stack), size)
    return centred * factor[:, None, None], factor


def _start(fold: _Fold, steps: int, with_df: bool) -> _LarsState:
    """The empty model. The candidate most correlated with y is the first to enter."""
    r = fold.y * fold.train
    waiting = (jnp.concatenate(fold.factors) > 0) & (fold.total > 0)
    forms, _ = _screen(fold, jnp.stack([r, r]))

    def nobody(block: Array) -> _Admitted:
        slots = min(steps, len(block))
        return _Admitted(
            members=jnp.full(slots, -1, jnp.int32),
            filled=jnp.int32(0),
            active=jnp.zeros(slots, bool),
            theta=jnp.zeros((slots, block.shape[1]), r.dtype),
            peak=jnp.zeros(slots, r.dtype),
        )

    admitted = tuple(map(nobody, fold.blocks))
    columns = sum(each.theta.size for each in admitted)
    return _LarsState(
        residual=r,
        entrant=_least(-forms.rr, waiting),
        waiting=waiting,
        admitted=admitted,
        influence=jnp.zeros((columns, columns), r.dtype) if with_df else None,
    )


def _step(fold: _Fold, drop: Array | None, state: _LarsState) -> tuple[_LarsState, LarsStep]:
    entered, waiting, before = _admit(fold, state)
    blocks = [block[each.members] for block, each in zip(fold.blocks, before, strict=True)]
    r = state.residual

    u, slopes, length, lam = _direction(fold, before, blocks, r)
    rival, distance = _next_entrant(fold, r, u, waiting)
    distance = jnp.where(entered < 0, 0, distance)
    share = ratio(distance, length)  # of the whole way to the penalised fit
    after = tuple(
        each._replace(theta=each.theta + share * slope)
        for each, slope in zip(before, slopes, strict=True)
    )
    if drop is not None:
        after = tuple(
            _drop_faded(each, block * fold.train, drop * fold.total, entered >= 0)
            for each, block in zip(after, blocks, strict=True)
        )
    errors = fold.y - _fitted(after, blocks)

    influence, df = state.influence, None
    if influence is not None:
        influence, df = _degrees_of_freedom(
            influence, blocks, fold.train, before, after, lam, share
        )
    active, thetas = _by_candidate(fold, after)
    state = _LarsState(
        residual=errors * fold.train,
        entrant=rival,
        waiting=waiting,
        admitted=after,
        influence=influence,
    )
    return state, LarsStep(
        entered=entered,
        active=active,
        thetas=thetas,
        distance=distance,
        correlation=_correlation(r, u, distance, is_last=rival < 0),
        lam=lam,
        rss=errors**2 @ fold.train,
        held_out=errors**2 @ fold.held_out,
        df=df,
    )


def _admit(fold: _Fold, state: _LarsState) -> tuple[Array, Array, tuple[_Admitted, ...]]:
    """Give the entrant its stack's next slot. Returns it, who still waits, and who is in."""
    # Rounding decides between copies, so take the first in x, and retire them all.
    copies = smoothers.copies(fold.fingerprints, state.entrant) & state.waiting
    entrant = _least(fold.positions.astype(fold.y.dtype), copies)

    def into(each: _Admitted, block: Array, start: int) -> _Admitted:
        here = (start <= entrant) & (entrant < start + len(block))
        slot = here & (jnp.arange(len(each.members)) == each.filled)
        members = jnp.where(slot, entrant - start, each.members)
        return each._replace(members=members, filled=each.filled + here, active=each.active | slot)

    admitted = tuple(map(into, state.admitted, fold.blocks, fold.starts))
    return entrant, state.waiting & ~copies, admitted


def _direction(
    fold: _Fold, admitted: tuple[_Admitted, ...], blocks: list[Array], r: Array
) -> tuple[Array, tuple[Array, Array], Array, Array]:
    """The active candidates' fit to r: its unit vector u, coefficients, length and lam."""
    scalars, curves = (
        block * fold.train * each.active[:, None, None]
        for block, each in zip(blocks, admitted, strict=True)
    )
    filled, count = admitted[1].filled, fold.train.sum()
    slopes, fitted, lam = smoothers.joint_fit(scalars, curves, filled, r, fold.lams, count)
    length = safe_sqrt(fitted @ fitted)
    return ratio(fitted, length), slopes, length, lam


def _next_entrant(fold: _Fold, r: Array, u: Array, waiting: Array) -> tuple[Array, Array]:
    """The first candidate to catch up along u, and the distance at which it does."""
    pair, least_squares = jnp.stack([r, u]), r @ u
    forms, lams = _screen(fold, pair)
    distances, leads = _catch_up(forms, lax.stop_gradient(least_squares))
    rival = _least(jnp.where(leads > 0, -leads, distances), waiting)
    distance, _ = _catch_up(_exact_forms(fold, rival, lams, pair), least_squares)
    return rival, jnp.where(rival < 0, least_squares, distance)


def _catch_up(forms: Forms, least_squares: Array) -> tuple[Array, Array]:
    """The root of a alpha^2 - 2 b alpha + c before the least-squares distance, and the lead c."""
    a = forms.uu - 1
    b = forms.ru - least_squares
    c = forms.rr - least_squares**2
    root = ratio(c, b - safe_sqrt(b**2 - a * c))
    distance = jnp.where(root > 0, jnp.minimum(root, least_squares), least_squares)
    return jnp.where(c >= 0, 0, distance), c


def _screen(fold: _Fold, pair: Array) -> tuple[Forms, Array]:
    """Every candidate's forms and lam, without a gradient."""
    each = [stack.forms(pair, fold.train.sum()) for stack in fold.screens]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *each)


def _exact_forms(fold: _Fold, which: Array, lams: Array, pair: Array) -> Forms:
    """One candidate's forms, with a gradient, at the lam that screening chose."""
    width = max(block.shape[1] for block in fold.blocks)

    def padded(stack: Array, start: int) -> Array:
        block = stack[jnp.clip(which - start, 0, len(stack) - 1)] * fold.train
        return jnp.pad(block, ((0, width - len(block)), (0, 0)))

    scalar, curve = map(padded, fold.blocks, fold.starts)
    is_scalar = which < fold.starts[1]
    lam = lams[which] if len(fold.lams) > 1 else fold.lams[0]  # a fixed lam keeps its gradient
    lam = jnp.where(is_scalar, smoothers.jitter(lam), lam)
    return smoothers.exact_forms(jnp.where(is_scalar, scalar, curve), lam, pair, fold.normalization)


def _least(scores: Array, among: Array) -> Array:
    """The candidate with the lowest score, or -1 if there is none to choose."""
    lowest = jnp.argmin(jnp.where(among, scores, jnp.inf))
    return jnp.where(among.any(), lowest, -1).astype(jnp.int32)


def _correlation(r: Array, u: Array, distance: Array, is_last: Array) -> Array:
    """That of u with the residual that the step leaves.

    At the least-squares distance none is left, however much the step explained. So such a step is
    judged by the residual before it.
    """
    after = r - distance * u
    exhausted = is_last | (after @ after <= epsilon(r) * (r @ r))
    judged = jnp.where(exhausted, r, after)
    return ratio(abs(u @ judged), safe_sqrt(judged @ judged))


def _drop_faded(each: _Admitted, blocks: Array, threshold: Array, moved: Array) -> _Admitted:
    """Remove those whose sum of squares is below both its own peak and the threshold."""
    contribution = jnp.sum(jnp.einsum("jk,jkn->jn", each.theta, blocks) ** 2, axis=1)
    faded = (contribution < each.peak) & (contribution < threshold)
    active = each.active & ~(faded & moved)
    peak = jnp.maximum(each.peak, contribution)
    return each._replace(active=active, theta=each.theta * active[:, None], peak=peak)


def _fitted(admitted: tuple[_Admitted, ...], blocks: list[Array]) -> Array:
    scalars, curves = (
        each.theta.ravel() @ block.reshape(each.theta.size, -1)
        for each, block in zip(admitted, blocks, strict=True)
    )
    return scalars + curves


def _by_candidate(fold: _Fold, admitted: tuple[_Admitted, ...]) -> tuple[Array, tuple[Array, ...]]:
    """From slots back to candidates: which are active, and each stack's coefficients."""
    active, thetas = [], []
    for each, factor in zip(admitted, fold.factors, strict=True):
        in_slot = each.members == jnp.arange(len(factor))[:, None]
        active.append((in_slot & each.active).any(axis=1))
        thetas.append(factor[:, None] * in_slot @ each.theta)
    return jnp.concatenate(active), tuple(thetas)


def _degrees_of_freedom(
    influence: Array,
    blocks: list[Array],
    train: Array,
    before: tuple[_Admitted, ...],
    after: tuple[_Admitted, ...],
    lam: Array,
    share: Array,
) -> tuple[Array, Array]:
    """One more factor of the hat matrix I - prod(I - share H), held as Z'MZ. Returns M and df."""

    def by_column(*of_slots: Array) -> Array:
        pairs = zip(of_slots, blocks, strict=True)
        return jnp.concatenate([jnp.broadcast_to(v, b.shape[1::-1]).T.ravel() for v, b in pairs])

    columns = jnp.concatenate([block.reshape(-1, len(train)) for block in blocks]) * train
    gram, used = columns @ columns.T, by_column(*(each.active for each in before))
    penalty = by_column(jnp.full_like(lam, smoothers.jitter(lam)), lam)
    unexplained = used[:, None] * (jnp.eye(len(gram), dtype=gram.dtype) - gram @ influence)
    influence += share * smoothers.ridge_solve(used[:, None] * gram * used, penalty, unexplained)
    influence *= by_column(*(each.active for each in after))[:, None]
    return influence, jnp.sum(influence * gram)
