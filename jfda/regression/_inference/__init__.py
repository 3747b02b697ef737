"""Residuals, tests and classification for a fitted GLM."""
