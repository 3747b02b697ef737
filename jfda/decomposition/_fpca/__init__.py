"""`fpca`, `derivative_fpca` and `multivariate_fpca`, which choose FACE or the likelihood."""
