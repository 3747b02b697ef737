"""What an FPCA was asked for."""

import dataclasses
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from jfda._core.inputs import checks
from jfda._core.inputs.choice import Choice, read_choice
from jfda._core.inputs.sample import Sample
from jfda._core.results.status import warn
from jfda._types import Number
from jfda.basis import Penalty

Lam: TypeAlias = Number | Literal["auto", "gcv", "risk"]
Method: TypeAlias = Literal["auto", "face", "likelihood"]

#: Curves are sparse if they are observed at less than this share of the grid, where EM crawls...
_SPARSE_SHARE = 1 / 3
#: ...or less than that share, if they have fewer than this many points or a derivative is wanted.
#: The likelihood's error is then the smaller.
_FEW_POINTS, _SPARSE_SHARE_IF_DELICATE = 8, 0.6


@dataclasses.dataclass(frozen=True)
class FPCAOptions:
    """The checked options of an FPCA. Two penalties are blended by each of `omegas`."""

    n_components: Any
    pve: float
    basis: Any
    penalties: tuple[Penalty, ...]
    choice: Choice
    debias: bool
    center: bool = True
    derivative: int = 0
    omegas: tuple[float, ...] = (1.0,)
    scores: str = "conditional"
    method: str = "auto"
    #: Whether a fit that is plainly wrong is done again with lam="auto", rather than warned of.
    falls_back: bool = False
    #: What to say of each option that only FACE can follow, if the likelihood runs.
    face_only: tuple[str, ...] = ()

    @property
    def adapts(self) -> bool:
        """Whether the bases and the domain of integration follow the data."""
        return self.choice.method == "auto"

    @property
    def refines(self) -> bool:
        return self.adapts and self.basis is None


def read_lam(
    lam: Any, lam_grid: Any, debias: Any, method: Any, omega: Any = None
) -> dict[str, Any]:
    """The options that say how to estimate. `lam=None` is "risk", with "auto" to fall back on."""
    choice = read_choice("risk" if lam is None else lam, ("auto", "gcv", "risk"), lam_grid)
    asked = {
        "debias=False has no effect on the likelihood": debias is not None and not debias,
        "the likelihood does not search a list of omega": np.size(omega) > 1,
    }
    return {
        "face_only": tuple(name for name, given in asked.items() if given),
        "choice": choice,
        "debias": choice.method == "auto" if debias is None else bool(debias),
        "method": checks.option(method, "method", get_args(Method)),
        "falls_back": lam is None,
    }


def read_pve(n_components: Any, pve: Any, default: float) -> Any:
    """`pve`, with a warning if it was given beside a count."""
    if n_components is not None and not (isinstance(pve, float) and pve == default):
        warn("pve has no effect, since n_components is given")
    return pve


def method_for(sample: Sample, options: FPCAOptions) -> str:
    """Whether FACE or the likelihood fits these curves."""
    own_times, coverage = sample.t.ndim == 2, sample.coverage
    if options.scores == "mme" and (
        sample.shared_columns() is None or options.method == "likelihood"
    ):
        raise ValueError(
            'scores="mme" needs complete curves on one grid, and FACE, but these have gaps or '
            'their own times, or go to the likelihood. Use scores="conditional"'
        )
    if own_times and options.method == "face":
        raise ValueError(
            'method="face" needs curves on one grid, but these have their own times. Round the '
            'times to a grid, or use method="auto"'
        )
    if options.method != "auto":
        return options.method
    if own_times or coverage is None:
        return "likelihood" if own_times else "face"
    points = coverage.counts.sum() / sample.count
    share = points / np.count_nonzero(coverage.counts)
    delicate = points < _FEW_POINTS or options.derivative > 0
    sparse = share < (_SPARSE_SHARE_IF_DELICATE if delicate else _SPARSE_SHARE)
    return "likelihood" if sparse else "face"
