"""Principal components of several variables together: the public function."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.sample import Sample
from jfda._core.inputs.variables import each, read_variables
from jfda._core.results.entry import estimator
from jfda._core.results.status import warn
from jfda._core.runtime.precision import (
    is_traced,
    on_host,
)
from jfda._types import BasisLike, CurvesLike, PenaltyLike, PerVariable, Times
from jfda.decomposition._fpca.api import SECOND_DIFFERENCES, decompose
from jfda.decomposition._fpca.derivative import ADDITIVE, read_options
from jfda.decomposition._fpca.joining import Alone, joined, truncated, whole
from jfda.decomposition._shared.options import Lam, Method, read_pve
from jfda.decomposition._shared.result import FPCAFit

#: Chance gives the smoothed covariance of pure noise nearly this share of the noise's variance.
_LEAST_SIGNAL = 0.03


@estimator
def multivariate_fpca(
    ys: Sequence[CurvesLike],
    ts: PerVariable[Times] | None = None,
    n_components: int | None = None,
    *,
    derivative: int = 0,
    method: PerVariable[Method] = "auto",
    pve: float = 0.95,
    weights: ArrayLike | Literal["variance"] | None = None,
    basis: PerVariable[BasisLike | None] = None,
    penalty: PenaltyLike | None = None,
    lam: PerVariable[Lam | None] = None,
    lam_grid: ArrayLike | None = None,
    omega: ArrayLike | None = None,
    debias: bool = True,
    scores: Literal["conditional", "mme"] = "conditional",
    truncate: PerVariable[int | float | None] = None,
    mask: Sequence[ArrayLike | None] | None = None,
) -> FPCAFit:
    """Principal components of subjects who each have several curves.

    Eigenfunctions are orthonormal under the sum over variables of weight times L2 product.

    Args:
        ys: A list with each variable's curves, in any form that `fpca` takes. An array of
            (curves, times, channels) needs `ts`.
        ts: A list of their times, or the times that they share. Domains may differ.
        n_components: How many to keep. Required under a JAX transform.
        derivative: Analyse this derivative of every variable.
        method: As in `fpca`, or a list with one for each variable.
        pve: Without a count, keep the fewest that explain this share of the variance.
        weights: One for each variable, or "variance", which gives each a total variance of 1.
        basis: As in `fpca`, or a list with one for each variable.
        penalty: The default is that of `fpca`, or for a derivative that of `derivative_fpca`.
        lam: As in `derivative_fpca`, or a list with one for each variable.
        lam_grid, omega, debias, scores: As in `derivative_fpca`, for every variable.
        truncate: Join only each variable's leading components: a count, or a share of its
            variance such as 0.95, or a list of either. With "mme" scores the default is `pve`.
        mask: A list of masks, True where observed.

    `lam="gcv", scores="mme"` is Algorithm 3 of the paper that `derivative_fpca` cites.

    >>> import jfda
    >>> hip, knee = jfda.datasets.gait("hip"), jfda.datasets.gait("knee")
    >>> fit = jfda.multivariate_fpca([hip.y, knee.y], hip.t, 3)
    >>> [part.shape for part in fit.eigenfunctions]
    [(3,), (3,)]
    """
    samples, derivative = read_variables(ys, ts, mask), checks.integer(derivative, "derivative")
    samples = [sample.with_gaps() for sample in samples]
    given = _read_weights(weights, len(samples))
    pve = read_pve(n_components if scores != "mme" else None, pve, 0.95)
    penalty = (ADDITIVE if derivative else SECOND_DIFFERENCES) if penalty is None else penalty

    def alone(sample: Sample, size: Any, amount: Any, how: str, cut: Any) -> Alone:
        cut = float(pve) if cut is None and scores == "mme" else cut
        k, share = (None, cut) if isinstance(cut, float) else (1 if cut is None else cut, 1.0)
        options = derivative, share, size, penalty, amount, lam_grid, omega, debias, scores, how
        fit = decompose(sample, read_options(k, *options))
        return whole(fit, sample, derivative) if cut is None else truncated(fit, derivative)

    own = {"basis": basis, "lam": lam, "method": method, "truncate": truncate}
    lists = [each(value, name, len(samples)) for name, value in own.items()]
    parts = list(map(alone, samples, *lists))
    for sample, part in zip(samples, parts, strict=True):
        if given is None and _is_noise(part):
            warn(
                f'{sample.name} is all but pure noise, and weights="variance" gives that as much '
                "weight as the other variables have. Leave it out, or pass weights"
            )
    return joined(parts, given, n_components, pve)


def _is_noise(part: Alone) -> bool:
    model = part.model
    if is_traced(model):
        return False
    factor, noise = jax.device_get((model.factor, model.noise_variance))
    values = model.mean.basis._values(np.linspace(0, 1, 101)) @ factor
    return bool(np.sum(values**2) / len(values) < _LEAST_SIGNAL * noise)


def _read_weights(weights: Any, number: int) -> Any:
    """A positive weight for each variable, or None to weight by variance."""
    if isinstance(weights, str):
        checks.option(weights, "weights", ("variance",))
        return None
    values = np.ones(number) if weights is None else on_host(checks.numeric(weights, "weights"))
    if values.shape != (number,) or not (
        is_traced(values) or np.all((values > 0) & (values < np.inf))
    ):
        raise ValueError(
            f"weights must be {number} positive numbers or 'variance', got {weights!r}"
        )
    return values
