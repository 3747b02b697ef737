"""Smoothers and their criteria."""

from jfda.smoothing._fit import SmoothFit
from jfda.smoothing._smooth import smooth

__all__ = ["SmoothFit", "smooth"]
