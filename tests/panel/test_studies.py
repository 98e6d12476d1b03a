"""A fit's own covariance, lags, absorbed slopes and event studies."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from support import assert_close, reference

import lmkit
from lmkit import LmkitError, LmkitWarning, glm, iv, lm
from lmkit.cli import main
from lmkit.errors import held_warnings

R = reference("studies")
TABLE, PANEL = pd.DataFrame(R["table"]), ("id", "year")
TABLE["school"] = TABLE["school"].astype(float)
SHOWN = ["estimate", "std_error", "p_value"]
SUNAB = "y ~ x + sunab(cohort, year, ref.p = -2) | id + year"
EVENTS = "y ~ x + i(year, treated, ref = 2004) | id + year"


def reloaded(fit, folder):
    fit.save(folder / "model.json")
    return lmkit.load(folder / "model.json")


@pytest.mark.parametrize("case", R["cases"], ids=lambda case: case["formula"])
def test_against_fixest(case, tmp_path):
    fit = lm(case["formula"], TABLE, **case["options"])
    assert (list(fit.coef.index), fit.nobs) == (case["names"], case["nobs"])
    for each in (fit, fit.update(), reloaded(fit, tmp_path), pickle.loads(pickle.dumps(fit))):
        assert_close(each.coef_table()[SHOWN], case["table"], 1e-6)
        assert_close(each.se, np.array(case["table"])[:, 1], 1e-6)
        assert_close(each.summary().coefficients[SHOWN], case["table"], 1e-6)
        assert_close(each.predict(TABLE).loc[fit.fitted.index], fit.fitted)


OTHERS = {
    "glm": ("count ~ x", {"family": "poisson"}),
    "iv": ("y ~ x | price ~ z", {}),
    "ridge": ("y ~ x", {"penalty": 1.0}),
    "rlm": ("y ~ x", {}),
    "heavy_lm": ("y ~ x", {"df": 5}),
    "hurdle": ("count ~ x", {}),
    "zeroinfl": ("I(count * (w > 1)) ~ x", {}),
    "betareg": ("I(1 / (1 + exp(u))) ~ x", {}),
    "tobit": ("pmax(y, 0) ~ x", {}),
    "multinom": ("region ~ x", {}),
    "ordinal": ("w ~ x", {}),
    "one_vs_rest": ("region ~ x", {"weights": "w"}),
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.parametrize("cluster", ["school", TABLE["school"], ["school", "year"]], ids=range(3))
def test_a_fitters_clusters_are_those_of_every_call(name, cluster, tmp_path):
    (formula, options), fitter = OTHERS[name], getattr(lmkit, name)
    labelled = TABLE.dropna()
    with held_warnings():
        fit, plain = (
            fitter(formula, TABLE, cluster=cluster, **options),
            fitter(formula, labelled, **options),
        )
        expected = plain.coef_table(cluster=cluster if isinstance(cluster, list) else "school")
        for each in (fit, fit.update(), reloaded(fit, tmp_path)):
            assert_close(each.coef_table(), expected, 1e-6)
            assert_close(each.coef_table("model"), plain.coef_table(), 1e-6)
        said = " ".join(str(fit.summary()).split())
    assert f"dropped {len(TABLE) - len(labelled)} rows" in said
    assert "clustered by" in said or name == "one_vs_rest"


def test_a_call_may_name_another_covariance():
    fit, plain = lm("y ~ x", TABLE, cluster="id"), lm("y ~ x", TABLE)
    assert_close(fit.vcov("HC3"), plain.vcov("HC3"))
    assert_close(fit.vcov("CR2"), plain.vcov("CR2", cluster="id"))
    assert_close(fit.update(vcov="HC3").vcov(), plain.vcov("HC3"))
    assert_close(fit.update(cluster=None).vcov(), plain.vcov())
    assert_close(plain.update(cluster="id").vcov(), fit.vcov())
    assert_close(fit.predict(se=True), plain.predict(se=True, cluster="id"))
    assert_close(fit.predict(), plain.predict())
    with pytest.raises(LmkitError, match="only one cluster"):
        lm("y ~ x", TABLE, cluster="I(year > 0)")


def test_a_stream_has_clusters_but_no_lags(tmp_path):
    TABLE.to_csv(path := tmp_path / "panel.csv", index=False)
    rows = lmkit.scan(path, chunk_rows=40)
    for formula in ("y ~ x", "y ~ i(year, x, ref = 2000)", "y ~ x | id[year] + year", SUNAB):
        with held_warnings():
            fits = [lm(formula, data, cluster="school") for data in (rows, TABLE)]
            assert_close(*(fit.coef_table() for fit in fits), 1e-7)
        assert list(fits[0].coef.index) == list(fits[1].coef.index)
    with pytest.raises(LmkitError, match="A stream cannot have lags"):
        lm("y ~ l(x, 1)", rows, panel=PANEL)
    with pytest.raises(LmkitError, match="A stream cannot have the lag"):
        list(lm("y ~ l(x, 1)", TABLE, panel=PANEL).predict(rows))


def test_singletons_are_dropped_until_none_is_left():
    fit = lm("y ~ x | id + region^year^treated", TABLE, cluster="id", singletons="drop")
    assert fit.nobs == R["lone"]["nobs"] < len(TABLE)
    assert_close(fit.coef_table()[SHOWN], R["lone"]["table"], 1e-6)
    assert f"dropped: {len(TABLE) - fit.nobs} rows" in " ".join(fit.summary().notes)


def dated(year, first, offset):
    return year.map(lambda each: first + offset((each - 1998) // 2))


def by_hand(table):
    earlier = table.assign(year=table["year"] + 2)[["id", "year", "x", "region"]]
    return table.merge(earlier, "left", ["id", "year"], suffixes=("", "_before"))


@pytest.mark.parametrize(
    "period",
    [
        lambda year: year / 8,
        lambda year: np.round(year / 24, 3),
        lambda year: "y" + year.astype(str),
        lambda year: pd.to_datetime(year.astype(str)),
        lambda year: (year - 1998).map(
            lambda n: pd.Timestamp(2020, 1, 31) + pd.offsets.MonthEnd(n // 2)
        ),
        lambda year: pd.to_datetime(year * 7, unit="D"),
        lambda year: (year - 1996).astype(str),
        lambda year: "wave " + (year - 1996).astype(str),
        lambda year: year.astype("category"),
        lambda year: year.astype(str) + "-06-30",
        lambda year: pd.to_datetime(year * 50, unit="ms"),
        lambda year: dated(year, pd.Timestamp("2020-03-03", tz="America/New_York"), pd.DateOffset),
        lambda year: dated(year, pd.Timestamp("2020-01-01"), pd.offsets.BMonthEnd),
    ],
)
def test_periods_of_any_kind(period, tmp_path):
    for rows in (TABLE, TABLE[TABLE["year"] != 2008]):
        fit = lm("y ~ l(x, 1)", table := rows.assign(year=period(rows["year"])), panel=PANEL)
        assert_close(fit.coef, lm("y ~ x_before", by_hand(rows)).coef)
        assert_close(reloaded(fit, tmp_path).predict(table).dropna(), fit.fitted)


def test_periods_as_text_need_an_order():
    names = dict(
        zip(range(2000, 2018, 2), pd.date_range("2020", periods=9, freq="MS").strftime("%b"))
    )
    months, expected = TABLE["year"].map(names), lm("y ~ x_before", by_hand(TABLE)).coef
    for unordered in (months, months.astype("category")):
        with pytest.raises(LmkitError, match="order in time is not known"):
            lm("y ~ l(x)", TABLE.assign(year=unordered), panel=PANEL)
    with pytest.warns(LmkitWarning, match="alphabetical order"):
        lm("y ~ i(year, treated, ref = 'Mar')", TABLE.assign(year=months)).event_study()
    stata = "2020m" + (TABLE["year"] // 2 - 996).astype(str)
    for ordered in (pd.Categorical(months, list(names.values())), stata):
        assert_close(lm("y ~ l(x)", TABLE.assign(year=ordered), panel=PANEL).coef, expected)


def test_update_takes_several_lags():
    fit = lm("y ~ z + l(x, 1:3)", TABLE, panel=PANEL)
    assert list(fit.update(". ~ . - l(x, 2:3)").coef.index) == ["(Intercept)", "z", "l(x, 1)"]


def test_a_lag_is_a_column_to_every_verb():
    fit = lm("y ~ x * l(x) + l(region)", TABLE, panel=PANEL)
    plain = lm("y ~ x * x_before + region_before", by_hand(TABLE))
    assert_close(fit.marginal_effects()["estimate"], plain.marginal_effects()["estimate"])
    assert_close(lmkit.cross_validate(fit).error, lmkit.cross_validate(plain).error)
    assert_close(fit.update(". ~ . - l(region)").coef, plain.update(". ~ . - region_before").coef)
    assert_close(fit.update(data=TABLE[::-1]).coef, fit.coef)
    # New rows that skip every other period are not taken as consecutive.
    assert fit.predict(TABLE[TABLE["year"] % 4 == 0]).isna().all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ l(x, 1)", {}, "needs the columns of the unit and the period"),
        ("y ~ x", {"panel": ("region", "year")}, r"region = \w and year = \d+ twice, in rows"),
        ("y ~ x", {"panel": ("id", "yaer")}, "Did you mean 'year'"),
        ("y ~ x", {"panel": "id"}, "the unit and of the period"),
        ("y ~ l(x, 0.5)", {"panel": PANEL}, "must be whole numbers"),
        ("y ~ abs(l(x, 1:2))", {"panel": PANEL}, "makes several terms"),
        ("y ~ l(scale(x), 1)", {"panel": PANEL}, "Put the lag inside"),
        ("y ~ x", {"vcov": "DK"}, "needs to know the periods"),
        ("y ~ x", {"singletons": "drop"}, "is for absorbed effects"),
        ("y ~ x | id[region]", {}, "must be one column of numbers"),
        ("y ~ x | id[[z]]", {}, "only beside its effects"),
        ("y ~ x | year + id[[z]]", {}, "only beside its effects"),
        ("y ~ x", {"vcov": "hetero"}, 'is written vcov="HC1"'),
        ("y ~ x", {"vcov": "~id"}, 'Write cluster="id"'),
        ("y ~ i(year, ref = 1999)", {}, "no row that is used has the reference"),
    ],
)
def test_errors(formula, options, message):
    with pytest.raises(LmkitError, match=message):
        lm(formula, TABLE, **options)


def test_the_users_own_functions_keep_their_names():
    env = {"l": np.abs, "i": np.square, "sunab": np.exp}
    fit = lm("y ~ l(x) + i(z) + sunab(u)", TABLE, env=env, panel=PANEL)
    assert_close(fit.summary().coefficients, lm("y ~ abs(x) + I(z^2) + exp(u)", TABLE).coef_table())


SLOPES = {
    "id[year] + year": "factor(id) + factor(id):I(year - 2008) + factor(year)",
    "id + region^treated[z, u]": "factor(id) + paste(region, treated):(z + u)",
    "region[dose] + id": "factor(id)",
    "year[treated, w]": "factor(year) + factor(year):(treated + w)",
}


@pytest.mark.parametrize("absorbed", SLOPES)
@pytest.mark.parametrize(("response", "family"), [("y", None), ("count", "poisson")])
def test_absorbed_slopes_are_those_of_dummies(absorbed, response, family):
    def fitted(terms):
        formula = f"{response} ~ x {terms}"
        return (
            glm(formula, TABLE, family, weights="w") if family else lm(formula, TABLE, weights="w")
        )

    with held_warnings():
        fit, plain = fitted(f"| {absorbed}"), fitted(f"+ {SLOPES[absorbed]}")
        assert fit.df_residual == plain.df_residual
        assert_close(fit.fitted, plain.fitted, 1e-7)
        for choice in ({}, {"vcov": "HC3"}, {"vcov": "CR2", "cluster": "region"}):
            assert_close(
                fit.coef_table(**choice).loc["x"], plain.coef_table(**choice).loc["x"], 1e-6
            )
        assert_close(fit.diagnostics()["leverage"], plain.diagnostics()["leverage"], 1e-6)
        for choice in ({}, {"vcov": "HC0"}):
            assert_close(
                *(each.predict(TABLE[:9], se=True, **choice) for each in (fit, plain)), 1e-6
            )
        if not family:
            wild = (lmkit.bootstrap(each, "wild", cluster="w").table for each in (fit, plain))
            assert_close(*(table.loc["x", "p_value"] for table in wild))


def test_the_effects_and_slopes_sum_to_the_fit(tmp_path):
    fit = reloaded(lm("y ~ x | region[year, z] + id", TABLE), tmp_path)
    effects, region = fit.fixed_effects(), TABLE["region"]
    total = fit.coef["x"] * TABLE["x"] + region.map(effects["region"])
    total += sum(TABLE[name] * region.map(effects[f"region[[{name}]]"]) for name in ("year", "z"))
    assert_close(total + TABLE["id"].astype(str).map(effects["id"]), fit.predict(TABLE), 1e-8)


def test_the_slopes_of_many_units_are_counted_exactly():
    unit, period = np.divmod(np.arange(25_000), 5)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(25_000, 2)), columns=["x", "y"])
    table = table.assign(id=unit, t=1.7e9 + 60 * np.where(unit == 0, 0, period))
    fit = lm("y ~ x | id[t] + t", table)
    # One unit has no slope, and the periods share a constant and a trend with the units.
    assert fit.df_residual == 25_000 - 1 - (2 * 5_000 - 1) - (5 - 2)
    with pytest.warns(lmkit.RankWarning, match="cannot determine"):
        fit.predict(table[:1].assign(t=1.7e9 + 60))


@pytest.mark.parametrize(("key", "weights"), [("staggered", None), ("weighted", "w")])
def test_sun_and_abraham(key, weights, tmp_path):
    with held_warnings():
        fit = lm(SUNAB, TABLE, cluster="id", weights=weights)
        studies = fit.event_study(), reloaded(fit, tmp_path).event_study()
    for study in studies:
        assert_close(study.table[SHOWN[:2]], R[key]["table"], 1e-6)
        assert_close(study.average[SHOWN[:2]], R[key]["average"], 1e-6)
        assert (study.reference, study.start) == ([-2], 0)
    assert "never treated in the data: '9999'" in " ".join(fit.summary().notes)


def test_cohorts_that_are_always_or_doubtfully_treated():
    early = TABLE["cohort"].replace(2012, 2000)
    with pytest.warns(LmkitWarning, match="'2000' are always treated"):
        fit = lm(SUNAB, TABLE.assign(cohort=early))
    assert_close(fit.coef, lm(SUNAB, TABLE[early != 2000]).coef)
    with pytest.warns(LmkitWarning, match="'1990' are not among the periods"):
        fit = lm(SUNAB, TABLE.replace({"cohort": {9999: 1990}}))
    for never in (0, np.inf):
        assert_close(lm(SUNAB, TABLE.replace({"cohort": {9999: never}})).coef, fit.coef)
    with held_warnings():
        fit = lm(SUNAB, TABLE[TABLE["treated"] == 1])
    with pytest.warns(LmkitWarning, match="no unit is never treated"):
        fit.event_study()


def test_an_event_study_of_one_treatment():
    fit = lm(EVENTS, TABLE, cluster="id")
    study, names = fit.event_study(), list(fit.coef.index[1:])
    assert list(study.table.index) == [2000, 2002, *range(2006, 2018, 2)]
    assert_close(study.table, fit.coef_table().loc[names])
    assert_close(study.pretrend.p_value, fit.test(names[:2]).p_value)
    rows = TABLE[TABLE["treated"] == 1].groupby("year").size().loc[2006:]
    assert_close(study.average["estimate"], np.average(fit.coef[names[2:]], weights=rows))
    assert fit.event_study(start=2010).pretrend.df[0] == 4
    (axes,) = study.plot().axes
    lines = [(line.get_xdata(), line.get_ydata()) for line in axes.lines]
    assert list(lines[1][0]) == [2005, 2005]
    assert [list(each) for each in lines[-1]] == [[2004], [0]]
    with pytest.raises(LmkitError, match="needs a term such as"):
        lm("y ~ factor(year)", TABLE).event_study()


def test_an_event_study_prints_its_average_and_orders_text():
    study = lm(EVENTS, TABLE).event_study()
    lines = [line.split() for line in str(study).splitlines() if line]
    assert [line[0] for line in lines[2:]][:11] == [
        *map(str, study.table.index),
        *("Average", "estimate", "From"),
    ]
    assert_close(float(lines[12][3]), study.average["estimate"], 1e-3)
    waves = TABLE.assign(year="t" + (TABLE["year"] - 1998).astype(str))
    same = lm(EVENTS.replace("2004", "'t6'"), waves).event_study()
    assert_close(same.average, study.average)
    assert_close(same.pretrend.statistic, study.pretrend.statistic)


@pytest.mark.parametrize(
    "term",
    [
        "i(year, x, ref = c(2000, 2001))",
        "i(year, keep = c(2002, 2001))",
        "i(year, factor(treated), ref = 2001, ref2 = 0)",
    ],
)
def test_a_value_that_no_row_has(term):
    with pytest.warns(LmkitWarning, match="names '2001', which no row has"):
        lm(f"y ~ {term}", TABLE)


def test_a_stream_does_not_miss_the_references(tmp_path):
    TABLE.to_csv(path := tmp_path / "panel.csv", index=False)
    formula = "y ~ i(region, factor(year), ref = 'b', ref2 = 2016)"
    assert_close(lm(formula, lmkit.scan(path, chunk_rows=40)).coef, lm(formula, TABLE).coef)


def test_a_matrix_column_is_absorbed_and_slopes_are_listed():
    fit = lm("y ~ x | G[, 1] + year", TABLE, env={"G": TABLE[["id", "w"]].to_numpy()})
    assert_close(fit.coef, lm("y ~ x | id + year", TABLE).coef)
    table = lmkit.compare(*(lm(f"y ~ x | {each}", TABLE) for each in ("id", "id[year]")))
    assert "Absorbed: id[[year]] No Yes" in " ".join(str(table).split())


def test_margins_see_through_indicators():
    fit, plain = (lm(f"y ~ {terms}", TABLE) for terms in ("i(region, x)", "region:x"))
    for verb in (lambda f: f.marginal_effects("x"), lambda f: f.marginal_means("region").table):
        assert_close(verb(fit)[SHOWN[:2]], verb(plain)[SHOWN[:2]])


@pytest.mark.parametrize(("key", "choice"), [("HC1", {"vcov": "HC1"}), ("id", {"cluster": "id"})])
def test_the_tests_of_instruments_follow_the_covariance(key, choice, tmp_path):
    fit = iv("y ~ x | price ~ z + z2", TABLE, weights="w", **choice)
    for each in (fit, reloaded(fit, tmp_path)):
        assert_close(each.instrument_tests()["statistic"][:2], R["instruments"][key])
    assert_close(fit.first_stage()["price"].test(["z", "z2"]).statistic, R["instruments"][key][0])
    assert_close(fit.instrument_tests("model"), fit.update(vcov="model").instrument_tests())


def test_the_first_stage_of_any_column():
    formula = "y ~ x | id | poly(price, 2) + price:factor(w > 2) ~ z * z2 + z:factor(w) + school"
    with held_warnings():
        fit = iv(formula, TABLE.assign(y=TABLE["y"].mask(TABLE.index < 9)))
        stages = fit.first_stage()
    assert len(stages) == 3
    for name, stage in stages.items():
        assert_close(stage.fitted + stage.residuals, fit.model_matrix()[name])


def test_a_scope_may_have_several_lags():
    with held_warnings():
        table = lm("y ~ x", TABLE, panel=PANEL).add1("l(z, 0:1)")
    assert list(table.index) == ["l(z, 0)", "l(z, 1)"]


def test_the_command_fits_and_predicts_lags(tmp_path, capsys):
    TABLE.to_csv(path := str(tmp_path / "panel.csv"), index=False)
    assert main(["lm", "y ~ l(x)", path]) == 1
    assert "--panel id,year" in capsys.readouterr().err
    assert main(["lm", "y ~ l(x)", path, "--panel", "id,year", "--save", path + ".json"]) == 0
    capsys.readouterr()
    assert main(["predict", path + ".json", path]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out), skip_blank_lines=False)
    assert_close(printed["fit"].dropna(), lm("y ~ x_before", by_hand(TABLE)).fitted)
