"""`penalized_fpca`."""
