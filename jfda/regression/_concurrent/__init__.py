"""`concurrent_regression`."""
