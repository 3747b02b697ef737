"""The data sets that come with the package."""

from importlib import resources
from typing import Literal

import numpy as np

from jfda._core.inputs import checks
from jfda._core.inputs.dataset import Dataset


def _read(name: str) -> Dataset:
    text = resources.files("jfda.datasets").joinpath("data", f"{name}.csv").read_text("utf-8")
    cells = np.array([line.split(",") for line in text.splitlines()])
    return Dataset(y=cells[1:, 1:].astype(float), t=cells[0, 1:].astype(float), ids=cells[1:, 0])


def gait(joint: Literal["hip", "knee"] = "hip") -> Dataset:
    """The "hip" or "knee" angle, in degrees, of 39 children over one gait cycle.

    The 20 times are fractions of the cycle, so the curves have period 1. The data were collected
    at the Motion Analysis Laboratory of Children's Hospital, San Diego: Olshen, Biden, Wyatt and
    Sutherland (1989).
    """
    return _read(f"gait_{checks.option(joint, 'joint', ('hip', 'knee'))}")


def growth() -> Dataset:
    """The heights, in cm, of 39 boys and 54 girls at 31 ages from 1 to 18 years.

    `covariates["sex"]` is "male" or "female". The data are from the Berkeley Growth Study:
    Tuddenham and Snyder (1954).
    """
    data = _read("growth")
    sex = np.where(np.char.startswith(data.ids, "boy"), "male", "female")
    return Dataset(y=data.y, t=data.t, ids=data.ids, covariates={"sex": sex})
