"""The bundled data sets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jfda import datasets

LOADERS = {
    "gait_hip": datasets.gait,
    "gait_knee": lambda: datasets.gait("knee"),
    "growth": datasets.growth,
}


@pytest.mark.parametrize("joint", ["hip", "knee"])
def test_gait(joint):
    data = datasets.gait(joint)
    assert data.y.shape == (39, 20) and np.isfinite(data.y).all()
    assert_allclose(data.t, (np.arange(20) + 0.5) / 20)
    assert len(set(data.ids)) == 39


def test_growth():
    data = datasets.growth()
    assert data.y.shape == (93, 31) and np.isfinite(data.y).all()
    assert data.t[[0, -1]].tolist() == [1, 18] and (np.diff(data.t) > 0).all()
    assert data.covariates["sex"].tolist() == ["male"] * 39 + ["female"] * 54
    assert repr(data) == "Dataset: 93 curves of 31 points; covariates sex"


@pytest.mark.parametrize("name", LOADERS)
def test_values_equal_the_published_data(name, wide):
    data, (y, t, others) = LOADERS[name](), wide(name)
    assert_array_equal(data.y, y)
    assert_array_equal(data.t, t)
    for column, values in data.covariates.items():
        assert_array_equal(values, others[column])


def test_an_unknown_joint_raises():
    with pytest.raises(ValueError, match="joint must be one of 'hip', 'knee'"):
        datasets.gait("ankle")
