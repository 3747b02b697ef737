"""Plots of curves and fits. Each draws on `ax`, or on a new figure, and returns the axes."""

from jfda.plot._boxplot import boxplot
from jfda.plot._components import covariance, eigenfunctions, extremes, modes, scores, scree
from jfda.plot._curves import curves
from jfda.plot._cycle import cycle
from jfda.plot._dates import dates
from jfda.plot._forecast import forecast
from jfda.plot._path import cv_path
from jfda.plot._registration import registration
from jfda.plot._regression import (
    coefficient,
    probabilities,
    residuals,
    roc,
    stimulus_weights,
    surface,
)
from jfda.plot._selection import flars_path
from jfda.plot._smoothing import linear_filter, parts

__all__ = [
    "boxplot",
    "coefficient",
    "covariance",
    "curves",
    "cv_path",
    "cycle",
    "dates",
    "extremes",
    "flars_path",
    "forecast",
    "modes",
    "registration",
    "residuals",
    "roc",
    "scores",
    "scree",
    "eigenfunctions",
    "probabilities",
    "stimulus_weights",
    "surface",
    "linear_filter",
    "parts",
]
