"""The bootstrap equals its definition, which is worked out here by plain refits."""

import itertools

import numpy as np
import pytest
from support import assert_close

import lmkit
from lmkit import bootstrap, lm

AUTO = lmkit.datasets.load("auto")
AUTO = AUTO.assign(g=AUTO.index // 26, w=1 + AUTO.index % 3)


def clustered_t(x, y, groups, column, null):
    bread = np.linalg.inv(x.T @ x)
    coef = bread @ x.T @ y
    scores = np.array([x[groups == g].T @ (y - x @ coef)[groups == g] for g in np.unique(groups)])
    return (coef[column] - null) / np.linalg.norm(scores @ bread[column])


def wild_p_value(null):
    root = np.sqrt(AUTO["w"].to_numpy())
    x = np.column_stack([np.ones(len(AUTO)), AUTO["hp"], AUTO["height"]]) * root[:, None]
    y, groups = AUTO["city_distance"].to_numpy() * root, AUTO["g"].to_numpy()
    fitted = (
        null * x[:, 2] + x[:, :2] @ np.linalg.lstsq(x[:, :2], y - null * x[:, 2], rcond=None)[0]
    )
    signs = map(np.array, itertools.product([-1, 1], repeat=8))
    draws = [clustered_t(x, fitted + v[groups] * (y - fitted), groups, 2, null) for v in signs]
    return np.mean(np.abs(draws) >= abs(clustered_t(x, y, groups, 2, null)) * (1 - 1e-9))


@pytest.mark.parametrize(
    "data", [AUTO, lmkit.scan([AUTO[:70], AUTO[70:]])], ids=["table", "stream"]
)
def test_the_wild_bootstrap(data):
    fit = lm("city_distance ~ hp + height", data, weights="w")
    row = bootstrap(fit, "wild", cluster="g").table.loc["height"]
    assert row["p_value"] == wild_p_value(0.0)
    assert_close(row["std_error"], fit.coef_table(cluster="g").loc["height", "std_error"])
    for limit, outward in ((row["lower"], -1e-5), (row["upper"], 1e-5)):
        assert wild_p_value(limit + outward) <= 0.05 < wild_p_value(limit - outward)


def test_resampled_clusters_keep_the_terms_as_learnt():
    fit = lm("city_distance ~ poly(hp, 2)", AUTO)
    x, y, generator = (
        fit.model_matrix().to_numpy(),
        AUTO["city_distance"].to_numpy(),
        np.random.default_rng(3),
    )
    draws = bootstrap(fit, resamples=5, seed=3).draws
    for draw in draws.to_numpy():
        rows = generator.integers(len(y), size=len(y))
        assert_close(draw, np.linalg.lstsq(x[rows], y[rows], rcond=None)[0])
    # The mean of a resample of two clusters is one of theirs, or that of both.
    halves = lm("y ~ 1", {"y": [0, 2, 10, 12], "g": list("aabb")})
    assert set(bootstrap(halves, cluster="g", resamples=40).draws.iloc[:, 0].round(9)) == {1, 6, 11}


def test_lost_levels_are_counted():
    fit = lm("y ~ g", {"y": np.sin(np.arange(30)), "g": ["a"] * 28 + ["b"] * 2})
    with pytest.warns(lmkit.LmkitWarning, match=r"Of 100 resamples, (\d+) lost a level"):
        found = bootstrap(fit, resamples=100)
    assert f"{100 - len(found.draws)} lost" in str(found)


@pytest.mark.filterwarnings("ignore::lmkit.LmkitWarning")
@pytest.mark.parametrize("name", ["glm", "ridge", "rq", "rlm", "heavy_lm", "multinom"])
def test_every_model_that_can_be_refitted(name):
    fit = getattr(lmkit, name)(
        f"{'drive_wheels' if name == 'multinom' else 'city_distance'} ~ width", AUTO
    )
    found = bootstrap(fit, resamples=25)
    assert np.all(abs(np.log(found.table["std_error"] / np.ravel(fit.se))) < 1)
    assert_close(found.table["estimate"], fit.coef)


def test_a_seed_gives_the_same_wild_draws_in_memory_and_on_a_stream():
    table = AUTO.assign(g=AUTO.index // 7)
    one, other = (
        bootstrap(lm("city_distance ~ hp", data), "wild", cluster="g", resamples=50, seed=1).draws
        for data in (table, lmkit.scan(table, chunk_rows=60))
    )
    assert_close(one, other, 1e-8)
