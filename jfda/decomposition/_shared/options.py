"""What an FPCA was asked for."""

import dataclasses
from typing import Any, Literal, TypeAlias, get_args

from jfda._core.inputs import checks
from jfda._core.inputs.choice import Choice, read_choice
from jfda._types import Number
from jfda.basis import Penalty

Lam: TypeAlias = Number | Literal["auto", "gcv", "risk"]
Method: TypeAlias = Literal["auto", "face", "likelihood"]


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

    @property
    def adapts(self) -> bool:
        """Whether the bases and the domain of integration follow the data."""
        return self.choice.method == "auto"

    @property
    def refines(self) -> bool:
        return self.adapts and self.basis is None


def read_lam(lam: Any, lam_grid: Any, debias: Any, method: Any) -> dict[str, Any]:
    """The options that say how to estimate. `lam=None` is "risk", with "auto" to fall back on."""
    choice = read_choice("risk" if lam is None else lam, ("auto", "gcv", "risk"), lam_grid)
    return {
        "choice": choice,
        "debias": choice.method == "auto" if debias is None else bool(debias),
        "method": checks.option(method, "method", get_args(Method)),
        "falls_back": lam is None,
    }
