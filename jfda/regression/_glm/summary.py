"""The printed tables of a regression."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jfda._core.results.status import Status
from jfda._core.results.summary import figure, table
from jfda._core.results.tails import Significance
from jfda.regression._inference.wald import residual_df, wald
from jfda.regression._terms.predictors import spans

if TYPE_CHECKING:
    from jfda.regression._glm.result import GLMFit


class Summary(str):
    """Text that a prompt or a notebook shows without quotes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def summarise(fit: "GLMFit") -> Summary:
    """The fit's short form, then a table of coefficients and a table of curves."""
    gaussian = fit._family.gaussian
    figures = f"null deviance {figure(fit.null_deviance)}, {fit.r_squared:.1%} explained"
    if gaussian:
        figures += f", {figure(residual_df(fit._estimate))} residual df"
    if fit.classes:
        figures += f"\n  models the probability of {fit.classes[1]!r}"
    header = ["term", "estimate", "stderr", "F" if gaussian else "chi2", "df", "p"]
    parts = [f"{fit!r}\n  {figures}", "\n".join(table(header, _coefficient_rows(fit)))]
    if fit.lam:
        header = ["curve", "df", "lam", "test of zero", "test df", "p"]
        parts.append("\n".join(table(header, _curve_rows(fit))))
    if fit.status != Status.OK:
        parts.append("The status is not OK, so these errors and tests cannot be trusted.")
    return Summary("\n\n".join(parts))


def _coefficient_rows(fit: "GLMFit") -> list[list[Any]]:
    rows = []
    for name in ["intercept", *(term.name for term in fit._terms if term.name not in fit.lam)]:
        value, loadings = fit._loadings(name, None)
        error, joint = fit.stderr(name), _cells(fit.test(name))
        if value.ndim == 0:
            rows.append([name, value, error, *joint])
            continue
        baseline, *levels = fit.levels[name]
        rows.append([f"{name} (against {baseline})", "", "", *joint])
        for level, *one, spread in zip(levels, value, loadings, error, strict=True):
            alone = wald(fit._estimate, *one)
            rows.append([f"  {level}", one[0], spread, *_cells(alone)])
    return rows


def _curve_rows(fit: "GLMFit") -> list[list[Any]]:
    where, shares = spans(fit._terms), np.asarray(fit._estimate.solved.df)
    rows = []
    for name, lam in fit.lam.items():
        statistic, *rest = _cells(fit.test(name))
        kind = "F" if fit._tests_by_f(name) else "chi2"
        rows.append([name, shares[where[name]].sum(), lam, f"{kind} {statistic}", *rest])
    return rows


def _cells(test: Significance) -> list[str]:
    p_value = "<1e-16" if test.p_value < 1e-16 else f"{test.p_value:.3g}"
    return [figure(test.statistic), figure(test.df), p_value]
