import numpy as np

import jfda

from common import T, curves
from table import Row
from table.regression import N, effect, outputs

WEIGHTS = np.array([1.5, 1.0, -0.4])


def stimulated(seed):
    x = curves(seed, 3 * N, noise=1.0)
    y = effect(x).reshape(N, 3) @ WEIGHTS + np.random.default_rng([seed, 3]).normal(size=N)
    return x.reshape(N, 3, len(T)), y


ROWS = [
    Row(
        "repeated_stimulus_glm",
        lambda data, t: jfda.repeated_stimulus_glm(*data, t, basis=8),
        lambda fit: (*outputs(fit), fit.stimulus_weights, fit.stderr("stimulus_weights")),
        stimulated,
    )
]
