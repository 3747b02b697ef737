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
from jfda.basis._defaults import (
    b_splines,
    distinct_times,
    following,
    p_splines,
    read_size,
    span,
    supported,
)
from jfda.basis._joined import Joined, OnSecond
from jfda.basis._penalties import PenaltySum, add_roots, blend_roots, frees_constants, read_penalty
from jfda.basis._placement import Placement, place
from jfda.basis._quadrature import trapezoid
from jfda.basis._reference import l2_spectrum
from jfda.basis._refinement import (
    Stretches,
    bridged,
    is_observed,
    observed_products,
    pieces_of,
    projector,
    split,
    unobserved,
)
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
    "_pieces": "Basis: the breaks on [0, 1] between which its functions are smooth",
    "_local": "Spline: the first function that is not zero at each point of [0, 1], and the values",
    "_breaks": "Spline: the breaks on [0, 1]",
    "_degree": "Penalty: the highest derivative that it measures",
    "_root": "Penalty: a square root of its matrix in a basis, with the scale kept apart",
    "_sampled": "Curves: values and times for a fit to read",
    "_apply": "Curves: linear functionals of the coefficients",
}

__all__ = [
    "END_TOLERANCE",
    "Joined",
    "OnSecond",
    "PenaltySum",
    "Placement",
    "Spline",
    "Stretches",
    "Surface",
    "TimePoints",
    "add_roots",
    "b_splines",
    "blend_roots",
    "bridged",
    "distinct_times",
    "following",
    "frees_constants",
    "gram_root",
    "inner_products",
    "is_observed",
    "l2_spectrum",
    "observed_products",
    "p_splines",
    "pieces_of",
    "place",
    "projector",
    "quadrature",
    "read_penalty",
    "read_size",
    "span",
    "split",
    "supported",
    "to_unit",
    "trapezoid",
    "unobserved",
]
