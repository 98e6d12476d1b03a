"""What the tests of the command share."""

import sys

from support import REFERENCE, assert_close, reference

DATASETS = REFERENCE.parents[1] / "datasets"
AUTO = DATASETS / "auto.csv"
TABLE = REFERENCE / "data_table.csv"
COMMAND = [sys.executable, "-m", "lmkit"]
R = reference("data")


def assert_estimates(output, expected):
    lines = output[output.index("(Intercept)") :].splitlines()[: len(expected)]
    assert_close([float(line.split()[1]) for line in lines], expected, 5e-3)
