"""Regression with curves as predictors or responses."""

from jfda.regression._canonical import CanonicalCorrelation, canonical_correlation
from jfda.regression._fit import GLMFit
from jfda.regression._flars import flars
from jfda.regression._flars_fit import FLARSFit, FLARSPath
from jfda.regression._function_on_function import FunctionOnFunctionFit, function_on_function
from jfda.regression._function_on_scalar import FunctionOnScalarFit, function_on_scalar
from jfda.regression._glm import glm
from jfda.regression._mixed import mixed_model
from jfda.regression._mixed_fit import MixedModelFit
from jfda.regression._repeated import repeated_stimulus_glm
from jfda.regression._repeated_fit import RepeatedStimulusFit

__all__ = [
    "CanonicalCorrelation",
    "FLARSFit",
    "FLARSPath",
    "FunctionOnFunctionFit",
    "FunctionOnScalarFit",
    "GLMFit",
    "MixedModelFit",
    "RepeatedStimulusFit",
    "canonical_correlation",
    "flars",
    "function_on_function",
    "function_on_scalar",
    "glm",
    "mixed_model",
    "repeated_stimulus_glm",
]
