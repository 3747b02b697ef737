"""Small public data sets. `NOTICE.md`, beside the data, gives their sources."""

from jfda._core.dataset import Dataset
from jfda.datasets._bundled import gait, growth
from jfda.datasets._derivatives import simulate_derivatives

__all__ = ["Dataset", "gait", "growth", "simulate_derivatives"]
