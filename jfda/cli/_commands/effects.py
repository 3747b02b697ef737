"""A regression's coefficients with their bands: as tables, as a summary and as a figure."""

import argparse
from typing import Any, NamedTuple

import numpy as np

import jfda
from jfda._core.results.summary import table
from jfda.cli import _figure, _input
from jfda.cli._wording import printable
from jfda.cli._write import OutputTable, as_text, numbers_table
from jfda.plot import _canvas

_BANDS = "lower", "upper", "simultaneous_lower", "simultaneous_upper"
_SHOWN_STRETCHES, _MOST_PANELS = 6, 24


class Effect(NamedTuple):
    """One coefficient: a curve at the times `t`, or a number, whose one time is NaN."""

    term: str
    level: str
    baseline: str
    t: np.ndarray
    #: The estimate, its standard error, and the limits of `_BANDS`, each in a row.
    values: np.ndarray

    @property
    def is_curve(self) -> bool:
        return len(self.t) > 1

    @property
    def name(self) -> str:
        return self.term + f" ({self.level} against {self.baseline})" * bool(self.level)

    def stretches(self) -> list[tuple[float, float, str]]:
        """Where the simultaneous band excludes zero, and on which side."""
        found = []
        for sign, clear in ("positive", self.values[4] > 0), ("negative", self.values[5] < 0):
            runs = np.flatnonzero(np.diff(clear, prepend=False, append=False)).reshape(-1, 2)
            found += [(self.t[first], self.t[after - 1], sign) for first, after in runs]
        return sorted(found)


def levels(fit: Any, name: str) -> list[str]:
    """The baseline, and a level for each coefficient. They are empty for a number."""
    return list(map(as_text, fit.levels.get(name, ("", ""))))


def of(fit: Any, t: np.ndarray, level: float) -> list[Effect]:
    found = []
    for name, value in {"intercept": fit.intercept, **fit.coefficients}.items():
        baseline, *others = levels(fit, name)
        at = t if isinstance(value, jfda.Curves) else None
        parts = [value if at is None else value(at), fit.stderr(name, at)]
        parts += fit.band(name, at, level)
        # A category's levels share the chance of a false alarm.
        shared = 1 - (1 - level) / len(others)
        parts += (
            [np.nan * np.asarray(value)] * 2 if at is None else fit.band(name, at, shared, True)
        )
        rows = np.stack([np.asarray(part).reshape(len(others), -1) for part in parts], axis=1)
        times = np.array([np.nan]) if at is None else at
        found += [
            Effect(term=name, level=other, baseline=baseline, t=times, values=values)
            for other, values in zip(others, rows, strict=True)
        ]
    return found


def tables(effects: list[Effect], tests: dict[str, Any]) -> dict[str, OutputTable]:
    def labelled(sizes: list[int]) -> list[tuple[str, Any]]:
        return [(x, np.repeat([getattr(e, x) for e in effects], sizes)) for x in ("term", "level")]

    runs = [[] if e.term == "intercept" else e.stretches() for e in effects]
    flat, times = [run for own in runs for run in own], np.concatenate([e.t for e in effects])
    return {
        "coefficients.csv": OutputTable(
            labels=[*labelled([len(e.t) for e in effects]), ("time", times)],
            header=["estimate", "stderr", *_BANDS],
            values=np.hstack([e.values for e in effects]).T,
        ),
        "tests.csv": numbers_table(
            [("term", tests)],
            statistic=[float(test.statistic) for test in tests.values()],
            df=[float(getattr(test, "df", np.nan)) for test in tests.values()],
            p_value=[float(test.p_value) for test in tests.values()],
        ),
        "intervals.csv": OutputTable(
            labels=[*labelled(list(map(len, runs))), ("sign", [run[2] for run in flat])],
            header=["start", "end"],
            values=[run[:2] for run in flat],
        ),
    }


def summary(effects: list[Effect], tests: dict[str, Any], options: argparse.Namespace) -> list[str]:
    level, times = options.level, next(effect.t for effect in effects if effect.is_curve)
    when = _input.as_date if _input.are_dates(times, options) else "{:.6g}".format
    percent, rows = f"{100 * level:g}%", []
    for name, test in tests.items():
        rows.append([printable(name), "<1e-16" if test.p_value < 1e-16 else f"{test.p_value:.3g}"])
    lines = ["", *table(["test of no effect", "p"], rows)]
    if scalars := [[printable(e.name), *e.values[:4, 0]] for e in effects if not e.is_curve]:
        header = ["term", "estimate", "stderr", f"{percent} from", "to"]
        lines += ["", *table(header, scalars)]
    lines += ["", f"Where the {percent} simultaneous band of a coefficient curve excludes zero:"]
    for effect in effects:
        if effect.is_curve and effect.term != "intercept":
            runs = [
                f"{sign} at {when(start)}"
                if start == end
                else f"{sign} from {when(start)} to {when(end)}"
                for start, end, sign in effect.stretches()
            ]
            if len(runs) > _SHOWN_STRETCHES:
                runs[_SHOWN_STRETCHES:] = [f"and {len(runs) - _SHOWN_STRETCHES} more"]
            lines.append(f"  {effect.name}: {', '.join(runs) or 'nowhere'}")
    located = {effect.term for effect in effects if not effect.is_curve or effect.stretches()}
    if any(test.p_value < 1 - level for name, test in tests.items() if name not in located):
        lines.append("  A test pools all times, and so finds effects that a band cannot locate.")
    return lines


def draw(effects: list[Effect], level: float, canvas: Any, spare: int = 0) -> list[Any]:
    """A panel for each coefficient curve. `spare` more are left empty."""
    curves = [effect for effect in effects if effect.is_curve]
    if len(curves) > _MOST_PANELS:
        canvas.suptitle(f"The first {_MOST_PANELS} of {len(curves)} coefficient curves")
    number = min(len(curves), _MOST_PANELS)
    axs = _figure.panels(canvas, number + spare, across=2 if number + spare in (2, 4) else 3)
    for effect, ax in zip(curves[:number], axs, strict=False):
        t, (estimate, _, *limits) = effect.t, effect.values
        _canvas.axes(ax, "t", "Coefficient").set_title(_canvas.literal(effect.name))
        ax.plot(t, estimate, color=_canvas.LOW)
        for whole, band, alpha in (False, limits[:2], 0.3), (True, limits[2:], 0.15):
            label = _canvas.band_label(level, whole)
            ax.fill_between(t, *band, color=_canvas.LOW, alpha=alpha, linewidth=0, label=label)
        if effect.term != "intercept":
            _canvas.guide(ax, y=0)
            for start, end, _ in effect.stretches():
                ax.plot([start, end], [0, 0], "|-", color=_canvas.HIGH, linewidth=3)
    if any(effect.stretches() for effect in curves if effect.term != "intercept"):
        axs[0].plot([], [], color=_canvas.HIGH, linewidth=3, label="Excludes zero")
    _canvas.legend_above(axs[0])
    return axs
