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
from jaxtyping import Array, Float

from jfda._core.runtime.precision import epsilon, ratio, safe_sqrt
from jfda.regression._flars import smoothers as smoothing
from jfda.regression._flars.setup import Stacks


class Step(NamedTuple):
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


class _State(NamedTuple):
    residual: Array
    entrant: Array
    waiting: Array
    #: For each stack: who sits in each slot, how many are filled, and whose slot is still active.
    slots: tuple[Array, ...]
    filled: tuple[Array, ...]
    alive: tuple[Array, ...]
    thetas: tuple[Array, ...]
    #: The largest sum of squares that each slot has contributed.
    peaks: tuple[Array, ...]
    #: M, where the coefficients are M Z y. It is kept only for the degrees of freedom.
    influence: Array | None


def _distance(forms: Array, reach: Array) -> tuple[Array, Array]:
    """How far to go until a candidate catches up, and by how much it leads at the start."""
    lead, slope, bend = forms[0] - reach**2, forms[1] - reach, forms[2] - 1
    root = ratio(lead, slope - safe_sqrt(slope**2 - bend * lead))
    return jnp.where(lead >= 0, 0, jnp.where(root > 0, jnp.minimum(root, reach), reach)), lead


def restandardised(stack: Array, train: Array) -> tuple[Array, Array]:
    """Columns centred and scaled by the training rows alone, and the factor that scaled them."""
    centred = stack - (stack @ train / train.sum())[..., None]
    size = safe_sqrt(jnp.sum(centred**2 @ train, axis=1))
    factor = ratio(size > 100 * epsilon(stack), size)
    return centred * factor[:, None, None], factor


