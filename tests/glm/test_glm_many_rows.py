"""On many rows a fit starts from a sample, which must not decide what is aliased."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close

from lmkit import RankWarning, glm


@pytest.fixture
def counts():
    rng = np.random.default_rng(5)
    table = pd.DataFrame({"a": rng.integers(0, 2, 150_000), "y": rng.poisson(3.0, 150_000) + 1})
    return table.assign(twin=table["a"])


def test_an_aliased_column(counts):
    with pytest.warns(RankWarning, match="'twin'"):
        fit = glm("y ~ a + twin", counts, family="poisson")
    sums, sizes = counts.groupby("a")["y"].agg(["sum", "size"]).to_numpy().T
    assert_close(fit.coef.dropna(), np.diff(np.log(sums / sizes), prepend=0), 1e-8)
    assert_close(fit.se.dropna(), np.sqrt(np.cumsum(1 / sums)), 1e-6)


def test_a_column_that_differs_in_one_row_is_kept(counts):
    counts.loc[1, "twin"] += 1
    fit = glm("y ~ a + twin", counts, family="poisson")
    assert fit.rank == 3
    assert fit.fitted[1] == pytest.approx(counts.loc[1, "y"])
