"""Covariance functions for `mixed_model`. They compose with + and *."""

from jfda.regression._kernels import (
    Constant,
    Kernel,
    Linear,
    Matern,
    Product,
    SquaredExponential,
    Sum,
)

__all__ = ["Constant", "Kernel", "Linear", "Matern", "Product", "SquaredExponential", "Sum"]
