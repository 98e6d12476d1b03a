"""Marginal means, contrasts, effects and the delta method give R's numbers."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import assert_close, reference

import lmkit
from lmkit import LmkitError, RankWarning, glm, lm
from lmkit.inference import largest, multiplicity

R, AUTO = reference("margins"), lmkit.datasets.load("auto")
AUTO = AUTO.assign(doors=2 + (AUTO.index + 1) % 3, w=1 + (AUTO.index + 1) % 4)
STYLES = np.array(["coupe", "estate", "hatch", "saloon", "van"])
AUTO["body_style"] = STYLES[(AUTO.index + 1) ** 2 % 23 % 5]
FORMULA = "log(city_distance) ~ ns(hp, 2) + factor(doors) * aspiration + body_style"
GAMMA = "city_distance ~ poly(hp, 2) * aspiration + log(width) + factor(doors)"
LINEAR = lm(FORMULA, AUTO, weights="w")
COUNTS = glm("hp ~ body_style + fuel + offset(log(width))", AUTO, "quasipoisson")
PROBIT = glm(
    "I(hp > 90) ~ engine_size + aspiration + factor(doors)", AUTO, "binomial", link="probit"
)
MEANS = {
    "five": lambda fit=LINEAR: fit.marginal_means("body_style"),
    "by": lambda fit=LINEAR: fit.marginal_means("doors", by="aspiration"),
    "two": lambda: LINEAR.marginal_means(["doors", "aspiration"], type="original"),
    "at": lambda: LINEAR.marginal_means("hp", at={"hp": [70, 100, 150]}),
    "clustered": lambda: LINEAR.marginal_means("body_style", cluster="brand"),
    "offset": lambda: COUNTS.marginal_means("body_style", at={"width": 170}),
    "probit": lambda: PROBIT.marginal_means("doors"),
}
SHOWN = ["estimate", "std_error", "lower", "upper"]


def assert_contrasts(found, expected):
    expected = np.array(expected)
    assert_close(found[SHOWN[:2]], expected[:, :2], 1e-6)
    # R's qtukey is good to four decimals.
    np.testing.assert_allclose(found[SHOWN[2:]], expected[:, 2:4], 0, 2e-4 * expected[:, 1].max())
    np.testing.assert_allclose(found["p_value"], expected[:, 4], 0, 1e-6)


@pytest.mark.parametrize("name", MEANS)
def test_means_and_their_pairs(name):
    means = pickle.loads(pickle.dumps(MEANS[name]()))
    assert_close(means.table[SHOWN], R["means"][name]["means"], 1e-6)
    assert_contrasts(means.contrasts(), R["means"][name]["pairs"])


@pytest.mark.parametrize("adjust", R["adjusted"])
def test_other_adjustments(adjust):
    assert_contrasts(MEANS["five"]().contrasts(adjust=adjust), R["adjusted"][adjust])


def test_dunnett():
    for which in ("control", "consecutive"):
        found = MEANS["five"]().contrasts(which)
        np.testing.assert_allclose(found["p_value"], R["dunnett"][which], 0, 5e-5)
    assert found.equals(MEANS["five"]().contrasts(which))
    one_way = LINEAR.update(". ~ body_style").marginal_means("body_style").contrasts("control")
    np.testing.assert_allclose(one_way["p_value"], R["dunnett"]["one_way"], 0, 3e-6)


@given(st.integers(3, 40), st.sampled_from([1.0, 3.0, 25.0, 4000.0]), st.floats(0.1, 7))
@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")  # from the reference
def test_tukeys_tail(means, df, t):
    tail = multiplicity._studentized(largest.of_pairs(means), df)(t)
    assert tail == pytest.approx(stats.studentized_range.sf(t * 2**0.5, means, df), abs=1e-7)


def test_effects():
    fit, both = glm(GAMMA, AUTO, "gamma", weights="w"), SHOWN[:2]
    assert list(fit.marginal_effects().index) == [
        "hp",
        "aspirationturbo",
        "width",
        "doors3",
        "doors4",
    ]
    assert_close(fit.marginal_effects()[both], R["effects"]["gamma"], 1e-5)
    assert_close(
        fit.marginal_effects("hp", by="aspiration")[both].iloc[1], R["effects"]["turbo"], 1e-5
    )
    assert_close(fit.marginal_effects("hp", at={"hp": 120})[both], R["effects"]["at"], 1e-5)
    assert_close(COUNTS.marginal_effects("fuel")[both], R["effects"]["offset"], 1e-5)


def test_classes():
    fit = lmkit.multinom("drive_wheels ~ engine_size + factor(doors)", AUTO)
    assert_close(fit.marginal_effects("engine_size")[SHOWN[:2]], R["effects"]["classes"], 1e-4)
    assert_close(fit.marginal_means("doors")[SHOWN[:2]], R["classes"], 1e-4)
    assert len(fit.marginal_means("doors").contrasts()) == 9


def test_the_delta_method():
    found = PROBIT.delta_method("exp(engine_size / 2) / sqrt(-(Intercept)) + aspirationturbo^2")
    assert_close(found[SHOWN[:2]], R["delta"], 1e-6)


def test_streams_and_saved_models(tmp_path):
    streamed = lm(FORMULA, lmkit.scan([AUTO[:50], AUTO[50:120], AUTO[120:]]), weights="w")
    streamed.save(tmp_path / "m.json")
    for fit in (streamed, lmkit.load(tmp_path / "m.json")):
        assert_close(MEANS["by"](fit)[SHOWN], R["means"]["by"]["means"], 1e-6)
    dask = pytest.importorskip("dask.dataframe")
    fit = glm(GAMMA, dask.from_pandas(AUTO, npartitions=3), "gamma", weights="w")
    assert_close(fit.marginal_effects()[SHOWN[:2]], R["effects"]["gamma"], 1e-5)


def test_slopes_in_closed_form():
    x, day = np.arange(1.0, 31), pd.date_range("2020-01-01", periods=30)
    data = {"x": x, "day": day[np.arange(30) * 7 % 30], "y": np.sin(x) + x, "z": x * 11 % 13}
    fit = lm("y ~ log(x) + floor(x / 4) + day + I(z > 5)", data)
    found = fit.marginal_effects()
    assert_close(found["estimate"], [fit.coef["log(x)"] * np.mean(1 / x), fit.coef["day"]], 1e-6)
    assert "leave out 'floor(x/4)'" in found.notes[1]
    assert "'z' enters only through classes" in found.notes[2]


def test_a_slope_at_the_ends_of_a_spline_is_quiet():
    spline, powers = (lm(f"hp ~ {term}", AUTO) for term in ("bs(height, 3)", "poly(height, 3)"))
    assert_close(spline.marginal_effects(), powers.marginal_effects(), 1e-6)


def test_what_the_data_cannot_determine_is_nan():
    with pytest.warns(RankWarning):
        fit = lm("city_distance ~ fuel * drive_wheels + hp", AUTO)
    with pytest.warns(RankWarning, match="cannot determine"):
        means = fit.marginal_means("drive_wheels")
    assert means["estimate"].isna().tolist() == [True, False, False]
    assert means.contrasts()["p_value"].isna().tolist() == [True, True, False]
    assert "interacts" in str(means)
    with pytest.warns(lmkit.LmkitWarning, match="'fuelgas'"):
        effects = fit.marginal_effects(["fuel", "hp"])
    assert_close(effects["estimate"], [np.nan, fit.coef["hp"]], 1e-7)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: LINEAR.marginal_means("body"), "'body'.*'body_style'"),
        (lambda: LINEAR.marginal_means("factor(doors)"), "column of the data"),
        (lambda: LINEAR.marginal_means("doors", at={"aspiration": "steam"}), "'steam'"),
        (lambda: LINEAR.marginal_means("doors", at={"hp": range(10**5)}), "limit is 1,000,000"),
        (lambda: LINEAR.marginal_means("hp").contrasts(), "one mean"),
        (lambda: LINEAR.marginal_means("doors").contrasts({"a": [1, -1]}), "3 weights"),
        (lambda: LINEAR.marginal_effects(by="hp"), "levels"),
        (lambda: PROBIT.delta_method("engine / 2"), "no coefficient 'engine'"),
        (lambda: PROBIT.delta_method("mean(engine_size)"), "one number"),
        (lambda: lmkit.lda("fuel ~ hp", AUTO).marginal_effects(), "use multinom"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(LmkitError, match=words):
        call()


def test_every_table_exports_and_draws():
    import matplotlib.pyplot as plt

    means = MEANS["by"]()
    for table in (means, means.contrasts(), PROBIT.marginal_effects()):
        assert all(
            "intervals" in text for text in (table.to_html(), table.to_latex(), table.to_markdown())
        )
        drawn = [line for line in table.plot().axes[0].lines if line.get_marker() != "None"]
        assert sum(len(line.get_xdata()) for line in drawn) == len(table)
    plt.close("all")
