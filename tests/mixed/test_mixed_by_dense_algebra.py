"""The elimination beside the textbook's formulas on dense matrices, and closed forms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg, special, stats
from support import assert_close

import lmkit
from lmkit.errors import held_warnings
from lmkit.fitting.mixed import crossing

TERMS = (
    *("(x | g)", "(x | g/c)", "(1 | g/c/k)", "(x | g) + (z | h)", "(x | g/c) + (1 | h)"),
    *("(1 | g) + (x | h) + (1 | c)", "(x + z || g)", "(1 | g) + (0 + x | g) + (0 + z | g:c)"),
)
quick = settings(max_examples=16, derandomize=True, deadline=None)


def table(seed, count=150):
    random = np.random.default_rng(seed)
    g, h, c, k = (random.integers(size, size=count) for size in (9, 6, 3, 2))
    x, z = random.normal(3, 1, (2, count))
    y = x + random.normal(size=count)
    for codes, column in ((g, 1), (g, x - 3), (h, 1), (h, z - 3), (3 * g + c, 1), (c, 1)):
        y += random.normal(size=27)[codes] * column
    columns = {"y": y, "x": x, "z": z, "g": g, "h": h, "c": c, "k": k}
    return pd.DataFrame(columns).assign(w=random.uniform(0.5, 2, count))


def dense(fit, *tables):
    """The effects' covariance from the printed components, and Z for each table."""
    components, covariances, matrices = fit.variance_components()["estimate"], [], []
    for label, modes in fit.random_effects().items():
        spreads = [components[f"sd_{name}|{label}"] for name in modes]
        pairs = [[f"cor_{a}.{b}|{label}" for a in modes] for b in modes]
        upper = np.nan_to_num([[components.get(name, 0.0) for name in row] for row in pairs])
        covariance = (upper + upper.T + np.eye(len(upper))) * np.outer(spreads, spreads)
        covariances.append(np.kron(np.eye(len(modes)), covariance))
        each = []
        for rows in tables:
            names = rows[label.split(":")].astype(str).agg(":".join, axis=1).to_numpy()
            member = names[:, None] == modes.index.to_numpy()
            values = rows.assign(**{"(Intercept)": 1.0})[list(modes)].to_numpy()
            each.append((member[:, :, None] * values[:, None]).reshape(len(rows), -1))
        matrices.append(each)
    return linalg.block_diag(*covariances), *map(np.hstack, zip(*matrices))


@quick
@given(st.integers(0, 10**6), st.sampled_from(TERMS), st.booleans())
def test_the_fit_solves_hendersons_equations(seed, terms, reml):
    rows = table(seed)
    new = rows[:20].assign(h=rows["h"].to_numpy()[20:40], x=rows["z"])
    with held_warnings():
        fit = lmkit.lmer(f"y ~ x + z + {terms}", rows, reml, weights="w")
    covariance, z, new_z = dense(fit, rows, new)
    x, y = fit.model_matrix().to_numpy(), rows["y"].to_numpy()
    variance = z @ covariance @ z.T + np.diag(fit.sigma**2 / rows["w"])
    information = x.T @ (precision := np.linalg.inv(variance)) @ x
    coef = np.linalg.solve(information, x.T @ precision @ y)
    loglik = stats.multivariate_normal(x @ coef, variance).logpdf(y)
    loglik -= reml * np.linalg.slogdet(information / (2 * np.pi))[1] / 2
    assert fit.converged
    assert_close([*fit.coef, fit.loglik], [*coef, loglik], 1e-8)
    assert_close(fit.vcov(), np.linalg.inv(information), 1e-7)
    gain = covariance @ z.T @ precision
    modes, unknown = gain @ (y - x @ coef), covariance - gain @ z @ covariance
    for se, expected in ((False, modes), (True, unknown.diagonal().clip(0) ** 0.5)):
        found = np.concatenate([np.ravel(each) for each in fit.random_effects(se=se).values()])
        np.testing.assert_allclose(found, expected, atol=1e-7)
    new_x = fit.model_matrix(new).to_numpy()
    left = new_x - new_z @ gain @ x
    errors = np.diag(left @ np.linalg.solve(information, left.T) + new_z @ unknown @ new_z.T) ** 0.5
    found = fit.predict(new, se=True)
    assert_close(found[["fit", "se"]].T, [new_x @ coef + new_z @ modes, errors], 1e-7)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_listed_pairs_and_dense_chunks_agree(family, monkeypatch):
    rows = table(3).assign(count=lambda t: np.floor(np.exp(t["y"] / 4)))

    def fitted(gain):
        monkeypatch.setattr(crossing, "_BLAS_GAIN", gain)
        if family == "poisson":
            return lmkit.glmer("count ~ x + (1 | g) + (1 | h)", rows, family).coef_table()
        return lmkit.lmer("y ~ x + (x | g) + (z | h)", rows).coef_table()

    monkeypatch.setattr(crossing, "_DENSE_CELLS", 50)
    assert_close(fitted(1e-9), fitted(1e9), 1e-5)


