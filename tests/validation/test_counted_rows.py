"""Where weights count rows, resampling and folds are those of the table written out in full."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmkit
from lmkit import LmkitError, LmkitWarning, bootstrap, cross_validate, lda, lm, multinom, ordinal

CELLS = pd.DataFrame({"x": np.repeat([-1, 0, 0.5, 2], 3), "grade": np.tile([0, 1, 2], 4)})
CELLS["count"] = [7, 3, 1, 4, 5, 2, 0, 6, 4, 1, 2, 8]
CLASSIFIERS = {
    **{
        name: getattr(lmkit, name)
        for name in ("multinom", "ordinal", "lda", "qda", "one_vs_rest", "one_vs_one")
    },
    "one_vs_lm": functools.partial(lmkit.one_vs_rest, fitter=lm),
    "priors": functools.partial(lda, priors=[0.2, 0.3, 0.5]),
}


def counts(rows=45, seed=3):
    """With rows of weight zero, a gap, and an index that repeats."""
    random = np.random.default_rng(seed)
    x = random.normal(size=rows)
    table = pd.DataFrame({"x": x, "z": random.normal(size=rows), "y": np.arange(rows) % 3})
    table = table.assign(n=random.integers(0, 5, rows), site=np.arange(rows) // 3 % 8)
    table.loc[4, "z"] = np.nan
    return table.set_axis(np.arange(rows) // 2)


def in_full(table, weights="n"):
    return table.iloc[np.repeat(np.arange(len(table)), table[weights])].reset_index(drop=True)


def both(name, formula="y ~ x + z"):
    fitter, table = CLASSIFIERS[name], counts()
    return fitter(formula, table, weights="n"), fitter(formula, in_full(table))


def test_degrees_of_freedom_and_bic_count_the_43_rows():
    for fitter, df, parameters in ((ordinal, 43 - 3, 3), (multinom, 2 * 43 - 4, 4)):
        fit = fitter("grade ~ x", CELLS, weights="count")
        assert fit.anova().loc["x", "df_residual"] == df
        assert_allclose(fit.bic - fit.deviance, parameters * np.log(43))


def test_leaving_one_out_by_bayess_rule():
    full, losses = in_full(CELLS, "count"), []
    for row in full.itertuples():
        classes = full.drop(row.Index).groupby("grade").x
        variance = (classes.var() * (classes.size() - 1)).sum() / (42 - 3)
        joint = classes.size() * np.exp(-np.square(row.x - classes.mean()) / (2 * variance))
        losses.append(-2 * np.log(joint[row.grade] / joint.sum()))
    result = cross_validate(lda("grade ~ x", CELLS, weights="count"), "loo", loss="deviance")
    assert_allclose(result.error, np.mean(losses))
    assert_allclose(result.std_error, np.std(losses, ddof=1) / np.sqrt(43))
    assert "Rows: 43,  folds: 43" in str(result)


@pytest.mark.parametrize("name", ["multinom", "ordinal"])
def test_tables_of_tests(name):
    counted, full = both(name)
    for verb in ("anova", "drop1", "coef_table"):
        pd.testing.assert_frame_equal(getattr(counted, verb)(), getattr(full, verb)(), rtol=1e-6)
    assert str(counted.anova()) == str(full.anova())
    assert_allclose(counted.bic, full.bic)


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_measures_of_classes(name):
    counted, full = both(name)
    assert str(counted.confusion()) == str(full.confusion())
    assert str(counted.roc(event=1)) == str(full.roc(event=1))
    assert_allclose(counted.brier_score(), full.brier_score(), rtol=1e-7)
    pd.testing.assert_frame_equal(counted.calibration(), full.calibration(), rtol=1e-6)


@pytest.mark.parametrize("name", CLASSIFIERS)
@pytest.mark.parametrize("folds", [4, "loo", "site"])
def test_folds(name, folds):
    counted, full = both(name)
    table = counts()
    labels = (table.site.to_numpy(), in_full(table).site) if folds == "site" else (folds, folds)
    ours, theirs = (
        cross_validate(fit, each, loss="squared_error", seed=5)
        for fit, each in zip((counted, full), labels)
    )
    assert_allclose([ours.error, ours.std_error], [theirs.error, theirs.std_error], rtol=1e-6)
    assert str(ours).splitlines()[-2:] == str(theirs).splitlines()[-2:]
    used = table.dropna().n.to_numpy()
    means = theirs.predictions.groupby(np.repeat(np.arange(len(used)), used)).mean()
    assert_allclose(ours.predictions[used > 0], means, atol=1e-6)
    assert_allclose(ours.predictions.sum(axis=1), 1.0)


@pytest.mark.parametrize("folds", [3, "loo"])
def test_the_folds_of_a_result_judge_another_model(folds):
    first = pickle.loads(pickle.dumps(cross_validate(both("lda")[0], folds, seed=8)))
    other = both("qda")[0]
    again, alike = cross_validate(other, first.folds), cross_validate(other, folds, seed=8)
    assert_allclose(again.by_fold, alike.by_fold)


def test_shares_of_other_counts_are_refused():
    shares = cross_validate(both("lda")[0], 3).folds
    for fit in (lda("y ~ x + z", counts(), weights="2 * n"), lm("y ~ z", counts(), weights="n")):
        with pytest.raises(LmkitError, match="same rows and weights"):
            cross_validate(fit, shares)


def test_a_level_is_lone_only_if_all_its_count_is_held_out():
    table = counts().dropna().reset_index(drop=True).assign(g="common")
    table.loc[[0, 1], ["g", "n"]] = [["once", 1], ["twice", 2]]
    with pytest.warns(LmkitWarning, match=f"leaves out 1 row of {table.n.sum()} "):
        result = cross_validate(lda("y ~ x + g", table, weights="n"), "loo")
    assert result.predictions[0].isna()[:2].tolist() == [True, False]


@pytest.mark.parametrize("name", ["multinom", "ordinal"])
@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ x + n"])
@pytest.mark.parametrize("cluster", [None, "site"])
def test_the_bootstrap(name, formula, cluster):
    ours, theirs = (bootstrap(fit, cluster=cluster, resamples=8) for fit in both(name, formula))
    assert_allclose(ours.draws, theirs.draws, atol=1e-6)


def test_huge_counts_are_never_written_out():
    table = pd.DataFrame({"y": [0, 1, 2], "n": [2e12, 3e12, 5e12]})
    fit = multinom("y ~ 1", table, weights="n")
    # The variance of a log ratio of counts is the sum of their inverses.
    errors = np.sqrt(1 / 2e12 + 1 / table.n[1:])
    assert_allclose(bootstrap(fit, resamples=200).table["std_error"], errors, rtol=0.15)
    for folds in (5, "loo"):
        assert_allclose(cross_validate(fit, folds).error, 0.5)
    assert_allclose(cross_validate(fit, "loo").std_error, np.sqrt(0.25 / 1e13))
    assert_allclose(cross_validate(fit, 5).folds, np.outer(table.n, [0.2] * 5), rtol=1e-4)
    with pytest.raises(LmkitError, match="limit is 100,000"):
        cross_validate(fit, 10**9)
    with pytest.raises(LmkitError, match=r"2\^53"):
        cross_validate(multinom("y ~ 1", table, weights="n * 1e6"))


def test_fractional_weights_keep_each_row_whole():
    table = counts(60)
    halves, plain = multinom("y ~ x", table, weights=[0.5] * 60), multinom("y ~ x", table)
    with pytest.warns(LmkitWarning, match="not whole"):
        folded = cross_validate(halves, 3, loss="deviance")
    with pytest.warns(LmkitWarning, match="not whole"):
        drawn = bootstrap(halves, resamples=5)
    assert_allclose(folded.error, cross_validate(plain, 3, loss="deviance").error)
    assert_allclose(drawn.draws, bootstrap(plain, resamples=5).draws, atol=1e-7)
    # No row is parted by these, so there is nothing to warn of.
    cross_validate(halves, folded.folds.to_numpy())
    bootstrap(halves, cluster="site", resamples=5)


@pytest.mark.parametrize(
    ("fitter", "formula", "options"),
    [
        (lm, "z ~ x", {}),
        (lmkit.glm, "I(y > 0) ~ x", {"family": "binomial"}),
        (lmkit.rq, "z ~ x", {}),
        (lmkit.lasso, "z ~ x + y", {"folds": 13}),
        (lmkit.pcr, "z ~ x + y", {"folds": 13}),
        (multinom, "y ~ x", {}),
    ],
)
def test_a_row_of_weight_zero_is_no_row(fitter, formula, options):
    table = counts(45).dropna().assign(w=lambda t: np.minimum(t.n, 1))
    fits = [fitter(formula, table, weights="w", **options)]
    fits.append(fitter(formula, table[table.w > 0], **options))
    for folds in (3, "loo") if not options.get("folds") else (3,):
        ours, theirs = (cross_validate(fit, folds) for fit in fits)
        assert_allclose([ours.error, ours.std_error], [theirs.error, theirs.std_error], rtol=1e-6)
    if "folds" in options:
        assert_allclose(*(fit.path()["cv_std_error"] for fit in fits), rtol=1e-6)
    else:
        assert_allclose(*(bootstrap(fit, resamples=5).draws for fit in fits), atol=1e-6)


def test_a_row_of_no_trials_is_no_row():
    table = counts(45).assign(hits=lambda t: np.minimum(t.n, t.y))
    ours, theirs = (
        cross_validate(lmkit.glm("cbind(hits, n - hits) ~ x", rows, family="binomial"), 3)
        for rows in (table, table[table.n > 0])
    )
    assert_allclose(ours.by_fold, theirs.by_fold, rtol=1e-6)


@pytest.mark.parametrize(
    ("fitter", "options", "codes", "labels"),
    [
        (ordinal, {}, "y ~ x", "grade ~ x"),
        (ordinal, {}, "y ~ x", "ordered(y) ~ x"),
        (ordinal, {}, "y ~ x", 'ordered(text, c("a", "b", "c")) ~ x'),
        (ordinal, {}, "y ~ x", "cut(y, c(-1, 0, 1, 2), ordered_result = TRUE) ~ x"),
        (multinom, {}, "y ~ x", "grade ~ x"),
        (multinom, {}, "y ~ x", "text ~ x"),
        (multinom, {}, "y ~ x", "factor(y) ~ x"),
        (multinom, {}, "event ~ x", "I(y > 0) ~ x"),
        (lmkit.glm, {"family": "binomial"}, "event ~ x", "factor(event) ~ x"),
        (lmkit.glm, {"family": "binomial"}, "event ~ x", "cbind(event, 1 - event) ~ x"),
        (lm, {}, "x ~ I(y == 1) + I(y == 2)", "x ~ text"),
        (lm, {}, "x ~ ordered(y)", "x ~ grade"),
        (lmkit.rlm, {}, "x ~ factor(y)", "x ~ text"),
    ],
)
def test_the_bootstrap_of_labels_is_that_of_codes(fitter, options, codes, labels):
    table = counts(60).assign(event=lambda t: (t.y > 0) * 1, text=list("abc") * 20)
    table["grade"] = pd.Categorical.from_codes(table.y, ["low", "mid", "high"], ordered=True)
    ours, theirs = (bootstrap(fitter(f, table, **options), resamples=5) for f in (labels, codes))
    assert_allclose(ours.draws, theirs.draws, atol=1e-6)


def test_too_many_resamples_are_refused(monkeypatch):
    fit, counted = lm("y ~ x", counts()), multinom("y ~ x", counts(), weights="n * 1000")
    with pytest.raises(LmkitError, match="limited to 1,000,000 resamples"):
        bootstrap(fit, resamples=10**9)
    monkeypatch.setattr(lmkit.options, "max_work_bytes", 10**6)
    with pytest.raises(LmkitError, match="100,000 resamples of 2 coefficients would need"):
        bootstrap(fit, resamples=100_000)
    with pytest.raises(LmkitError, match="5,000 folds would need"):
        cross_validate(counted, 5_000)


def test_too_many_refits_are_refused():
    table = pd.DataFrame({"x": np.sin(np.arange(100_001)), "y": np.arange(100_001) % 2})
    with pytest.raises(LmkitError, match="100,001 fits"):
        cross_validate(lda("y ~ x", table), "loo")
    with pytest.raises(LmkitError, match="100,001 fits"):
        lmkit.pcr("y ~ x", table, folds="loo")


@pytest.mark.parametrize("factor", ["brand", "brand:fuel"])
def test_an_absorbed_level_in_one_fold_is_left_unscored(factor):
    auto, results = lmkit.datasets.load("auto"), []
    auto["cell"] = auto[factor.split(":")].astype(str).agg(" ".join, axis=1)
    for formula in ("hp ~ width + cell", f"hp ~ width | {factor}"):
        fit = lm(formula, auto)
        with pytest.warns(LmkitWarning, match="leaves out"):
            results.append(cross_validate(fit, np.arange(len(auto)) % 4))
    assert_allclose(results[0].predictions, results[1].predictions)
