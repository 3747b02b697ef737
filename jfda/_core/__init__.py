"""Numerical and input-checking machinery shared by every fit. Nothing here is public."""
