"""Coverage and width of 95% bands, and false alarms of 5% tests, in regressions on a curve.

Each cell gives the default, and in brackets the band or test that takes lambda as known. The scalar
has no effect but is correlated with the curve, so a coefficient curve that is too smooth biases it.
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jfda

T = np.linspace(0, 1, 60)
STIMULI = np.array([1.4, 1.1, 0.8, 0.44])


def bump(centre: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((T - centre) / width) ** 2)


TRUTHS = {
    "none": 0 * T,
    "weak": 0.3 * np.sin(2 * np.pi * T),
    "nearly straight": 1 - T + 0.25 * np.cos(3 * np.pi * T),
    "strong": 2 * np.sin(2 * np.pi * T),
    "narrow bumps": 3 * bump(0.25, 0.04) - 2 * bump(0.6, 0.04),
}


class Design(NamedTuple):
    """The shape of the curves, a response to their integrals, and its fit."""

    shape: tuple[int, ...]
    respond: Callable[..., np.ndarray]
    fit: Callable[..., Any]
    #: What multiplies each truth, since a binary response holds less information.
    size: float = 1
    #: How many rows share a value of the scalar.
    visits: int = 1


def gaussian(eta: np.ndarray, rng: Any) -> np.ndarray:
    return eta + 0.25 * rng.normal(size=len(eta))


def mixed(subjects: int, visits: int) -> Design:
    groups, times = np.divmod(np.arange(subjects * visits), visits)
    root = np.linalg.cholesky(
        np.exp(-((times[:visits, None] - times[:visits]) ** 2) / 18) + 1e-9 * np.eye(visits)
    )
    return Design(
        shape=(subjects * visits,),
        respond=lambda eta, rng: (
            gaussian(eta, rng) + 0.5 * (rng.normal(size=(subjects, visits)) @ root.T).ravel()
        ),
        fit=lambda x, y: jfda.mixed_model(x, y, T, groups=groups, inputs=times),
        visits=visits,
    )


DESIGNS = {
    "glm": Design((150,), gaussian, lambda x, y: jfda.glm(x, y, T)),
    "logistic": Design(
        (300,),
        lambda eta, rng: 1.0 * (rng.logistic(size=len(eta)) < eta),
        lambda x, y: jfda.glm(x, y, T, family="binomial"),
        size=4,
    ),
    "quasipoisson": Design(
        (150,),
        lambda eta, rng: 1.0 * rng.negative_binomial(8 * np.exp(eta), 0.5),
        lambda x, y: jfda.glm(x, y, T, family="quasipoisson"),
    ),
    "mixed": mixed(40, 4),
    "mixed-8": mixed(8, 8),
    "repeated": Design(
        (100, 4),
        lambda eta, rng: 2 * gaussian(eta @ STIMULI / 2, rng),
        lambda x, y: jfda.repeated_stimulus_glm(x, y, T),
    ),
}


def simulate(design: Design, beta: np.ndarray, rng: Any) -> tuple[dict[str, Any], np.ndarray]:
    """Ornstein-Uhlenbeck curves of range 0.3, a scalar that follows one part of them, and y."""
    root = np.linalg.cholesky(np.exp(-abs(T[:, None] - T) / 0.3))
    x = rng.normal(size=(*design.shape, len(T))) @ root.T
    z = x.reshape(len(x), -1, len(T))[:, 0, len(T) // 4] + rng.normal(size=len(x))
    z = np.repeat(z[:: design.visits], design.visits)
    return {"x": x, "z": z}, design.respond(np.trapezoid(x * beta, T), rng)


def measure(design: Design, truths: dict[str, np.ndarray], runs: int) -> dict[str, np.ndarray]:
    """For each truth, the new and old: coverages, width, and rejections of the scalar and curve."""

    @jax.jit
    def one(x: Any, y: Any, beta: Any) -> Any:
        fit, rows = design.fit(x, y), []
        curve = fit.test("x").p_value < 0.05
        for new in (True, False):
            (low, high), (lowest, highest) = (
                fit.band("x", simultaneous=whole, undersmooth=new) for whole in (False, True)
            )
            inside, all_inside = (
                (low <= beta) & (beta <= high),
                (lowest <= beta) & (beta <= highest),
            )
            options = {"satterthwaite": new} if isinstance(fit, jfda.MixedModelFit) else {}
            tests = [fit.test("z", undersmooth=new, **options).p_value < 0.05, curve]
            rows.append([inside.mean(), all_inside.all(), (high - low).mean(), *tests])
        return rows

    def average(beta: np.ndarray) -> np.ndarray:
        samples = (simulate(design, beta, np.random.default_rng(run)) for run in range(runs))
        return np.array([jax.device_get(one(*sample, beta)) for sample in samples], float).mean(0)

    return {name: average(design.size * beta) for name, beta in truths.items()}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.glm_coverage", description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS), help=", ".join(DESIGNS))
    parser.add_argument("--runs", type=int, default=200)
    options = parser.parse_args()
    print(
        "| Design | Truth | Pointwise | Simultaneous | Width | Scalar rejected | Curve rejected |"
    )
    for key in options.designs:
        for truth, (new, old) in measure(DESIGNS[key], TRUTHS, options.runs).items():
            forms = ".0%", ".0%", ".2f", ".1%"
            cells = [
                f"{a:{form}} ({b:{form}})" for a, b, form in zip(new, old, forms, strict=False)
            ]
            print("|", " | ".join([key, truth, *cells, f"{new[-1]:.1%}"]), "|", flush=True)


if __name__ == "__main__":
    main()
