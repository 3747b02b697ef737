"""What the results of regressions that were fitted at each time share."""

import itertools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jfda._core.inputs import checks
from jfda._core.inputs.choice import to_user_units
from jfda._core.results import bands
from jfda._core.results.fit import Fit
from jfda._core.results.status import warn
from jfda._core.results.summary import table
from jfda._core.results.tails import Significance
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere, take_rows
from jfda._core.runtime.precision import is_traced, namespace, on_host
from jfda._core.runtime.pytree import freeze, thaw
from jfda.basis import Curves
from jfda.basis._internal import TimePoints
from jfda.regression._pointwise import band
from jfda.regression._pointwise.setup import Smoothing
from jfda.regression._pointwise.smooth import Smoothed
from jfda.regression._terms.base import INTERCEPT, Categorical, Term, levels_by_name


class SmoothedEffects(Fit):
    """Coefficient curves with errors from the influence of each independent unit."""

    intercept: Curves
    coefficients: dict[str, Curves]
    lam: dict[str, Any]
    df: dict[str, Array]
    _terms: tuple[Term, ...]
    #: The times, frozen, and by name the fields of `Smoothed` from `centres` on, and of the test.
    _t: Any
    _errors: dict[str, tuple[Array, ...]]
    _tests: dict[str, tuple[Array, ...]]

    @property
    def levels(self) -> dict[str, tuple[Any, ...]]:
        """Each category's levels. The first is the baseline, and the rest have coefficients."""
        return levels_by_name(self._terms)

    def stderr(self, name: str, t: TimePoints) -> Float[Array, "..."]:
        """The standard error at `t` of a coefficient, or of the "intercept".

        It includes the bias of smoothing, by comparison with a fit that smooths less.
        """
        shape, parts = self._at(name, t)
        return band.root_mean_square(*parts[:-1]).reshape(shape)

    def band(
        self, name: str, t: TimePoints, level: float = 0.95, simultaneous: bool = False
    ) -> tuple[Array, Array]:
        """Lower and upper limits, for each time in `t` or for all of one curve's at once.

        They surround a fit that smooths less, and always hold the estimate. Where the data do not
        determine the effect, they are infinite.
        """
        shape, parts = self._at(name, t)
        lower, upper = band.limits(*parts, bands.read_level(level), bool(simultaneous))
        return lower.reshape(shape), upper.reshape(shape)

    def test(self, name: str) -> Significance:
        """Test that a predictor has no effect at any time, by F from sums of squares over time."""
        return Significance(*self._tests[checks.option(name, "name", self._tests)])

    def significant_intervals(self, name: str, level: float = 0.95) -> list[tuple[float, float]]:
        """The stretches of the fit's times in which the simultaneous band excludes zero.

        For a category, that is for any of its levels, which share the chance of a false alarm.
        """
        t, curves = np.unique(thaw(self._t)), len(self._errors_of(name)[0])
        lower, upper = jax.device_get(self.band(name, t, 1 - (1 - level) / curves, True))
        found = ((lower > 0) | (upper < 0)).reshape(-1, len(t)).any(axis=0)
        runs = np.flatnonzero(np.diff(found, prepend=False, append=False)).reshape(-1, 2)
        return [(float(t[first]), float(t[after - 1])) for first, after in runs]

    def _errors_of(self, name: str) -> tuple[Array, ...]:
        return self._errors[checks.option(name, "name", self._errors)]

    def _at(
        self, name: str, t: TimePoints
    ) -> tuple[tuple[int, ...], tuple[Any, Any, Any, Any, Any]]:
        centres, errors, df, undetermined = self._errors_of(name)
        curves, times = self.coefficients.get(name, self.intercept), checks.times(t)
        flat, basis = times.reshape(-1), curves.basis
        estimate = Curves(basis, curves.coefficients.reshape(-1, basis.n_basis))(flat)
        grid = basis._unit(thaw(self._t))
        df = _interpolated(df, undetermined, grid, basis._unit(flat))
        order = namespace(flat).argsort(flat)
        parts = estimate, Curves(basis, centres)(flat), Curves(basis, errors)(flat), df, order
        return (*curves.shape, *times.shape), parts

    def _table(self) -> list[str]:
        names = [term.name for term in self._terms]
        rows = [(name, self.df[name], self.lam[name], self.test(name).p_value) for name in names]
        first = INTERCEPT, self.df[INTERCEPT], self.lam[INTERCEPT], ""
        return table(("term", "df", "lambda", "p"), [first, *rows])


@anywhere
def _interpolated(df: Any, undetermined: Any, grid: Any, u: Any) -> Any:
    """The degrees of freedom between the times, and 0 beside one without an estimate."""
    xp = namespace(df, undetermined, grid, u)
    order = xp.argsort(grid)
    rows = [
        xp.interp(u, xp.asarray(grid)[order], row[order]) for row in xp.vstack([df, undetermined])
    ]
    values, lost = xp.split(xp.stack(rows).astype(df.dtype), 2)
    return xp.where(lost > 0, 0, values)


def effects(
    found: Smoothed,
    tests: list[Significance],
    terms: tuple[Term, ...],
    t: Any,
    smoothing: Smoothing,
) -> dict[str, Any]:
    """The fields of `SmoothedEffects`, for contrasts that are the intercept and then the terms'."""
    names, basis = [INTERCEPT, *(term.name for term in terms)], smoothing.basis
    ends = itertools.accumulate((0, 1, *(term.width for term in terms)))
    rows = (np.arange(*span) for span in itertools.pairwise(ends))
    parts = {name: on_device(take_rows(found, own)) for name, own in zip(names, rows, strict=True)}
    several = {term.name for term in terms if isinstance(term, Categorical)}
    own = {name: x if name in several else on_device(take_rows(x, 0)) for name, x in parts.items()}
    curves = {name: Curves(basis, x.curves) for name, x in own.items()}
    _warn_of_undetermined(parts, t)
    return {
        "intercept": curves.pop(INTERCEPT),
        "coefficients": curves,
        "lam": {name: to_user_units(x.lams, smoothing.log_unit) for name, x in own.items()},
        "df": {name: x.df for name, x in own.items()},
        "_terms": terms,
        "_t": freeze(t),
        "_errors": {name: tuple(x[3:]) for name, x in parts.items()},
        "_tests": dict(zip(names, map(tuple, tests), strict=True)),
    }


def _warn_of_undetermined(parts: dict[str, Smoothed], t: Any) -> None:
    """Name an effect that has no estimate at three times or more. Smoothing bridges fewer."""
    if is_traced(parts, t):
        return
    for name, part in reversed(parts.items()):
        undetermined, df = jax.device_get((part.undetermined, part.error_df))
        if len(times := on_host(t)[undetermined.any(axis=0)]) > 2:
            return warn(
                f"at {len(times)} times from t = {times.min():.6g} to {times.max():.6g}, the "
                f"observed curves do not determine {name!r}. It is extrapolated there, and its "
                "band is infinite"
            )
        if not df.all(where=~undetermined):
            return warn(
                f"{name!r} rests on a single subject or curve, so its error cannot be estimated, "
                "and its band is infinite. Merge levels, or drop it"
            )
