"""Smoothing of streamed curves: one pass for lambda, one for the coefficients."""

from typing import Any

from jaxtyping import Array

from jfda._core import checks
from jfda._core.choice import read_choice
from jfda._core.precision import kernel, on_device, precise
from jfda._core.rows import Reducer
from jfda.basis import Curves
from jfda.basis._penalties import read_penalty
from jfda.smoothing import _complete, _smooth
from jfda.smoothing._errors import Smoother
from jfda.smoothing._fit import SmoothFit
from jfda.smoothing._grid import Grid, set_up
from jfda.smoothing._paths import Request, require_reachable
from jfda.smoothing._weights import read_shared_weights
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
    basis = _smooth.default_basis(options["basis"], head, penalty)
    weights = read_shared_weights(options["weights"], head, choice)
    grid, log_unit = set_up(head.t, basis, penalty, weights, head.dtype)
    require_reachable(choice, grid, discount)

    totals, _ = run.sums(data, Reducer(_complete.reduce, (grid,), (choice.method == "loo", False)))
    solution = _complete.solve(totals, None, grid, choice.scaled(log_unit, head.dtype), discount)
    smoother = Smoother(
        grid.spectrum, solution.lam, solution.residual_df, grid.columns, grid.weights
    )
    request = Request(basis, penalty, choice, False, discount)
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
