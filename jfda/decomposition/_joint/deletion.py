"""Choose the two bases of a joint fit by deleting one curve at a time."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfda._core.inputs.sample import Sample
from jfda._core.results.summary import figure, table
from jfda._core.runtime.chunks import chunk_size, in_chunks
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import HostArray
from jfda._core.runtime.pytree import Pytree, static
from jfda._core.runtime.rows import as_input
from jfda.basis import Basis
from jfda.decomposition._joint.moments import JointMoments, moments_of
from jfda.decomposition._joint.setup import frame
from jfda.decomposition._joint.solve import estimate


class BasisSelection(Pytree):
    """How well each pair of bases predicts a deleted curve: mean bases down, the others across.

    Attributes:
        mean_sizes: The number of functions in each candidate for `mean_basis`.
        sizes: The same for `basis`.
        scores: The average over deleted curves of the negative log density or, for the cyclic
            method, of the squared distance from the mean and the components. Less is better.
        settled: Whether every refit converged. Such pairs are preferred to all others.
    """

    mean_sizes: tuple[int, ...] = static()
    sizes: tuple[int, ...] = static()
    scores: Float[Array, "means bases"]
    settled: Bool[Array, "means bases"]

    @property
    def best(self) -> tuple[int, int]:
        """The row and the column that were chosen."""
        scores, settled = np.asarray(self.scores), np.asarray(self.settled)
        first = np.lexsort((scores.ravel(), ~settled.ravel()))[0]
        return divmod(int(first), len(self.sizes))

    def _lines(self) -> list[str]:
        cells = np.vectorize(lambda x, settled: figure(x) + "?" * (not settled), otypes=[object])
        rows = zip(self.mean_sizes, cells(self.scores, self.settled), strict=True)
        header = ["mean_basis \\ basis", *map(str, self.sizes)]
        lines = table(header, ([str(size), *row] for size, row in rows))
        return lines + ["? marks refits that did not settle"] * (not np.all(self.settled))


def select(
    sample: Sample, pairs: Sequence[Sequence[tuple[Basis, Basis]]], k: int, cyclic: bool
) -> BasisSelection:
    """Score a table of (mean basis, covariance basis) on concrete, complete curves."""
    mean_sizes = tuple(row[0][0].n_basis for row in pairs)
    sizes = tuple(basis.n_basis for _, basis in pairs[0])

    def columns(basis: Basis, name: str, width: int) -> HostArray:
        # With one width for all the candidates, they share one compiled program.
        found = frame(basis, sample.t, sample.dtype, name).columns
        return np.pad(found, ((0, 0), (0, width - basis.n_basis)))

    y = jnp.asarray(as_input(sample.y, sample.dtype))
    shape = len(mean_sizes), len(sizes)
    scores, settled = np.empty(shape, sample.dtype), np.empty(shape, bool)
    for j in range(len(sizes)):
        moments: dict[Basis, JointMoments] = {}
        for i, (mean_basis, basis) in enumerate(row[j] for row in pairs):
            if basis not in moments:
                moments[basis] = moments_of(y, columns(basis, "basis", max(sizes)), sample.dtype)
            mean_columns = columns(mean_basis, "mean_basis", max(mean_sizes))
            scores[i, j], settled[i, j] = _score(y, moments[basis], mean_columns, k, cyclic)
    return BasisSelection(
        mean_sizes=mean_sizes, sizes=sizes, scores=jnp.asarray(scores), settled=jnp.asarray(settled)
    )


@kernel("k", "cyclic")
def _score(
    y: Array, moments: JointMoments, mean_columns: Array, k: int, cyclic: bool
) -> tuple[Array, Array]:
    (p, q), m = moments.columns.shape, mean_columns.shape[1]

    def one(curve: Array) -> tuple[Array, Array]:
        fit = estimate(moments.without(curve), mean_columns, k, cyclic)
        residual = curve - mean_columns @ fit.mean
        along = residual @ moments.columns @ fit.directions
        left = jnp.sum((residual - moments.columns @ (fit.directions @ along)) ** 2)
        if cyclic:
            return left, fit.settled
        noise = jnp.maximum(fit.noise, fit.floor)
        variances = jnp.sum(fit.factor**2, axis=0) + noise
        inside = jnp.sum(along**2 / variances + jnp.log(variances))
        deviance = inside + left / noise + (p - k) * jnp.log(noise) + p * jnp.log(2 * jnp.pi)
        return deviance / 2, fit.settled

    # A deletion holds a few curves, and the R-step's derivative along each of the mean's columns.
    scores, settled = in_chunks(jax.vmap(one), y, chunk_size(4 * p + m * (q * q + m)))
    return scores.mean(), settled.all()
