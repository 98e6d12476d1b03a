"""The kinds of input in tests/glm/test_pitfalls.py, for the other fitters and for streams.

Each awkward input must give the fit of a plain table that says the same thing.
"""

import numpy as np
import pandas as pd
import pytest
from every_fitter import FITTERS, STREAMING, each, fitted, table

import lmkit
from lmkit import DataError, FitError, LmkitWarning, RankWarning, SeparationWarning, glm, lm, scan

OTHERS = ("ridge", "rq", "rlm", "heavy_lm", "rls", "multinom", "lda", "qda")
STREAMS = ("lm", "poisson", "ridge", "multinom", "lda", "qda")
ALL = {name: FITTERS[name] for name in (*OTHERS, "one_vs_rest", "one_vs_one")} | {
    f"{name} stream": STREAMING[name].streamed(50) for name in STREAMS
}
CLASSIFIERS = {name: fitter for name, fitter in ALL.items() if fitter.classifies}
REGRESSIONS = {name: fitter for name, fitter in ALL.items() if not fitter.classifies}
TABLE = table(7, 90)


@pytest.fixture
def d():
    return TABLE.copy()


def assert_fits_as(fitter, fit, terms, plain):
    expected = fitter.streamed(None)(terms, plain)
    assert fit.nobs == len(plain)
    if fitter.function is lmkit.rls:  # which keeps no rows
        fitter.assert_close([fit.deviance, fit.rank], [expected.deviance, expected.rank])
    else:
        fitter.assert_close(fit.fitted, expected.fitted)


@each(ALL)
def test_a_column_that_is_the_sum_of_two(fitter, d):
    terms, d["both"] = "x + z + both", d.x + d.z
    if fitter.function is lmkit.qda:
        with pytest.raises(FitError, match="both"):
            fitter(terms, d)
    elif fitter.function is lmkit.ridge:  # of equal fits, the penalty takes the shortest
        coef = fitter(terms, d, standardize=False).coef
        fitter.assert_close(coef["both"], coef["x"] + coef["z"])
    else:
        with pytest.warns(RankWarning, match="both"):
            assert_fits_as(fitter, fitter(terms, d), "x + z", d)


@each(CLASSIFIERS, but=("lda", "qda", "lda stream", "qda stream"))
@pytest.mark.filterwarnings("ignore::lmkit.RankWarning")  # a pair of classes lacks the level
def test_quasi_separation(fitter, d):
    with pytest.warns(SeparationWarning, match="gr"):
        fitter("x + g", d.assign(kind=d.kind.mask(d.g == "r", "c")))


def test_quasi_separation_in_a_stream(d):
    d.loc[d.g == "r", "event"] = 1
    with pytest.warns(SeparationWarning, match="gr"):
        fit = glm("event ~ g", scan(d, chunk_rows=50), family="binomial")
    FITTERS["logistic"].assert_close(fit.predict(d[d.g == "p"][:1]), [d.event[d.g == "p"].mean()])


def test_a_log_binomial_stream_finds_its_start(d):
    fit = glm("event ~ g", scan(d, chunk_rows=50), family="binomial", link="log")
    FITTERS["logistic"].assert_close(fit.fitted, d.groupby("g").event.transform("mean"))


@each(CLASSIFIERS | {"logistic stream": FITTERS["logistic"].streamed(50)})
@pytest.mark.parametrize("labels", [(False, True), ("absent", "present")])
def test_two_labels(fitter, d, labels):
    fit = fitter("answer ~ z", d.assign(answer=np.array(labels)[d.event]))
    assert_fits_as(fitter, fit, "event ~ z", d)


@each(REGRESSIONS)
def test_a_text_response(fitter, d):
    with pytest.raises(DataError, match="'g'"):
        fitter("g ~ x", d)


