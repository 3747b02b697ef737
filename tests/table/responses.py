import numpy as np

from jfda.regression import function_on_function, function_on_scalar

from common import K, N, T, curves
from table import Row

AT = np.array([0.1, 0.45, 0.8])
GROUP = np.array(list("abc"))[np.arange(N) % 3]


def on_scalars(seed):
    dose = np.random.default_rng([seed, 3]).normal(size=N)
    effects = np.outer(dose, np.sin(6 * T)) + np.outer(GROUP == "b", np.cos(7 * T))
    return dose, 0.3 * curves(seed, noise=1.0) + np.sin(8 * T) + effects


def on_curves(seed):
    x, noise = curves(seed, noise=1.0), np.random.default_rng([seed, 3]).normal(size=(N, len(T)))
    return x, x @ np.sin(7 * T[:, None] + 6 * T) / len(T) + np.sin(8 * T) + 0.2 * noise


ROWS = [
    Row(
        "function_on_scalar",
        lambda d, t: function_on_scalar({"dose": d[0], "group": GROUP}, d[1], t, basis=K),
        lambda fit: (fit.intercept(AT), fit.coefficients["group"](AT), fit.stderr("dose", AT)),
        on_scalars,
    ),
    Row(
        "function_on_function",
        lambda d, t: function_on_function(*d, t, t, basis=K, x_basis=8),
        lambda fit: (fit.intercept(AT), fit.coefficient_surface(AT, AT), fit.df["x"]),
        on_curves,
    ),
]
