"""The printed tables of a regression."""

from typing import Any

from jaxtyping import Array

from jfda._core.results.bands import stderr
from jfda._core.results.status import Status
from jfda._core.results.summary import figure, table
from jfda._core.results.tails import Significance
from jfda.regression._engine.estimate import Estimate
from jfda.regression._inference.wald import explained_share, residual_df

Cells = list[Any]


class Summary(str):
    """Text that a prompt or a notebook shows without quotes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def summarise(
    head: str,
    found: Estimate,
    classes: tuple[Any, ...] | None,
    coefficients: list[Cells],
    curves: list[Cells],
) -> Summary:
    """The fit's short form, then a table of coefficients and a table of curves."""
    dispersed = found.problem.family.dispersed
    share = explained_share(found.deviance, found.null_deviance)
    figures = f"null deviance {figure(found.null_deviance)}, {share:.1%} explained"
    if dispersed:
        figures += f", {figure(residual_df(found))} residual df"
    if classes:
        figures += f"\n  models the probability of {classes[1]!r}"
    header = ["term", "estimate", "stderr", "F" if dispersed else "chi2", "df", "p"]
    parts = [f"{head}\n  {figures}", "\n".join(table(header, coefficients))]
    if curves:
        header = ["curve", "df", "lam", "test of zero", "test df", "p"]
        parts.append("\n".join(table(header, curves)))
    if found.status != Status.OK:
        parts.append("The status is not OK, so these errors and tests cannot be trusted.")
    return Summary("\n\n".join(parts))


def coefficient_rows(
    name: str,
    value: Array,
    loadings: Array,
    tests: list[Significance],
    levels: tuple[Any, ...] | None,
) -> list[Cells]:
    """A scalar's row; or a category's, and one for each of its `levels` after the first."""
    error, (test, *of_levels) = stderr(loadings), tests
    if levels is None:
        return [[name, value, error, *_cells(test)]]
    rows: list[Cells] = [[f"{name} (against {levels[0]})", "", "", *_cells(test)]]
    for level, effect, spread, own in zip(levels[1:], value, error, of_levels, strict=True):
        rows.append([f"  {level}", effect, spread, *_cells(own)])
    return rows


def curve_row(name: str, df: Any, lam: Array, test: Significance, by_f: bool) -> Cells:
    statistic, *rest = _cells(test)
    return [name, df, lam, f"{'F' if by_f else 'chi2'} {statistic}", *rest]


def _cells(test: Significance) -> list[str]:
    p_value = "<1e-16" if test.p_value < 1e-16 else f"{test.p_value:.3g}"
    return [figure(test.statistic), figure(test.df), p_value]
