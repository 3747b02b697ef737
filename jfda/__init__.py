"""Functional data analysis in JAX."""

import typing as _typing

from jfda import _lazy

if _typing.TYPE_CHECKING:
    from jfda import basis as basis
    from jfda import datasets, io, kernels, streaming
    from jfda import plot as plot
    from jfda import sklearn as sklearn
    from jfda._core.optimise.search import Path
    from jfda._core.results.status import FitWarning, Status
    from jfda._core.runtime.sharding import shard
    from jfda._saving import load, save
    from jfda.basis import (
        Basis,
        BSplineBasis,
        Curves,
        Derivative,
        Difference,
        DifferentialOperator,
        FourierBasis,
        HarmonicAcceleration,
        LegendreBasis,
        Penalty,
        PSplineBasis,
    )
    from jfda.decomposition import (
        FPCAFit,
        JointFPCAFit,
        MultilevelFPCAFit,
        derivative_fpca,
        fpca,
        joint_fpca,
        multilevel_fpca,
        multivariate_fpca,
        penalized_fpca,
    )
    from jfda.exploratory import OutlyingCurves, depth, outlying_curves
    from jfda.registration import (
        ElasticDistance,
        RegistrationFit,
        elastic_distance,
        normalize_time,
        register,
    )
    from jfda.regression import (
        CanonicalCorrelation,
        ConcurrentFit,
        CrossValidation,
        FLARSFit,
        FLARSPath,
        FunctionOnFunctionFit,
        FunctionOnScalarFit,
        GLMFit,
        MixedModelFit,
        MultilevelRegressionFit,
        RepeatedStimulusFit,
        canonical_correlation,
        concurrent_regression,
        cross_validate,
        flars,
        function_on_function,
        function_on_scalar,
        glm,
        mixed_model,
        multilevel_regression,
        repeated_stimulus_glm,
    )
    from jfda.smoothing import (
        BiResolutionFit,
        ConstrainedSmoothFit,
        GeneralizedSmoothFit,
        LocalPolynomialFit,
        MeanFit,
        RobustSmoothFit,
        SmoothFit,
        bi_resolution,
        constrained_smooth,
        generalized_smooth,
        local_polynomial,
        robust_smooth,
        smooth,
        smooth_mean,
    )
else:
    __getattr__, __dir__ = _lazy.on_first_use(
        __name__,
        {
            "_core.optimise.search": "Path",
            "_core.results.status": "FitWarning Status",
            "_core.runtime.sharding": "shard",
            "_saving": "load save",
            "basis": "Basis BSplineBasis Curves Derivative Difference DifferentialOperator "
            "FourierBasis HarmonicAcceleration LegendreBasis Penalty PSplineBasis",
            "decomposition": "FPCAFit JointFPCAFit derivative_fpca fpca joint_fpca "
            "MultilevelFPCAFit multilevel_fpca multivariate_fpca penalized_fpca",
            "exploratory": "OutlyingCurves depth outlying_curves",
            "registration": "ElasticDistance RegistrationFit elastic_distance normalize_time "
            "register",
            "regression": "CanonicalCorrelation FLARSFit FLARSPath FunctionOnFunctionFit "
            "FunctionOnScalarFit GLMFit MixedModelFit RepeatedStimulusFit "
            "canonical_correlation flars function_on_function function_on_scalar "
            "glm mixed_model repeated_stimulus_glm CrossValidation cross_validate "
            "ConcurrentFit MultilevelRegressionFit concurrent_regression multilevel_regression",
            "smoothing": "BiResolutionFit LocalPolynomialFit MeanFit SmoothFit bi_resolution "
            "local_polynomial smooth smooth_mean ConstrainedSmoothFit constrained_smooth "
            "GeneralizedSmoothFit generalized_smooth RobustSmoothFit robust_smooth",
        },
        "basis datasets decomposition exploratory io kernels plot registration regression "
        "sklearn smoothing streaming",
    )


__version__ = "0.2.0"

__all__ = [
    "BSplineBasis",
    "Basis",
    "BiResolutionFit",
    "CanonicalCorrelation",
    "ConcurrentFit",
    "ConstrainedSmoothFit",
    "CrossValidation",
    "Curves",
    "Derivative",
    "Difference",
    "DifferentialOperator",
    "ElasticDistance",
    "FLARSFit",
    "FLARSPath",
    "FPCAFit",
    "FitWarning",
    "FourierBasis",
    "FunctionOnFunctionFit",
    "FunctionOnScalarFit",
    "GLMFit",
    "GeneralizedSmoothFit",
    "HarmonicAcceleration",
    "JointFPCAFit",
    "LegendreBasis",
    "LocalPolynomialFit",
    "MeanFit",
    "MixedModelFit",
    "MultilevelFPCAFit",
    "MultilevelRegressionFit",
    "OutlyingCurves",
    "PSplineBasis",
    "Path",
    "Penalty",
    "RegistrationFit",
    "RepeatedStimulusFit",
    "RobustSmoothFit",
    "SmoothFit",
    "Status",
    "bi_resolution",
    "canonical_correlation",
    "concurrent_regression",
    "constrained_smooth",
    "cross_validate",
    "datasets",
    "depth",
    "derivative_fpca",
    "elastic_distance",
    "flars",
    "fpca",
    "function_on_function",
    "function_on_scalar",
    "generalized_smooth",
    "glm",
    "io",
    "joint_fpca",
    "kernels",
    "load",
    "local_polynomial",
    "mixed_model",
    "multilevel_fpca",
    "multilevel_regression",
    "multivariate_fpca",
    "normalize_time",
    "outlying_curves",
    "penalized_fpca",
    "register",
    "repeated_stimulus_glm",
    "robust_smooth",
    "save",
    "shard",
    "smooth",
    "smooth_mean",
    "streaming",
]
