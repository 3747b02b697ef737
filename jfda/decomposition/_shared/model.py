"""One variable's Gaussian model, which scores new curves wherever they are observed.

A curve is b(t)'(m + Fx) plus white noise of variance v, with x standard normal. Given its residual
r from the mean at times with design B, and with M = (BF)'(BF) + vI, x has mean M^-1 (BF)'r and
covariance v M^-1.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.inputs.containers import unpacked
from jfda._core.inputs.sample import Sample, read_sample
from jfda._core.inputs.units import warn_of_other_units
from jfda._core.runtime.chunks import chunk_size, in_chunks
from jfda._core.runtime.compile import kernel, on_device
from jfda._core.runtime.host import anywhere, product, take_rows, transposed, with_rows
from jfda._core.runtime.padding import by_row
from jfda._core.runtime.precision import epsilon, is_traced, namespace, unit
from jfda._core.runtime.pytree import Pytree, freeze, static, thaw
from jfda._core.runtime.rows import Reducer, as_input, reduce_rows
from jfda.basis import Curves
from jfda.basis._internal import Placement, Stretches, place

#: New curves may lie at most this share of the domain beyond its ends.
_REACH = 0.05
#: Up to this many columns, sweeping all the curves' matrices at once beats LAPACK on each.
_MOST_SWEPT = 32


class Model(Pytree):
    """The mean and covariance of the observed curves, and how they give scores."""

    mean: Curves
    factor: Float[Array, "K r"]
    noise_variance: Float[Array, ""]
    #: From a centred curve's coefficients to its scores.
    functionals: Float[Array, "K k"]
    #: The training times if the curves shared them, frozen.
    t: Any
    #: From a complete centred curve on those times to its scores, in place of the expectation.
    from_values: Float[Array, "p k"] | None = None
    #: Curves with gaps are scored on this many columns of F, and the rest pass for noise.
    rank: int | None = static(default=None)
    #: The stretches of the domain that the components' inner product leaves out.
    unobserved: Stretches = static(default=())

    def read(self, y: Any, t: Any, mask: Any, name: str = "y") -> Sample:
        """New curves, on the training times unless `t` is given."""
        if self.t is None and (t := unpacked(y, t, mask, name)[1]) is None:
            raise ValueError("the training curves had their own times, so pass t for the new ones")
        sample = read_sample(y, t, mask, name, t if self.t is None else thaw(self.t))
        if self.t is not None:
            warn_of_other_units(sample.t, thaw(self.t), name, self.mean.basis.periodic)
        return sample.with_gaps()

    def score(self, sample: Sample) -> tuple[Float[Array, "n k"], Float[Array, "*n k k"]]:
        """The curves' scores, and the covariance of their errors: one matrix if they share it."""
        dtype = jax.dtypes.canonicalize_dtype(np.promote_types(sample.dtype, self.factor.dtype))
        sample.require_points()
        # The basis stays out of the kernels, since its domain would be part of their signature.
        placement, u = self._place(sample.t, dtype)
        mean, factor, noise = self.mean.coefficients, self.factor, self.noise_variance
        loadings = product(transposed(factor), transposed(self.functionals))
        if u is not None:
            rows = as_input(sample.y, dtype), sample.mask, u
            cost = sample.y.shape[1] * factor.size
            return by_row(_on_own_times, rows, placement, mean, factor, noise, loadings, cost=cost)
        mean, modes = product(mean, placement.shared), product(placement.shared, transposed(factor))
        weights = self.from_values if self._trained_on(sample.t) else None
        if weights is not None and (used := self._used_times(sample)) is not None:
            sample = sample.columns(used)
            mean, modes, weights = take_rows((mean, modes, weights), np.flatnonzero(used))

        def with_gaps(sample: Sample) -> tuple[Array, Array]:
            rows, cost = (as_input(sample.y, dtype), sample.mask), modes.size
            return by_row(_with_gaps, rows, mean, modes, noise, loadings, self.rank, cost=cost)

        if sample.mask is not None and (weights is None or self.rank is None):
            return with_gaps(sample)
        expected, covariance = _on_grid(modes, noise, loadings)
        reducer = Reducer(centred_map, (mean, expected if weights is None else weights))
        if sample.mask is None:
            return reduce_rows(reducer, sample.y, dtype)[0], covariance
        n, coverage = len(sample.y), sample.coverage
        if coverage is None:
            index, complete = np.arange(n), sample.mask.all(axis=1)
        else:
            index, complete = coverage.incomplete, with_rows(np.ones(n), coverage.incomplete, 0)
        whole = reduce_rows(reducer, sample.y, dtype, complete)[0], covariance
        return on_device(_joined(whole, with_gaps(sample.rows(index)), index, complete))

    def _place(self, t: Any, dtype: np.dtype) -> tuple[Placement, Any]:
        """New curves may start a little before the training data did: the end piece runs on."""
        basis = self.mean.basis
        try:
            return place(basis, t, dtype, min(_REACH, 2 / basis.n_basis))
        except ValueError as error:
            remedy = ". To score such curves, fit with a basis on a wider domain"
            raise ValueError(f"{error}{remedy * ('outside' in str(error))}") from None

    def _used_times(self, sample: Sample) -> np.ndarray | None:
        """The times that training saw, if gaps at the others keep `from_values` from applying."""
        if sample.mask is None or sample.coverage is None or is_traced(self.from_values):
            return None
        used = jax.device_get(self.from_values).any(axis=1)
        complete = (sample.coverage.counts[used] == sample.count).all()
        return used if used.any() and (complete or self.rank) else None

    def _trained_on(self, t: Any) -> bool:
        if t is self.t or self.t is None or is_traced(t, self.t):
            return t is self.t
        return bool(freeze(t) == freeze(thaw(self.t)))


