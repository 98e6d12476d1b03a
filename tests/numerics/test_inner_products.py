"""Every way of forming X'X gives the same, whichever this machine would choose."""

import numpy as np
import pytest

from lmkit.linalg import products


@pytest.mark.parametrize("panels", [False, True])
@pytest.mark.parametrize(
    "shape", [(10, 3), (4000, 2), (4000, 3), (4321, 9), (5000, 10), (4001, 27)]
)
def test_whole_numbers_are_summed_exactly(shape, panels, monkeypatch):
    monkeypatch.setattr(products, "_has_small_kernels", lambda: panels)
    x = np.random.default_rng(0).integers(-99, 99, shape)
    assert (products.inner_products(np.asfortranarray(x, dtype=float)) == x.T @ x).all()
