"""Small public data sets. `NOTICE.md`, beside the data, gives their sources."""

from jfda._core.inputs.dataset import Dataset
from jfda.datasets._bundled import gait, growth
from jfda.datasets._derivatives import simulate_derivatives
from jfda.datasets._heart_rate import simulate_heart_rate
from jfda.datasets._longitudinal import simulate_longitudinal

__all__ = [
    "Dataset",
    "gait",
    "growth",
    "simulate_derivatives",
    "simulate_heart_rate",
    "simulate_longitudinal",
]