def with_unused_times(from_values: Any, keep: np.ndarray) -> Array:
    """A map from the values at the times in `keep`, as one that gives the others no weight."""
    zeros = np.zeros((len(keep), from_values.shape[1]), from_values.dtype)
    return (
        from_values
        if keep.all()
        else on_device(with_rows(zeros, np.flatnonzero(keep), from_values))
    )


def _floored(gram: Float[Array, "r r"], noise: Array) -> Float[Array, "r r"]:
    """M. Without noise it needs just enough to factorise."""
    diagonal = jnp.diagonal(gram)
    floor = noise + 16 * epsilon(gram) * diagonal + epsilon(gram) ** 2 * diagonal.max()
    return gram + jnp.diag(unit(floor))


def _posterior(gram: Float[Array, "r r"], noise: Array, loadings: Array) -> tuple[Array, Array]:
    """The map from (BF)'r to the scores, and their covariance."""
    solved = linalg.solve(_floored(gram, noise), loadings)
    return solved, noise * loadings.T @ solved


@kernel(brief=True)
def _on_grid(modes: Array, noise: Array, loadings: Array) -> tuple[Array, Array]:
    solved, covariance = _posterior(modes.T @ modes, noise, loadings)
    return modes @ solved, covariance


@kernel(brief=True)
def centred_map(y: Array, _: Any, mean: Array, weights: Array) -> tuple[Array, None]:
    return (y - mean) @ weights, None


@kernel("rank")
def _with_gaps(
    rows: tuple[Array, Array],
    mean: Array,
    modes: Float[Array, "p r"],
    noise: Array,
    loadings: Float[Array, "r k"],
    rank: int | None,
) -> tuple[Array, Array]:
    rank = rank or len(loadings)
    noise = noise + jnp.sum(modes[:, rank:] ** 2) / len(modes)
    modes, loadings, rest = modes[:, :rank], loadings[:rank], loadings[rank:]
    grams = masked_products(modes, modes, len(rows[0]))

    def some(rows: tuple[Array, Array]) -> tuple[Array, Array]:
        y, mask = rows
        gram = grams(mask.astype(y.dtype))
        if rank <= _MOST_SWEPT:
            solved = linalg.small_inverses(jax.vmap(_floored, (0, None))(gram, noise)) @ loadings
        else:
            solved = jax.vmap(lambda gram: _posterior(gram, noise, loadings)[0])(gram)
        scores = jnp.sum((jnp.where(mask, y - mean, 0) @ modes)[..., None] * solved, axis=1)
        covariance = noise * jnp.einsum("rj,nrk->njk", loadings, solved) + rest.T @ rest
        return jnp.where(mask.any(axis=1)[:, None], scores, jnp.nan), covariance

    return in_chunks(some, rows, chunk_size(len(modes) + rank**2))


@kernel()
def _on_own_times(
    rows: tuple[Array, Array, Array],
    placement: Placement,
    mean: Array,
    factor: Array,
    noise: Array,
    loadings: Array,
) -> tuple[Array, Array]:
    def one(y: Array, mask: Array, u: Any) -> tuple[Array, Array]:
        design = placement.design(u)
        modes = mask[:, None] * (design @ factor)
        solved, covariance = _posterior(modes.T @ modes, noise, loadings)
        scores = jnp.where(mask, y - design @ mean, 0) @ modes @ solved
        return jnp.where(mask.any(), scores, jnp.nan), covariance

    (size, rank), p = factor.shape, rows[0].shape[1]
    return in_chunks(
        lambda rows: jax.vmap(one)(*rows), rows, chunk_size((p + rank) * (size + rank))
    )


def masked_products(
    left: Float[Array, "p r"], right: Float[Array, "p K"], n: int
) -> Callable[[Float[Array, "m p"]], Float[Array, "m r K"]]:
    """From masks to left' diag(mask) right for each, by one product, when there are n in all."""
    (p, rank), size = left.shape, right.shape[1]
    if n <= size:
        return lambda masks: (masks[:, None] * left.T) @ right
    table = (left[:, :, None] * right[:, None]).reshape(p, -1)
    return lambda masks: (masks @ table).reshape(-1, rank, size)


@anywhere
def _joined(whole: Any, some: Any, index: Any, complete: Any) -> Any:
    """The complete curves' results, and those of the curves at `index` for the rest."""
    xp, n = namespace(whole, some, complete), len(complete)

    def join(whole: Any, some: Any) -> Any:
        whole = xp.broadcast_to(whole, (n, *some.shape[1:]))
        keep = (complete[index] > 0).reshape(-1, *[1] * (some.ndim - 1))
        return with_rows(whole, index, xp.where(keep, whole[index], some))

    return jax.tree.map(join, whole, some)
