import pytest
from support import table_called

from lmkit import glm, lm

# The models of tests/reference/results.R.
MODELS = {
    "plain": (lm, "y ~ x + z + a", {}),
    "logged": (lm, "log(y) ~ log(z) + x * a + b", {}),
    "weighted": (lm, "y ~ x + a * b", {"weights": "w"}),
    "gaps": (lm, "y ~ x + u + b", {}),
    "origin": (lm, "y ~ 0 + x + z", {}),
    "logistic": (glm, "s ~ x + a + z", {"family": "binomial"}),
    "rates": (glm, "k ~ x * b + a + offset(log(w))", {"family": "poisson"}),
    "quasi": (glm, "k ~ x + a * b", {"family": "quasipoisson"}),
    "gamma": (glm, "y ~ x + u + a", {"family": "gamma", "link": "log", "weights": "w"}),
}


@pytest.fixture
def d():
    return table_called("results")


@pytest.fixture(params=MODELS)
def name(request):
    return request.param


@pytest.fixture
def fitted(d):
    def fit(name):
        fitter, formula, options = MODELS[name]
        return fitter(formula, d, **options)

    return fit


@pytest.fixture
def small_blocks(monkeypatch):
    """Call it to cut every later pass into blocks of five rows."""
    return lambda: monkeypatch.setattr("lmkit.design.layout.Layout.block_rows", lambda *_: 5)
