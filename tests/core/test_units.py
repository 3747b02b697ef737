"""New curves whose times are in other units than those of the fit."""

from pathlib import Path

import numpy as np
import pytest

import jfda
from jfda._core.inputs.units import warn_of_other_units
from jfda._saving.upgrades import VERSION

from common import K, N, T, curves

SAVED = Path(__file__).parents[1] / "saved" / f"v{VERSION}"
PERCENT, LOGS = np.arange(101.0), np.geomspace(0.01, 100, 50)
OWN = np.where(np.arange(12) < [[12], [7]], np.random.default_rng(0).uniform(size=(2, 12)), np.nan)


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("fpca", lambda fit, t: fit.transform(curves(), t)),
        (
            "multilevel_fpca",
            lambda fit, t: fit.transform(curves(), t, groups=0, visits=np.arange(N) % 3),
        ),
        ("glm-logistic", lambda fit, t: fit.predict(curves(), t)),
        ("concurrent_regression", lambda fit, t: fit.predict(curves(), t)),
    ],
)
def test_years_in_place_of_months_are_named(name, use):
    with pytest.warns(jfda.FitWarning) as caught:
        use(jfda.load(SAVED / f"{name}.npz"), T / 12)
    assert "to 0.0833333, but those of training ran from 0 to 1" in str(caught[0].message)


def test_percent_of_a_cycle_does_not_wrap_in_silence():
    fit = jfda.fpca(curves(), T, 2, basis=jfda.FourierBasis((0, 1.1), K))
    with pytest.warns(jfda.FitWarning, match="from 0 to 100, .* other units"):
        fit.transform(curves(), 100 * T)


@pytest.mark.parametrize(
    ("t", "usual", "periodic", "other"),
    [
        (T, PERCENT, False, True),
        (OWN, PERCENT, False, True),
        (PERCENT / 7, PERCENT, False, True),
        (2 * np.pi * T, T, True, True),
        (PERCENT, T, False, False),  # refused as outside the domain
        (PERCENT[:15], PERCENT, False, False),  # the curves stop early
        (LOGS[:35], LOGS, False, False),
        (np.repeat(PERCENT[:5], 9), PERCENT, False, False),  # with replicates
        (40 + T, PERCENT, False, False),  # a close look at one stretch
        (np.arange(240.0), np.arange(24.0), True, False),  # ten cycles
        (100 * OWN, T, True, False),  # a few visits, in any cycle
        (np.array([0.1]), PERCENT, True, False),
    ],
)
def test_other_units_are_told_from_other_designs(t, usual, periodic, other, recwarn):
    warn_of_other_units(t, usual, "y", periodic)
    assert len(recwarn) == other
