"""The quick routes for large designs give the answers of exact arithmetic or of plain QR."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from support import assert_close

import lmkit

GENERATOR, ROWS = np.random.default_rng(5), 30_000
DATA = pd.DataFrame(
    {
        "year": GENERATOR.integers(2000, 2021, ROWS),
        "depth": GENERATOR.integers(500, 520, ROWS),
        "g": GENERATOR.choice(list("abcdefghijkl"), ROWS, p=[0.01, *[0.09] * 11]),
        "h": GENERATOR.choice(list("uvw"), ROWS, p=[0.01, 0.5, 0.49]),
        "k": GENERATOR.choice(list("pqrs"), ROWS),
        "w": GENERATOR.integers(0, 3, ROWS),
        "y": GENERATOR.poisson(4, ROWS),
    }
)


@pytest.mark.parametrize(
    "formula", ["y ~ year * g + depth", "y ~ h * year * depth", "y ~ g * h + k"]
)
def test_interactions_far_from_zero(formula):
    data = DATA.assign(h=DATA["h"].where(DATA["g"] != "a", np.resize(list("uvw"), ROWS)))
    fit = lmkit.lm(formula, data, weights="w")
    assert fit.method == "cholesky"
    # The columns are whole numbers, so X'WX is exact in 64-bit integers.
    x = np.column_stack([fit.model_matrix(), data["y"]]).astype(np.int64)
    with mpmath.workdps(60):
        gram = mpmath.matrix((x.T @ (x * data[["w"]].to_numpy())).tolist())
        inverse = mpmath.inverse(gram[: len(fit.coef), : len(fit.coef)])
        coef = np.array((inverse * gram[: len(fit.coef), len(fit.coef)]).tolist(), float).ravel()
        units = np.array([float(mpmath.sqrt(inverse[at, at])) for at in range(len(coef))])
    assert abs((fit.coef - coef) / fit.se).max() < 1e-9
    assert_close(fit.se / fit.sigma / units, np.ones(len(coef)), 1e-10)
    plain = fit.update(method="qr")
    assert_close(fit.anova()["sum_sq"], plain.anova()["sum_sq"], 1e-8)
    assert_close(
        fit.predict(data[:9], interval="confidence"), plain.predict(data[:9], interval="confidence")
    )


def test_an_aliased_interaction_keeps_rs_choice_of_column():
    data = DATA.assign(year=DATA["year"].where(DATA["g"] != "c", 2005))
    with pytest.warns(lmkit.RankWarning):
        assert lmkit.lm("y ~ year * g", data).aliased == ["year:gc"]


def test_factors_that_are_counted_jointly():
    fit = lmkit.glm("y ~ depth + g + h + k", DATA, "poisson", weights="w")
    assert fit.method == "cholesky"
    assert_close(fit.coef_table(), fit.update(method="qr").coef_table(), 1e-7)
