"""The strokes that every plot is made of. Matplotlib is imported when the first is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jfda._core.runtime.extras import require
from jfda.basis import Curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.typing import ColorType as ColorType
else:  # Matplotlib is imported only to draw
    Axes, ColorType = type("Axes", (), {"__module__": "matplotlib.axes"}), Any

#: Blue and orange in the default style, which stay apart for colour-blind readers.
LOW, HIGH = "C0", "C1"
GREY = "0.55"


def axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """Labelled axes. Call it after the checks, so that an error leaves no empty figure."""
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    elif not isinstance(ax, require("matplotlib.axes", "plot").Axes):
        raise TypeError(f"ax must be one matplotlib Axes, such as axs[0]; got {type(ax).__name__}")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def grid(curves: Curves) -> np.ndarray:
    """Enough times across the domain to show every wiggle that the basis can make."""
    start, end = map(float, curves.domain)
    return np.linspace(start, end, np.clip(5 * curves.basis.n_basis, 200, 2000) + 1)


def opacity(number: int) -> float:
    """Fainter as the marks grow many, so that their density shows."""
    return float(np.clip(3.5 / np.sqrt(max(number, 1)), 0.02, 1))


def lines(ax: Axes, x: Any, y: Any, **style: Any) -> None:
    """A line for each row of `y`, all in one artist."""
    vertices = np.stack(np.broadcast_arrays(np.asarray(x, float), np.atleast_2d(y)), axis=-1)
    n = len(vertices)
    defaults = {"alpha": opacity(n), "linewidth": 1.6 if n <= 10 else 0.8, "zorder": 2}
    collection = require("matplotlib.collections", "plot").LineCollection
    ax.add_collection(collection(vertices, rasterized=n > 1000, **defaults | style))
    ax.autoscale_view()


def shade(ax: Axes, x: Any, lower: Any, upper: Any, **style: Any) -> None:
    """The area between each row of `lower` and that of `upper`, all in one artist."""
    outlines = np.concatenate([np.atleast_2d(lower), np.atleast_2d(upper)[:, ::-1]], axis=1)
    vertices = np.stack(np.broadcast_arrays(np.concatenate([x, x[::-1]]), outlines), axis=-1)
    collection = require("matplotlib.collections", "plot").PolyCollection
    ax.add_collection(collection(vertices, alpha=0.25 * opacity(len(vertices)), lw=0, **style))
    ax.autoscale_view()


def dots(ax: Axes, x: Any, y: Any, **style: Any) -> Any:
    """Points, smaller and fainter when they are many."""
    n = np.size(x)
    defaults: dict[str, Any] = {
        "s": 18 if n <= 300 else 6,
        "alpha": min(0.85, 5 * opacity(n)),
        "linewidths": 0,
    }
    return ax.scatter(x, y, rasterized=n > 5000, **defaults | style)


def surface(ax: Axes, s: Any, t: Any, values: Any, label: str, limit: float | None = None) -> None:
    """Values with a row for each of `s`, on a colour scale that is white at zero."""
    limit = limit or abs(values).max() or 1
    style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "rasterized": True}
    mesh = ax.pcolormesh(s, t, values.T, **style)
    ax.set_box_aspect(1)
    ax.figure.colorbar(mesh, ax=ax, label=label)


def guide(ax: Axes, *, x: float | None = None, y: float | None = None) -> None:
    """A faint vertical or horizontal line of reference."""
    for draw, at in (ax.axvline, x), (ax.axhline, y):
        if at is not None:
            draw(at, color="0.8", linewidth=0.8, zorder=0)


def legend(ax: Axes, **options: Any) -> None:
    """A legend of whatever has a label, with faint marks made readable."""
    if not ax.get_legend_handles_labels()[0]:
        return
    defaults = {"loc": _emptiest(ax), "fontsize": "small"}
    for handle in ax.legend(**defaults | options).legend_handles:
        if handle is not None and (alpha := handle.get_alpha()) is not None:
            handle.set_alpha(0.25 if hasattr(handle, "get_width") else max(alpha, 0.9))


def legend_above(ax: Axes, room: float = 0.25) -> None:
    """A wide legend along the top, where the axes grow by this share to hold it."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + room * (high - low))
    legend(ax, loc="upper center", ncols=2, columnspacing=1)


def _emptiest(ax: Axes) -> str:
    """A place for the legend. Matplotlib's own search ignores line collections, and is slow."""
    marks = [np.asarray(line.get_xydata()) for line in ax.lines if _in_data(ax, line)]
    for collection in ax.collections:
        paths = collection.get_paths()
        if _in_data(ax, collection):
            marks += [np.asarray(path.vertices) for path in paths[:: 1 + len(paths) // 200]]
        else:
            marks.append(np.asarray(collection.get_offsets()))
    ax.autoscale_view()
    to_axes = ax.transData + ax.transAxes.inverted()
    x, y = to_axes.transform(np.concatenate([np.empty((0, 2)), *marks])).T
    crowding = {
        f"{row} {column}": np.nansum(np.exp(-(((x - across) / 0.25) ** 4) - ((y - up) / 0.16) ** 4))
        for row, up in (("upper", 0.95), ("lower", 0.05))
        for column, across in (("right", 0.85), ("left", 0.15), ("center", 0.5))
    }
    return min(crowding, key=lambda place: round(crowding[place], 1))


def _in_data(ax: Axes, artist: Any) -> bool:
    return artist.get_transform() is ax.transData


def count_along_x(ax: Axes) -> None:
    """Put ticks only at whole numbers."""
    locator = require("matplotlib.ticker", "plot").MaxNLocator
    ax.xaxis.set_major_locator(locator(integer=True, min_n_ticks=1))


def band_label(level: float, simultaneous: bool) -> str:
    return f"{100 * level:g}% {'simultaneous' if simultaneous else 'pointwise'} band"


def literal(text: Any) -> str:
    """A name from the data, as text that matplotlib neither typesets nor hides from a legend."""
    shown = "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")
    return " " + shown if shown.startswith("_") else shown
