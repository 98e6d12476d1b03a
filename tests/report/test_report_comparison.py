"""compare(), against the cells that tests/reference/comparison.R wrote."""

import pickle

import pytest
from report_support import Page
from support import reference

import lmkit
from lmkit import compare
from lmkit.models.regression import RegressionFit

AUTO = lmkit.datasets.load("auto")
# The slope is 0.8 with standard error sqrt(0.18), and the residual sum of squares is 1.8.
SMALL = {"x": [1, 2, 3, 4], "y": [1, 3, 2, 4]}


@pytest.fixture(scope="module")
def linear():
    formula = "log(city_distance) ~ log(engine_size) + fuel + drive_wheels + aspiration"
    return lmkit.lm(formula, AUTO)


def rows_of(comparison):
    return Page(comparison.to_html()).rows


def assert_as_r(rows, column, case):
    expected, labels = reference("comparison")[case], [row[0] for row in rows]
    places = [labels.index(name) for name in expected["names"]]
    assert [rows[at][column] for at in places] == expected["estimates"]
    assert [rows[at + 1][column] for at in places] == expected["errors"]
    assert [row[column] for row in rows[-3:]] == expected["statistics"]


@pytest.mark.parametrize(
    ("case", "options", "note"),
    [("cluster", {"cluster": "brand"}, "clustered by 'brand'"), ("lags", {"lags": 3}, "3 lags")],
)
def test_covariances(linear, case, options, note):
    comparison = compare(linear, linear, digits=4, **options)
    assert_as_r(rows_of(comparison), 2, case)
    assert comparison.to_markdown().count(note) == 1


def test_unlike_models_each_with_its_covariance(linear):
    heart = lmkit.datasets.load("heart")
    logit = lmkit.glm("chd ~ age + famhist + ldl + obesity", heart, family="binomial")
    kinds = ["model", "HC3", "model"]
    comparison = compare(linear, linear, logit, names=list("abc"), vcov=kinds, digits=4)
    rows = rows_of(pickle.loads(pickle.dumps(comparison)))
    for column, case in enumerate(["model", "HC3", "logit"], 1):
        assert_as_r(rows, column, case)
    assert rows[1] == ["Response", "log(city_distance)", "log(city_distance)", "chd"]
    assert ["Observations", "203", "203", "462"] in rows
    assert ["Link", "", "", "logit"] in rows
    assert "- b: Standard errors are robust" in str(comparison)
    assert "different responses or numbers of rows" in comparison.to_markdown()


@pytest.mark.parametrize(
    ("scale", "digits", "shown"),
    [
        (1, None, ["0.800", "(0.424)"]),
        (1, 1, ["0.8", "(0.4)"]),
        (1e3, None, ["0.00080", "(0.00042)"]),
        (1e3, 2, ["0.0008", "(0.0004)"]),
        (1e20, None, ["8.000e-21", "(4.243e-21)"]),
        (1e-20, None, ["8.000e+19", "(4.243e+19)"]),
    ],
)
def test_small_values_keep_their_digits(scale, digits, shown):
    fit = lmkit.lm("y ~ x", SMALL | {"x": [scale * x for x in SMALL["x"]]})
    assert [row[1] for row in rows_of(compare(fit, digits=digits))[3:5]] == shown


def test_aliased_absent_and_undefined():
    with pytest.warns(lmkit.RankWarning):
        aliased = lmkit.lm("y ~ x + I(2 * x)", SMALL)
    comparison = compare(aliased, lmkit.glm("y ~ 1", SMALL, family="quasipoisson"))
    rows = {label: cells for label, *cells in rows_of(comparison)}
    assert rows["I(2 * x)"] == ["NA", ""]
    assert rows["R-squared"] == ["0.640", ""]
    assert rows["AIC"][1] == ""
    assert "- (1): 'I(2 * x)' is aliased" in str(comparison)


def test_a_regression_with_no_likelihood_and_no_sandwich():
    class Bare(RegressionFit):
        def _scale(self):
            return 0.9**0.5

    fit, bare = lmkit.lm("y ~ x", SMALL), object.__new__(Bare)
    vars(bare).update(vars(fit))
    rows = rows_of(compare(fit, bare, vcov=["HC0", "model"]))
    assert rows[4][2] == "(0.424)"
    assert [row[2] for row in rows[5:]] == ["4"] + [""] * 6
    with pytest.raises(lmkit.LmkitError, match=r"Model \(2\).*no robust covariance"):
        compare(fit, bare, vcov="HC0")


@pytest.mark.parametrize(
    "options",
    [{"names": ["a"]}, {"names": "ab"}, {"vcov": ["HC0"]}, {"vcov": "HC9"}, {"digits": -1}],
)
def test_bad_options(linear, options):
    with pytest.raises(lmkit.LmkitError, match="must be"):
        compare(linear, linear, **options)


def test_only_models(linear):
    for arguments in ([], [[linear]], [linear.summary()]):
        with pytest.raises(lmkit.LmkitError, match="fitted model"):
            compare(*arguments)