@each(ALL)
class TestEveryFitter:
    def test_what_is_refused(self, fitter, d):
        for terms, rows, options, named in [
            ("g", d[d.g == "p"], {}, "'g'"),
            ("x", d[:0], {}, "rows"),
            ("log(w - 1)", d, {}, r"log\(w - 1\)"),
            ("x", d, {"weights": "w - 2"}, "weights"),
        ]:
            with pytest.raises(DataError, match=named):
                fitter(terms, rows, **options)

    def test_an_unseen_level_and_a_gap_in_new_data(self, fitter, d):
        fit = fitter("x + g", d)
        with pytest.raises(DataError, match="other"):
            fit.predict({"x": [1, 2], "g": ["p", "other"]})
        expected = fitted(fit, d)[:3].copy()
        expected.loc[1] = d.loc[1, "x"] = np.nan
        fitter.assert_close(fit.predict(d[:3]), expected)

    def test_the_log_of_a_negative_number_drops_its_row(self, fitter, d):
        with pytest.warns(LmkitWarning, match=r"log\(x \+ 1.1\)"):
            fit = fitter("log(x + 1.1)", d)
        rest = d[d.x > -1.1]
        assert_fits_as(fitter, fit, "x", rest.assign(x=np.log(rest.x + 1.1)))

    def test_editing_the_table_after_the_fit(self, fitter, d):
        fit = fitter("x + z", d)
        d.loc[2, "z"], d["x"] = 999, 1.0
        assert_fits_as(fitter, fit, "x + z", TABLE)

    def test_a_mean_inside_a_term_is_that_of_the_fitting_rows(self, fitter, d):
        fit = fitter("I((x - mean(x))^2)", d)
        assert_fits_as(fitter, fit, "x", d.assign(x=(d.x - d.x.mean()) ** 2))
        fitter.assert_close(fit.predict(d[:3]), fitted(fit, d)[:3])

    def test_a_bare_power(self, fitter, d):
        with pytest.warns(LmkitWarning, match=r"I\(z\^2\)"):
            fit = fitter("z^2", d)
        assert_fits_as(fitter, fit, "z", d)

    def test_rows_of_weight_zero_are_not_counted(self, fitter, d):
        fit = fitter("x", d.assign(x=d.x.mask(d.g == "q", 1e6)), weights='(g != "q") * 1')
        fitter.assert_alike(fit, fitter.streamed(None)("x", d[d.g != "q"]))

    def test_an_unused_level(self, fitter, d):
        declared = d.assign(g=pd.Categorical(d.g, list("pqrs")))
        if fitter.function is lmkit.rls:  # which keeps a column for the level, in case it comes
            with pytest.warns(RankWarning, match="gs"):
                assert_fits_as(fitter, fitter("x + g", declared), "x + g", d)
        else:
            fitter.assert_alike(fitter("x + g", declared), fitter.streamed(None)("x + g", d))

    @pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow", None])
    def test_gaps_in_any_dtype(self, fitter, d, backend):
        d.loc[1, "x"] = d.loc[5, "g"] = None
        typed = d.convert_dtypes(dtype_backend=backend) if backend else d.astype(object)
        assert_fits_as(fitter, fitter("x + g", typed), "x + g", d.dropna())

    def test_the_square_of_a_narrow_integer(self, fitter, d):
        fit = fitter("x + I(x^2)", d.assign(x=(d.x * 2**20).astype("int32")))
        assert_fits_as(fitter, fit, "x + z", d.assign(z=d.x**2))

    def test_names_with_dots_and_spaces(self, fitter, d):
        names = {fitter.response: "n seen", "x": "day.no", "z": "rain mm"}
        fit = fitter("`n seen` ~ day.no + `rain mm`", d.rename(columns=names))
        assert_fits_as(fitter, fit, "x + z", d)

    def test_timestamps_close_together(self, fitter, d):
        assert_fits_as(fitter, fitter("t", d.assign(t=1.6e12 + 1024 * d.x)), "x", d)

    def test_scale_learns_from_rows_that_are_then_dropped(self, fitter, d):
        d.loc[0, fitter.response] = d.loc[4, "x"] = None
        fit, plain = fitter("scale(x)", d), d.assign(x=(d.x - d.x.mean()) / d.x.std()).dropna()
        name = "coef" if hasattr(fit, "coef") else "means"
        fitter.assert_close(getattr(fit, name), getattr(fitter.streamed(None)("x", plain), name))


def test_clusters_of_a_stream_follow_a_dropped_row(d):
    d.loc[3, "x"] = None
    rest = d.dropna()
    x = np.column_stack([np.ones(len(rest)), rest.x])
    residuals = rest.y.to_numpy() - x @ np.linalg.lstsq(x, rest.y, rcond=None)[0]
    scores = pd.DataFrame(x * residuals[:, None]).groupby(rest.g.to_numpy()).sum()
    half = np.linalg.solve(x.T @ x, scores.T)
    found = lm("y ~ x", scan(d, chunk_rows=7)).vcov("HC0", cluster="g")
    FITTERS["lm"].assert_close(found, half @ half.T * 3 / 2)
