"""What lmkit says of other packages' names is true, and what it advises can be done."""

import numpy as np
import pandas as pd
import pytest

import lmkit
from lmkit import LmkitError, LmkitWarning, advice, datasets, lm, scan
from lmkit.formula.functions.table import FUNCTIONS

AUTO = datasets.load("auto")
FIT = lm("hp ~ width + fuel", AUTO)
RANDOM = np.random.default_rng(0)
SITES = pd.DataFrame({"treated": np.tile([0, 1], 30), "site": np.arange(60) // 6})
SITES = SITES.assign(y=RANDOM.normal(size=60), x=RANDOM.normal(size=60), old=SITES["site"] > 4)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("Anova", r"anova\(type=2\)"),
        ("conf_int", "method='wald'"),
        ("coef_", "intercept and the slopes"),
        ("pvalues", "p_value"),
        ("fittedvalues", "type='link'"),
        ("predict_proba", "the event's alone"),
    ],
)
def test_a_name_with_another_meaning_is_not_called_the_same(name, words):
    with pytest.raises(AttributeError, match=words) as caught:
        getattr(FIT, name)
    assert "that is '" not in str(caught.value)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: lmkit.lasso("hp ~ width", AUTO, alpha=0.5), "glmnet's alpha is 'mixing'"),
        (lambda: lmkit.ridge("hp ~ width", AUTO, alpha=0.5), "standardize=False"),
        (lambda: FIT.confint(alpha=0.05), "1 - alpha"),
        (lambda: lmkit.step(FIT, k=2), "criterion='aic' for k = 2"),
        (lambda: lmkit.cross_validate(FIT, k=2), "that is 'folds'"),
    ],
)
def test_an_option_with_another_meaning_is_explained(call, words):
    with pytest.raises(LmkitError, match=words):
        call()


def test_the_advised_ridge_is_scikit_learns():
    ridge = pytest.importorskip("sklearn.linear_model").Ridge
    theirs = ridge(alpha=7).fit(SITES[["x", "site"]], SITES["y"]).coef_
    ours = lmkit.ridge("y ~ x + site", SITES, penalty=7, standardize=False).coef
    np.testing.assert_allclose(ours[1:], theirs, rtol=1e-9)


@pytest.mark.parametrize(
    "term",
    [
        "ns(width, 3) * ns(length, 3)",
        "bs(width, degree = 1)",
        "factor(fuel):width",
        'relevel(factor(fuel), ref = "gas")',
        "cut(width, quantile(width, 0:4 / 4), include.lowest = TRUE)",
    ],
)
def test_the_advised_terms_fit(term):
    assert lm(f"hp ~ {term}", AUTO).nobs == FIT.nobs


@pytest.mark.parametrize(
    ("slip", "meant"), [("lgo", "log"), ("ploy", "poly"), ("Factor", "factor"), ("sqr", "sqrt")]
)
def test_a_slip_in_typing_gets_the_nearest_function(slip, meant):
    assert f"Did you mean '{meant}'" in advice.for_function(slip, FUNCTIONS)


@pytest.mark.parametrize(
    "name",
    [
        "t2",
        "Surv",
        "Error",
        "lag",
        "strata",
        "logit",
        "expit",
        "rank",
        "cov",
        "cor",
        "cumsum",
        "recode",
        "qcut",
    ],
)
def test_another_function_of_r_does_not(name):
    assert "Did you mean" not in advice.for_function(name, FUNCTIONS)


@pytest.mark.parametrize(
    "name", ["dlogis", "dexp", "plnorm", "digamma", "pgamma", "rnorm", "is.nan", "order", "grep"]
)
def test_a_function_that_only_r_has_is_called_so(name):
    with pytest.raises(LmkitError, match=r"'\. R has it, but lmkit does not\. Compute .* in env"):
        lm(f"hp ~ {name}(width)", AUTO)


def test_a_power_of_ten_is_not_expm1():
    assert "I(10^x)" in advice.for_function("exp10", FUNCTIONS)


@pytest.mark.parametrize("fitter", ["lm", "glm", "ridge", "rlm", "lasso", "pcr"])
@pytest.mark.parametrize("term", ["treated | site", "treated || site", "x > 0 | round(site)"])
def test_a_random_slope_is_not_silently_or(fitter, term):
    with pytest.warns(LmkitWarning, match="no random effects"):
        fit = getattr(lmkit, fitter)(f"y ~ x + ({term})", SITES)
    assert "lmer and glmer" in " ".join(str(fit.summary()).split())


def test_nor_on_a_scan_or_beside_absorbed_effects():
    with pytest.warns(LmkitWarning, match="no random effects"):
        lm("y ~ x + (treated | site)", scan([SITES[:30], SITES[30:]]))
    with pytest.warns(LmkitWarning, match="no random effects"):
        lm("y ~ x + (treated | site) | old", SITES)


@pytest.mark.parametrize("term", ["I(treated | site)", "(treated | old)", "(treated | site > 4)"])
def test_a_plain_or_is_not_warned_of(term):
    assert "random effects" not in str(lm(f"y ~ {term}", SITES).summary())