def path(
    data: Stacks,
    y: Float[Array, " n"],
    train: Float[Array, " n"],
    lams: Array,
    drop: Array | None,
    normalization: Any,
    steps: int,
    with_df: bool,
) -> Step:
    """Every step for the rows where `train` is 1. The other rows give the held-out error."""
    count, dtype = train.sum(), y.dtype
    y = y - y @ train / count
    whole, factors = zip(
        *(restandardised(s, train) for s in (data.scalars, data.curves)), strict=True
    )
    stacks = tuple(stack * train for stack in whole)
    starts, total = (0, len(stacks[0])), jnp.sum(train * y**2)
    grids = jnp.full(1, smoothing.jitter(y), dtype), lams
    screens = [
        smoothing.smoothers(s, grid, normalization) for s, grid in zip(stacks, grids, strict=True)
    ]
    prints = smoothing.fingerprints(stacks)

    def screen(pair: Array) -> tuple[Array, Array]:
        forms, chosen = zip(*(each.forms(pair, count) for each in screens), strict=True)
        return jnp.concatenate(forms, axis=1), jnp.concatenate(chosen)

    def best(scores: Array, waiting: Array) -> Array:
        return jnp.where(waiting.any(), jnp.argmin(jnp.where(waiting, scores, jnp.inf)), -1)

    def admit(state: _State) -> _State:
        # Rounding decides between copies, so take the first in x, and retire them all.
        same = smoothing.copies(prints, state.entrant) & state.waiting
        entrant = best(data.positions.astype(dtype), same).astype(jnp.int32)
        seats = []
        for i, start in enumerate(starts):
            here = (start <= entrant) & (entrant < start + len(stacks[i]))
            seat = here & (jnp.arange(len(state.slots[i])) == state.filled[i])
            sitting = jnp.where(seat, entrant - start, state.slots[i])
            seats.append((sitting, state.filled[i] + here, state.alive[i] | seat))
        slots, filled, alive = zip(*seats, strict=True)
        return state._replace(
            entrant=entrant, waiting=state.waiting & ~same, slots=slots, filled=filled, alive=alive
        )

    def next_entrant(pair: Array, waiting: Array) -> tuple[Array, Array]:
        reach = pair[0] @ pair[1]
        forms, chosen = screen(pair)
        distances, leads = _distance(forms, lax.stop_gradient(reach))
        rival = best(jnp.where(leads > 0, -leads, distances), waiting)
        width = max(stack.shape[1] for stack in stacks)
        blocks = [
            jnp.pad(s[jnp.clip(rival - start, 0, len(s) - 1)], ((0, width - s.shape[1]), (0, 0)))
            for s, start in zip(stacks, starts, strict=True)
        ]
        block = jnp.where(rival < starts[1], blocks[0], blocks[1])
        # A lam that the user fixed keeps its gradient.
        lam = jnp.where(rival < starts[1], grids[0][0], chosen[rival] if len(lams) > 1 else lams[0])
        forms = smoothing.exact_forms(block, lam, pair, normalization)
        return rival.astype(jnp.int32), jnp.where(rival < 0, reach, _distance(forms, reach)[0])

    def step(state: _State, _: Any) -> tuple[_State, Step]:
        state = admit(state)
        r, entered = state.residual, state.entrant
        seated = [stack[slots] for stack, slots in zip(whole, state.slots, strict=True)]
        active = [
            s * train * alive[:, None, None] for s, alive in zip(seated, state.alive, strict=True)
        ]
        moves, fitted, lam = smoothing.joint_fit(
            active[0], active[1], state.filled[1], r, lams, count
        )
        length = safe_sqrt(fitted @ fitted)
        u = ratio(fitted, length)
        rival, distance = next_entrant(jnp.stack([r, u]), state.waiting)
        distance = jnp.where(entered < 0, 0, distance)
        share = ratio(distance, length)
        thetas = tuple(
            theta + share * move for theta, move in zip(state.thetas, moves, strict=True)
        )

        # At the least-squares distance no correlation is left, however much the step explained.
        after = r - distance * u
        spent = (rival < 0) | (after @ after <= epsilon(r) * (r @ r))
        judged = jnp.where(spent, r, after)
        correlation = ratio(abs(u @ judged), safe_sqrt(judged @ judged))

        alive, peaks = state.alive, state.peaks
        if drop is not None:
            parts = [
                jnp.sum(jnp.einsum("jk,jkn->jn", *p) ** 2, 1)
                for p in zip(thetas, active, strict=True)
            ]
            gone = [(p < peak) & (p < drop * total) for p, peak in zip(parts, peaks, strict=True)]
            alive = tuple(a & ~(g & (entered >= 0)) for a, g in zip(alive, gone, strict=True))
            peaks = tuple(map(jnp.maximum, peaks, parts))
            thetas = tuple(theta * a[:, None] for theta, a in zip(thetas, alive, strict=True))
        errors = y - sum(
            theta.ravel() @ s.reshape(-1, len(y)) for theta, s in zip(thetas, seated, strict=True)
        )
        influence, df = state.influence, None
        if influence is not None:
            influence, df = _influence(influence, seated, train, state.alive, alive, lam, share)

        state = state._replace(
            residual=errors * train,
            entrant=rival,
            alive=alive,
            thetas=thetas,
            peaks=peaks,
            influence=influence,
        )
        seats = [
            slots == jnp.arange(len(s))[:, None]
            for slots, s in zip(state.slots, stacks, strict=True)
        ]
        return state, Step(
            entered=entered,
            active=jnp.concatenate(
                [(seat & a).any(axis=1) for seat, a in zip(seats, alive, strict=True)]
            ),
            thetas=tuple(
                f[:, None] * seat @ theta
                for f, seat, theta in zip(factors, seats, thetas, strict=True)
            ),
            distance=distance,
            correlation=correlation,
            lam=lam,
            rss=errors**2 @ train,
            held_out=errors**2 @ (1 - train),
            df=df,
        )

    waiting = jnp.concatenate(factors) > 0
    first = best(-screen(jnp.stack([y * train] * 2))[0][0], waiting & (total > 0))
    shapes = [(min(steps, len(stack)), stack.shape[1]) for stack in stacks]
    columns = sum(slots * width for slots, width in shapes)
    state = _State(
        residual=y * train,
        entrant=first.astype(jnp.int32),
        waiting=waiting & (total > 0),
        slots=tuple(jnp.full(slots, -1, jnp.int32) for slots, _ in shapes),
        filled=(jnp.int32(0), jnp.int32(0)),
        alive=tuple(jnp.zeros(slots, bool) for slots, _ in shapes),
        thetas=tuple(jnp.zeros(shape, dtype) for shape in shapes),
        peaks=tuple(jnp.zeros(slots, dtype) for slots, _ in shapes),
        influence=jnp.zeros((columns, columns), dtype) if with_df else None,
    )
    return lax.scan(step, state, length=steps)[1]


def _influence(
    influence: Array, seated: Any, train: Array, before: Any, after: Any, lam: Array, share: Array
) -> tuple[Array, Array]:
    """One more factor of the hat matrix I - prod(I - share H), held as Z'MZ, and its trace."""

    def by_column(values: Any) -> Array:
        return jnp.concatenate(
            jax.tree.map(
                lambda v, s: jnp.broadcast_to(v, s.shape[1::-1]).T.ravel(), [*values], seated
            )
        )

    columns = jnp.concatenate([s.reshape(-1, len(train)) for s in seated]) * train
    gram, used = columns @ columns.T, by_column(before)
    left = used[:, None] * (jnp.eye(len(gram), dtype=gram.dtype) - gram @ influence)
    penalty = by_column([jnp.full_like(lam, smoothing.jitter(lam)), lam])
    influence += share * smoothing.ridge_solve(used[:, None] * gram * used, penalty, left)
    influence *= by_column(after)[:, None]
    return influence, jnp.sum(influence * gram)
