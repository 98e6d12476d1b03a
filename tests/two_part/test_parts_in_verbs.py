"""Verbs where a formula's second part, or a likelihood above one, could mislead them."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close, reference

import lmkit
from lmkit import LmkitError, anova, betareg, hurdle, step, tobit, zeroinfl

TABLE = pd.DataFrame(reference("two_part")["table"])


@pytest.mark.parametrize(
    "fitted",
    [
        lambda terms: betareg(f"share ~ {terms}", TABLE),
        lambda terms: tobit(f"I(spend / 1000) ~ {terms}", TABLE),
    ],
)
def test_a_positive_log_likelihood_is_compared_like_any_other(fitted):
    assert fitted("x").loglik > 0
    chosen = step(fitted("x + years"))
    assert "x" in chosen.coef
    assert_close(chosen.steps["aic"].iloc[-1], min(fitted(t).aic for t in ("x", "x + years")))
    assert_close(fitted("1").add1("x + z")["aic"], [fitted("x").aic, fitted("z").aic])


def test_a_scope_cannot_change_what_follows_the_bar():
    fit = zeroinfl("count ~ x | z", TABLE)
    for scope in (". + g", ". + g | .", "count ~ x + g | z"):
        assert step(fit, scope).formula == "count ~ x + g | z"
    for verb in (fit.add1, lambda scope: step(fit, scope)):
        with pytest.raises(LmkitError, match="only the terms before the bar"):
            verb(". | . + g")
    for scope in ("z | w", ". + (z > 2 | w > 2)"):
        with pytest.raises(LmkitError, match=r"inside I\(\)"):
            lmkit.lm("spend ~ x", TABLE).add1(scope)


def test_models_whose_later_offsets_differ_are_not_nested():
    small = zeroinfl("count ~ x | z", TABLE)
    large = small.update(". ~ . + g | . + offset(years)")
    with pytest.warns(lmkit.LmkitWarning, match="not nested"):
        anova(small, large)
    with pytest.raises(LmkitError, match="same offsets"), pytest.warns(lmkit.LmkitWarning):
        anova(small, large, test="score")


def test_score_tests_reach_both_parts():
    large = hurdle("count ~ x | g + z", TABLE)
    # A hurdle's zero part is a logistic regression of its own.
    expected = lmkit.glm("I(count > 0) ~ g + z", TABLE, "binomial").drop1(test="score")["statistic"]
    assert_close(large.drop1(test="score")["statistic"][1:], expected, 1e-6)
    row = anova(large.update(". ~ . | z"), large, test="score").iloc[1]
    assert_close(row[["df", "statistic"]], [2, expected["g"]], 1e-6)
    tied = hurdle("count ~ x", TABLE)
    parts = [hurdle(f"count ~ {right}", TABLE) for right in ("x + z | x", "x | x + z")]
    apart = [anova(tied, each, test="score")["statistic"].iloc[1] for each in parts]
    assert_close(tied.add1("z", test="score")[["df", "statistic"]], [2, sum(apart)], 1e-6)


def test_a_precision_is_not_exponentiated():
    fit = betareg("share ~ x", TABLE)
    expected = [*np.exp(fit.coef[:2]), fit.coef["(phi)"]]
    assert_close(fit.coef_table(exponentiate=True)["estimate"], expected)


def test_collinearity_after_the_bar_is_seen(tmp_path):
    rows = TABLE.assign(near=TABLE["z"] + TABLE["years"] / 20)
    fit = hurdle("count ~ x + g | z + near", rows)
    expected = 1 / (1 - np.corrcoef(rows["z"], rows["near"])[0, 1] ** 2)
    assert_close(fit.vif()["gvif"][["zero_z", "zero_near"]], [expected] * 2)
    fit.report(tmp_path / "page.html")
    assert f"zero_near {expected:.3g}" in (tmp_path / "page.html").read_text(encoding="utf-8")
    names = [each.get_text() for each in fit.plot_coef().axes[0].get_yticklabels()]
    assert names == ["count_x", "count_gq", "count_gr", "zero_z", "zero_near"]


def test_a_hurdles_count_columns_alias_among_the_counts_above_zero():
    rows = TABLE.assign(twice=np.where(TABLE["count"] > 0, 2 * TABLE["x"], TABLE["z"]))
    with pytest.warns(lmkit.RankWarning, match="'count_twice' is aliased"):
        fit = hurdle("count ~ x + twice | z", rows)
    assert_close(fit.aic, hurdle("count ~ x | z", rows).aic)


def test_weights_that_sum_to_little_are_named():
    fit = zeroinfl("count ~ x | z", TABLE, weights=np.full(400, 1 / 400))
    assert "sum to only 1," in " ".join(str(fit.summary()).split())
    assert len(fit.summary().residuals) == 5
    assert fit.vcov("HC1").isna().all(axis=None)


def test_a_constant_share_has_no_maximum():
    with pytest.warns(lmkit.ConvergenceWarning, match="spread runs to zero"):
        betareg("I(0 * x + 0.3) ~ x", TABLE)
