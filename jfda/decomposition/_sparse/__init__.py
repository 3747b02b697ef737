"""FPCA by penalised likelihood, for sparse curves."""
