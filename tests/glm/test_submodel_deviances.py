"""A submodel stops a step early, and its deviance loses no digits by that."""

import mpmath
import numpy as np
import pandas as pd
import pytest

from lmkit import glm


@pytest.mark.parametrize("size", [3, 1e3, 1e7])
@pytest.mark.parametrize("effect", [0.0, 0.3, 3.0])
def test_a_poisson_submodel_has_the_deviance_of_its_group_means(size, effect):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"a": random.choice([*"uvw"], 90), "b": random.choice([*"pq"], 90)})
    table["y"] = random.poisson(size * np.exp(effect * (table["a"] == "u") - (table["b"] == "p")))
    fit = glm("y ~ a + b", table, "poisson")
    found = fit.deviance + fit.drop1()["deviance"]
    for dropped, kept in ("ab", "ba"):
        groups = table.groupby(kept)["y"]
        rows = zip(table["y"], groups.transform("sum"), groups.transform("size"))
        with mpmath.workdps(40):
            exact = 2 * sum(y * mpmath.log(mpmath.mpf(y * n) / total) for y, total, n in rows if y)
        assert found[dropped] == pytest.approx(float(exact), rel=1e-11)
