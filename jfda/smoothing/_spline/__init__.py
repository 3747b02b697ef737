"""`smooth` and `bi_resolution`."""
