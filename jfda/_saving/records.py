"""Every record that a file can hold, by its tag.

A tag is only a name in the file. It stays as it is when its class moves or is renamed.
"""

from typing import Any

from jfda._core.algebra.diagonalise import Spectrum
from jfda._core.inputs.families import Family
from jfda._core.optimise.search import Path
from jfda.basis import BSplineBasis, Curves, FourierBasis, LegendreBasis, PSplineBasis
from jfda.basis._internal import Joined, Placement, Surface
from jfda.decomposition._joint.deletion import BasisSelection
from jfda.decomposition._joint.result import JointFPCAFit
from jfda.decomposition._multilevel.model import MultilevelModel
from jfda.decomposition._multilevel.result import FPCALevel, MultilevelFPCAFit
from jfda.decomposition._shared.model import Model
from jfda.decomposition._shared.result import FPCAFit
from jfda.exploratory import OutlyingCurves
from jfda.kernels import Constant, Linear, Matern, Product, SquaredExponential, Sum
from jfda.registration._result import Aligner, RegistrationFit
from jfda.registration._smooth import Target
from jfda.regression._concurrent.api import ConcurrentFit
from jfda.regression._engine.estimate import Estimate
from jfda.regression._engine.rows import Missing
from jfda.regression._engine.solve import GLMProblem, GLMSolution
from jfda.regression._flars.canonical import CanonicalCorrelation
from jfda.regression._flars.representations import CurveCoordinates
from jfda.regression._flars.result import FLARSFit, FLARSPath
from jfda.regression._flars.setup import Candidates
from jfda.regression._glm.result import GLMFit
from jfda.regression._mixed.result import MixedModelFit
from jfda.regression._mixed.solve import RandomPart, Visits
from jfda.regression._multilevel.result import MultilevelRegressionFit
from jfda.regression._multilevel.solve import PointwiseEstimates
from jfda.regression._repeated.bilinear import Bilinear
from jfda.regression._repeated.result import RepeatedStimulusFit
from jfda.regression._repeated.solve import StimulusSolution
from jfda.regression._repeated.term import Stimulated
from jfda.regression._responses.on_function import FunctionOnFunctionFit
from jfda.regression._responses.on_scalar import FunctionOnScalarFit
from jfda.regression._responses.solve import ResponseSolution
from jfda.regression._terms.base import Categorical, Scalar
from jfda.regression._terms.functional import Functional
from jfda.regression._terms.interactions import Crossed
from jfda.regression._validation import CrossValidation
from jfda.smoothing._constrained.result import ConstrainedSmoothFit
from jfda.smoothing._generalized.result import GeneralizedSmoothFit
from jfda.smoothing._local.result import LocalPolynomialFit
from jfda.smoothing._mean.result import MeanFit
from jfda.smoothing._robust.result import RobustSmoothFit
from jfda.smoothing._spline.bi_resolution import BiResolutionFit
from jfda.smoothing._spline.gaps_problem import Observed
from jfda.smoothing._spline.result import SmoothFit
from jfda.smoothing._spline.stderr import SplineSmoother

RECORDS: dict[str, Any] = {
    "basis.BSplineBasis": BSplineBasis,
    "basis.Curves": Curves,
    "basis.FourierBasis": FourierBasis,
    "basis.Joined": Joined,
    "basis.LegendreBasis": LegendreBasis,
    "basis.PSplineBasis": PSplineBasis,
    "basis.Placement": Placement,
    "core.Path": Path,
    "core.Spectrum": Spectrum,
    "decomposition.FPCAFit": FPCAFit,
    "decomposition.JointFPCAFit": JointFPCAFit,
    "decomposition.Level": FPCALevel,
    "decomposition.Model": Model,
    "decomposition.MultilevelFPCAFit": MultilevelFPCAFit,
    "decomposition.MultilevelModel": MultilevelModel,
    "decomposition.Selection": BasisSelection,
    "exploratory.OutlyingCurves": OutlyingCurves,
    "registration.Aligner": Aligner,
    "registration.RegistrationFit": RegistrationFit,
    "registration.Target": Target,
    "regression.Bilinear": Bilinear,
    "regression.Candidates": Candidates,
    "regression.CanonicalCorrelation": CanonicalCorrelation,
    "regression.Categorical": Categorical,
    "regression.ConcurrentFit": ConcurrentFit,
    "regression.Constant": Constant,
    "regression.Coordinates": CurveCoordinates,
    "regression.CrossValidation": CrossValidation,
    "regression.Crossed": Crossed,
    "regression.Estimate": Estimate,
    "regression.FLARSFit": FLARSFit,
    "regression.FLARSPath": FLARSPath,
    "regression.Family": Family,
    "regression.FunctionOnFunctionFit": FunctionOnFunctionFit,
    "regression.FunctionOnScalarFit": FunctionOnScalarFit,
    "regression.Functional": Functional,
    "regression.GLMFit": GLMFit,
    "regression.Linear": Linear,
    "regression.Matern": Matern,
    "regression.Missing": Missing,
    "regression.MixedModelFit": MixedModelFit,
    "regression.MultilevelRegressionFit": MultilevelRegressionFit,
    "regression.Pointwise": PointwiseEstimates,
    "regression.Problem": GLMProblem,
    "regression.Product": Product,
    "regression.Random": RandomPart,
    "regression.RepeatedStimulusFit": RepeatedStimulusFit,
    "regression.ResponseSolution": ResponseSolution,
    "regression.Scalar": Scalar,
    "regression.Solved": GLMSolution,
    "regression.SquaredExponential": SquaredExponential,
    "regression.Stimulated": Stimulated,
    "regression.StimulusSolution": StimulusSolution,
    "regression.Sum": Sum,
    "regression.Surface": Surface,
    "regression.Visits": Visits,
    "smoothing.BiResolutionFit": BiResolutionFit,
    "smoothing.ConstrainedSmoothFit": ConstrainedSmoothFit,
    "smoothing.GeneralizedSmoothFit": GeneralizedSmoothFit,
    "smoothing.LocalPolynomialFit": LocalPolynomialFit,
    "smoothing.MeanFit": MeanFit,
    "smoothing.Observed": Observed,
    "smoothing.RobustSmoothFit": RobustSmoothFit,
    "smoothing.SmoothFit": SmoothFit,
    "smoothing.Smoother": SplineSmoother,
}
