"""Small public data sets. `NOTICE.md`, beside the data, gives their sources."""

from jfda._core.inputs.dataset import Dataset
from jfda.datasets._bundled import gait, growth
from jfda.datasets._derivatives import DerivativeSimulation, simulate_derivatives
from jfda.datasets._heart_rate import HeartRateSimulation, simulate_heart_rate
from jfda.datasets._longitudinal import LongitudinalSimulation, simulate_longitudinal

__all__ = [
    "Dataset",
    "DerivativeSimulation",
    "HeartRateSimulation",
    "LongitudinalSimulation",
    "gait",
    "growth",
    "simulate_derivatives",
    "simulate_heart_rate",
    "simulate_longitudinal",
]
