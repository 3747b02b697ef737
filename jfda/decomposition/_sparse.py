"""FPCA of curves with gaps or their own times."""

from jfda._core.sample import Sample
from jfda.decomposition._fit import FPCAFit
from jfda.decomposition._request import Request


def by_likelihood(sample: Sample, request: Request) -> FPCAFit:
    raise ValueError("y has gaps or its own times for each curve, which fpca does not support")
