"""Regression with curves as predictors or responses."""

import typing as _typing

from jfda import _lazy

if _typing.TYPE_CHECKING:
    from jfda._core.results.tails import Significance
    from jfda.regression._concurrent.api import ConcurrentFit, concurrent_regression
    from jfda.regression._flars.api import flars
    from jfda.regression._flars.canonical import CanonicalCorrelation, canonical_correlation
    from jfda.regression._flars.result import FLARSFit, FLARSPath
    from jfda.regression._glm.api import glm
    from jfda.regression._glm.result import GLMFit
    from jfda.regression._inference.classification import ClassificationTable, Roc
    from jfda.regression._mixed.api import mixed_model
    from jfda.regression._mixed.result import MixedModelFit, RandomEffect
    from jfda.regression._multilevel.api import multilevel_regression
    from jfda.regression._multilevel.result import MultilevelRegressionFit
    from jfda.regression._multilevel.solve import PointwiseEstimates
    from jfda.regression._repeated.api import repeated_stimulus_glm
    from jfda.regression._repeated.result import RepeatedStimulusFit
    from jfda.regression._responses.on_function import FunctionOnFunctionFit, function_on_function
    from jfda.regression._responses.on_scalar import FunctionOnScalarFit, function_on_scalar
    from jfda.regression._responses.pooled import PermutationTest
    from jfda.regression._validation import CrossValidation, cross_validate
else:
    __getattr__, __dir__ = _lazy.on_first_use(
        __name__,
        {
            "_concurrent.api": "ConcurrentFit concurrent_regression",
            "_flars.api": "flars",
            "_flars.canonical": "CanonicalCorrelation canonical_correlation",
            "_flars.result": "FLARSFit FLARSPath",
            "_glm.api": "glm",
            "_glm.result": "GLMFit",
            "_inference.classification": "ClassificationTable Roc",
            "_inference.wald": "Significance",
            "_mixed.api": "mixed_model",
            "_mixed.result": "MixedModelFit RandomEffect",
            "_multilevel.api": "multilevel_regression",
            "_multilevel.result": "MultilevelRegressionFit",
            "_multilevel.solve": "PointwiseEstimates",
            "_repeated.api": "repeated_stimulus_glm",
            "_repeated.result": "RepeatedStimulusFit",
            "_responses.on_function": "FunctionOnFunctionFit function_on_function",
            "_responses.on_scalar": "FunctionOnScalarFit function_on_scalar",
            "_responses.pooled": "PermutationTest",
            "_validation": "CrossValidation cross_validate",
        },
    )


__all__ = [
    "CanonicalCorrelation",
    "ClassificationTable",
    "ConcurrentFit",
    "CrossValidation",
    "FLARSFit",
    "FLARSPath",
    "FunctionOnFunctionFit",
    "FunctionOnScalarFit",
    "GLMFit",
    "MixedModelFit",
    "MultilevelRegressionFit",
    "PermutationTest",
    "PointwiseEstimates",
    "RandomEffect",
    "RepeatedStimulusFit",
    "Roc",
    "Significance",
    "canonical_correlation",
    "concurrent_regression",
    "cross_validate",
    "flars",
    "function_on_function",
    "function_on_scalar",
    "glm",
    "mixed_model",
    "multilevel_regression",
    "repeated_stimulus_glm",
]
