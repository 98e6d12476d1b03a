"""multinom and lda beside each of scikit-learn's solvers, at equal accuracy.

python benchmarks/classifiers.py [word ...]    runs the rows whose names hold a word, or both
"""

from __future__ import annotations

import sys
from functools import partial

import numpy as np
import pandas as pd
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from tables import simulated
from tabulate import tabulate
from timing import Contenders, best_times, check_agreement, setting

import lmkit

CLASSES = 5
# Each solver has the loosest power of ten at which it agrees with lmkit to AGREEMENT.
AGREEMENT = 1e-6
TOLERANCES = {"lbfgs": 1e-7, "newton-cg": 1e-6, "newton-cholesky": 1e-6}


def with_classes(rows: int, columns: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """A table whose y follows a multinomial logit, and the same as scikit-learn's arrays."""
    table, generator = simulated(rows, columns), np.random.default_rng(2)
    x = np.ascontiguousarray(table.iloc[:, :-1])
    scores = x @ generator.normal(size=(columns, CLASSES)) / np.sqrt(columns)
    y = (scores + generator.gumbel(size=scores.shape)).argmax(axis=1)
    return table.assign(y=y), x, y


def multinomial(rows: int, columns: int) -> Contenders:
    """Only lmkit gives standard errors. sag and saga are many times slower, and are left out."""
    table, x, y = with_classes(rows, columns)

    def peer(solver: str) -> np.ndarray:
        model = LogisticRegression(C=np.inf, solver=solver, tol=TOLERANCES[solver], max_iter=1000)
        model.fit(x, y)
        coef = np.column_stack([model.intercept_, model.coef_])
        return (coef[1:] - coef[0]).ravel()

    return {
        "lmkit": lambda: lmkit.multinom("y ~ .", table).coef_table(),
        **{solver: partial(peer, solver) for solver in TOLERANCES},
    }


def discriminant(rows: int, columns: int) -> Contenders:
    """Compared on some posteriors. Dividing by n and not n - 5 moves them by about 1e-6."""
    table, x, y = with_classes(rows, columns)

    def peer(solver: str) -> np.ndarray:
        return LinearDiscriminantAnalysis(solver=solver).fit(x, y).predict_proba(x[:100]).ravel()

    return {
        "lmkit": lambda: lmkit.lda("y ~ .", table).predict(table[:100]).to_numpy().reshape(-1, 1),
        **{solver: partial(peer, solver) for solver in ("svd", "lsqr", "eigen")},
    }


CASES = {
    "multinom 200,000 x 20": (partial(multinomial, 200_000, 20), AGREEMENT),
    "lda 1,000,000 x 20": (partial(discriminant, 1_000_000, 20), 1e-5),
}


def main(words: list[str]) -> None:
    """Print each contender's time, and its ratio to lmkit's."""
    lines = []
    for name, (make, tolerance) in CASES.items():
        if not words or any(word in name for word in words):
            contenders = make()
            check_agreement(contenders, tolerance)
            times = best_times(contenders, rounds=3)
            lines += [[name, who, time, time / times["lmkit"]] for who, time in times.items()]
    print(tabulate(lines, ["", "solver", "seconds", "over lmkit"], "github", floatfmt=".3f"))
    print(setting("scikit-learn"))


if __name__ == "__main__":
    main(sys.argv[1:])
