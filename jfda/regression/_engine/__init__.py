"""The penalised GLM that the regressions share."""
