"""`smooth_mean`."""
