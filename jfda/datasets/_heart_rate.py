"""A simulation in the shape of a study of fetal heart rates under a repeated stimulus."""

from typing import NamedTuple

import numpy as np

from jfda._core.inputs import checks


class HeartRateSimulation(NamedTuple):
    """Simulated data, with the truth behind them. No value was measured on anyone.

    Attributes:
        x: "heart_rate", (n, q, 301) in beats a minute, and "sex", (n,).
        y: A development score, (n,).
        high_risk: A binary outcome, (n,), whose log odds fall as the heart rate's term rises.
        t: Seconds since the stimulus, from -5 to 55.
        coefficient: The true coefficient curve of `y`, at `t`.
        stimulus_weights: The true weights, (q,).
    """

    x: dict[str, np.ndarray]
    y: np.ndarray
    high_risk: np.ndarray
    t: np.ndarray
    coefficient: np.ndarray
    stimulus_weights: np.ndarray


def simulate_heart_rate(
    n: int = 63, *, n_stimuli: int = 19, noise: float = 4.0, seed: int = 0
) -> HeartRateSimulation:
    """Simulated heart rates that jump after each stimulus, and by less as it is repeated.

    The sizes are those of the study in chapter 5 of Ratcliffe (2000), Functional Data Analysis with
    Applications in Biostatistics. The effects are invented.

    Args:
        n: The number of subjects.
        n_stimuli: The number of stimuli, which are a minute apart.
        noise: The standard deviation of the noise in `y`.
        seed: The same seed gives the same data.
    """
    n, q = checks.integer(n, "n", 1), checks.integer(n_stimuli, "n_stimuli", 1)
    if not noise >= 0:
        raise ValueError(f"noise must be zero or positive, got {noise!r}")
    rng, t, order = np.random.default_rng(seed), np.linspace(-5, 55, 301), np.arange(q)
    since, phase, orders = np.maximum(t, 0) / 10, (t + 5) / 60, np.arange(1, 13)[:, None]

    habituation = np.exp(-order / rng.uniform(5, 15, (n, 1)))
    jumps = rng.normal(15, 4, (n, 1)) * habituation + rng.normal(0, 3, (n, q))
    drift = rng.normal(size=(n, q, len(orders))) @ (5 / orders * np.cos(np.pi * orders * phase))
    levels = rng.normal(140, 6, (n, 1)) + rng.normal(0, 3, (n, q))
    rates = levels[..., None] + jumps[..., None] * since * np.exp(1 - since) + drift
    rates += rng.normal(0, 2, rates.shape)

    coefficient, weights = 0.035 * np.sin(2 * np.pi * phase), 0.1 + np.exp(-4 * order / q)
    weights /= np.sqrt(np.mean(weights**2))
    effect = np.trapezoid(rates * coefficient, t) @ weights
    effect -= effect.mean()
    sex = rng.choice(["female", "male"], n)
    y = 100 + 5 * (sex == "female") + effect + noise * rng.normal(size=n)
    high_risk = rng.uniform(size=n) < 1 / (1 + np.exp(1 + effect / 10))
    x = {"heart_rate": rates, "sex": sex}
    return HeartRateSimulation(
        x=x, y=y, high_risk=high_risk, t=t, coefficient=coefficient, stimulus_weights=weights
    )
