"""The penalised linear smoother that the estimators share."""
