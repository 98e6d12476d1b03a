"""CR2 on large clusters and many columns, against its definition in matrices of n rows."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close

from lmkit import glm, lm
from lmkit.linalg.inverse_root import inverse_root_times


def clustered(rows, size):
    generator = np.random.default_rng(0)
    table = pd.DataFrame(generator.normal(size=(rows, 3)), columns=["x", "z", "y"])
    return table.assign(
        k=generator.poisson(np.exp(1.5 + 0.7 * table["x"])),
        w=generator.uniform(0.2, 3, rows),
        g=np.arange(rows) // size,
        f=np.arange(rows) // (size // 2),
        h=generator.integers(0, 4, rows),
    )


def by_definition(x, weights, target, residuals, clusters):
    """The errors and degrees of freedom of the second and third columns, and those of both."""
    bread = np.linalg.inv(x.T * weights @ x)
    rest = np.eye(len(x)) - x @ bread @ x.T * weights
    spread, g = rest * target @ rest.T, np.zeros((2, clusters.max() + 1, len(x)))
    for cluster in range(g.shape[1]):
        at = np.flatnonzero(clusters == cluster)
        both = np.sqrt(np.outer(target[at], target[at]))
        values, vectors = np.linalg.eigh(both * spread[np.ix_(at, at)])
        sound = values > 1e-11 * values[-1]
        a = both * (vectors[:, sound] / np.sqrt(values[sound]) @ vectors[:, sound].T)
        g[:, cluster, at] = (bread @ x[at].T * weights[at] @ a)[1:3]
    p = np.einsum("sia,tja->stij", g @ spread, g)
    df = [np.trace(p[s, s]) ** 2 / np.square(p[s, s]).sum() for s in range(2)]
    root = np.linalg.inv(np.linalg.cholesky(np.einsum("stii->st", p)))
    p = np.einsum("as,bt,stij->abij", root, root, p)
    joint = 6 / (np.einsum("stij,tsij", p, p) + np.einsum("ssij,ttij", p, p))
    return np.linalg.norm(g @ residuals, axis=1), df, joint - 1


@pytest.mark.filterwarnings("ignore::lmkit.LmkitWarning")
@pytest.mark.parametrize("kind", ["plain", "weighted", "poisson"])
@pytest.mark.parametrize("size", [10, 120])
@pytest.mark.parametrize(
    "terms", ["", "+ factor(g)", "+ factor(f)", "+ factor(g) | h", "+ factor(h) | f", "| h"]
)
def test_cr2_is_its_definition(kind, size, terms):
    table = clustered(max(4 * size, 200), size)
    x = lm("y ~ x + z " + terms.replace("| h", "+ factor(h)").replace("| f", "+ factor(f)"), table)
    x, ones = np.asarray(x.model_matrix()), np.ones(len(table))
    if kind == "poisson":
        fit = glm(f"k ~ x + z {terms}", table, family="poisson")
        mean = np.asarray(fit.fitted)
        pieces = x * mean[:, None], 1 / mean, mean, table["k"].to_numpy() - mean
    else:
        weights = table["w"].to_numpy() if kind == "weighted" else ones
        fit = lm(f"y ~ x + z {terms}", table, weights=weights)
        pieces = x, weights, ones, table["y"].to_numpy() - np.asarray(fit.fitted)
    errors, df, joint = by_definition(*pieces, table["g"].to_numpy())
    found = fit.coef_table("CR2", cluster="g").loc[["x", "z"]]
    assert_close(found["std_error"], errors, 1e-7)
    assert_close(found["df"], df, 1e-7)
    assert_close(fit.test("x = 0, z = 0", vcov="CR2", cluster="g").df[1], joint, 1e-7)


def test_a_glm_takes_clusters_of_any_size():
    """With an intercept alone and equal clusters, CR2 is the variance of the clusters' means."""
    table = clustered(20_000, 4_000).assign(time=lambda d: 1 + np.arange(len(d)) % 2 * 1e-7)
    fit = glm("k ~ offset(log(time))", table, family="poisson")
    means = table.groupby("g")["k"].mean()
    found = fit.coef_table("CR2", cluster="g")
    assert_close(found["std_error"], [means.sem() / means.mean()], 1e-5)
    assert_close(found["df"], [4.0], 1e-6)


@pytest.mark.parametrize("decades", [0, 1, 8, 30])
def test_the_inverse_root_keeps_its_digits_over_any_range(decades):
    """With U among the axes, B is diagonal."""
    diagonal, values = np.logspace(-decades, 0, 7), np.array([0.0, 1e-8, 0.5])
    found = inverse_root_times(diagonal, np.eye(7)[:, [3, 0, 6]], values, np.ones((7, 1)))
    assert_close(found[:, 0] * diagonal, [1e4, 1, 1, 0, 1, 1, np.sqrt(2)], 1e-12)
