"""The result of `multilevel_fpca`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from jfda._core.inputs.groups import match, read_groups, read_visits
from jfda._core.inputs.labels import matched
from jfda._core.inputs.sample import read_sample
from jfda._core.inputs.units import warn_of_other_units
from jfda._core.results.fit import Fit
from jfda._core.results.summary import count, figure, table
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere, product, take_rows
from jfda._core.runtime.memory import require_result
from jfda._core.runtime.precision import safe_sqrt
from jfda._core.runtime.pytree import static, thaw
from jfda._types import CurvesLike, Times
from jfda.basis import Curves
from jfda.decomposition._multilevel.model import MultilevelModel
from jfda.decomposition._multilevel.scores import Earlier


class FPCALevel(Fit):
    """The principal components between subjects, or within them, in the convention of `fpca`.

    Attributes:
        mean: The mean of all curves.
        eigenfunctions: `Curves` of shape (k,).
        eigenvalues: (k,), those of this level's covariance operator.
        scores: (subjects, k), in the order of `subjects`, or within them (n, k).
        explained_variance_ratio: (k,), each eigenvalue's share of `variance`.
        variance: The sum of all of this level's eigenvalues, kept or not.
        lam: The smoothing parameter of this level's covariance.
    """

    mean: Curves
    eigenfunctions: Curves
    eigenvalues: Float[Array, " k"]
    scores: Float[Array, "rows k"]
    explained_variance_ratio: Float[Array, " k"]
    variance: Float[Array, ""]
    lam: Array
    #: Curves whose products sum to the covariance.
    _modes: Curves

    @property
    def n_components(self) -> int:
        """The number of components that were kept, k."""
        return self.eigenvalues.shape[-1]

    def covariance(self, s: Times, t: Times | None = None) -> Array:
        """The smoothed covariance between the times `s` and `t`, from every component."""
        left, right = (jnp.moveaxis(self._modes(x), 0, -1) for x in (s, s if t is None else t))  # type: ignore[arg-type]
        shape = *left.shape[:-1], *right.shape[:-1]
        require_result(shape, left.dtype.itemsize, "Evaluate it on a coarser grid")
        return product(left, right)

    # Plots ask these three of an `FPCAFit`, which may have several variables.
    _several = False

    def _each(self, value: Any) -> tuple[Any, ...]:
        return (value,)

    def _pack(self, values: list[Any]) -> Any:
        return values[0]

    def _lines(self) -> list[str]:
        shares = np.asarray(self.explained_variance_ratio)
        rows = enumerate(zip(self.eigenvalues, shares, np.cumsum(shares), strict=True), 1)
        return [
            f"variance {figure(self.variance)}, lambda {figure(self.lam)}",
            *table(
                ("component", "eigenvalue", "variance", "cumulative"),
                ((str(i), e, f"{s:.1%}", f"{c:.1%}") for i, (e, s, c) in rows),
            ),
        ]


class MultilevelScores(NamedTuple):
    """The scores of new curves at both levels.

    Attributes:
        between: (subjects, k), in the sorted order of the new curves' ids.
        within: (n, l), a row for each curve.
    """

    between: Float[Array, "subjects k"]
    within: Float[Array, "n l"]


class MultilevelFPCAFit(Fit):
    """Curves as a mean, a shift for the visit, the subject's own curve, and the rest.

    Attributes:
        mean: The smoothed mean, a single `Curves`.
        between: The `FPCALevel` of the subjects.
        within: The `FPCALevel` of the curves about their subject's.
        noise_variance: The variance of the white noise on each observation.
        visit_effects: `Curves` with each visit's shift from the mean, or None.
        subjects: The sorted ids.
        visits: The sorted names of the visits, in the order of `visit_effects`.
        basis_limited: As in `FPCAFit`.
        status: A `Status`.
    """

    mean: Curves
    between: FPCALevel
    within: FPCALevel
    noise_variance: Float[Array, ""]
    visit_effects: Curves | None
    subjects: tuple[Any, ...] = static()
    visits: tuple[Any, ...] = static()
    basis_limited: Bool[Array, ""]
    _model: MultilevelModel
    #: Each row's subject and visit, and what training showed of each subject.
    _subject_of: Int[Array, " n"]
    _visit_of: Int[Array, " n"]
    _known: tuple[Array, Array]
    _own_times: bool = static()

    @property
    def reliability(self) -> Float[Array, ""]:
        """The share of the variance, without the noise, that lies between subjects."""
        total = self.between.variance + self.within.variance
        return self.between.variance / jnp.where(total > 0, total, 1)

    @property
    def fitted(self) -> Curves:
        """The training curves, rebuilt from the components that were kept."""
        parts = [(x.scores, x.eigenfunctions.coefficients) for x in (self.between, self.within)]
        means = self._model.means.coefficients
        return Curves(self.mean.basis, _rebuilt(means, self._visit_of, self._subject_of, *parts))

    def transform(
        self,
        y: CurvesLike,
        t: Times | None = None,
        *,
        groups: ArrayLike,
        visits: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        with_training: bool = False,
    ) -> MultilevelScores:
        """The scores of new curves, observed at `t` or else at the training times.

        `groups` holds each curve's subject, whose scores come from its curves in `y`. For new
        visits of known subjects, `with_training=True` also counts their training curves. A visit
        that the fit has not seen has no shift.
        """
        if t is None and self._own_times and not hasattr(y, "t"):
            raise ValueError("the training curves had their own times, so pass t for the new ones")
        sample = read_sample(y, t, mask, usual=thaw(self._model.t)).with_gaps()
        warn_of_other_units(sample.t, thaw(self._model.t), "y", self.mean.basis.periodic)
        groups, visits = matched({"y": y}, groups, "groups"), matched({"y": y}, visits, "visits")
        ids, codes = read_groups(groups, len(sample.y))
        index = match(self.subjects, ids) if with_training else np.full(len(ids), -1)
        earlier = _of_known(take_rows(Earlier(*self._known), np.maximum(index, 0)), index >= 0)
        found = self._model.score(sample, codes, self._read_visits(visits, len(codes)), earlier)
        between, within = map(scaled, found, (self.between.eigenvalues, self.within.eigenvalues))
        return MultilevelScores(between=between, within=within)

    def _read_visits(self, visits: Any, n: int) -> np.ndarray:
        """Positions among the model's means, of which the first has no shift."""
        if (visits is None) == bool(self.visits):
            needed = "has shifts for visits, so pass" if self.visits else "has no visits. Leave out"
            raise ValueError(f"the fit {needed} visits")
        if visits is None:
            return np.zeros(n, int)
        names, codes = read_visits(visits, n)
        return match(self.visits, names)[codes] + 1

    def _lines(self) -> list[str]:
        visits = f" at {count(len(self.visits), 'visit')}" * bool(self.visits)
        (between, *first), (within, *second) = self.between._lines(), self.within._lines()
        return [
            f"{count(len(self._subject_of), 'curve')} of {count(len(self.subjects), 'subject')}"
            f"{visits}, in {self.mean.basis!r}",
            f"reliability {figure(self.reliability)}, noise variance {figure(self.noise_variance)}",
            f"between subjects: {between}",
            *first,
            f"within subjects: {within}",
            *second,
        ]


def scaled(standard: Any, eigenvalues: Array) -> Array:
    """The scores of the leading components, from standard normal ones."""
    return on_device(_scaled(standard, eigenvalues))


@anywhere
def _scaled(standard: Any, eigenvalues: Any) -> Any:
    return standard[:, : len(eigenvalues)] * safe_sqrt(eigenvalues)


@anywhere
def _rebuilt(means: Any, visits: Any, subjects: Any, between: Any, within: Any) -> Any:
    return means[visits] + (between[0] @ between[1])[subjects] + within[0] @ within[1]


@anywhere
def _of_known(earlier: Earlier, known: Any) -> Earlier:
    return Earlier(between=earlier.between * known[:, None], curves=earlier.curves * known)
