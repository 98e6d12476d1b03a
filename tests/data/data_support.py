"""The table behind tests/reference/data.R, and comparison with the fits stored there."""

import numpy as np
import pandas as pd
from support import assert_close, reference, table_called

GAPS = [0, 7]
MIXED = "y ~ log(x) * g + b + I(z > 0) + poly(z, 2) + day"


def sample(**gaps):
    """The table, with the given rows of the given columns missing."""
    table = table_called("data_table")
    table["day"] = pd.to_datetime(table["day"])
    for name, rows in gaps.items():
        column = table[name].astype("boolean") if name == "b" else table[name]
        table[name] = column.mask(table.index.isin(np.atleast_1d(rows)))
    return table


def holes():
    return sample(x=3, g=9, b=20, y=30)


def repeated(table, copies):
    """So many copies of the rows, which have the same fitted values as one copy."""
    return table.iloc[np.tile(np.arange(len(table)), copies)].reset_index(drop=True)


def assert_as_r(fit, case):
    expected = reference("data")[case]
    assert list(fit.coef.index) == expected["names"]
    assert_close(fit.coef, expected["coef"], 1e-7)
    assert_close(fit.se, expected["se"], 1e-7)
    assert_close(fit.fitted, expected["fitted"], 1e-7)
