"""Read curves from files and data frames."""

from jfda._core.inputs.dataset import Dataset
from jfda.io._read import read_curves

__all__ = ["Dataset", "read_curves"]
