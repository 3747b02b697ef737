"""What estimators may use of this package, beyond its public names.

Other packages import the functions below from here alone, and touch no private member of a basis,
a penalty or curves but those in `MEMBERS`.
"""

from jfda.basis._base import (
    END_TOLERANCE,
    TimePoints,
    gram_root,
    inner_products,
    quadrature,
    to_unit,
)
from jfda.basis._defaults import b_splines, distinct_times, p_splines, read_size, span, supported
from jfda.basis._joined import Joined, OnSecond
from jfda.basis._penalties import PenaltySum, add_roots, blend_roots, frees_constants, read_penalty
from jfda.basis._placement import Placement, place
from jfda.basis._quadrature import trapezoid
from jfda.basis._reference import l2_spectrum
from jfda.basis._splines import Spline
from jfda.basis._surface import Surface

MEMBERS = {
    "_ends": "Basis: the ends of the domain, in float64",
    "_length": "Basis: the length of the domain",
    "_times": "Basis: times, checked against the domain",
    "_unit": "Basis: times mapped to [0, 1]",
    "_values": "Basis: the functions at points of [0, 1]",
    "_matrix": "Basis: the functions at times, in float64",
    "_one": "Basis: the coefficients of the constant 1",
    "_differentiate": "Basis: the basis of a derivative, and the map to its coefficients",
    "_breaks": "Spline: the breaks on [0, 1]",
    "_degree": "Penalty: the highest derivative that it measures",
    "_root": "Penalty: a square root of its matrix in a basis, with the scale kept apart",
    "_apply": "Curves: linear functionals of the coefficients",
}

__all__ = [
    "END_TOLERANCE",
    "Joined",
    "OnSecond",
    "PenaltySum",
    "Placement",
    "Spline",
    "Surface",
    "TimePoints",
    "add_roots",
    "b_splines",
    "blend_roots",
    "distinct_times",
    "frees_constants",
    "gram_root",
    "inner_products",
    "l2_spectrum",
    "p_splines",
    "place",
    "quadrature",
    "read_penalty",
    "read_size",
    "span",
    "supported",
    "to_unit",
    "trapezoid",
]
