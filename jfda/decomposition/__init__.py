"""Functional principal component analysis."""

import typing as _typing

from jfda import _lazy

if _typing.TYPE_CHECKING:
    from jfda.decomposition._fpca.api import fpca
    from jfda.decomposition._fpca.derivative import derivative_fpca
    from jfda.decomposition._fpca.multivariate import multivariate_fpca
    from jfda.decomposition._joint.api import joint_fpca
    from jfda.decomposition._joint.deletion import BasisSelection
    from jfda.decomposition._joint.result import JointFPCAFit
    from jfda.decomposition._multilevel.api import multilevel_fpca
    from jfda.decomposition._multilevel.result import FPCALevel, MultilevelFPCAFit, MultilevelScores
    from jfda.decomposition._penalized.api import penalized_fpca
    from jfda.decomposition._shared.result import FPCAFit
else:
    __getattr__, __dir__ = _lazy.on_first_use(
        __name__,
        {
            "_fpca.api": "fpca",
            "_fpca.derivative": "derivative_fpca",
            "_fpca.multivariate": "multivariate_fpca",
            "_joint.api": "joint_fpca",
            "_joint.deletion": "BasisSelection",
            "_joint.result": "JointFPCAFit",
            "_multilevel.api": "multilevel_fpca",
            "_multilevel.result": "FPCALevel MultilevelFPCAFit MultilevelScores",
            "_penalized.api": "penalized_fpca",
            "_shared.result": "FPCAFit",
        },
    )


__all__ = [
    "BasisSelection",
    "FPCAFit",
    "FPCALevel",
    "JointFPCAFit",
    "MultilevelFPCAFit",
    "MultilevelScores",
    "derivative_fpca",
    "fpca",
    "joint_fpca",
    "multilevel_fpca",
    "multivariate_fpca",
    "penalized_fpca",
]
