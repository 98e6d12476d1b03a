"""Every way of forming X'X gives the same."""

import numpy as np
import pandas as pd
import pytest

from lmkit import lm
from lmkit.linalg import products


@pytest.mark.parametrize("rows", [10, 2503, 4000, 4001, 4321, 5000])
@pytest.mark.parametrize("width", [1, 2, 3, 7, 9, 10, 15, 16, 19, 27, 121])
def test_whole_numbers_are_summed_exactly(rows, width):
    x = np.random.default_rng(0).integers(-99, 99, (rows, width))
    assert (products.inner_products(np.asfortranarray(x, dtype=float)) == x.T @ x).all()


@pytest.mark.parametrize("share", [0.01, 0.7])
@pytest.mark.parametrize("order", ["C", "F"])
def test_blocks_with_holes_give_the_fit_of_the_complete_rows(share, order, monkeypatch):
    monkeypatch.setattr("lmkit.design.layout.Layout.block_rows", lambda *_: 7000)
    rng = np.random.default_rng(1)
    values = np.asarray(rng.random((210_000, 6)) + 1, order=order)
    values[rng.random(len(values)) < share, 2] = np.nan
    table = pd.DataFrame(values, columns=[*"abcdwy"], copy=False)
    fit = lm("y ~ d + a + log(b) + b + c", table, weights="w")
    a, b, c, d, w, y = table.dropna().to_numpy().T
    x = np.column_stack([np.ones(len(y)), d, a, np.log(b), b, c]) * np.sqrt(w)[:, None]
    assert fit.method == "cholesky"
    assert fit.coef.to_numpy() == pytest.approx(np.linalg.lstsq(x, y * np.sqrt(w), None)[0], 1e-8)
