"""`flars` and `canonical_correlation`."""
