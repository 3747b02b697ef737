"""Smoothing of streamed curves: one pass for lambda, one for the coefficients."""

from typing import Any

from jaxtyping import Array

from jfda._core.results.entry import entry
from jfda._core.runtime.compile import kernel, on_device
from jfda._core.runtime.rows import Reducer
from jfda._types import FilePath
from jfda.basis import Curves
from jfda.basis._internal import TimePoints
from jfda.smoothing._linear.grid import Grid
from jfda.smoothing._linear.ties import warn_of_copies
from jfda.smoothing._spline import api, solve
from jfda.smoothing._spline.options import read_options
from jfda.smoothing._spline.result import SmoothFit
from jfda.smoothing._spline.setup import SmoothSetup
from jfda.smoothing._spline.weights import read_shared_weights
from jfda.streaming._options import options_of
from jfda.streaming._run import Run
from jfda.streaming._sinks import OutLike
from jfda.streaming._source import SourceLike


@entry
def smooth(
    source: SourceLike,
    t: TimePoints | None = None,
    *,
    batch_size: int | None = None,
    out: OutLike = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: float = 60.0,
    **options: Any,
) -> SmoothFit:
    """`jfda.smooth` with one lambda, for complete curves that do not fit in memory.

    `out` takes the (n, K) coefficients. Curves on a file are read when they are indexed. The other
    arguments are as in `jfda.streaming.fpca`, and `options` are those of `jfda.smooth`.
    """
    options = options_of(api.smooth, options, "per_curve", "noise")
    shared = "basis", "penalty", "lam", "lam_grid", "df", "df_discount"
    options_for = read_options(**{name: options[name] for name in shared})
    run = Run(("smooth", t, options), checkpoint, checkpoint_every)
    data, head = run.open(source, t, batch_size)
    checked = options_for(head)
    weights = read_shared_weights(options["weights"], head, checked.choice)
    setup = SmoothSetup(head, weights, checked)

    totals, _ = run.sums(data, setup.reducer)
    solution = setup.solve(totals)
    # Any failure is reported before the second pass, with a constant in place of the curves.
    fit = setup.result(solution, setup.grid.one)
    api.report(fit)
    warn_of_copies(head)
    reducer = Reducer(_coefficients, (setup.grid, solution.lam))
    coefficients = run.rows("coefficients", data, reducer, checked.basis.n_basis, out)
    run.close()
    kept = on_device(coefficients) if out is None else coefficients
    return fit._replace(curves=Curves._build(basis=checked.basis, coefficients=kept))


@kernel()
def _coefficients(y: Array, valid: Array, grid: Grid, lam: Array) -> tuple[Array, None]:
    return solve.coefficients(solve.reduce(y, valid, grid)[0].z, grid, lam), None
