"""Count lm()'s correct digits on NIST's linear least-squares reference sets.

    python benchmarks/accuracy.py FOLDER

FOLDER holds Filip.dat, Longley.dat and the rest of NIST's Statistical Reference Datasets.
"""

from __future__ import annotations

import argparse
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate

import lmkit
from lmkit.arrays import Array

CERTIFIED_DIGITS = 15


def read(path: Path) -> tuple[str, pd.DataFrame, Array]:
    """The formula, the data, and each certified coefficient with its standard error."""
    text = path.read_text()
    certified = re.findall(r"^\s*B(\d+)\s+(\S+)\s+(\S+)\s*$", text, re.MULTILINE)
    header, *lines = text.rpartition("Data:")[2].strip().splitlines()
    data = pd.DataFrame(np.loadtxt(lines), columns=header.split())
    powers = [int(row[0]) for row in certified]
    terms = ["."] if data.shape[1] > 2 else [f"I(x^{power})" for power in powers if power]
    formula = "y ~ " + " + ".join(terms) + ("" if 0 in powers else " - 1")
    return formula, data, np.array(certified, dtype=float)[:, 1:]


def digits(actual: Array, certified: Array) -> float:
    """The fewest correct digits: -log₁₀ of the relative error, or of the absolute one at zero."""
    errors = abs(actual - certified) / np.where(certified, abs(certified), 1.0)
    return float(-np.log10(np.maximum(errors.max(), 10.0**-CERTIFIED_DIGITS)))


def measure(path: Path, method: str) -> list[str]:
    """The digits of the coefficients and of their standard errors."""
    formula, data, certified = read(path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = lmkit.lm(formula, data, method=method)
        except lmkit.FitError:
            return ["raises", "raises"]
    pairs = zip((fit.coef.to_numpy(), fit.se.to_numpy()), certified.T)
    return [f"{digits(*pair):.1f}" + (" (warns)" if caught else "") for pair in pairs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where NIST's .dat files are")
    paths = sorted(parser.parse_args().folder.glob("*.dat"))
    if not paths:
        parser.error("the folder holds no .dat files")
    rows = [[path.stem, *measure(path, "auto"), *measure(path, "cholesky")] for path in paths]
    headers = ["set", "auto: coef", "auto: se", "cholesky: coef", "cholesky: se"]
    print(tabulate(rows, headers, tablefmt="github", disable_numparse=True))


if __name__ == "__main__":
    main()
