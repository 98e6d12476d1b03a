"""What every classifier promises: labels, refits, blocks of any size, and clear refusals."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from support import assert_close, table_called

import lmkit
from lmkit import (
    DataError,
    FitError,
    LmkitError,
    RankWarning,
    SeparationWarning,
    glm,
    lda,
    lm,
    multinom,
    one_vs_one,
    one_vs_rest,
    qda,
    ridge,
)
from lmkit.design.layout import Layout

D = table_called("classify_table")
CODES = D["y"].map({"ant": 0, "Bee": 1, "cat": 2, "dog": 3})
every = pytest.mark.parametrize("fitter", [multinom, lda, qda, one_vs_rest, one_vs_one])
folded = pytest.mark.parametrize("fitter", [multinom, lda, qda])


@every
@pytest.mark.parametrize(
    ("y", "classes"),
    [
        (CODES * 5 - 7, [-7, -2, 3, 8]),
        (CODES * 1.0, [0.0, 1.0, 2.0, 3.0]),
        (CODES > 1, [False, True]),
        (pd.Categorical(CODES, [3, 9, 1, 0, 2]), [3, 1, 0, 2]),
        (
            CODES.map(dict(enumerate(['a "b"', "c\\d", "é\n", "NA"]))),
            ['a "b"', "c\\d", "é\n", "NA"],
        ),
    ],
    ids=["int", "float", "bool", "categorical", "text"],
)
def test_labels_keep_their_type(fitter, y, classes):
    data = D[["x", "z"]].assign(y=y)
    fit = fitter("y ~ .", data)
    assert [(c, type(c)) for c in fit.classes] == [(c, type(c)) for c in classes]
    assert list(fit.predict().columns) == list(fit.confusion().table.index) == classes
    assert fit.classify().dtype == pd.Series(classes).dtype
    assert_close(fit.confusion(data).accuracy, np.mean(fit.classify() == np.asarray(y)))
    assert_close(fit.log_loss(), fitter("y ~ x + z", data.assign(y=pd.factorize(y)[0])).log_loss())
    gappy = fit.classify(data[:3].assign(x=[0.0, np.nan, 1.0]))
    assert gappy.isna().tolist() == [False, True, False]
    assert gappy.dtype.kind == fit.classify().dtype.kind


@every
def test_update_and_pickle(fitter):
    fit, half = fitter("y ~ x + z", D, weights="w"), np.arange(len(D)) % 2 == 0
    expected = fitter("y ~ x + z", D[half], weights="w").predict(D)
    for again in (fit.update(data=D[half]), fit.update(data=D, subset=half)):
        assert_close(again.predict(D), expected, 1e-7)
    assert fit.update(subset='y != "cat"').classes == ["ant", "Bee", "dog"]
    assert_close(fit.update(". ~ . - z").fitted, fitter("y ~ x", D, weights="w").fitted)
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())
    assert fitter.__name__ in repr(fit)


@every
def test_a_class_of_no_weight_is_no_class(fitter):
    fit = fitter("y ~ x + z", D, weights=(D["y"] != "Bee") * 1.0)
    assert_close(fit.predict(D), fitter("y ~ x + z", D, subset='y != "Bee"').predict(D), 1e-7)
    assert fit.confusion().table.to_numpy().sum() == fit.nobs == (D["y"] != "Bee").sum()
    with pytest.raises(DataError, match="'Bee' in the new data"):
        fit.confusion(D)


@folded
@pytest.mark.parametrize("size", [1, 7])
def test_blocks_of_any_size(fitter, size, monkeypatch):
    data = D[:90].assign(y=CODES % 3).sort_values("y")
    whole = fitter("y ~ x + z", data, weights="w")
    expected, table = whole.predict(), whole.confusion().table
    monkeypatch.setattr(Layout, "block_rows", lambda self, full: size)
    assert_close(whole.update().predict(), expected)
    assert whole.confusion().table.equals(table)


@folded
@settings(max_examples=10)
@given(power=st.integers(-300, 300), origin=st.integers(0, 2**40))
def test_units_do_not_matter(fitter, power, origin):
    data = D.assign(x=np.round(D["x"] * 100))
    moved = data.assign(x=data["x"] + origin, z=data["z"] * 2.0**power)
    assert_close(fitter("y ~ x + z", moved).fitted, fitter("y ~ x + z", data).fitted)


@pytest.mark.parametrize("fitter", [lda, qda])
def test_classes_far_apart_keep_their_digits(fitter, monkeypatch):
    monkeypatch.setattr(Layout, "block_rows", lambda self, full: 50)
    data, far = D.assign(x=np.round(D["x"] * 10)), D["y"] == "ant"
    fits = [fitter("y ~ x + z", data.assign(x=data["x"] + gap * far)) for gap in (1e3, 1e8)]
    assert_close(fits[1].fitted[~far].iloc[:, 1:], fits[0].fitted[~far].iloc[:, 1:], 1e-7)


@folded
def test_many_rows_agree_with_weights(fitter):
    """Many rows take Cholesky, and multinom starts from a sample."""
    many = fitter("y ~ x + z + g", D.loc[D.index.repeat(D["w"] * 120)])
    assert_close(many.predict(D), fitter("y ~ x + z + g", D, weights="120 * w").predict(D))


def test_standard_errors_on_many_rows_have_double_precision():
    many = D.loc[D.index.repeat(150)]
    assert_close(multinom("y ~ x + z", many).se * 150**0.5, multinom("y ~ x + z", D).se, 1e-8)


def test_rows_far_from_every_class():
    assert lda("y ~ x", D).predict({"x": [1e30]})["Bee"].tolist() == [1.0]
    with pytest.raises(DataError, match="Row 0 is too far"):
        qda("y ~ x", D).classify({"x": [1e200]})


def test_nullable_integers_stay_integers():
    fit = lda("y ~ x", D.assign(y=CODES.astype("Int64").where(D["z"] > 2)))
    assert fit.classify().dtype == np.int64


def test_two_classes_are_logistic_regression():
    formula = "two ~ x + g + offset(z / 3)"
    fit, logistic = multinom(formula, D), glm(formula, D, family="binomial")
    assert_close(fit.coef_table(exponentiate=True), logistic.coef_table(exponentiate=True), 1e-7)
    assert_close(fit.anova(2), logistic.anova(2), 1e-7)
    assert_close(fit.null_deviance, logistic.null_deviance)
    assert_close(fit.residuals["yes"], (D["two"] == "yes") - logistic.fitted, 1e-7)


@pytest.mark.parametrize("fitter", [multinom, lda, one_vs_rest, one_vs_one])
def test_aliased_columns(fitter):
    data = D.assign(both=D["x"] + D["z"])
    with pytest.warns(RankWarning, match="'both'") as caught:
        fit = fitter("y ~ x + z + both + g", data)
    assert len(caught) == 1
    assert "aliased" in str(fit.summary())
    assert_close(fit.predict(data), fitter("y ~ x + z + g", data).fitted, 1e-7)
    with pytest.warns(RankWarning, match="cannot determine"):
        fit.predict(data.assign(both=0.0))


def test_separation_names_the_class():
    with pytest.warns(SeparationWarning, match="by 'x': the class 'cat' can be told perfectly"):
        fit = multinom("y ~ x", D.assign(x=D["x"] + 20 * (D["y"] == "cat")))
    assert not fit.converged
    assert_close(fit.coef.loc[["Bee", "dog"]], multinom("y ~ x", D[D["y"] != "cat"]).coef, 1e-7)
    with pytest.warns(SeparationWarning, match="by 'g': the class 'dog' can be ruled .* 'dog:gr',"):
        multinom("y ~ x + g", D, subset='y != "dog" | g != "r"')
    with pytest.warns(SeparationWarning, match="For cat vs rest"):
        one_vs_rest("y ~ x", D.assign(x=D["x"] + 20 * (D["y"] == "cat")))
    with pytest.warns(lmkit.ConvergenceWarning, match="1 iteration"):
        multinom("y ~ x", D, max_iter=1)


def is_separated(x, y):
    """Whether some direction loses no contest and wins one, by one whole linear programme."""
    unit = np.eye(3)
    contests = np.array(
        [np.kron(unit[own] - rival, row) for row, own in zip(x, y) for rival in unit]
    )
    return (
        linprog(-contests.sum(axis=0), -contests, np.zeros(len(contests)), bounds=(-1, 1)).fun
        < -1e-7
    )


@settings(max_examples=60)
@given(seed=st.integers(0, 10**6), rows=st.integers(6, 40), whole=st.booleans())
def test_separation_is_found_exactly_when_it_is_there(seed, rows, whole):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(rows, 2)).round(0 if whole else 6)
    y = (x @ generator.normal(size=(2, 3)) + generator.gumbel(size=(rows, 3))).argmax(axis=1)
    y[:3] = range(3)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = multinom("y ~ a + b", {"a": x[:, 0], "b": x[:, 1], "y": y})
    expected = is_separated(np.insert(x, 0, 1.0, axis=1), y)
    assert any(each.category is SeparationWarning for each in caught) == expected
    assert fit.converged != expected


def test_committees_of_ridge_and_lm():
    fit = one_vs_one("y ~ x + z + g", D, fitter=ridge, penalty=5.0)
    pair = ridge('I(y == "dog") ~ x + z + g', D[D["y"].isin(["Bee", "dog"])], penalty=5.0)
    assert_close(fit.models["Bee", "dog"].coef, pair.coef)
    fit = one_vs_rest("y ~ x + z", D, fitter=ridge, penalty=5.0).update(penalty=50.0)
    alone = ridge('I(y == "cat") ~ x + z', D, penalty=50.0)
    assert_close(fit.predict(D, type="link")["cat"], alone.fitted)
    shared = one_vs_rest("y ~ gappy + many", D, fitter=lm).models
    assert shared["ant"]._state.factor is shared["cat"]._state.factor
    alone = lm('I(y == "cat") ~ gappy + many', D)
    assert str(shared["cat"].summary()) == str(alone.summary())
    assert_close(shared["cat"].anova(), alone.anova())
    assert_close(shared["cat"].roc(D).auc, alone.roc().auc)


def test_a_pair_that_lacks_a_level_still_votes():
    data = D.assign(g=D["g"].where(D["y"].isin(["ant", "Bee"]) | (D["g"] != "r"), "p"))
    with pytest.warns(RankWarning, match="For dog vs cat: 'gr'"):
        fit = one_vs_one("y ~ x + g", data, fitter=lm)
    assert fit.classify().notna().all()


def test_a_class_that_is_never_predicted_keeps_its_row():
    confusion = lda("y ~ x", D, priors={"dog": 0.3, "cat": 0, "Bee": 0.3, "ant": 0.4}).confusion()
    assert confusion.table.loc["cat"].tolist() == [0, 0, 0, 0]
    assert np.isnan(confusion.precision["cat"])
    assert "predicted cat" in str(confusion)


def test_weights_that_are_not_counts():
    plain, tiny = (multinom("two ~ x", D, weights=w) for w in ("w", "w / 1e12"))
    assert_close(tiny.confusion().table * 1e12, plain.confusion().table)
    with pytest.warns(lmkit.LmkitWarning, match="not whole"):
        multinom("two ~ x", D, weights="w + 0.123").roc().auc_interval()


def test_log_loss_of_a_confident_mistake():
    new = {"x": [3000.0], "two": ["yes"]}
    logistic = glm("two ~ x", D, family="binomial")
    for fit in (logistic, multinom("two ~ x", D), one_vs_one("two ~ x", D)):
        assert_close(fit.log_loss(new), -logistic.predict(new, type="link"), 1e-7)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: lda("x ~ z", D), DataError, "whole numbers"),
        (lambda: multinom("y ~ x", D, subset='y == "cat"'), DataError, "only the class 'cat'"),
        (lambda: lda("cbind(w, w) ~ x", D), DataError, "one column"),
        (lambda: multinom("y ~ x + offset(z)", D), LmkitError, "offset"),
        (lambda: lda("y ~ 1", D), LmkitError, "needs a predictor"),
        (lambda: lda("y ~ x + two", D), FitError, "'twoyes' is constant within every class"),
        (lambda: lda("y ~ x + k", D.assign(k=D["x"] + CODES)), FitError, "'k' is a combination"),
        (lambda: lda("y ~ x", D.drop_duplicates("y")), FitError, "only 4 rows"),
        (lambda: qda("y ~ x + z", D.assign(y=["rare"] * 2 + [*D["y"][2:]])), FitError, "'rare'"),
        (lambda: qda("y ~ k", D.assign(k=D["x"] * CODES)), FitError, "within the class 'ant'"),
        (lambda: qda("y ~ x + I(2 * x)", D), FitError, r"'I\(2 \* x\)' is a combination"),
        (lambda: lda("two ~ x", D, priors=[0.5, 0.6]), LmkitError, "sum to 1"),
        (lambda: lda("two ~ x", D, priors=[1.0]), LmkitError, "each of 'no' and 'yes'"),
        (lambda: lda("two ~ x", D, priors={"no": 0.5, "si": 0.5}), LmkitError, "'si'"),
        (lambda: lda("y ~ x", D).classify(threshold=0.3), LmkitError, "two classes"),
        (lambda: lda("y ~ x", D).roc(), LmkitError, "event must be"),
        (lambda: lda("y ~ x", D).roc(D[D["y"] != "cat"], event="cat"), DataError, "no 'cat'"),
        (lambda: lda("w ~ x", D).confusion(D.assign(w=7)), DataError, "'7' in the new data"),
        (lambda: lm("I(w > 1) ~ x", D).log_loss(), LmkitError, "not probabilities"),
        (lambda: one_vs_rest("y ~ x", D, fitter="lm"), LmkitError, "the function lm"),
        (lambda: one_vs_one("y ~ x", D, fitter=ridge, penality=1), LmkitError, "'penalty'"),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call()
