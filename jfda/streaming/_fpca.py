"""Principal components of streamed curves: one pass for the components, one for the scores."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jfda._core.inputs.sample import Sample
from jfda._core.results.entry import entry
from jfda._core.results.status import announce
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.pytree import thaw
from jfda._core.runtime.rows import Reducer
from jfda._types import FilePath, Times
from jfda.decomposition._face.api import observed_means, reducer, settled
from jfda.decomposition._face.plan import FacePlan, on_all_times
from jfda.decomposition._fpca import api, derivative
from jfda.decomposition._shared.model import centred_map
from jfda.decomposition._shared.options import FPCAOptions
from jfda.decomposition._shared.resolution import pilot_size
from jfda.decomposition._shared.result import FPCAFit
from jfda.decomposition._shared.vetting import vetted
from jfda.smoothing._linear.defaults import UNPENALISED
from jfda.streaming import _gaps
from jfda.streaming._options import options_of
from jfda.streaming._run import Run
from jfda.streaming._sinks import OutLike
from jfda.streaming._source import Source, SourceLike


@entry
def fpca(
    source: SourceLike,
    t: Times | None = None,
    n_components: int | None = None,
    *,
    batch_size: int | None = None,
    out: OutLike = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: float = 60.0,
    **options: Any,
) -> FPCAFit:
    """`jfda.fpca` for curves that do not fit in memory, by FACE.

    Curves with gaps are read again for each step of EM, unless they are few enough to hold.

    Args:
        source: The curves: sliceable, the path of a .npy file, or a function that yields batches.
        t: Their shared times.
        n_components: How many to keep.
        batch_size: Curves in a batch. The default is 8 MB of them, or 256 MB on an accelerator.
        out: Where the scores go: the path of a .npy file, or an (n, k) array. None keeps them in
            memory, and False skips them and the pass that they cost.
        checkpoint: A file from which an interrupted run resumes. A finished run removes it.
        checkpoint_every: Seconds between checkpoints.
        **options: The other arguments of `jfda.fpca`, but for `mask`.

    >>> import jfda
    >>> hip = jfda.datasets.gait("hip")
    >>> jfda.streaming.fpca(lambda: (hip.y[:20], hip.y[20:]), hip.t, 3, batch_size=16).scores.shape
    (39, 3)
    """
    options = options_of(api.fpca, options)
    checked = api.read_options(n_components, **options)
    run = Run(
        ("fpca", t, n_components, _spelled_out(options, checked)), checkpoint, checkpoint_every
    )
    return _stream(run, source, t, batch_size, checked, out)


@entry
def derivative_fpca(
    source: SourceLike,
    t: Times | None = None,
    n_components: int | None = None,
    *,
    batch_size: int | None = None,
    out: OutLike = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: float = 60.0,
    **options: Any,
) -> FPCAFit:
    """`jfda.derivative_fpca`, streamed. The arguments are as in `jfda.streaming.fpca`."""
    options = options_of(derivative.derivative_fpca, options)
    checked = derivative.read_options(n_components, **options)
    run = Run(
        ("derivative_fpca", t, n_components, _spelled_out(options, checked)),
        checkpoint,
        checkpoint_every,
    )
    return _stream(run, source, t, batch_size, checked, out)


def _spelled_out(options: dict[str, Any], checked: FPCAOptions) -> dict[str, Any]:
    """The options in one spelling, by which a checkpoint knows its run."""
    if checked.method == "likelihood":
        raise ValueError('a streamed fit is by FACE. For method="likelihood", use jfda.fpca')
    lam = "risk" if options["lam"] is None else options["lam"]
    spelled = options | {"lam": lam, "debias": checked.debias}
    return {name: value for name, value in spelled.items() if name != "method"}


def _stream(
    run: Run, given: Any, t: Any, batch_size: Any, checked: FPCAOptions, out: Any
) -> FPCAFit:
    source, head = run.open(given, t, batch_size, gaps=True)
    with run.agreeing():
        pilot = source.pilot(pilot_size(source.p)) if checked.basis is None else head.y
    # An infinity is reported with its row, when a pass reaches it.
    pilot = np.where(np.isinf(pilot := run.gather(pilot)[0][0]), np.nan, pilot)
    whole = dataclasses.replace(head, y=pilot).with_gaps()
    reduced = [_reduce(run, source, whole, head.y, checked)]

    def solved(options: FPCAOptions) -> tuple[FPCAFit, Any]:
        if options is not checked:
            reduced.append(_reduce(run, source, whole, head.y, options))
        return reduced[-1].fit, reduced[-1].missed

    fit = vetted(solved, dataclasses.replace(whole.columns(reduced[0].keep), mask=None), checked)
    announce(fit.status, UNIDENTIFIED=UNPENALISED)
    fit = _scored(run, reduced[-1].source, fit, out)
    run.close()
    return on_all_times(fit, head.t, reduced[-1].keep)


class _Reduced(NamedTuple):
    """A fit without scores, the variance that it misses, and its curves at the times in `keep`."""

    fit: FPCAFit
    missed: Any
    source: Source
    keep: np.ndarray


def _reduce(
    run: Run,
    source: Source,
    whole: Sample,
    head: np.ndarray,
    options: FPCAOptions,
    keep: Any = None,
) -> _Reduced:
    """From a pilot sample and the first curves, on all the times or on those in `keep`."""
    label = "" if keep is None else " where observed"
    keep = np.ones(len(whole.t), bool) if keep is None else keep
    pilot, head = whole.columns(keep), head[:, keep]
    plan = FacePlan.of(pilot, options, whole)
    plan.count(np.iinfo(int).max)
    label += f" in {plan.basis.n_basis} functions" * options.refines
    shift = plan.shift(head)
    if np.isnan(shift).any():
        shift = observed_means(plan, pilot.y, ~np.isnan(pilot.y))
    moments, n = run.sums(source, reducer(plan, shift), f"sums{label}", complete_only=True)
    counts, rank, error = np.full(source.p, run.merged(f"sums{label}")[0]), None, np.zeros(())
    if counts[0] < n:
        with run.agreeing():
            incomplete = source.incomplete()
        (seen, squares), _ = run.sums(incomplete, Reducer(_gaps.coverage, (shift,)), f"gaps{label}")
        if not (counts := counts + seen).all():
            return _reduce(run, source.columns(counts > 0), whole, head, options, counts > 0)
        moments, error, rank = _gaps.completed(
            run, incomplete, plan, moments, shift, counts, squares, n, label
        )
    solved = plan.solve(moments, shift, n, counts, rank)
    fit = solved.fit._replace(status=settled(solved.fit.status, error))
    return _Reduced(fit=fit, missed=solved.missed, source=source, keep=keep)


def _scored(run: Run, source: Source, fit: FPCAFit, out: Any) -> FPCAFit:
    (model,), k = fit._models, fit.n_components
    if model.rank is None:
        mean = model.mean(thaw(model.t)).astype(source.dtype)
        scores = run.rows("scores", source, Reducer(centred_map, (mean, model.from_values)), k, out)
        return fit._replace(scores=on_device(scores) if out is None else scores)
    # Each curve with gaps has its own errors, which are kept only beside scores in memory.
    width = k + k * k * (out is None)
    scorer = Reducer(function=_gaps.scored, arrays=(model,), options=(width,))
    found = run.rows("scores", source, scorer, width, out)
    if out is not None:
        return fit._replace(scores=found, _score_covariance=fit._score_covariance * np.nan)
    scores, covariance = on_device((found[:, :k], found[:, k:].reshape(-1, k, k)))
    return fit._replace(scores=scores, _score_covariance=covariance)
