"""Principal components of streamed curves: one pass for the components, one for the scores."""

from typing import Any

import numpy as np

from jfda._core.results.status import announce
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import product
from jfda._core.runtime.precision import precise
from jfda._core.runtime.rows import Reducer
from jfda._types import FilePath, Times
from jfda.decomposition._face.api import FaceSetup
from jfda.decomposition._face.moments import reduce
from jfda.decomposition._fpca import api, derivative
from jfda.decomposition._shared.components import read_count
from jfda.decomposition._shared.model import centred_map
from jfda.decomposition._shared.options import FPCAOptions
from jfda.decomposition._shared.result import FPCAFit
from jfda.smoothing._linear.defaults import UNPENALISED
from jfda.streaming._options import options_of
from jfda.streaming._run import Run
from jfda.streaming._sinks import OutLike
from jfda.streaming._source import SourceLike


@precise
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
    """`jfda.fpca` for complete curves that do not fit in memory.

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
    run = Run(("fpca", t, n_components, options), checkpoint, checkpoint_every)
    return _stream(run, source, t, batch_size, checked, out)


@precise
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
    run = Run(("derivative_fpca", t, n_components, options), checkpoint, checkpoint_every)
    return _stream(run, source, t, batch_size, checked, out)


def _stream(
    run: Run, given: Any, t: Any, batch_size: Any, checked: FPCAOptions, out: Any
) -> FPCAFit:
    source, head = run.open(given, t, batch_size)
    setup = FaceSetup.of(head, checked)
    read_count(checked.n_components, checked.pve, setup.limits(np.iinfo(int).max))
    shift = setup.shift(head.y)
    moments, n = run.sums(source, Reducer(reduce, (shift, setup.face_grid.grid.columns)))
    face, scoring = setup.solve(moments, shift, n)
    announce(face.status, UNIDENTIFIED=UNPENALISED)
    mean = product(face.mean, setup.basis(head.t).astype(source.dtype))
    reducer = Reducer(centred_map, (mean, scoring.from_values))
    scores = run.rows("scores", source, reducer, len(scoring.eigenvalues), out)
    run.close()
    return setup.result(face, scoring, on_device(scores) if out is None else scores)
