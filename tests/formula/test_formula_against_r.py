"""Names, columns and fitted values, against R's on the same table."""

import numpy as np
import pandas as pd
import pytest
from formula_cases import TABLE, assert_as_in_r, cases, fit_of, quiet
from support import assert_close, reference

import lmkit
from lmkit.data.labels import number_text

RANDOM, WRITTEN, UPDATES = cases("random"), cases("written"), cases("update")


@pytest.mark.parametrize("formula", RANDOM)
def test_random_formula(formula):
    assert_as_in_r(fit_of(formula), RANDOM[formula])


@pytest.mark.parametrize("formula", WRITTEN)
def test_written_formula_fits_as_in_r_and_predicts_rows_alone(formula):
    fit = fit_of(formula)
    assert_as_in_r(fit, WRITTEN[formula])
    fitted = fit.fitted
    for row in fitted.index[[0, 7, -1]]:
        alone = quiet(fit.predict, TABLE.loc[[row]])
        assert alone[row] == pytest.approx(fitted[row], rel=1e-8)


# Past 32,000 rows, terms are evaluated a block at a time. The last block is one row, so
# it lacks levels and has nothing to learn from.
LONG = TABLE.iloc[np.arange(32_001) % len(TABLE)]


@pytest.mark.parametrize("formula", WRITTEN)
def test_written_formula_gives_the_same_in_blocks(formula, monkeypatch):
    monkeypatch.setattr("lmkit.design.layout.Layout.block_rows", lambda *_: 16_000)
    short, long = fit_of(formula), fit_of(formula, LONG)
    used = LONG.index.isin(short.fitted.index)
    rows = LONG.index[used]
    assert_close(quiet(short.predict, LONG)[used], short.fitted[rows], 1e-7)
    assert_close(long.fitted, quiet(long.predict, TABLE)[long.fitted.index], 1e-7)


@pytest.mark.parametrize("formula", reference("formula")["refused"])
def test_what_r_refuses_is_refused(formula):
    with pytest.raises(lmkit.LmkitError):
        fit_of(formula)


@pytest.mark.parametrize("case", UPDATES)
def test_update(case):
    formula, change = case.split(" => ")
    assert_as_in_r(quiet(fit_of(formula).update, change), UPDATES[case])


OWN = np.array([[1, 1], [-1, 1], [0, -2]])
CHOICES = [
    *((kind, kind) for kind in ("treatment", "sum", "helmert", "poly", "sas")),
    ("sum", "contr.sum"),
    ("sas", "contr.SAS"),
    ("unnamed", OWN),
    ("unnamed", OWN.tolist()),
    ("named", pd.DataFrame(OWN, columns=["first", "second"])),
    ("named", pd.DataFrame(OWN, ["hi", "lo", "mid"], ["first", "second"]).iloc[::-1]),
]


@pytest.mark.parametrize(("kind", "choice"), CHOICES)
def test_contrasts(kind, choice):
    fit = fit_of("y ~ a * x + a:b", contrasts={"a": choice})
    assert_as_in_r(fit, cases("contrasts")[kind])


@pytest.mark.parametrize("choice", ["nonsense", OWN[:2], OWN * np.nan, [["a"], ["b"], ["c"]], 3])
def test_unusable_contrasts_are_refused(choice):
    with pytest.raises(lmkit.FormulaError, match="ontrasts"):
        fit_of("y ~ a", contrasts={"a": choice})


def test_polynomial_contrasts_of_many_levels():
    table = {"y": np.arange(24.0) ** 0.5, "level": np.arange(24) % 12}
    matrix = fit_of("y ~ ordered(level)", table).model_matrix()
    assert_close(matrix.iloc[:12, 1:], reference("formula")["ordered"], 1e-7)


def test_levels_sort_as_in_r():
    levels = reference("formula")["sorted"]
    table = {"y": np.arange(len(levels)), "g": sorted(levels)}
    assert list(fit_of("y ~ 0 + g", table).coef.index) == [f"g{level}" for level in levels]


