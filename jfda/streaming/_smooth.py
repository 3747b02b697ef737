"""Smoothing of streamed curves: one pass for lambda, one for the coefficients."""

from typing import Any

from jaxtyping import Array

from jfda._core.inputs import checks
from jfda._core.inputs.choice import read_choice
from jfda._core.runtime.compile import kernel, on_device
from jfda._core.runtime.precision import precise
from jfda._core.runtime.rows import Reducer
from jfda.basis import Curves
from jfda.basis._internal import read_penalty
from jfda.smoothing._linear.defaults import default_basis
from jfda.smoothing._linear.grid import Grid, set_up
from jfda.smoothing._spline import api as _smooth
from jfda.smoothing._spline import solve as _complete
from jfda.smoothing._spline.result import SmoothFit
from jfda.smoothing._spline.setup import Request, require_reachable
from jfda.smoothing._spline.stderr import Smoother
from jfda.smoothing._spline.weights import read_shared_weights
from jfda.streaming._options import options_of
from jfda.streaming._run import Run


@precise
def smooth(
    source: Any,
    t: Any = None,
    *,
    batch_size: int | None = None,
    out: Any = None,
    checkpoint: Any = None,
    checkpoint_every: float = 60.0,
    **options: Any,
) -> SmoothFit:
    """`jfda.smooth` with one lambda, for complete curves that do not fit in memory.

    `out` takes the (n, K) coefficients. Curves on a file are read when they are indexed. The other
    arguments are as in `jfda.streaming.fpca`, and `options` are those of `jfda.smooth`.
    """
    options = options_of(_smooth.smooth, options, "per_curve")
    choice = read_choice(options["lam"], _smooth.CRITERIA, options["lam_grid"], options["df"])
    penalty = read_penalty(options["penalty"])
    run = Run(("smooth", t, options), checkpoint, checkpoint_every)
    data, head = run.open(source, t, batch_size)
    discount = checks.positive(options["df_discount"], "df_discount").astype(head.dtype)
    basis = default_basis(options["basis"], head, penalty)
    weights = read_shared_weights(options["weights"], head, choice)
    grid, log_unit = set_up(head.t, basis, penalty, weights, head.dtype)
    require_reachable(choice, grid, discount)

    totals, _ = run.sums(
        data,
        Reducer(function=_complete.reduce, arrays=(grid,), options=(choice.method == "loo", False)),
    )
    solution = _complete.solve(totals, None, grid, choice.scaled(log_unit, head.dtype), discount)
    smoother = Smoother(
        spectrum=grid.spectrum,
        lam=solution.lam,
        residual_df=solution.residual_df,
        columns=grid.columns,
        weights=grid.weights,
    )
    request = Request(
        basis=basis, penalty=penalty, choice=choice, per_curve=False, discount=discount
    )
    fit = request.result(head.t, grid.one, solution, log_unit, smoother)
    _smooth.report(fit)
    reducer = Reducer(_coefficients, (grid, solution.lam))
    coefficients = run.rows("coefficients", data, reducer, basis.n_basis, out)
    run.close()
    kept = on_device(coefficients) if out is None else coefficients
    return fit._replace(curves=Curves._build(basis=basis, coefficients=kept))


@kernel()
def _coefficients(y: Array, valid: Array, grid: Grid, lam: Array) -> tuple[Array, None]:
    return _complete.coefficients(_complete.reduce(y, valid, grid)[0].z, grid, lam), None
