"""What must not change any fitter's answer, and what must change it as the algebra says."""

import pickle

import numpy as np
import pytest
from every_fitter import (
    FITTERS,
    METHODS,
    STREAMING,
    TERMS,
    assert_identical,
    each,
    examples,
    fitted,
    seeds,
    table,
)
from hypothesis import example, given
from hypothesis import strategies as st

import lmkit
from lmkit.design.layout import Layout

weightings = st.sampled_from([None, "w", "w - 1"])
orders = st.sampled_from(["x", "g", "kind", "w", "event"])
powers = st.integers(-120, 120)
LEARNT = ["poly(x, 2) + scale(z) + g", "ns(x, 2) + I(z - mean(z)) + C(g, sum)", "x + z:factor(g)"]


@each(FITTERS)
@examples(3)
@given(seeds, weightings, orders)
def test_row_order(fitter, seed, weights, order):
    data = table(seed)
    fit, other = (fitter(TERMS, rows, weights=weights) for rows in (data, data.sort_values(order)))
    fitter.assert_alike(other, fit)
    fitter.assert_close(other.predict(data), fit.predict(data))


@each(STREAMING)
@examples(2)
@given(seeds, weightings, orders, st.integers(40, 200))
def test_chunk_size(fitter, seed, weights, order, rows):
    data = table(seed).sort_values(order)
    data["z"] = data.z.mask(np.arange(len(data)) < 9)
    fit, other = (how(TERMS, data, weights=weights) for how in (fitter, fitter.streamed(rows)))
    fitter.assert_alike(other, fit)
    fitter.assert_close(other.fitted, fit.fitted)


@each(FITTERS)
@examples(1)
@given(seeds)
def test_thread_count_changes_no_bit(fitter, seed):
    data, fits = table(seed), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Layout, "block_rows", lambda *_: 32)
        for threads in (1, 3):
            patch.setattr(lmkit.options, "threads", threads)
            fits.append(fitter(TERMS, data, weights="w"))
        assert_identical(*fits, data)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *(("lm", method) for method in METHODS),
        *((name, "cholesky") for name in ("poisson", "logistic", "firth", "gamma")),
        ("one_vs_one", "cholesky"),
    ],
)
@examples(3)
@given(seeds, weightings)
def test_back_end(name, method, seed, weights):
    fitter, data = FITTERS[name], table(seed)
    fitter.assert_alike(*(fitter(TERMS, data, weights=weights, method=m) for m in (method, "qr")))


def check_units(fitter, seed, of_x, of_y, origin):
    """x becomes (x + origin)·10^of_x, and a response that has units is multiplied by 10^of_y."""
    data, x_unit = table(seed), 10.0**of_x
    y_unit = 10.0**of_y if fitter.response == "y" else 1.0
    moved = data.assign(x=(data.x + origin) * x_unit, y=data.y * y_unit)
    # The lasso's penalty has the units of the response.
    penalty = (
        {"penalty": fitter.options["penalty"] * y_unit} if fitter.function is lmkit.lasso else {}
    )
    fit, other = fitter(TERMS, data), fitter(TERMS, moved, **penalty)
    fitter.assert_close(fitted(other, moved) / y_unit, fitted(fit, data))
    for name in ("coef", "se"):
        if hasattr(fit, name):
            before, after = getattr(fit, name).T, getattr(other, name).T / y_unit
            after.loc["x"] *= x_unit
            fitter.assert_close(after[1:], before[1:])
            if before.index[0] != "(Intercept)":
                fitter.assert_close(after, before)
            elif name == "coef":
                before.iloc[0] -= origin * before.loc["x"]
                size = 1 + abs(origin) * np.max(abs(before[1:]))
                assert np.max(abs(after.iloc[0] - before.iloc[0])) <= fitter.tol * size


@each(FITTERS | {f"{name} stream": STREAMING[name].streamed(70) for name in ("lm", "poisson")})
class TestUnits:
    @examples(2)
    @given(seeds, powers, powers)
    @example(1, 120, -120)
    @example(2, -120, 120)
    def test_rescaling(self, fitter, seed, of_x, of_y):
        check_units(fitter, seed, of_x, of_y, 0)

    @examples(2)
    @given(seeds, st.integers(-(10**12), 10**12))
    @example(1, 10**12)
    def test_shifting(self, fitter, seed, origin):
        check_units(fitter, seed, 0, 0, origin)


# The weights of ridge, rlm and heavy_lm are inverse variances, and those fits count the rows.
@each(FITTERS, but=("ridge", "ridge gcv", "rlm", "heavy_lm"))
@examples(3)
@given(seeds, st.sampled_from([0, 1]))
def test_whole_weights_are_repeated_rows(fitter, seed, less):
    data = table(seed)
    data["w"] -= less
    fit, other = (
        fitter(TERMS, data, weights="w"),
        fitter(TERMS, data.loc[data.index.repeat(data.w)]),
    )
    fitter.assert_close(fit.predict(data), other.predict(data))
    if hasattr(fit, "coef"):
        fitter.assert_close(fit.coef, other.coef)


@each(FITTERS, but=["rls"])  # which has no fitted values
@examples(3)
@given(seeds, st.sampled_from(LEARNT), weightings, st.integers(1, 20))
def test_predicting_the_fitting_rows_gives_the_fitted_values(fitter, seed, terms, weights, count):
    data = table(seed)
    data.loc[20:25, "z"] = np.nan
    fit = fitter(terms, data, weights=weights)
    fitter.assert_close(fit.predict(data).dropna(), fit.fitted)
    fitter.assert_close(fit.predict(data[:count]), fit.fitted[:count])


@each(FITTERS | {f"{name} stream": STREAMING[name].streamed(99) for name in ("lm", "ridge", "lda")})
@examples(2)
@given(seeds, st.sampled_from(LEARNT), weightings)
def test_a_saved_or_pickled_model_equals_the_original(
    fitter, tmp_path_factory, seed, terms, weights
):
    fit, new = fitter(terms, table(seed), weights=weights), table(seed + 1, 18)
    fit.save(path := tmp_path_factory.getbasetemp() / "property.json")
    assert_identical(lmkit.load(path), fit, new)
    assert_identical(pickle.loads(pickle.dumps(fit)), fit, new)
