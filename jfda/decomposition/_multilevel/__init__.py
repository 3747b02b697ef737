"""FPCA between and within subjects."""
