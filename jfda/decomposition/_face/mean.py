"""The mean curve of a FACE fit, which has a lambda of its own."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jfda._core.algebra.diagonalise import Spectrum
from jfda._core.algebra.projection import project
from jfda._core.optimise.search import minimise
from jfda._core.runtime.precision import unit
from jfda.decomposition._face.risk import curve_risk
from jfda.decomposition._face.setup import FaceGrid
from jfda.smoothing._linear.criteria import goodness_of_fit


def smoothed_mean(
    shift: Array,
    offset: Array,
    z_offset: Array,
    face_grid: FaceGrid,
    spectrum: Spectrum,
    rotation: Array,
    largest_lam: Any,
    noise: Array,
    to_derivative: Any,
) -> tuple[Array, Array]:
    """The mean's coefficients, and the part of its z that smoothing removes.

    The raw mean is `shift + offset`. Lambda comes from GCV, or for a derivative from the risk
    with GCV as its pilot.
    """
    grid = face_grid.grid
    level = shift - shift[0]
    outside = project((level + offset)[None], offset[None, :1], grid.columns)[1][0]
    z = (level @ grid.columns + z_offset) @ rotation
    z = z + shift[0] * jnp.where(
        (spectrum.roughness > 0) & face_grid.frees_constants, 0, grid.one @ rotation
    )
    size = unit(jax.lax.stop_gradient(outside + jnp.sum(z**2 * (spectrum.roughness > 0))))
    lam, _ = minimise(
        lambda lam: goodness_of_fit(spectrum, lam, z**2 / size, outside / size, grid.points).gcv(),
        spectrum.bounds,
    )
    if to_derivative is not None:
        criterion = curve_risk(spectrum, z / jnp.sqrt(size), noise / size, lam, to_derivative)
        lam, _ = minimise(criterion, spectrum.bounds)
    kept, removed = spectrum.shrinkage(jnp.minimum(lam, largest_lam))
    return spectrum.transform @ (kept * z), rotation @ (removed * z)
