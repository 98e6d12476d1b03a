"""Classifiers and their assessment, beside nnet, MASS, car and pROC."""

import itertools

import numpy as np
import pytest
from support import assert_close, reference, table_called

from lmkit import glm, lda, lm, multinom, one_vs_one, one_vs_rest, qda

R = reference("classify")
D = table_called("classify_table")
NEW = D[3:13]
CLASSES = ["ant", "Bee", "cat", "dog"]


@pytest.mark.parametrize("case", R["multinomial"], ids=lambda case: case["formula"])
def test_multinom(case):
    fit = multinom(case["formula"], D, weights=case["weights"])
    # nnet's quasi-Newton search stops about 1e-7 from the maximum.
    np.testing.assert_allclose(fit.coef.to_numpy().ravel(), np.ravel(case["coef"]), atol=2e-6)
    assert_close(fit.vcov(), case["vcov"], 1e-4)
    assert_close(fit.se, np.sqrt(np.diag(case["vcov"])), 1e-6)
    assert_close([fit.deviance, fit.aic, fit.bic], case["statistics"], 1e-11)
    several = len(fit.classes) > 2
    assert_close(fit.predict(NEW).iloc[:, 0 if several else 1 :], case["predicted"], 1e-5)
    assert list(fit.coef_table().index if several else fit.coef.columns) == case["names"]


def test_likelihood_ratio_tables():
    fit = multinom("y ~ x * g", D, weights="w")
    assert_close(fit.null_deviance, R["anova"]["null"])
    assert_close(fit.anova()["deviance"], R["anova"]["sequential"])
    for type in (2, 3):
        table, expected = fit.anova(type), R["anova"][f"type{type}"]
        assert table["df"].tolist() == expected["df"]
        # car refits with nnet's default tolerance, 1e-8 of the deviance.
        assert_close(table["statistic"], expected["statistic"], 1e-5)
        assert_close(table["p_value"], expected["p"], 1e-4)
    assert_close(fit.drop1()["aic"], [fit.update(". ~ x + g").aic])


@pytest.mark.parametrize("case", R["discriminant"], ids=lambda c: f"{c['fitter']} {c['formula']}")
def test_discriminants(case):
    fitter = {"lda": lda, "qda": qda}[case["fitter"]]
    fit = fitter(case["formula"], D, priors=case["given"], weights=case["weights"])
    assert list(fit.means.columns) == case["names"]
    assert_close(fit.priors, case["priors"])
    assert_close(fit.means, case["means"])
    assert_close(fit.predict(NEW), case["predicted"])
    if fitter is lda:
        signs = np.sign(fit.scaling.iloc[0] * case["scaling"][0])
        assert_close(fit.scaling * signs, case["scaling"])
        assert_close(fit.project(NEW) * signs, case["projected"])
        assert_close(fit.trace_share, case["share"])


@pytest.mark.parametrize("fitter", [lm, glm])
def test_one_vs_rest(fitter):
    fit = one_vs_rest("y ~ x + z + g", D, fitter=fitter, weights="w")
    expected = R[fitter.__name__]
    assert_close(fit.coef, expected["rest"], 1e-7)
    assert_close([model.se for model in fit.models.values()], expected["rest_se"], 1e-7)
    fits = np.maximum(expected["rest_fit"], 0)
    assert_close(fit.predict(D), fits / fits.sum(axis=1, keepdims=True), 1e-7)
    assert fit.classify().tolist() == [CLASSES[at] for at in fits.argmax(axis=1)]


@pytest.mark.parametrize("weights", ["w", D["w"].to_numpy()], ids=["text", "array"])
@pytest.mark.parametrize("fitter", [lm, glm])
def test_one_vs_one(fitter, weights):
    fit = one_vs_one("y ~ x + z + g", D, fitter=fitter, weights=weights)
    expected = R[fitter.__name__]
    assert list(fit.models) == list(itertools.combinations(CLASSES, 2))
    assert_close(fit.coef, expected["pairs"], 1e-7)
    chosen, ties = [], 0
    for row in np.clip(expected["pair_fit"], 0, 1):
        votes, sums = dict.fromkeys(CLASSES, 0), dict.fromkeys(CLASSES, 0.0)
        for (other, event), chance in zip(fit.models, row):
            votes[event if chance > 0.5 else other] += 1
            sums[event] += chance
            sums[other] += 1 - chance
        chosen.append(max(CLASSES, key=lambda label: (votes[label], sums[label])))
        ties += list(votes.values()).count(max(votes.values())) > 1
    assert ties
    assert fit.classify().tolist() == chosen


def assert_judged(fit, expected, **event):
    roc = fit.roc(**event)
    assert_close(roc.auc, expected["auc"])
    assert_close(roc.auc_interval(0.9), expected["interval"])
    assert_close(roc.best_threshold, expected["best"], 1e-7)
    assert_close([fit.log_loss(), fit.brier_score()], [expected["log_loss"], expected["brier"]])


@pytest.mark.parametrize(
    ("name", "terms", "weights"),
    [("smooth", "x + z", None), ("tied", "g + I(x > 0)", None), ("weighted", "x + z", "w")],
)
def test_assessment_of_two_classes(name, terms, weights):
    logistic = glm(f"two ~ {terms}", D, family="binomial", weights=weights)
    others = (f(f"two ~ {terms}", D, weights=weights) for f in (multinom, one_vs_rest, one_vs_one))
    for fit in (logistic, *others):
        assert_judged(fit, R[name])
        table = fit.calibration(D, bins=5)
        assert_close(table[["count", "predicted", "observed"]], R[name]["calibration"], 1e-7)
        assert fit.confusion(threshold=0.4).table.equals(logistic.confusion(threshold=0.4).table)


def test_assessment_of_counts():
    counts = D.assign(yes=D["w"] * (D["two"] == "yes"), no=D["w"] * (D["two"] == "no"))
    assert_judged(glm("cbind(yes, no) ~ x + z", counts, family="binomial"), R["weighted"])


def test_assessment_of_several_classes():
    fit = lda("y ~ x + z", D)
    assert_judged(fit, R["several"], event="cat")
    confusion, table = fit.confusion(), np.array(R["several"]["confusion"])
    assert confusion.table.to_numpy().tolist() == table.tolist()
    right, actual, predicted = table.diagonal(), table.sum(axis=0), table.sum(axis=1)
    assert_close(confusion.sensitivity, right / actual)
    assert_close(confusion.precision, right / np.where(predicted, predicted, np.nan))
    assert_close(confusion.specificity, 1 - (predicted - right) / (len(D) - actual))
    assert_close(confusion.by_class()["f1"], 2 * right / (actual + predicted))
    bins = fit.calibration()
    assert_close((bins["count"] * bins["observed"]).groupby(bins["class"]).sum()[CLASSES], actual)
