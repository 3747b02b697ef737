"""What an FPCA was asked for."""

import dataclasses
from typing import Any, Literal, TypeAlias

from jfda._core.inputs.choice import Choice
from jfda._types import Number
from jfda.basis import Penalty

Lam: TypeAlias = Number | Literal["gcv", "risk"]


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
