"""What the steps between numbers say about whether they are times."""

import numpy as np


def monotone(values: np.ndarray) -> bool:
    if not np.isfinite(values).all():
        return False
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def counts(values: np.ndarray) -> bool:
    return values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))


def even(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(steps) > 1 and steps[0] != 0 and np.allclose(steps, steps[0], rtol=0.02, atol=0)


def stands_apart(values: np.ndarray) -> bool:
    """Whether an ordered first column is an axis, and not the start of curves that are in order."""
    if values.shape[1] < 3 or even(values[:, 0]):
        return True
    first, second = np.nan_to_num(np.abs(np.diff(values[:, :3])), posinf=0).sum(axis=0)
    return bool(first > 5 * second)
