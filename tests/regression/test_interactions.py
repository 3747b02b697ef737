"""Against columns built by hand."""

import numpy as np
import pytest

import jfda

from common import K, N, T, close, curves

RNG = np.random.default_rng(0)
X = {"a": np.array(["p", "q", "r"])[np.arange(N) % 3], "b": np.where(np.arange(N) % 2, "y", "x")}
X["z"] = 5 + RNG.normal(size=N)
Y = curves()


def by_hand(other):
    return {
        f"{level}{other}": (X["a"] == level) * np.where(other == "b", X["b"] == "y", X["z"])
        for level in "qr"
    }


@pytest.mark.parametrize("other", ["b", "z"])
@pytest.mark.parametrize(
    "fit",
    [
        lambda x, **o: jfda.function_on_scalar(x, Y, T, basis=K, lam=0, **o),
        lambda x, **o: jfda.multilevel_regression(
            x, Y, T, groups=np.arange(N) // 4, basis=K, lam=0, **o
        ),
    ],
    ids=["function_on_scalar", "multilevel"],
)
def test_a_category_by_a_category_or_a_number(fit, other):
    found, x = fit(X, interactions=[("a", other)]), X | by_hand(other)
    expected = fit(x)
    close(
        found.coefficients[f"a:{other}"](T),
        [expected.coefficients[k](T) for k in by_hand(other)],
        1e-6,
    )
    close(found.predict(X)(T), expected.predict(x)(T), 1e-6)
    assert found.levels[f"a:{other}"][1:] == (("q:y", "r:y") if other == "b" else ("q", "r"))


def test_glm_takes_a_curve_by_a_scalar():
    x, y, options = (
        {"x": Y, "z": X["z"]},
        Y[:, 9] * X["z"] + RNG.normal(size=N),
        {"basis": 6, "lam": 1e-3},
    )
    found = jfda.glm(x, y, T, interactions=[("x", "z")], **options)
    x["product"] = Y * X["z"][:, None]
    expected = jfda.glm(x, y, T, **options)
    close(found.coefficients["x:z"](T), expected.coefficients["product"](T))
    close(found.predict({"x": Y[:3], "z": X["z"][:3]}), expected.fitted[:3])
    assert "x:z" in found.summary()


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        (("a", "b"), "pairs of names"),
        ([("a", "c")], "must be one of"),
        ([("x", "a")], "two levels"),
    ],
)
def test_bad_input(pairs, message):
    with pytest.raises(ValueError, match=message):
        jfda.glm(X | {"x": Y}, X["z"] ** 2, T, interactions=pairs)
