"""FPCA of repeated curves: the public function."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from jfda._core.inputs.groups import read_groups, read_visits, require_repeats
from jfda._core.inputs.labels import matched
from jfda._core.inputs.sample import Sample, fit_sample, read_sample
from jfda._core.results.entry import estimator
from jfda._core.results.status import announce
from jfda._core.results.summary import count
from jfda._types import BasisLike, CurvesLike, PenaltyLike, Times
from jfda.basis import Difference
from jfda.basis._internal import read_penalty
from jfda.decomposition._multilevel.levels import fit_levels
from jfda.decomposition._multilevel.result import MultilevelFPCAFit
from jfda.decomposition._shared.components import read_count
from jfda.decomposition._shared.options import FPCAOptions, Lam, read_lam, read_pve
from jfda.smoothing._linear.defaults import UNPENALISED

_SECOND_DIFFERENCES = Difference(2)


@estimator
def multilevel_fpca(
    y: CurvesLike,
    t: Times | None = None,
    n_components: int | Sequence[int | None] | None = None,
    *,
    groups: ArrayLike,
    visits: ArrayLike | None = None,
    pve: float = 0.99,
    basis: BasisLike | None = None,
    penalty: PenaltyLike = _SECOND_DIFFERENCES,
    lam: Lam = "auto",
    mask: ArrayLike | None = None,
) -> MultilevelFPCAFit:
    """Principal components between subjects and within them, for several curves from each.

    Curve j of subject i is the mean, plus its visit's shift, plus u_i + w_ij + white noise. The
    covariances of u and of w are each smoothed as in `fpca`, whose arguments the rest are.

    Args:
        n_components: How many to keep at each level, or a pair: between, then within. Required
            under a JAX transform.
        groups: Each row's subject, as a number or text. Rows may come in any order.
        visits: Each row's occasion, if occasions have means of their own.
        pve: Without a count, keep the fewest that explain this share of each level's variance.

    References: Di, Crainiceanu, Caffo and Punjabi (2009), Multilevel functional principal
    component analysis; Cui, Li, Crainiceanu and Xiao (2023), Fast multilevel functional principal
    component analysis.

    >>> import jfda, numpy as np
    >>> rng, t = np.random.default_rng(0), np.linspace(0, 1, 30)
    >>> subjects = np.arange(24) // 3
    >>> y = rng.normal(size=(8, 1))[subjects] * np.sin(3 * t) + rng.normal(size=(24, 1)) * t
    >>> fit = jfda.multilevel_fpca(y, t, 1, groups=subjects)
    >>> fit.between.scores.shape, fit.within.scores.shape
    ((8, 1), (24, 1))
    """
    sample, pve = read_sample(y, t, mask), read_pve(n_components, pve, 0.99)
    n, visits = len(sample.y), matched({"y": y}, visits, "visits")
    subjects, codes = read_groups(matched({"y": y}, groups, "groups"), n)
    require_repeats(codes, "fpca")
    names, occasions = ((), None) if visits is None else read_visits(visits, n)
    wanted: Any = n_components if isinstance(n_components, list | tuple) else [n_components] * 2
    if len(wanted) != 2:
        raise ValueError(f"n_components must be one count or two, got {n_components!r}")
    m = len(subjects)
    limits = [{count(m, "subject"): m - 1}, {f"{count(n, 'curve')} of {m:,} subjects": n - m}]
    for k, limit in zip(wanted, limits, strict=True):
        read_count(k, pve, limit)
    options = FPCAOptions(
        n_components=1,
        pve=pve,
        basis=basis,
        penalties=(read_penalty(penalty),),
        **read_lam(lam, None, True, "face"),
    )

    def fit(sample: Sample) -> Any:
        sample.require_points()
        found = fit_levels(sample, options, codes, occasions, wanted, limits)
        return MultilevelFPCAFit(**found, subjects=subjects, visits=names)

    result = fit_sample(fit, sample)
    announce(result.status, UNIDENTIFIED=UNPENALISED)
    return result
