"""Seeded random problems, and answers to them that owe nothing to lmkit."""

import warnings

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special, stats

import lmkit

# Each link's mean and its derivative.
LINKS = {
    "identity": (lambda eta: eta, np.ones_like),
    "log": (np.exp, np.exp),
    "sqrt": (np.square, lambda eta: 2 * eta),
    "inverse": (lambda eta: 1 / eta, lambda eta: -1 / eta**2),
    "logit": (special.expit, stats.logistic.pdf),
    "probit": (special.ndtr, stats.norm.pdf),
    "cauchit": (stats.cauchy.cdf, stats.cauchy.pdf),
    "cloglog": (stats.gumbel_l.cdf, stats.gumbel_l.pdf),
}
# The valid η of each family and link that has a boundary.
RANGES = {
    ("binomial", "log"): (-np.inf, 0),
    ("binomial", "identity"): (0, 1),
    ("poisson", "identity"): (0, np.inf),
    ("poisson", "sqrt"): (0, np.inf),
    ("gamma", "inverse"): (0, np.inf),
    ("gamma", "identity"): (0, np.inf),
    ("inverse_gaussian", "inverse"): (0, np.inf),
}


def fit_and_warnings(*args, **options):
    """A fit, and the text of its warnings, all of which must be lmkit's own."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = lmkit.glm(*args, **options)
    assert all(issubclass(each.category, lmkit.LmkitWarning) for each in caught)
    return fit, " ".join(str(each.message) for each in caught)


def deviance_and_slope(family, y, mean):
    """Each row's deviance, and its derivative by the mean."""
    if family == "binomial":
        half = special.rel_entr(y, mean) + special.rel_entr(1 - y, 1 - mean)
        return 2 * half, 2 * (_ratio(1 - y, 1 - mean) - _ratio(y, mean))
    if family == "poisson":
        return 2 * special.kl_div(y, mean), 2 * (1 - _ratio(y, mean))
    if family == "gamma":
        return 2 * (y / mean - 1 - np.log(y / mean)), 2 * (mean - y) / mean**2
    return (y / mean - 1) ** 2 / y, 2 * (mean - y) / mean**3


def _ratio(top, bottom):
    return np.divide(top, bottom, out=np.zeros(len(top)), where=top != 0)


def bounded_problem(seed, family, link):
    """A formula, a table and its model matrix, whose true means come close to the boundary."""
    random = np.random.default_rng(seed)
    count, width = random.integers(10, 50), random.integers(1, 4)
    x = random.integers(0, 3, (count, width)) * 1.0 if seed % 2 else random.random((count, width))
    intercept = seed % 5 > 0
    x[:, 0] += 0.0 if intercept else 0.5
    share = (x @ random.random(width)) ** 2
    share = 0.02 + 0.96 * share / share.max()
    if family == "binomial":
        y = random.binomial(1, share)
    else:
        y = random.poisson(4 * share) if family == "poisson" else random.gamma(2, share)
    table = pd.DataFrame(x, columns=[f"x{j}" for j in range(width)])
    formula = f"y ~ {int(intercept)} + {' + '.join(table)} + offset(o)"
    table = table.assign(
        y=y,
        o=random.uniform(-0.1, 0.1, count) * (seed % 3 == 0),
        w=random.integers(1, 4, count) if seed % 4 == 0 else 1,
    )
    return formula, table, np.column_stack([np.ones(count), x]) if intercept else x


def optimality(family, link, table, x, coef):
    """The Karush-Kuhn-Tucker residual over the gradient's terms, and the rows on the edge."""
    (low, high), (mean, slope) = RANGES.get((family, link), (-np.inf, np.inf)), LINKS[link]
    eta = x @ coef + table.o.to_numpy()
    assert ((eta > low - 1e-14) & (eta < high + 1e-14)).all()
    each = table.w.to_numpy() * deviance_and_slope(family, table.y.to_numpy(), mean(eta))[1]
    each *= slope(eta)
    normals = np.vstack([x[eta - low < 1e-7], -x[high - eta < 1e-7]])
    gradient = x.T @ each
    left = optimize.nnls(normals.T, gradient)[1] if len(normals) else linalg.norm(gradient)
    return left / max(linalg.norm(abs(x.T) @ abs(each)), 1.0), len(normals)


def separation_problem(seed, family):
    """A small table that is separated about half the time, and its model matrix."""
    random = np.random.default_rng(seed)
    count = random.integers(8, 30)
    a = random.integers(-2, 3, count) * 1.0 if seed % 2 else random.normal(size=count)
    b = random.integers(0, 3, count) * 1.0 if seed % 3 else random.exponential(size=count) ** 2
    g = np.arange(count) % 3
    eta = (a - b + 1 + random.normal(size=3)[g]) * random.choice([0.5, 1, 4])
    trials = random.integers(1, 4, count) if seed % 4 == 0 else np.ones(count)
    if family == "binomial":
        y = random.binomial(trials.astype(int), special.expit(eta)) / trials
    else:
        y = random.poisson(np.exp(np.minimum(eta - 1, 2)))
    table = pd.DataFrame({"a": a, "b": b, "g": np.array(list("pqr"))[g], "y": y, "w": trials})
    return table, np.column_stack([np.ones(count), a, b, g == 1, g == 2])


def separated(x, sides):
    """The rows that some direction moves towards their side, and the columns they alone fix."""
    count, width = x.shape
    edge = sides != 0
    # Maximise Σt with 0 ≤ t ≤ 1 and t ≤ side·x·d, where x·d = 0 for rows with no side.
    result = optimize.linprog(
        np.append(np.zeros(width), -1.0 * edge),
        np.hstack([-sides[:, None] * x, np.eye(count)]),
        np.zeros(count),
        np.hstack([x, np.zeros((count, count))])[~edge],
        np.zeros(count)[~edge],
        bounds=[(None, None)] * width + [(0, 1)] * count,
    )
    rows = result.x[width:] > 0.5
    loose = linalg.null_space(np.vstack([x[~rows], np.zeros(width)]), 1e-10)
    return rows, linalg.norm(loose, axis=1) > 1e-8
