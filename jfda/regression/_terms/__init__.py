"""Predictors as columns of a design."""
