"""Files of many columns, which some readers take in parts."""

import numpy as np
import pandas as pd
import pytest

import lmkit
from lmkit.data.files import decoding, labelled

WIDE = pd.DataFrame(np.random.default_rng(0).integers(-999, 999, (60, 25)) / 8).add_prefix("g")


def test_a_transport_file_is_read_in_groups_of_columns(tmp_path, monkeypatch):
    pytest.importorskip("pyreadstat").write_xport(WIDE, path := tmp_path / "wide.xpt")
    monkeypatch.setattr(labelled, "_MOST_UNCOUNTED", 7)
    pd.testing.assert_frame_equal(lmkit.read_table(path), WIDE)
    np.testing.assert_allclose(
        lmkit.lm("g24 ~ .", lmkit.scan(path)).coef, lmkit.lm("g24 ~ .", WIDE).coef
    )


def test_long_lines_are_read_in_longer_pieces(tmp_path, monkeypatch):
    WIDE.to_csv(path := tmp_path / "wide.csv", index=False)
    for name in ("HEAD_BYTES", "PIECE_BYTES", "_USUAL_PIECE"):
        monkeypatch.setattr(decoding, name, 500)
    pd.testing.assert_frame_equal(lmkit.read_table(path), WIDE)