def test_numbers_print_as_in_r():
    stored = reference("formula")["numbers"]
    assert [number_text(float(value)) for value in stored["values"]] == stored["texts"]


# The second of each pair is one of R's cases.
SPELLINGS = {
    "y ~ C(k) + C(a) + C(t) + C(m)": "y ~ factor(k) + as.factor(a) + factor(t) + factor(m)",
    "y ~ C(a, levels=['lo', 'mid', 'hi'])": 'y ~ factor(a, levels = c("lo", "mid", "hi"))',
    "y ~ C(a, Treatment, ('lo', 'mid', 'hi'))": 'y ~ factor(a, levels = c("lo", "mid", "hi"))',
    "y ~ C(a, Treatment(reference='lo'))": "y ~ C(factor(a), base = 2)",
    "y ~ C(a, Treatment(1))": "y ~ C(factor(a), base = 2)",
    "y ~ C(a, contrast=Sum())": "y ~ C(factor(a), contr.sum(3))",
    "y ~ C(a, Sum) + C(g, Helmert) + C(k, Poly)": (
        "y ~ C(factor(a), sum) + C(factor(g), helmert) + C(factor(k), poly)"
    ),
    "y ~ C(a, Treatment('mid')) + C(k, Treatment(3)) + C(g, Treatment('w'))": (
        'y ~ relevel(factor(a), ref = "mid") + relevel(factor(k), 3) + relevel(as.factor(g), "w")'
    ),
    "Q('y') ~ numpy.log(Q('m') + 3)": "y ~ log(m + 3)",
    "y ~ np.maximum(m, 0)": "y ~ pmax(m, 0)",
    "y ~ np.clip(m, 0, None)": "y ~ pmax(m, 0)",
    "y ~ np.where(m > 0, True + 0, False)": "y ~ ifelse(m > 0, 1, 0)",
    "y ~ np.where(x > 1, np.nan, x)": "y ~ ifelse(x > 1, NA, x)",
    "y ~ I(z // 0.1) + I(z % 0.1) + I(z % 0.2)": "y ~ I(z %/% 0.1) + I(z %% 0.1) + I(z %% 0.2)",
    "np.square(y) ~ x": "y^2 ~ x",
    "np.power(y, 2) ~ x": "y^2 ~ x",
    "y**2 ~ x": "y^2 ~ x",
    "y ~ center(t) + I(m - np.mean(m))": "y ~ I(t - mean(t)) + I(m - mean(m, na.rm = TRUE))",
    "y ~ standardize(x, ddof=1) * standardize(z, ddof=1)": "y ~ scale(x) * scale(z)",
    "y ~ bs(z, df=6, include_intercept=True) - 1": "y ~ bs(z, 6, intercept = TRUE) - 1",
    "y ~ np.arcsin(np.sqrt(p)) + np.arccos(p) + np.arctan(x) + np.arcsinh(x) + np.arccosh(z)"
    " + np.arctanh(p)": "y ~ asin(sqrt(p)) + acos(p) + atan(x) + asinh(x) + acosh(z) + atanh(p)",
}


@pytest.mark.parametrize("formula", SPELLINGS)
def test_statsmodels_spelling(formula):
    fit = fit_of(formula)
    assert_as_in_r(fit, WRITTEN[SPELLINGS[formula]], names=False)
    row = fit.fitted.index[0]
    assert fit.predict(TABLE.loc[[row]])[row] == pytest.approx(fit.fitted[row])


def test_numpy_spreads_divide_by_n():
    x = TABLE["x"].to_numpy()
    matrix = fit_of("y ~ 0 + standardize(x) + I(x/np.std(x)) + I(x/np.var(x))").model_matrix()
    assert_close(matrix, np.column_stack([(x - x.mean()) / x.std(), x / x.std(), x / x.var()]))
