"""The leading components of a FACE solution, and the scores of complete curves."""

from typing import Any

from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.precision import namespace
from jfda._core.runtime.pytree import Pytree
from jfda.decomposition._face.setup import FaceGrid
from jfda.decomposition._face.solve import FaceSolution


class Scoring(Pytree):
    """The leading components, and the linear map from a complete curve to its scores."""

    eigenvalues: Float[Array, " k"]
    shares: Float[Array, " k"]
    eigenfunctions: Float[Array, "k L"]
    #: From a curve's coefficients, from its centred z, and from its centred values, to scores.
    functionals: Float[Array, "K k"]
    from_z: Float[Array, "K k"]
    from_values: Float[Array, "p k"]
    covariance: Float[Array, "k k"]


@anywhere
def scoring(face: FaceSolution, face_grid: FaceGrid, *, k: int, method: str) -> Scoring:
    """Scores as conditional expectations, or by the mixed model equations ("mme")."""
    found, geometry, grid_gram = face.components, face_grid.geometry, face_grid.grid_gram
    xp = namespace(face, face_grid)
    values, vectors = found.values[:k], found.vectors[:, :k]
    functionals = geometry.to_l2.T @ vectors
    if method == "mme":
        smoothed = geometry.to_l2 @ face.smoother
        noise = face.noise_variance * xp.vdot(smoothed, grid_gram @ smoothed)
        crossed = grid_gram @ vectors
        system = values[:, None] * (vectors.T @ crossed) + xp.diag(
            xp.where(values > 0, noise / face_grid.grid.points, 1)
        )
        from_z = linalg.solve(system, values[:, None] * (crossed.T @ smoothed)).T
    else:
        from_z = face.expectation.T @ functionals
    loadings = face.factor.T @ functionals
    return Scoring(
        eigenvalues=values,
        shares=found.shares[:k],
        eigenfunctions=(geometry.from_l2 @ vectors).T,
        functionals=functionals,
        from_z=from_z,
        from_values=face_grid.grid.columns @ from_z,
        covariance=loadings.T @ (face.unknown[:, None] * loadings),
    )


def scores(z: Float[Array, "n K"], centre: Array, from_z: Array) -> Float[Array, "n k"]:
    return on_device(_scores(z, centre, from_z))


@anywhere
def _scores(z: Any, centre: Any, from_z: Any) -> Any:
    return z @ from_z - centre @ from_z
