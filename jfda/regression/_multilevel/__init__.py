"""`multilevel_regression`."""
