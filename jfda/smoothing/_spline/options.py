"""The arguments that `smooth` shares with the smoothers that build on it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias, get_args

from jfda._core.inputs import checks
from jfda._core.inputs.choice import Choice, read_choice
from jfda._core.inputs.sample import Sample
from jfda._core.results.status import warn
from jfda._core.runtime.precision import is_traced
from jfda._types import Number
from jfda.basis import Basis, Penalty
from jfda.basis._internal import read_penalty
from jfda.smoothing._linear.defaults import default_basis

Criterion: TypeAlias = Literal["gcv", "loo", "reml"]
Lam: TypeAlias = Number | Sequence[float] | Criterion | Literal["auto"]
Noise: TypeAlias = Literal["white", "ar1", "varying"]


@dataclasses.dataclass(frozen=True)
class SmoothOptions:
    """The checked options of a smoothing."""

    basis: Basis
    penalty: Penalty
    choice: Choice
    per_curve: bool
    discount: Any

    @property
    def minds_ties(self) -> bool:
        return self.choice.method in ("gcv", "reml")


def lam_shape(sample: Sample, per_curve: bool) -> tuple[int, ...]:
    """(n,) for a lambda for each curve, and () for one that they share."""
    return sample.y.shape[:1] if per_curve and not sample.single else ()


def read_options(
    basis: Any,
    penalty: Any,
    lam: Any,
    lam_grid: Any = None,
    df: Any = None,
    df_discount: Any = 1.0,
    *,
    noise: str = "white",
    shape: tuple[int, ...] = (),
) -> Callable[[Sample], SmoothOptions]:
    """Check the arguments, and warn of those without effect. The basis waits for the sample."""
    automatic = isinstance(lam, str) and lam == "auto"
    criterion = ("gcv" if noise == "white" else "reml") if automatic else lam
    choice = read_choice(criterion, get_args(Criterion), lam_grid, df, shape)
    discount, penalty = checks.positive(df_discount, "df_discount"), read_penalty(penalty)
    if df is not None and not automatic and lam != "gcv":
        warn(f"df sets lambda, so lam={lam!r} has no effect")
    if choice.method in ("loo", "reml") and not is_traced(df_discount) and df_discount != 1:
        warn(f"df_discount has no effect on a lambda that {choice.method!r} chooses. Use lam='gcv'")

    def options_for(sample: Sample) -> SmoothOptions:
        return SmoothOptions(
            basis=default_basis(basis, sample, penalty),
            penalty=penalty,
            choice=choice,
            per_curve=bool(shape),
            discount=discount.astype(sample.dtype),
        )

    return options_for
