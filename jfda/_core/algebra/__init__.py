"""Factorisations and products."""
