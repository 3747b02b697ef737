"""How central each curve is, and which curves are odd."""

from jfda.exploratory._depth import depth
from jfda.exploratory._outliers import OutlyingCurves, outlying_curves

__all__ = ["OutlyingCurves", "depth", "outlying_curves"]
