"""Covariance functions for `mixed_model`. They compose with + and *."""

from jfda.kernels._covariances import (
    Constant,
    Kernel,
    Linear,
    Matern,
    Product,
    SquaredExponential,
    Sum,
)

__all__ = ["Constant", "Kernel", "Linear", "Matern", "Product", "SquaredExponential", "Sum"]
