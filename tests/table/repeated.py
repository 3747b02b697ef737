import numpy as np

import jfda

from common import T, curves
from table import Row
from table.regression import N, effect, outputs

WEIGHTS = np.array([1.5, 1.0, -0.4])


def stimulated(seed, n=N, t=T):
    x = curves(seed, 3 * n, t, noise=1.0)
    y = effect(x, t).reshape(n, 3) @ WEIGHTS + np.random.default_rng([seed, 3]).normal(size=n)
    return x.reshape(n, 3, len(t)), y


ROWS = [
    Row(
        "repeated_stimulus_glm",
        lambda data, t: jfda.repeated_stimulus_glm(*data, t, basis=8),
        lambda fit: (*outputs(fit), fit.stimulus_weights, fit.stderr("stimulus_weights")),
        stimulated,
        default=lambda data, t: jfda.repeated_stimulus_glm(*data, t),
    )
]
