"""Set-up for FACE: one diagonalisation for each blend of the penalties."""

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.algebra.diagonalise import Spectrum, diagonalise, triangle
from jfda._core.runtime.cache import remembered
from jfda._core.runtime.precision import HostArray, constant, namespace, to_dtype
from jfda._core.runtime.pytree import Pytree
from jfda.basis import Basis, Penalty
from jfda.basis._internal import Stretches, blend_roots, frees_constants
from jfda.decomposition._shared.components import Geometry, geometry
from jfda.smoothing._linear.grid import Grid, describe


class FaceGrid(Pytree):
    """A grid, and for each omega its spectrum and the rotation to its coordinates."""

    grid: Grid
    spectra: Spectrum
    rotations: Float[Array, "omegas K K"]
    frees_constants: Bool[Array, ""]
    geometry: Geometry
    #: A typical L2 norm of a coordinate, which takes the units out of the risk.
    l2_size: Float[Array, ""]
    #: Sums of products over the grid, in L2 coordinates.
    grid_gram: Float[Array, "L L"]


@remembered
def set_up(
    t: HostArray,
    basis: Basis,
    penalties: tuple[Penalty, ...],
    omegas: tuple[float, ...],
    derivative: int,
    dtype: np.dtype,
    stretches: Stretches = (),
) -> tuple[FaceGrid, HostArray]:
    """The blends omega P1 + (1 - omega) P2, and the log of lambda's unit for each."""
    design = basis._matrix(t)
    xp = namespace(design, penalties)
    roots = [penalty._root(basis) for penalty in penalties]
    blended = [blend_roots(roots, omega) for omega in omegas]
    # The blends share a design, so a tall one is compressed once.
    shared = triangle(design) if xp is np else design
    maps = geometry(basis, derivative, stretches)
    spectra = [diagonalise(shared, root) for root in blended]
    if derivative:
        spectra = [_aligned(spectrum, maps.to_l2) for spectrum in spectra]
    grid = describe(t, design, spectra[0])
    crossed = grid.columns.T @ design
    rotations = xp.stack([crossed @ s.transform * s.seen for s in spectra])
    stacked = jax.tree.map(lambda *leaves: xp.stack(leaves), *spectra)

    norms = xp.sum((maps.to_l2 @ spectra[0].transform * spectra[0].seen) ** 2)
    values = design if derivative == 0 else basis._differentiate(derivative)[0]._matrix(t)
    face_grid = FaceGrid(
        grid=grid,
        spectra=stacked,
        rotations=rotations,
        frees_constants=xp.all(xp.stack([frees_constants(root, basis) for root in roots])),
        geometry=maps,
        l2_size=constant(xp.sqrt(norms / basis.n_basis)),
        grid_gram=maps.from_l2.T @ (values.T @ values) @ maps.from_l2,
    )
    return to_dtype(face_grid, dtype), stacked.log_unit


def _aligned(spectrum: Spectrum, to_derivative: HostArray) -> Spectrum:
    """Turn the penalty's free functions, which come in no special frame, to orthogonal derivatives.

    The risk weights each coordinate by its derivative, so it would otherwise depend on the frame.
    """
    xp, size = namespace(spectrum, to_derivative), len(spectrum.seen)
    free = spectrum.roughness == 0
    slopes = constant(to_derivative @ spectrum.transform) * free
    gram = slopes.T @ slopes
    # Large, distinct diagonal entries keep the other coordinates as they are, and in order.
    others = xp.diag(xp.where(free, 0, 2 + xp.arange(size) / size))
    turn = linalg.eigh(gram / (xp.trace(gram) + 1e-30) + others)[1]
    return spectrum._replace(transform=spectrum.transform @ turn)
