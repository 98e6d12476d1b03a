"""A fold merges in order, and fails as one thread would, however the threads take their turns."""

import threading
import time

import numpy as np
import pytest
from support import assert_close

import lmkit
from lmkit.arrays import lengths
from lmkit.data.fold import fold


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(lmkit.options, "threads", 3)


def test_summaries_are_merged_in_order_and_few_wait():
    started = []

    def summarise(at):
        started.append(at)
        if at == 0:
            time.sleep(0.05)
            assert len(started) <= 6
        return [at]

    assert fold(summarise, range(40)) == list(range(40))


def test_the_error_of_the_earliest_item_is_raised_and_no_thread_is_left():
    later_failed = threading.Event()

    def summarise(at):
        if at == 1:
            later_failed.wait(5)
        if at == 2:
            later_failed.set()
        if at in (1, 2):
            raise KeyError(at)
        return at

    with pytest.raises(KeyError, match="1"):
        fold(summarise, range(40))
    assert "lmkit" not in [thread.name for thread in threading.enumerate()]


def test_lengths_of_a_large_matrix_neither_overflow_nor_underflow():
    sizes = np.array([0.0, 1e-200, 1e-150, 1.0, 1e200])
    matrix = np.ones((400, 1)) * sizes
    for found in (lengths(matrix), lengths(matrix.T, axis=1)):
        np.testing.assert_allclose(found, 20 * sizes, rtol=1e-13)


def test_rows_keep_their_places_across_blocks_with_gaps():
    x = np.arange(250_000.0)
    y = np.where((x % 7 == 0) | (abs(x - 150_000) < 60_000), np.nan, 1 + 2 * x)
    fitted = lmkit.lm("y ~ x", {"x": x, "y": y + np.sin(x) / 1e3}).fitted
    assert_close(fitted, y[~np.isnan(y)], 1e-6)