def test_a_balanced_design_has_the_variances_and_tests_of_the_analysis_of_variance():
    random = np.random.default_rng(0)
    block, plot, row = np.indices((6, 3, 4)).reshape(3, -1)
    y = random.normal(size=72) + 3 * random.normal(size=6)[block]
    y += 2 * random.normal(size=18)[3 * block + plot]
    rows = pd.DataFrame({"y": y, "block": block, "a": plot, "b": row}).astype({"a": str, "b": str})
    cube = y.reshape(6, 3, 4) - y.mean()
    blocks, treatments = cube.mean(axis=(1, 2)), cube.mean(axis=(0, 2))
    whole = 4 * np.square(cube.mean(axis=2) - blocks[:, None] - treatments).sum() / 10
    within = cube - cube.mean(axis=2, keepdims=True)
    residual = np.square(within - within.mean(axis=0)).sum() / 45
    fit = lmkit.lmer("y ~ a * b + (1 | block/a)", rows)
    expected = [(whole - residual) / 4, (12 * blocks @ blocks / 5 - whole) / 12, residual]
    assert_close(fit.variance_components()["estimate"] ** 2, expected, 1e-7)
    for vcov in ("model", "KR"):
        tests = fit.anova(vcov=vcov)
        assert_close(tests["df_denominator"], [10, 45, 45], 1e-6)
        assert_close(tests["statistic"]["a"], 12 * treatments @ treatments / whole, 1e-7)


@pytest.mark.parametrize(("family", "link"), [("binomial", "probit"), ("gamma", "log")])
def test_quadrature_is_the_integral_at_its_maximum(family, link):
    rows = table(5, 60).assign(hit=lambda t: 1 * (t["y"] > 3), size=lambda t: np.exp(t["y"] / 4))
    y, response = (rows[name := "hit" if family == "binomial" else "size"].to_numpy(), name)
    fit = lmkit.glmer(f"{response} ~ x + (1 | g)", rows, family, link=link, quadrature=40)
    components = fit.variance_components()["estimate"]

    def loglik(intercept, slope, spread, sigma=None):
        u = np.linspace(-8, 8, 801)
        eta = (intercept + slope * rows["x"].to_numpy())[:, None] + spread * u
        if sigma is None:
            logs = special.log_ndtr((2 * y[:, None] - 1) * eta)
        else:
            logs = stats.gamma.logpdf(y[:, None], sigma**-2, scale=np.exp(eta) * sigma**2)
        groups = np.exp(pd.DataFrame(logs).groupby(rows["g"]).sum().to_numpy())
        return np.log(integrate.trapezoid(groups * stats.norm.pdf(u), u)).sum()

    best = np.array([*fit.coef, *components])
    assert fit.loglik == pytest.approx(loglik(*best), abs=1e-7)
    for step in 1e-4 * np.eye(len(best)):
        assert abs(loglik(*best + step) - loglik(*best - step)) < 2e-8


@quick
@given(st.integers(0, 99), st.integers(-9, 9), st.sampled_from([0, 1e3, -1e6]))
def test_units_and_origins_do_not_matter(seed, power, origin):
    rows = table(seed).assign(count=lambda t: np.floor(np.exp(t["y"] / 4)))
    moved = rows.assign(x=(rows["x"] + origin) * 10.0**power)
    for fit in (
        lambda data: lmkit.lmer("y ~ x + (x | g) + (1 | h)", data, reml=False),
        lambda data: lmkit.glmer("count ~ x + (x | g)", data, "poisson"),
    ):
        with held_warnings() as said:
            first, second = fit(rows), fit(moved)
        assert len(said) == first.singular + second.singular != 1
        assert_close(second.fitted, first.fitted, 1e-6)
        assert_close(
            [second.loglik, second.se["x"] * 10.0**power], [first.loglik, first.se["x"]], 1e-5
        )
