"""Regression with curves as predictors or responses."""

from jfda.regression._fit import GLMFit
from jfda.regression._glm import glm

__all__ = ["GLMFit", "glm"]
