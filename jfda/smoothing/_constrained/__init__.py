"""Smoothing under constraints on the shape."""
