"""The same folds on Dask, and on a real cluster of processes on loopback."""

import os
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from support import assert_close

from lmkit import DataError, glm, lm

FORMULA = "chd ~ . - adiposity - typea"
# The textbook's.
DEVIANCE = 483.17


def test_partitions_that_are_empty_or_lack_levels(auto):
    frame = dd.from_pandas(auto, npartitions=19)
    formula = "hp ~ brand + poly(width, 2) + ns(length, 3)"
    fit, held = lm(formula, frame[frame["width"] > 163]), lm(formula, auto[auto["width"] > 163])
    pd.testing.assert_frame_equal(fit.coef_table(), held.coef_table(), rtol=1e-8)
    pd.testing.assert_series_equal(fit.residuals.collect(), held.residuals, atol=1e-8)


def test_a_pickle_leaves_the_frame_behind(heart):
    fit = glm(FORMULA, dd.from_pandas(heart, npartitions=3), family="binomial")
    back = pickle.loads(pickle.dumps(fit))
    assert f"{DEVIANCE}" in str(back.summary())
    with pytest.raises(DataError, match="could not go into its pickle"):
        back.vcov("HC0")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as c,
    ):
        yield c


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::UserWarning:distributed")
class TestCluster:
    def test_logistic(self, client, heart):
        fit = glm(FORMULA, dd.from_pandas(heart, npartitions=4), family="binomial")
        assert fit.deviance == pytest.approx(DEVIANCE, abs=0.005)
        assert fit.confusion().table.to_numpy().tolist() == [[255, 78], [47, 82]]

    def test_no_rows_travel_with_a_fold(self, client, monkeypatch):
        from lmkit.data import dask as cluster

        sizes, packed = [], cluster._packed
        monkeypatch.setattr(cluster, "_packed", lambda f: sizes.append(len(b := packed(f))) or b)
        table = pd.DataFrame(np.random.default_rng(0).normal(size=(50_000, 3)), columns=[*"xyz"])
        lm("y ~ x + z", dd.from_pandas(table, npartitions=4).persist()).vcov("HC0")
        assert len(sizes) == 2 and max(sizes) < 20_000

    def test_a_worker_killed_in_mid_fit(self, client, tmp_path):
        marker, parent = str(tmp_path / "killed"), os.getpid()

        def fatal(x):
            if os.getpid() != parent and x.max() > 5000 and not os.path.exists(marker):
                open(marker, "w").close()
                os._exit(1)
            return x

        x = np.arange(8000.0)
        table = pd.DataFrame({"x": x, "y": 3 + 2 * x + np.tile([1, -1, -1, 1], 2000)})
        fit = lm("y ~ f(x)", dd.from_pandas(table, npartitions=16), env={"f": fatal})
        assert os.path.exists(marker)
        assert fit.nobs == 8000
        assert_close([*fit.coef, fit.deviance], [3, 2, 8000])
