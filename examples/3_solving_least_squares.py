"""Ten ways to solve least squares: their time and error, and the problems on which they part."""

import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from lmkit import FitError, LmkitWarning, linalg

# Methods are about to be pushed until they fail. The tables show that, in place of the warnings.
warnings.simplefilter("ignore", LmkitWarning)
random = np.random.default_rng(1)


def by_inverse(x, y):
    return np.linalg.inv(x.T @ x) @ (x.T @ y)


def by_cholesky(x, y):
    r = linalg.cholesky(x.T @ x)  # R'R = X'X: solve R'z = X'y, and then Rb = z
    return linalg.backsolve(r, linalg.forwardsolve(r.T, x.T @ y))


def by_orthogonalization(x, y):
    z, gamma = linalg.gram_schmidt(x)  # X = ZΓ, and y is regressed on each column of Z alone
    return linalg.backsolve(gamma, z.T @ y / (z**2).sum(axis=0))


def by_lstsq(method):
    return lambda x, y: linalg.lstsq(x, y, method=method).coef


SOLVERS = {
    "explicit inverse": by_inverse,
    "LU": by_lstsq("lu"),
    "Cholesky": by_cholesky,
    "LDL'": by_lstsq("ldl"),
    "successive orthogonalization": by_orthogonalization,
    "classical Gram-Schmidt": by_lstsq("cgs"),
    "modified Gram-Schmidt": by_lstsq("mgs"),
    "Householder QR": by_lstsq("qr"),
    "SVD": by_lstsq("svd"),
    "conjugate gradients": by_lstsq("cg"),
}


def problem(n, p):
    x = random.normal(size=(n, p))
    return x, x.sum(axis=1) + random.normal(size=n)


def race(x, y):
    exact = linalg.lstsq(x, y).coef  # by default, QR refined to the exact solution's digits
    rows = {}
    for name, solve in SOLVERS.items():
        error = np.abs(solve(x, y) - exact).max()  # untimed: a first call has modules to load
        start = time.perf_counter()
        solve(x, y)
        rows[name] = {"ms": 1000 * (time.perf_counter() - start), "error": error}
    return pd.DataFrame(rows).T


def outcome(solve, x, y):
    try:
        coef = solve(x, y)
    except (FitError, np.linalg.LinAlgError):
        return "fails"
    if np.isnan(coef).any():
        return f"drops column {np.isnan(coef).argmax() + 1}"
    return f"largest coefficient {np.abs(coef).max():.3g}"


x, y = problem(500, 100)
races = pd.concat({"500 x 100": race(x, y), "1,000,000 x 6": race(*problem(10**6, 6))}, axis=1)
print("The time in milliseconds, and the largest error in a coefficient:")
print(races.to_string(formatters=["{:.1f}".format, "{:.0e}".format] * 2))

print("\nA 101st column that copies the first, plus noise of 1e-10; and Lauchli's matrix at 1e-8,")
print("with the coefficients 1 and 2:")
copied = np.column_stack([x, x[:, 0] + 1e-10 * random.normal(size=500)])
lauchli = np.array([[1, 1], [1e-8, 0], [0, 1e-8]])
troubles = {"copied column": (copied, y), "Lauchli": (lauchli, lauchli @ [1, 2])}
outcomes = pd.DataFrame(
    {
        trouble: {name: outcome(solve, *arrays) for name, solve in SOLVERS.items()}
        for trouble, arrays in troubles.items()
    }
)
print(outcomes.to_string())
print("X'X cannot tell that copy from its column. lstsq's LU and LDL' check it on X itself.")

print("\nForming X'X squares the condition number, until 1 + epsilon^2 rounds to 1:")
squaring = pd.DataFrame(columns=["cond(X)^2", "cond(X'X)"], dtype=float)
for epsilon in (1e-2, 1e-4, 1e-6, 1e-8):
    a = np.array([[1, 1], [epsilon, 0], [0, epsilon]])
    squaring.loc[epsilon] = linalg.condition_number(a) ** 2, linalg.condition_number(a.T @ a)
print(squaring.rename_axis("epsilon").reset_index().to_string(index=False, float_format="%.4g"))

# Two columns are orthogonalized alike by both Gram-Schmidts, so here Läuchli's matrix has three.
lost = pd.DataFrame(columns=["cgs", "mgs", "householder"], dtype=float)
for epsilon in np.logspace(-1, -7, 13):
    a = np.vstack([np.ones(3), epsilon * np.eye(3)])
    bases = [linalg.qr(a, method=method).q for method in lost.columns]
    lost.loc[linalg.condition_number(a)] = [np.linalg.norm(q.T @ q - np.eye(3)) for q in bases]
figure, axes = plt.subplots(layout="constrained")
lost.plot(ax=axes, loglog=True, style=["o-", "s--", "^:"])
axes.set(xlabel="Condition number", ylabel="‖Q'Q − I‖", title="Loss of orthogonality")
axes.legend(["classical Gram-Schmidt", "modified Gram-Schmidt", "Householder"])
figure.savefig("solvers_orthogonality.png")

print("\nCondition numbers of [[1, 0.5], [0.667, 0.333]]; the ratio of eigenvalues is not one:")
a = np.array([[1, 0.5], [0.667, 0.333]])
conditions = pd.Series({f"norm {k}": linalg.condition_number(a, k) for k in (1, 2, np.inf)})
eigenvalues = np.abs(np.linalg.eigvals(a))
conditions["ratio of eigenvalues"] = eigenvalues.max() / eigenvalues.min()
print(conditions.round(3).to_string())

leverages = (linalg.qr(x).q ** 2).sum(axis=1)  # the diagonal of QQ', which is never formed
print(f"\nLeverages from Q: the largest is {leverages.max():.3f}, the sum {leverages.sum():.0f}")
