"""Tell when an FPCA is plainly wrong for its data, and say what would mend it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jfda._core.inputs.sample import Sample
from jfda._core.results.status import Status, known, warn
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.precision import is_traced, unit
from jfda.basis._internal import observed_products, unobserved
from jfda.decomposition._shared.options import FPCAOptions
from jfda.decomposition._shared.result import FPCAFit, describe
from jfda.smoothing._linear.wild import warn_of_wild_cells

#: A default basis may miss this share of the variance. One that the user chose may be meant to
#: smooth, so it may miss that share.
_MOST_MISSED, _MOST_MISSED_IF_CHOSEN = 0.1, 0.25
#: This share of the components' variance may lie where there are no data.
_MOST_UNOBSERVED = 0.1
#: Among this many curves or more, one may hold that share of the variance.
_ENOUGH_CURVES, _MOST_OF_ONE_CURVE = 15, 0.8


def vetted(
    fit: Callable[[FPCAOptions], tuple[FPCAFit, Any]], sample: Sample, options: FPCAOptions
) -> FPCAFit:
    """The fit with these options, or with lam="auto" if they allow that to mend a fault."""
    result, missed = fit(options)
    if options.falls_back and _faults(result, missed, sample, options):
        choice = options.choice._replace(method="auto")
        return vetted(fit, sample, dataclasses.replace(options, choice=choice, falls_back=False))
    vet(result, missed, sample, options)
    return result


def vet(fit: FPCAFit, missed: Any, sample: Sample, options: FPCAOptions) -> None:
    """Warn of each fault."""
    for fault in _faults(fit, missed, sample, options):
        warn(fault)
    curves = 0 if fit.scores is None else len(fit.scores)  # a streamed fit has none yet
    if not is_traced(fit) and not known(fit.status) and curves >= _ENOUGH_CURVES:
        curve, share = jax.device_get(_largest_share(fit.scores, fit.explained_variance_ratio))
        if share > _MOST_OF_ONE_CURVE:
            warn(
                f"curve {curve} of {sample.name} holds {share:.0%} of all the variance, and so "
                "decides the components. Check its units, or leave it out"
            )


def check_cells(sample: Sample, status: Any, coordinates: Any) -> None:
    """Warn of a wild cell. In large data, the later coordinates show which curves to read."""
    if known(status) is Status.OK:
        remedy = "pass the curves of jfda.robust_smooth"
        warn_of_wild_cells(sample, _in_the_last(coordinates), remedy=remedy)


@anywhere
def _in_the_last(coordinates: Any) -> Any:
    return (coordinates[:, coordinates.shape[1] // 2 :] ** 2).sum(axis=1)


@anywhere
def _largest_share(scores: Any, shares: Any) -> tuple[Any, Any]:
    squares = (scores[:, 0] / unit(abs(scores[:, 0]).max())) ** 2
    return squares.argmax(), shares[0] * squares.max() / unit(squares.sum())


def _faults(fit: FPCAFit, missed: Any, sample: Sample, options: FPCAOptions) -> list[str]:
    if is_traced(fit, missed) or known(fit.status):
        return []
    faults = _too_coarse(jax.device_get(missed), options), _extrapolated(fit, sample, options)
    return [fault for fault in faults if fault]


def _too_coarse(missed: float, options: FPCAOptions) -> str | None:
    if not missed > (_MOST_MISSED if options.basis is None else _MOST_MISSED_IF_CHOSEN):
        return None
    remedy = "Pass a larger basis"
    if not options.refines:
        remedy += ', or leave out basis and use lam="auto", which adds the knots that are needed'
    return (
        f"the basis is too coarse: it flattens detail in the curves that amounts to "
        f"{min(missed, 1):.0%} of their variance. {remedy}"
    )


def _extrapolated(fit: FPCAFit, sample: Sample, options: FPCAOptions) -> str | None:
    if options.adapts or sample.coverage is None:
        return None
    basis, points = fit.eigenfunctions.basis, sample.coverage.counts.sum() / sample.count
    if not (stretches := unobserved(basis, sample.observed_times, points)):
        return None
    values, functions = jax.device_get((fit.eigenvalues, fit.eigenfunctions.coefficients))
    outside = 1 - np.sum(functions @ observed_products(basis, stretches) * functions, axis=1)
    if not values @ outside > _MOST_UNOBSERVED * values.sum():
        return None
    share = values @ outside / values.sum()
    return (
        f"no curve is observed {describe(basis, stretches)}, yet {share:.0%} of the variance of "
        'the components is extrapolated there. Use lam="auto", which leaves it out'
    )
