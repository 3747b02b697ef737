"""Bases, roughness penalties, and curves expanded in a basis."""

from jfda.basis._base import Basis
from jfda.basis._curves import Curves
from jfda.basis._fourier import FourierBasis
from jfda.basis._legendre import LegendreBasis
from jfda.basis._penalties import (
    Derivative,
    Difference,
    DifferentialOperator,
    HarmonicAcceleration,
    Penalty,
)
from jfda.basis._splines import BSplineBasis, PSplineBasis
from jfda.basis._surface import Surface

__all__ = [
    "BSplineBasis",
    "Basis",
    "Curves",
    "Derivative",
    "Difference",
    "DifferentialOperator",
    "FourierBasis",
    "HarmonicAcceleration",
    "LegendreBasis",
    "PSplineBasis",
    "Penalty",
    "Surface",
]
