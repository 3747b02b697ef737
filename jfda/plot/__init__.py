"""Plots of curves and fits. Each draws on `ax`, or on a new figure, and returns the axes."""

from jfda.plot._components import covariance, extremes, modes, scores, scree
from jfda.plot._curves import curves
from jfda.plot._cycle import cycle
from jfda.plot._forecast import forecast
from jfda.plot._path import cv_path
from jfda.plot._regression import coefficient, residuals, roc
from jfda.plot._selection import flars_path

__all__ = [
    "coefficient",
    "covariance",
    "curves",
    "cv_path",
    "cycle",
    "extremes",
    "flars_path",
    "forecast",
    "modes",
    "residuals",
    "roc",
    "scores",
    "scree",
]
