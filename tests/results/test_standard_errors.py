"""Standard errors where features meet: ways of clustering, instruments, counts and resampling."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from support import assert_close, reference, table_called

import lmkit
from lmkit import LmkitError, LmkitWarning, bootstrap, glm, iv, lm, multinom, ordinal, scan

R, TABLE = reference("errors"), table_called("errors_table")
SCAN = [TABLE[at : at + 50] for at in range(0, len(TABLE), 50)]
SPELLINGS = [
    ("firm + year", "firm + year"),
    (" ~firm+year", "firm + year"),
    ("(firm + `year`)", "firm + year"),
    (["~firm", "year"], "firm + year"),
    *((f"~firm {sign} year", "firm + year") for sign in ("*", "/", "%in%", "+ firm +")),
    *((f"{start} + firm + year", "firm + year") for start in ("0", "1", "-1", "~0")),
    ("firm + year - 1", "firm + year"),
    ("0 + firm * year", "firm + year"),
    ("(firm + year)^2", "firm + year"),
    ("firm:year", "firm:year"),
    ("~ firm^year", "firm:year"),
    ("firm:size + year^a", "firm:size + year:a"),
]


def errors(fit, *kind, **choice):
    return fit.coef_table(*kind, **choice)["std_error"]


@pytest.mark.parametrize(("text", "meaning"), SPELLINGS)
def test_clusters_are_read_as_a_formula_in_memory_on_a_scan_and_from_a_file(
    text, meaning, tmp_path
):
    lm("y ~ x", TABLE).save(tmp_path / "fit.json", cluster=meaning)
    for fit in lm("y ~ x", TABLE), lm("y ~ x", scan(SCAN)), lmkit.load(tmp_path / "fit.json"):
        assert_close(errors(fit, cluster=text), R["ways"][meaning])


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("I(firm + year)", "I(firm + year)"),
        ("10000 * firm + year", "firm:year"),
        ("factor(firm) + year %% 100", "firm + year"),
        ("firm * 10000 + year - 1", "firm:year"),
        ("firm - -year + 1", "I(firm + year)"),
        ("~ firm %/% 1 + year", "firm + year"),
        ("odd + name", "firm:year"),
    ],
)
def test_arithmetic_and_odd_names_are_single_variables(text, meaning):
    table = TABLE.assign(**{"odd + name": 10000 * TABLE["firm"] + TABLE["year"]})
    assert_close(errors(lm("y ~ x", table), cluster=text), R["ways"][meaning])


@pytest.mark.parametrize("text", ["firm*year", "(firm + a) * year", "firm*year + a", "~9*firm + a"])
def test_what_may_be_a_formula_or_arithmetic_is_refused(text):
    for source in TABLE, scan(SCAN):
        with pytest.raises(LmkitError, match=r"a:b .* a \+ b .* I\(a\*b\)"):
            lm("y ~ x", source).vcov(cluster=text)


def test_a_product_with_a_constant_is_arithmetic():
    fit = lm("y ~ x", TABLE, env={"many": 10000})
    assert_close(errors(fit, cluster="firm * many + year"), R["ways"]["firm:year"])


def test_clusters_that_cannot_be_used_are_refused():
    fit = lm("y ~ x", TABLE.assign(year=TABLE["year"].mask(TABLE.index == 7)))
    for text in "firm:year", "year:firm":
        with pytest.raises(LmkitError, match="missing in row 7"):
            fit.vcov(cluster=text)
    with pytest.raises(LmkitError, match="up to 4 ways"):
        fit.vcov(cluster="firm + size + a + b + k")
    with pytest.raises(LmkitError, match="one way"):
        bootstrap(fit, "wild", cluster="firm + size")


def test_negative_eigenvalues_are_warned_of_though_every_variance_is_positive():
    fit = lm("y ~ x + w", TABLE)
    with pytest.warns(LmkitWarning, match="not positive semidefinite"):
        matrix = fit.vcov(cluster="k + a").to_numpy()
    assert np.linalg.eigvalsh(matrix)[0] < 0 < matrix.diagonal().min()


@pytest.mark.filterwarnings("ignore:The instruments for")
@pytest.mark.parametrize("source", [TABLE, scan(SCAN)], ids=["table", "scan"])
def test_iv_chooses_its_lags_as_r_does_and_says_what_they_follow(source):
    table = iv("y ~ w | x ~ z", source).coef_table("HAC")
    assert_close(table["std_error"], R["iv_hac"])
    assert "order of the rows" in table.notes[0]


@pytest.mark.filterwarnings("ignore:The instruments for 'x' are weak. the first-stage F is")
@pytest.mark.parametrize("source", [TABLE, scan(SCAN)], ids=["table", "scan"])
@pytest.mark.parametrize(
    ("case", "formula", "weights", "choice"),
    [
        ("clustered", "y ~ w | x ~ z + v", "size", {"cluster": "firm"}),
        ("clustered", "y ~ w + x | v + I(2 * v) + w + z", "size", {"cluster": "firm"}),
        ("hac", "y ~ w | x ~ z + v", None, {"lags": 12}),
        ("absorbed", "y ~ w | year | x ~ log(year) + z + v", None, {"cluster": "firm"}),
        ("factors", "y ~ a | x ~ b", None, {"vcov": "HC1"}),
    ],
)
def test_a_first_stage_is_judged_by_the_chosen_covariance(source, case, formula, weights, choice):
    fit = iv(formula, source, weights=weights)
    expected = f"under this covariance is {R['first_stage'][case]:.3g}, under 10"
    with pytest.warns(LmkitWarning, match=re.escape(expected)):
        assert expected in " ".join(fit.coef_table(**choice).notes)


def test_a_strong_first_stage_is_not_called_weak():
    fit = iv("y ~ w | x ~ z", TABLE.assign(x=TABLE["x"] + 5 * TABLE["z"]))
    assert "weak" not in str(fit.summary(cluster="firm"))


@pytest.mark.parametrize(
    ("formula", "suspect"),
    [
        ("y ~ w + x:w | x ~ z", "w:x"),
        ("y ~ I(x^2) | x ~ z", "I(x^2)"),
        ("y ~ w | exp(x) ~ z + x", "x"),
        ("y ~ w | I(x > 0) | x ~ z", "I(x > 0)"),
        ("y ~ x + I(x^2) | z + I(x^2)", "I(x^2)"),
        ("y ~ w | x + x:w ~ z + z:w", None),
        ("y ~ size | I(x / size) ~ z", None),
        ("y ~ x + w | z + poly(w, 2)", None),
        ("y ~ I(w * pi) | I(x * pi) ~ z", None),
    ],
)
def test_an_endogenous_column_inside_an_exogenous_term_is_warned_of(formula, suspect):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        iv(formula, TABLE)
    named = re.findall(r"formula takes '(.*?)'", " ".join(str(each.message) for each in said))
    assert named == ([suspect] if suspect else [])


def test_notes_count_singletons_among_the_rows_that_have_weight():
    table = TABLE.assign(group=np.minimum(TABLE.index // 2, 100), prior=1.0)
    assert "singleton" not in str(lm("y ~ x | group", table).summary())
    table.loc[[0, 2, 4], "prior"] = 0.0
    for fit in (
        lm("y ~ x | group + year", scan([table[:101], table[101:]]), weights="prior"),
        glm("size ~ x | group + year", table, "poisson", weights="prior"),
    ):
        assert "keeps 3 singletons of group." in " ".join(fit.coef_table().notes)


def test_a_score_test_takes_cells_that_lack_their_margins():
    with pytest.warns(lmkit.RankWarning):
        small = glm("k ~ x + I(w > 0):I(size > 2)", TABLE, "binomial")
        large = glm("k ~ z + I(w > 0) * I(size > 2) + x", TABLE, "binomial")
    assert_close(small.add1(". + z", test="score")["statistic"], R["score"], 1e-6)
    assert_close(lmkit.anova(small, large, test="score")["statistic"].iloc[1], R["score"], 1e-6)


@pytest.mark.parametrize("fitter", [multinom, ordinal])
@pytest.mark.parametrize(
    "choice",
    [
        {"kind": "HC0"},
        {"kind": "HC1"},
        {"kind": "HC1", "cluster": "firm"},
        {"kind": "HAC"},
        {"kind": "HAC", "lags": 3},
        {"kind": "HAC-prewhitened"},
    ],
    ids=str,
)
def test_a_sandwich_of_counted_rows_is_that_of_the_table_written_out(fitter, choice):
    table = TABLE.assign(grade=np.digitize(TABLE["y"], [-1, 1]), count=TABLE["size"] - 1)
    expected = fitter("grade ~ x + w", table.loc[table.index.repeat(table["count"])]).vcov(**choice)
    for source in table, scan([table[:100], table[100:]]):
        found = fitter("grade ~ x + w", source, weights="count").vcov(**choice)
        assert_close(found, expected, 1e-6)


@pytest.mark.parametrize("weights", ["size / 2", "size * 1e9"])
def test_hac_refuses_counts_that_cannot_be_written_out(weights):
    with pytest.raises(LmkitError, match="write out in full"):
        multinom("k ~ x", TABLE, weights=weights).vcov("HAC", lags=2)


def test_a_wild_p_value_counts_the_data_once():
    fit = lm("y ~ w", TABLE.assign(y=TABLE["y"] + 9 * TABLE["w"]))
    drawn = bootstrap(fit, "wild", cluster="firm", resamples=9, level=0.9).table.loc["w"]
    assert drawn["p_value"] == 1 / 10 and np.isfinite(drawn["lower"])
    unbounded = bootstrap(fit, "wild", cluster="firm", resamples=9).table.loc["w"]
    assert (unbounded["lower"], unbounded["upper"]) == (-np.inf, np.inf)
    assert bootstrap(fit, "wild", cluster="year", resamples=64).table.loc["w", "p_value"] == 2 / 64


@pytest.mark.parametrize("cluster", ["firm", "firm:year", "b"])
def test_one_seed_gives_the_same_signs_however_the_rows_come(cluster):
    def draws(source, cluster=cluster, **options):
        return bootstrap(
            lm("y ~ x", source, **options), "wild", cluster=cluster, resamples=20
        ).draws

    shuffled = TABLE.sample(frac=1, random_state=0)
    recoded = TABLE.assign(firm=1.0 * TABLE["firm"], b=pd.Categorical(TABLE["b"], [*"KJIHGFEDCBA"]))
    for source in scan(SCAN), shuffled, scan([shuffled[:7], shuffled[7:]]), recoded:
        assert_close(draws(source), draws(TABLE))
    labels = TABLE.loc[TABLE["size"] > 1, "b"].to_numpy()
    assert_close(draws(TABLE, labels, subset="size > 1"), draws(TABLE, "b", subset="size > 1"))


def test_the_wild_bootstrap_checks_its_limits_over_all_chunks(monkeypatch):
    fit = lm("y ~ x", scan(SCAN))
    with pytest.raises(LmkitError, match="resamples to 5,000,000 or fewer"):
        bootstrap(fit, "wild", cluster="firm", resamples=5_000_001)
    monkeypatch.setattr("lmkit.inference.wild._MOST_SUMS", 119)
    with pytest.raises(LmkitError, match="30 times the square of 2"):
        bootstrap(fit, "wild", cluster="firm")
