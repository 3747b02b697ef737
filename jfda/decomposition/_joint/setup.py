"""What a joint fit needs from its grid."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.results.status import holds
from jfda._core.runtime.cache import remembered
from jfda._core.runtime.precision import HostArray, namespace, to_dtype
from jfda._core.runtime.pytree import Pytree
from jfda.basis import Basis


class JointFrame(Pytree):
    """Orthonormal columns that span a basis on the grid."""

    columns: Float[Array, "p K"]
    to_coefficients: Float[Array, "K K"]
    singular: Bool[Array, ""]


@remembered
def frame(basis: Basis, t: HostArray, dtype: np.dtype, name: str) -> JointFrame:
    """Refuse a basis that the times do not determine. Under a transform, only mark it."""
    singular: Any = basis.n_basis > len(t)
    if not singular:
        columns, triangle = linalg.qr(basis._matrix(t))
        sizes = linalg.svd(triangle)[1]
        # Beyond this condition number, the coefficients would keep under half of their digits.
        singular = sizes[-1] <= np.finfo(dtype).eps ** 0.5 * sizes[0]
    if holds(np.bool_(singular) if isinstance(singular, bool) else singular):
        raise ValueError(
            f"{name} is {basis!r}, whose functions the {len(t)} observed times cannot tell apart "
            f"in {dtype}, and joint_fpca has no penalty. Use fewer functions or a domain that "
            "the times cover, or use fpca"
        )
    found = JointFrame(
        columns=columns,
        to_coefficients=linalg.inverse(triangle),
        singular=namespace(singular).asarray(singular),
    )
    return to_dtype(found, dtype)
