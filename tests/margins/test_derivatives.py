"""Slopes are exact: at jumps, in any units, and through every function that has one."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from support import assert_close

import lmkit
from lmkit import LmkitError, glm, lm, multinom, ordinal
from lmkit.formula.functions import mathematics
from lmkit.formula.functions.derivatives import RULES

HEART, AUTO = lmkit.datasets.load("heart"), lmkit.datasets.load("auto")
X = np.linspace(0.11, 0.83, 9)
LINE = pd.DataFrame({"x": X, "y": np.cos(7 * X), "z": np.sin(23 * X)})
EXACT = {
    **{
        name: getattr(mpmath, name)
        for name in ["sqrt", "exp", "expm1", "log", "log10", "log1p", "sinpi"]
    },
    **{
        name: getattr(mpmath, name)
        for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh", "cospi"]
    },
    **{name: getattr(mpmath, name) for name in ["asin", "acos", "atan", "asinh", "atanh", "gamma"]},
    "abs": abs,
    "log2": lambda x: mpmath.log(x, 2),
    "lgamma": mpmath.loggamma,
    "factorial": mpmath.factorial,
    "lfactorial": lambda x: mpmath.loggamma(x + 1),
    "dnorm": mpmath.npdf,
    "pnorm": mpmath.ncdf,
    "qnorm": lambda x: mpmath.sqrt(2) * mpmath.erfinv(2 * x - 1),
    "plogis": mpmath.sigmoid,
    "qlogis": lambda x: mpmath.log(x / (1 - x)),
    "np.cbrt": mpmath.cbrt,
}
TERMS = {f"{name}(x)": function for name, function in EXACT.items()} | {
    "acosh(1 + x)": lambda x: mpmath.acosh(1 + x),
    "I(x^x / (1 - x))": lambda x: x**x / (1 - x),
    "I(-x %% 0.3)": lambda x: -x % mpmath.mpf(0.3),
    "log(3, x)": lambda x: mpmath.log(3, x),
    "atan2(x, 1 - x^2)": lambda x: mpmath.atan2(x, 1 - x**2),
    "pmax(x^2, 0.25, x - 0.1)": lambda x: max(x**2, 0.25, x - 0.1),
    "ifelse(x > 0.5, x^3, 2 * x)": lambda x: x**3 if x > 0.5 else 2 * x,
    "I(x * round(3 * x))": lambda x: x * round(3 * x),
}


@pytest.mark.parametrize("term", TERMS)
def test_the_slope_of_a_function(term):
    fit = lm(f"y ~ {term}", LINE)
    slopes = [float(mpmath.diff(TERMS[term], x)) for x in X]
    assert_close(fit.marginal_effects()["estimate"], fit.coef.iloc[1] * np.mean(slopes), 1e-10)


def test_a_function_with_no_rule_changes_only_in_steps():
    assert set(mathematics.OF_ONE) - set(RULES) <= {"floor", "ceiling", "trunc", "sign"}


@pytest.mark.parametrize("basis", ["poly(x, 3)", "bs(x, 3)", "scale(x) + I(x^2) + I(x^3)"])
def test_any_basis_of_cubics_has_the_slope_of_the_cubic(basis):
    cubic = np.polynomial.Polynomial.fit(X, LINE["y"], 3)
    found = lm(f"y ~ {basis}", LINE).marginal_effects()["estimate"]
    assert_close(found, cubic.deriv()(X).mean())


def test_a_jump_adds_nothing_to_a_slope():
    fit = lm("sbp ~ age + I(age > 50) + I(age * (age > 50))", HEART)
    expected = fit.coef["age"] + fit.coef.iloc[3] * (HEART["age"] > 50).mean()
    assert_close(fit.marginal_effects()["estimate"], expected)


def test_steps_get_a_note_and_no_slope():
    fit = lm("sbp ~ round(ldl) + age", HEART)
    table = fit.marginal_effects()
    assert list(table.index) == ["age"]
    assert "'ldl' enters only through classes or steps" in " ".join(table.notes)
    with pytest.raises(LmkitError, match="has no slope"):
        fit.marginal_effects("ldl")


def test_zeros_and_ones_get_the_change_between_them():
    trial = {"treated": [0] * 100 + [1] * 100, "well": [1] * 10 + [0] * 90 + [1] * 80 + [0] * 20}
    effect = glm("well ~ treated", trial, "binomial").marginal_effects()
    assert_close(effect[["estimate", "std_error"]], [0.7, np.sqrt(0.0016 + 0.0009)], 1e-7)


def test_the_delta_method_with_uncentred_years():
    events = [0, 1, 1, 2, 2, 3, 3, 5, 4, 5, 6, 5, 7, 6, 7, 7, 6, 7, 6, 6]
    rows = {"year": np.arange(2000, 2020), "events": events}
    fit = glm("cbind(events, 10 - events) ~ year + I(year^2)", rows, "binomial")
    found = fit.delta_method("plogis((Intercept) + 2010 * year + 2010^2 * I(year^2))")
    assert_close(found["std_error"], fit.predict({"year": [2010]}, se=True)["se"], 1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_an_undone_response_in_any_units(unit):
    fit = lm("I(1 / mass) ~ width", AUTO.assign(mass=unit * AUTO["curb_weight"]))
    x, slope, eta = fit.model_matrix().to_numpy(), fit.coef["width"], fit.fitted.to_numpy()
    gradient = (2 * slope / eta**3) @ x / len(x) - [0, np.mean(eta**-2)]
    expected = np.mean(-slope / eta**2), np.sqrt(gradient @ fit.vcov().to_numpy() @ gradient)
    assert_close(fit.marginal_effects(type="original")[["estimate", "std_error"]], expected, 1e-7)


@pytest.mark.parametrize("fitter", [multinom, ordinal])
def test_two_classes_have_the_effects_of_a_logit(fitter):
    expected = glm("chd ~ log(ldl) * age", HEART, "binomial").marginal_effects()
    found = fitter("ordered(chd) ~ log(ldl) * age", HEART).marginal_effects().iloc[2:]
    assert_close(found[["estimate", "std_error"]], expected[["estimate", "std_error"]], 1e-6)


def test_a_users_function_is_differenced_or_refused():
    env = {"bend": lambda x: np.where(x > 0.47, x**2, 5.0), "centre": lambda x: x - x.mean()}
    fit = lm("y ~ bend(x)", LINE, env=env)
    expected = fit.coef.iloc[1] * np.mean(2 * X * (X > 0.47))
    assert_close(fit.marginal_effects()["estimate"], expected, 1e-6)
    with pytest.raises(LmkitError, match="depends on the other rows"):
        lm("y ~ centre(x)", LINE, env=env).marginal_effects()


WIDE = pd.DataFrame({"x": np.random.default_rng(1).uniform(0.5, 4, 400)})
WIDE = WIDE.assign(x=np.append(WIDE["x"][3:], [1, 2, 3]), y=2 * np.log(WIDE["x"]) + WIDE["x"] % 0.1)
CURVES = {
    "log": (np.log, lambda x: 1 / x),
    "exp": (lambda x: np.exp(5 * x), lambda x: 5 * np.exp(5 * x)),
    "hinge": (lambda x: np.maximum(x - 2, 0), lambda x: np.heaviside(x - 2, 0.5)),
    "jump": (lambda x: np.log(x) + 5 * (x >= 2), lambda x: 1 / x),
}
ROUNDINGS = {
    "8 decimals": lambda f, x: np.round(f(x), 8),
    "6 decimals": lambda f, x: np.round(f(x), 6),
    "rounded argument": lambda f, x: f(np.round(x, 7)),
    "single": lambda f, x: f(np.asarray(x, np.float32)).astype(np.float32),
    "single within": lambda f, x: f(np.asarray(x, np.float32)).astype(float),
}


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("curve", CURVES)
def test_a_users_rounded_function_has_the_slope_of_its_curve(curve, rounding):
    function, slope = CURVES[curve]
    fit = lm("y ~ f(x)", WIDE, env={"f": lambda x: ROUNDINGS[rounding](function, x)})
    expected = fit.coef.iloc[1] * slope(WIDE["x"]).mean()
    np.testing.assert_allclose(fit.marginal_effects()["estimate"], expected, rtol=1e-4)


@pytest.mark.parametrize(
    "steps",
    [np.floor, lambda x: np.round(np.log(x), 3), lambda x: 1e6 * (x >= 2), lambda x: x // 1e-6],
)
def test_a_users_steps_have_no_slope(steps):
    with pytest.raises(LmkitError, match="has no slope"):
        lm("y ~ f(x)", WIDE, env={"f": steps}).marginal_effects("x")


@pytest.mark.parametrize(
    "text", ["as.character(x)", "(paste(x))", "paste0(2 * x / 2)", "as.character(factor(x + 0))"]
)
@pytest.mark.parametrize("beside", ["x", "z"])
def test_a_round_trip_through_text_keeps_the_slope(text, beside):
    fit = lm(f"y ~ I(as.numeric({text})^2) + {beside}", LINE)
    expected = 2 * fit.coef.iloc[1] * X.mean() + fit.coef.get("x", 0)
    assert_close(fit.marginal_effects("x")["estimate"], expected)
