"""The kinds of argument that public functions take."""

import os
from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs.dataset import Dataset
from jfda._core.runtime.sharding import Padded
from jfda.basis import Basis, Curves, Penalty
from jfda.basis._internal import TimePoints

T = TypeVar("T")

#: A number, or an array of them, which a transform may trace.
Number: TypeAlias = float | np.floating | np.ndarray | jax.Array
#: Curves as the rows of an array or a data frame, as a list of arrays with their own lengths, or
#: in one of jfda's own containers.
CurvesLike: TypeAlias = ArrayLike | Sequence[ArrayLike] | Curves | Dataset | Padded
#: One grid for all curves, or the times of each.
Times: TypeAlias = TimePoints | Sequence[TimePoints]
#: A basis, or how many functions the estimator's usual kind should have.
BasisLike: TypeAlias = Basis | int
#: A penalty, the order of a derivative, a matrix, or several of these.
PenaltyLike: TypeAlias = Penalty | ArrayLike | Sequence[Penalty | ArrayLike]
#: A value for each row of a regression: numbers, or the labels of classes.
Column: TypeAlias = ArrayLike | Padded
#: A basis, or several for cross-validation to choose from.
BasisCandidates: TypeAlias = BasisLike | Sequence[BasisLike] | np.ndarray
#: One value for every predictor, or a value for each by its name.
PerName: TypeAlias = T | Mapping[str, T]
#: One value for every variable, or a value for each in order.
PerVariable: TypeAlias = T | Sequence[T]
#: Numbers, categories or curves: one predictor, several by name, or a data frame of them.
Predictors: TypeAlias = PerName[CurvesLike]
FilePath: TypeAlias = str | os.PathLike[str]
