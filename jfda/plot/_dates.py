"""Dates along an axis whose coordinates are, like a fit's times, seconds since 1970."""

import datetime
import re
from typing import Any

import numpy as np

from jfda._core.runtime.extras import require
from jfda.plot import _canvas
from jfda.plot._canvas import Axes

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def dates(ax: Axes) -> Axes:
    """Mark a plot's time axis with dates, in UTC.

    A fit holds dates as seconds since 1970, and does not record that they were dates. A plot that
    is given dates, in `t` or in a frame's columns, calls this itself. Coordinates stay in seconds.
    """
    if not isinstance(ax, require("matplotlib.axes", "plot").Axes):
        raise TypeError(f"plot.dates draws on one matplotlib Axes, but got {type(ax).__name__}")
    calendar, ticker = (require(f"matplotlib.{name}", "plot") for name in ("dates", "ticker"))
    _moments(ax.get_xlim())
    locator = calendar.AutoDateLocator(datetime.UTC, minticks=3, maxticks=8)
    concise = calendar.ConciseDateFormatter(locator, datetime.UTC)

    class Locator(ticker.Locator):  # type: ignore[name-defined]
        def __call__(self) -> list[float]:
            days = locator.tick_values(*_moments(sorted(self.axis.get_view_interval())))
            return [moment.timestamp() for moment in calendar.num2date(days)]

    class Formatter(ticker.Formatter):  # type: ignore[name-defined]
        def __call__(self, seconds: float, _: Any = None) -> str:
            return f"{_moments([seconds])[0]:%Y-%m-%d %H:%M:%S}"

        def format_ticks(self, seconds: Any) -> list[str]:
            return concise.format_ticks(calendar.date2num(_moments(seconds)))

        def get_offset(self) -> str:
            return concise.get_offset()

    ax.xaxis.set(major_locator=Locator(), major_formatter=Formatter())
    if ax.get_xlabel() == "t":
        ax.set_xlabel("Date")
    return ax


def _moments(seconds: Any) -> list[datetime.datetime]:
    try:
        return [_EPOCH + datetime.timedelta(seconds=float(x)) for x in seconds]
    except OverflowError:
        raise ValueError("as seconds since 1970, these times lie outside the calendar") from None


def time_axes(ax: Axes | None, ylabel: str, y: Any, t: Any) -> Axes:
    """Labelled axes for these curves, with dates if that is what their times are."""
    ax = _canvas.axes(ax, "t", ylabel)
    return dates(ax) if _are_dates(_own_times(y) if t is None else t) else ax


def _own_times(y: Any) -> Any:
    if isinstance(y, list | tuple) and y:
        return _own_times(y[0])
    return getattr(y, "columns", y.index if hasattr(y, "iloc") else None)


def _are_dates(times: Any) -> bool:
    """Judged by the middle one, since a frame may have other columns at either end."""
    if isinstance(times, str):
        return bool(re.match(r"\s*\d{4}-\d\d-\d\d", times))
    if isinstance(times, datetime.date | np.datetime64) or hasattr(times, "start_time"):
        return True
    listed = isinstance(times, list | tuple) or np.ndim(times)
    return bool(listed and len(times) and _are_dates(list(times)[len(times) // 2]))
