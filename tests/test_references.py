"""Smoothing and FACE against R's fda 6.3.0 and refund 0.1-38."""

import numpy as np
import pytest

import jfda

from common import close


def growth(wide):
    y, t, others = wide("growth")
    basis = jfda.BSplineBasis((1, 18), breaks=t, order=6)
    return y[others["sex"] == "female"], t, {"basis": basis, "penalty": 4}


def weather(wide):
    y, t, _ = wide("weather_temperature")
    return (
        y,
        t,
        {"basis": jfda.FourierBasis((0, 365), 65), "penalty": jfda.HarmonicAcceleration(365)},
    )


@pytest.mark.filterwarnings("ignore:the basis, not the penalty")
@pytest.mark.parametrize("case", [growth, weather])
def test_smooth_agrees_with_fda(case, wide, reference):
    y, t, options = case(wide)
    fixed, chosen = map(reference[f"smooth_{case.__name__}"].get, ("fixed", "gcv"))
    fit = jfda.smooth(y, t, lam=fixed["lam"], **options)
    close(fit.df, fixed["df"], 1e-6)
    close(fit.gcv, fixed["mean_gcv"], 1e-6)
    for key in (key for key in fixed if key.startswith("first_curve")):
        close(fit.curves[0](fixed["at"], int(key[-1])), fixed[key], 1e-6)
    fit = jfda.smooth(y, t, **options)
    close(fit.df, chosen["df"], 1e-3)
    close(fit.gcv, chosen["mean_gcv"], 1e-6)


@pytest.mark.parametrize(("key", "name"), [("face_dti", "dti_cca"), ("face_gasoline", "gasoline")])
def test_fpca_agrees_with_refund(key, name, wide, reference):
    (y, t, _), expected = wide(name), reference[key]
    y = y[~np.isnan(y).any(axis=1)]
    assert len(y) == expected["n_curves"]
    basis = jfda.PSplineBasis((t[0], t[-1]), expected["n_basis"])
    fit = jfda.fpca(y - y.mean(axis=0), t, 4, basis=basis, center=False, lam="gcv")
    close(fit.covariance(t[expected["columns"]]), expected["covariance"], 1e-4)
    close(fit.lam, expected["lam"], 1e-2)
    np.testing.assert_allclose(fit.eigenvalues, expected["eigenvalues_trapezoid"], rtol=1e-2)


@pytest.mark.slow
def test_handwriting_has_one_third_derivative_in_seconds_and_milliseconds(wide):
    y, t, _ = wide("handwriting_x")
    jerks = []
    for unit in (1, 1000):
        basis = jfda.BSplineBasis((0, unit * t[-1]), breaks=unit * t, order=7)
        fit = jfda.smooth(y, unit * t, basis=basis, penalty=5, df=100)
        jerks.append(fit.curves(unit * t, 3) * unit**3)
    assert basis.n_basis == 1406
    close(jerks[1], jerks[0], 1e-6)
    # Far fewer knots hold a fit this smooth, and their problem is well conditioned.
    coarse = jfda.smooth(y, t, basis=300, penalty=5, lam=fit.lam / 1000.0**9)
    close(jerks[0][:, 50:-50], coarse.curves(t, 3)[:, 50:-50], 1e-2)
    assert np.std(fit.fitted - y) < 0.02 * np.std(y)


def test_a_repeated_knot_follows_the_kink_in_the_refinery_data(shared):
    t, _, level = np.loadtxt(shared / "data" / "refinery.csv", delimiter=",", skiprows=1).T
    basis = jfda.BSplineBasis((0, t[-1]), breaks=[0, 33, 67, 67, 67, 98, 130, 162, t[-1]])
    fit = jfda.smooth(level, t, basis=basis, lam=0.0)
    close(fit.curves.coefficients, np.linalg.lstsq(basis(t), level)[0])
    before, after = fit.curves([66.999, 67.001], 1)
    assert abs(before) < 0.02 and after > 0.05
