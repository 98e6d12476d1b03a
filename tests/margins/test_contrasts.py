"""Contrasts whose correlation is singular, that are zero by construction, or of nested factors."""

import copy

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import assert_close

import lmkit
from lmkit import LmkitError, lm, scan
from lmkit.inference import largest

GROUP = np.repeat(np.arange(6), 12)
NOISE = np.random.default_rng(0).normal(size=72)
TRIAL = pd.DataFrame({"g": [f"g{i}" for i in GROUP], "y": NOISE + 0.3 * GROUP})


def test_dunnett_on_all_pairs_is_tukey():
    table = lm("y ~ g", TRIAL).marginal_means("g").contrasts(adjust="dunnett")
    expected = stats.studentized_range.sf(abs(table["statistic"]) * 2**0.5, 6, 66)
    np.testing.assert_allclose(table["p_value"], expected, atol=5e-5)
    tukey = lm("y ~ g", TRIAL).marginal_means("g").contrasts()
    np.testing.assert_allclose(tukey["p_value"], expected, atol=1e-7)


@pytest.mark.parametrize("t", [0.8, 2.0, 3.2])
def test_a_family_with_no_structure_is_good_to_four_decimals(t):
    """Two independent blocks, each of four statistics that have a correlation of 0.6."""

    def inside(z):
        ends = stats.norm.cdf((np.array([-t, t]) - 0.6**0.5 * z) / 0.4**0.5)
        return stats.norm.pdf(z) * (ends[1] - ends[0]) ** 4

    correlation = np.kron(np.eye(2), 0.6 + 0.4 * np.eye(4))
    expected = 1 - integrate.quad(inside, -9, 9)[0] ** 2
    assert largest.of_family(correlation)(np.array([t])) == pytest.approx(expected, abs=5e-5)


def test_more_contrasts_than_clusters():
    fit, generator = lm("y ~ g", TRIAL.assign(site=np.arange(72) % 4)), np.random.default_rng(1)
    table = fit.marginal_means("g", cluster="site").contrasts("control")
    v = fit.vcov(cluster="site").to_numpy()[1:, 1:]
    z = generator.multivariate_normal(np.zeros(5), v, 400_000, method="eigh") / v.diagonal() ** 0.5
    drawn = abs(z).max(axis=1) / np.sqrt(generator.chisquare(3, len(z)) / 3)
    expected = [(drawn > abs(t)).mean() for t in table["statistic"]]
    np.testing.assert_allclose(table["p_value"], expected, atol=0.003)


@pytest.mark.filterwarnings("ignore::lmkit.LmkitWarning")
def test_a_contrast_that_is_zero_by_construction_has_no_test(auto):
    means = lm("hp ~ drive_wheels + aspiration + width", auto).marginal_means(
        ["drive_wheels", "aspiration"]
    )
    table = means.contrasts({"interaction": [1, -1, 0, -1, 1, 0], "real": [1, -1, 0, 0, 0, 0]})
    assert table["p_value"].isna().tolist() == [True, False]


@pytest.mark.parametrize("source", [lambda rows: rows, lambda rows: scan(rows, chunk_rows=3)])
def test_a_nested_factor_is_averaged_within_its_parent(source):
    scores = [7.0, 9, 10, 12, 14, 3, 5, 5, 7, 7, 9]
    pupils = pd.DataFrame({"method": [*"nnnnnoooooo"], "school": [*"aabbbccddee"], "y": scores})
    with pytest.warns(lmkit.RankWarning):
        fit = lm("y ~ method / school", source(pupils))
    means = fit.marginal_means("method")
    assert_close(means["estimate"], [(8 + 12) / 2, (4 + 6 + 8) / 3])
    assert_close(means["std_error"], fit.sigma * np.sqrt([(1 / 2 + 1 / 3) / 4, 1.5 / 9]))


def test_a_copy_of_means_still_has_contrasts():
    means = lm("y ~ g", TRIAL).marginal_means("g")
    assert str(copy.deepcopy(means).contrasts()) == str(means.contrasts())


def test_a_huge_range_is_refused_before_it_is_listed(auto):
    with pytest.raises(LmkitError, match="limit is 1,000,000"):
        lm("hp ~ width", auto).marginal_means("width", at={"width": range(10**12)})


def test_means_nested_in_a_number_that_is_cut_use_all_its_rows():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.uniform(0, 10, 600), "y": random.normal(size=600)})
    data = data.assign(a=random.choice(["p", "q"], 600), b=random.choice(list("uvw"), 600))
    cells = data[data["x"] > 5].groupby(["a", "b"])["y"].mean()
    found = lm("y ~ I(x > 5) / a / b", data).marginal_means("a", at={"x": 7})
    assert_close(found["estimate"], cells.groupby("a").mean(), 1e-9)
