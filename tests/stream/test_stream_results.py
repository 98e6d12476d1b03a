"""A streamed fit has the results of the fit in memory, which other tests hold against R."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import assert_close, table_called

import lmkit
from lmkit import DataError, anova, glm, lm, scan, step, sums

D = table_called("results").assign(zeros=lambda d: d["w"] * (np.arange(len(d)) > 8))
MODELS = {
    "logged": (lm, "log(y) ~ log(z) + x * a + b", {"contrasts": {"a": "sum"}}),
    "weighted": (lm, "y ~ x + u + b", {"weights": "zeros", "offset": "z / 9", "subset": "z < 9"}),
    "origin": (lm, "y ~ 0 + x + z", {"method": "cholesky"}),
    "logistic": (glm, "s ~ x + a + z", {"family": "binomial"}),
    "rates": (glm, "k ~ x + a + offset(log(w))", {"family": "quasipoisson", "weights": "zeros"}),
}


@pytest.fixture(params=MODELS, scope="module")
def pair(request):
    fitter, formula, options = MODELS[request.param]
    return [fitter(formula, data, **options) for data in (scan(D, chunk_rows=17), D)]


def test_summary(pair):
    streamed, held = pair
    assert (
        str(streamed.summary()).split("iterations")[0] == str(held.summary()).split("iterations")[0]
    )
    for name in ("coef", "se", "deviance", "aic", "bic", "nobs"):
        assert_close(getattr(streamed, name), getattr(held, name), 1e-7)


@pytest.mark.parametrize(
    "options",
    [{"kind": "HC3"}, {"kind": "HAC"}, {"cluster": "k"}, {"kind": "HC2", "cluster": "k"}],
)
def test_robust_covariances(pair, options):
    assert_close(*(fit.vcov(**options) for fit in pair), 1e-6)


def test_tables_of_terms(pair):
    assert_close(*(fit.anova(type=3) for fit in pair), 1e-6)
    assert_close(*(fit.drop1() for fit in pair), 1e-6)


def test_each_row_comes_in_its_chunk(pair):
    streamed, held = pair
    parts = list(streamed.residuals)
    assert len(parts) > 1 and max(map(len, parts)) <= 17
    for part in (lambda f: f.diagnostics(), lambda f: f.dfbetas(), lambda f: f.predict(se=True)):
        pd.testing.assert_frame_equal(part(streamed).collect(), part(held), rtol=1e-6)


def test_new_rows_may_be_a_stream(pair):
    predicted = pair[1].predict(scan(D, chunk_rows=10), interval="confidence")
    pd.testing.assert_frame_equal(predicted.collect(), pair[1].predict(D, interval="confidence"))


def test_pickle(pair):
    assert str(pickle.loads(pickle.dumps(pair[0])).summary()) == str(pair[0].summary())


def test_tools_that_refit():
    def chosen(data):
        small = lm("y ~ x", data, subset="!is.na(u)")
        table = anova(small, small.update(". ~ . + a + u"))
        best = step(lm("y ~ x", data), "z + u + a + b")
        checks = lmkit.breusch_pagan(small), lmkit.durbin_watson(small)
        return [*table.iloc[1], *best.coef, best.nobs, *(check.statistic for check in checks)]

    assert_close(chosen(scan(D, chunk_rows=11)), chosen(D))


def test_the_six_sums():
    parts = [sums("y ~ x + a", part, weights="w") for _, part in D.groupby("a")]
    total = pickle.loads(pickle.dumps(sum(parts)))
    x = np.column_stack([np.ones(len(D)), D["x"], pd.get_dummies(D["a"]).iloc[:, 1:]]).astype(float)
    w, y = D["w"].to_numpy(), D["y"].to_numpy()
    assert total.n == len(D)
    assert_close(total.xtx, x.T * w @ x)
    assert_close(total.xty, x.T * w @ y)
    assert_close(total.x_sum, w @ x)
    assert_close([total.y_sum, total.yty], [w @ y, w @ y**2])
    fit = lm("y ~ x + a", total)
    assert_close(fit.coef, np.linalg.solve(x.T * w @ x, x.T * w @ y))
    assert "cannot be read again" in str(fit.summary())
    with pytest.raises(DataError, match="fitted from sums"):
        fit.residuals  # noqa: B018


def test_sums_of_different_models_do_not_mix():
    first, second = D[:20], D[20:]
    with pytest.raises(DataError, match="only if their formula"):
        sums("y ~ x", first) + sums("y ~ z", second)
    with pytest.raises(DataError, match=r"'scale\(x\)' learnt different"):
        sums("y ~ scale(x)", first) + sums("y ~ scale(x)", second)
    with pytest.raises(DataError, match="sums of y ~ x"):
        lm("y ~ z", sums("y ~ x", first))
    with pytest.raises(DataError, match="fitted from sums"):
        glm("y ~ x", sums("y ~ x", first))
