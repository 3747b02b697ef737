"""The figure of a fit. It is drawn without pyplot, so it needs no display."""

import math
from pathlib import Path
from typing import Any, BinaryIO

from jfda._core.runtime.extras import require
from jfda.cli._options import UsageError

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff")


def require_format(path: Path) -> None:
    """Fail now, and not after a long fit."""
    if path.suffix.lower() not in _FORMATS:
        raise UsageError(f"--figure needs a name that ends in one of {', '.join(_FORMATS)}")
    try:
        require("matplotlib.figure", "plot")
    except ImportError as error:
        raise ImportError(f"--figure: {error}") from None


def draw(file: BinaryIO, drawing: Any, path: Path) -> None:
    # Whatever the user's settings, text from the file must not reach TeX.
    with require("matplotlib", "plot").rc_context({"text.usetex": False, "text.parse_math": True}):
        figure = require("matplotlib.figure", "plot").Figure(layout="constrained")
        drawing(figure)
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)


def panels(figure: Any, number: int, across: int = 2) -> list[Any]:
    """Axes in rows, on a figure that grows to hold them."""
    across = min(across, number)
    rows = math.ceil(number / across)
    figure.set_size_inches(5 * across, 3.75 * rows)
    return [figure.add_subplot(rows, across, place + 1) for place in range(number)]
