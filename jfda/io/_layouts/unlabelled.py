"""Doubts about a matrix that has no times to say how it lies."""

import numpy as np

from jfda.io._options import ReadOptions


def warn_of_classes(y: np.ndarray, places: list[int], options: ReadOptions) -> None:
    """Whole numbers at either end of rows of fractions are labels or ids."""
    if y.shape[1] < 4:
        return
    whole = (np.nan_to_num(y[:1000, [0, 1, -2, -1]]) % 1 == 0).all(axis=0)
    for end, beside in ((0, 1), (-1, -2)):
        if whole[end] and not whole[beside] and np.nan_to_num(y[:, end]).any():
            options.warn(
                f"column {places[end] + 1} holds whole numbers, unlike its neighbour. If it is a "
                f"class or an id, and no part of the curves, pass covariates=[{places[end]}]"
            )


def warn_if_transposed(y: np.ndarray, options: ReadOptions) -> None:
    """Neighbours in time are more alike than neighbouring curves."""
    if options.layout is not None or len(y) < max(10, y.shape[1] / 4):
        return
    down, along = (np.abs(np.diff(y[:500, :500], axis=axis)) for axis in (0, 1))
    down, along = down[np.isfinite(down)], along[np.isfinite(along)]
    if down.size and along.size and 1.5 * down.mean() < along.mean():
        options.warn(
            "each row was read as a curve, but the columns are smoother. Pass layout='columns' if "
            "they are the curves, or layout='rows' to confirm"
        )
