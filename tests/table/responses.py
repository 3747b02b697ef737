import numpy as np

from jfda.regression import function_on_function, function_on_scalar

from common import K, N, T, curves
from table import Row

AT = np.array([0.1, 0.45, 0.8])
GROUP = np.array(list("abc"))[np.arange(N) % 3]


def on_scalars(seed, n=N, t=T):
    dose = np.random.default_rng([seed, 3]).normal(size=n)
    effects = np.outer(dose, np.sin(6 * t)) + np.outer(np.resize(GROUP, n) == "b", np.cos(7 * t))
    return dose, 0.3 * curves(seed, n, t, noise=1.0) + np.sin(8 * t) + effects


def by_dose(data, t, **options):
    dose, y = data
    return function_on_scalar({"dose": dose, "group": np.resize(GROUP, len(y))}, y, t, **options)


def on_curves(seed, n=N, t=T):
    x = curves(seed, n, t, noise=1.0)
    noise = np.random.default_rng([seed, 3]).normal(size=x.shape)
    return x, x @ np.sin(7 * t[:, None] + 6 * t) / len(t) + np.sin(8 * t) + 0.2 * noise


ROWS = [
    Row(
        "function_on_scalar",
        lambda d, t: by_dose(d, t, basis=K),
        lambda fit: (fit.intercept(AT), fit.coefficients["group"](AT), fit.stderr("dose", AT)),
        on_scalars,
        default=by_dose,
    ),
    Row(
        "function_on_function",
        lambda d, t: function_on_function(*d, t, t, basis=K, x_basis=8),
        lambda fit: (fit.intercept(AT), fit.coefficient_surface(AT, AT), fit.df["x"]),
        on_curves,
        default=lambda d, t: function_on_function(*d, t, t),
    ),
]
