"""Shapes as linear inequalities on a spline's coefficients.

B-splines are not negative, so a spline is not where its coefficients are not. Its derivative is a
spline too, so the same holds for its slope and its curvature, at every time.
"""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from jfda._core.inputs import checks
from jfda._core.runtime.precision import HostArray, namespace
from jfda.basis import Basis
from jfda.basis._internal import Spline

Constraint: TypeAlias = Literal["increasing", "decreasing", "convex", "concave", "nonnegative"]
#: The derivative that each constrains, and its sign.
SIGNS = {
    "nonnegative": (0, 1),
    "increasing": (1, 1),
    "decreasing": (1, -1),
    "convex": (2, 1),
    "concave": (2, -1),
}


def read_constraints(value: Any) -> tuple[str, ...]:
    """The distinct names, in a fixed order."""
    given = list(value) if isinstance(value, tuple | list | set | frozenset) and value else [value]
    names = {checks.option(name, "constraint", get_args(Constraint)) for name in given}
    for first, second, left in (
        ("increasing", "decreasing", "constant"),
        ("convex", "concave", "line"),
    ):
        if {first, second} <= names:
            raise ValueError(
                f"constraint has both {first!r} and {second!r}, which contradict each other for "
                f"any curve but a {left}. Drop one"
            )
    return tuple(name for name in SIGNS if name in names)


def signs_of(names: tuple[str, ...]) -> tuple[int, ...]:
    """The signs of the value, the slope and the curvature: 0 for one that is free."""
    return tuple(dict(SIGNS[name] for name in names).get(order, 0) for order in range(3))


def inequalities(basis: Basis, names: tuple[str, ...]) -> HostArray:
    """The matrix A of `Ac >= 0`, without the rows that others imply."""
    value, slope, curvature = signs_of(names)
    if not isinstance(basis, Spline) or (basis.periodic and (slope or curvature)):
        raise ValueError(
            f"constraints need B-splines, periodic only for 'nonnegative'; got {basis!r}"
        )
    values = np.eye(basis.n_basis)
    slopes, rows = np.diff(values, axis=0), []
    if curvature:
        derivative = basis._differentiate(1)[1] * basis._length
        if len(derivative) != len(slopes):
            raise ValueError(f"a convex or concave curve cannot jump, but those of {basis!r} can")
        rows.append(curvature * (derivative[1:] - derivative[:-1]))
    if slope:  # with a curvature, the slope is least at one end
        rows.append(slope * (slopes[[0 if slope == curvature else -1]] if curvature else slopes))
    if value:
        lowest = [0] if slope > 0 else [-1] if slope else [0, -1] if curvature < 0 else slice(None)
        rows.append(values[lowest])
    matrix = namespace(rows).concatenate(rows)
    return matrix / abs(matrix).max(axis=1, keepdims=True)
