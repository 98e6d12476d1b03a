"""Every fitter behind one interface, and tables that suit them all.

Set LMKIT_EXAMPLES to try each property on more tables than the few that CI has time for.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from support import assert_close

import lmkit
from lmkit import glm, lm, ridge

TERMS = "x + z + g"
seeds = st.integers(0, 2**32)


def examples(count):
    """Shrinking is left out, since a smaller seed is no simpler."""
    count = int(os.environ.get("LMKIT_EXAMPLES", count))
    return settings(max_examples=count, phases=[Phase.explicit, Phase.generate])


@dataclass(frozen=True)
class Fitter:
    """A fitter with its options, the column that it explains, and the accuracy that it promises."""

    function: Callable
    response: str = "y"
    options: dict = field(default_factory=dict)
    tol: float = 1e-9
    chunk_rows: int | None = None
    right: str = "{terms}"

    def __call__(self, terms, data, **options):
        formula = terms if "~" in terms else f"{self.response} ~ {self.right.format(terms=terms)}"
        if self.chunk_rows:
            data = lmkit.scan(data, chunk_rows=self.chunk_rows)
        return self.function(formula, data, **(self.options | options))

    def streamed(self, chunk_rows):
        return replace(self, chunk_rows=chunk_rows)

    @property
    def classifies(self):
        return "kind" in self.response

    def assert_alike(self, fit, expected):
        """The same columns, and the same numbers of every sort that the fits have."""
        found, wanted = numbers(fit), numbers(expected)
        assert list(found) == list(wanted)
        for name, values in wanted.items():
            if isinstance(values, pd.Series | pd.DataFrame):
                assert all(map(pd.Index.equals, found[name].axes, values.axes)), name
            self.assert_close(found[name], values)

    def assert_close(self, actual, expected):
        """An iteration stops on the size of the whole vector, so its largest entry is the scale."""
        actual, expected = (np.asarray(whole(each), float) for each in (actual, expected))
        scale = np.nanmax(abs(expected))
        np.testing.assert_allclose(actual, expected, rtol=0, atol=self.tol * scale)


METHODS = ("qr", "cholesky", "ldl", "lu", "svd", "cg", "mgs", "cgs")
FITTERS = {
    "lm": Fitter(lm),
    **{f"lm {method}": Fitter(lm, options={"method": method}) for method in METHODS},
    "poisson": Fitter(glm, "count", {"family": "poisson"}, 1e-6),
    "logistic": Fitter(glm, "event", {"family": "binomial"}, 1e-6),
    "firth": Fitter(glm, "event", {"family": "binomial", "firth": True}, 1e-6),
    "gamma": Fitter(glm, "size", {"family": "gamma", "link": "log"}, 1e-6),
    "negative binomial": Fitter(glm, "burst", {"family": "negative_binomial"}, 1e-6),
    "ridge": Fitter(ridge, options={"penalty": 2.0}),
    "ridge gcv": Fitter(ridge, tol=1e-6),
    "tweedie": Fitter(glm, "burst", {"family": "tweedie", "power": 1.5}, 1e-6),
    "lasso": Fitter(lmkit.lasso, options={"penalty": 0.05}, tol=1e-6),
    "pcr": Fitter(lmkit.pcr, options={"components": 2}),
    "pls": Fitter(lmkit.pls, options={"components": 2}),
    "ordinal": Fitter(lmkit.ordinal, "ordered(kind)", tol=1e-6),
    "absorbed": Fitter(lm, tol=1e-7, right="{terms} | kind + event"),
    "absorbed poisson": Fitter(
        glm, "count", {"family": "poisson"}, 1e-6, right="{terms} | kind + event"
    ),
    "iv": Fitter(lmkit.iv, right="{terms} + size | {terms} + push + pull"),
    "rq": Fitter(lmkit.rq, options={"tau": 0.4123}),
    "rlm": Fitter(lmkit.rlm, tol=1e-6),
    "heavy_lm": Fitter(lmkit.heavy_lm, options={"df": 4}, tol=1e-6),
    "rls": Fitter(lmkit.rls),
    "multinom": Fitter(lmkit.multinom, "kind", tol=1e-6),
    "lda": Fitter(lmkit.lda, "kind"),
    "qda": Fitter(lmkit.qda, "kind"),
    "one_vs_rest": Fitter(lmkit.one_vs_rest, "kind", tol=1e-6),
    "one_vs_rest lm": Fitter(lmkit.one_vs_rest, "kind", {"fitter": lm}),
    "one_vs_one": Fitter(lmkit.one_vs_one, "kind", tol=1e-6),
}
STREAMING = {
    name: fitter
    for name, fitter in FITTERS.items()
    if fitter.function.__name__
    in ("lm", "glm", "ridge", "multinom", "lda", "qda", "lasso", "pcr", "pls", "ordinal", "iv")
}


def each(fitters, but=()):
    """Run a test for these fitters."""
    names = [name for name in fitters if name not in but]
    return pytest.mark.parametrize("fitter", [fitters[name] for name in names], ids=names)


def table(seed, count=180):
    """Each level meets each class and outcome many times, so no fit is separated or singular."""
    rng = np.random.default_rng(seed)
    row = rng.permutation(count)
    level, kind, event = row % 3, row // 3 % 3, row // 9 % 2
    # Multiples of 2⁻¹⁰, to which a whole number adds exactly.
    x, z = np.round(1024 * rng.normal([0.4 * kind, 0.5 * event])) / 1024
    mean = np.exp(1 + 0.3 * x + 0.2 * level)
    columns = {"x": x, "z": z, "g": np.array(list("pqr"))[level], "w": rng.integers(1, 4, count)}
    rows = pd.DataFrame(
        columns
        | {
            "y": 1 + x - z + level + rng.standard_t(5, count),
            "count": rng.poisson(mean),
            "burst": rng.poisson(3 * mean * rng.gamma(2, 0.5, count)),
            "size": mean * rng.gamma(4, 0.25, count),
            "event": event,
            "kind": np.array(list("abc"))[kind],
        }
    )
    return rows.assign(push=rows["size"] + rows["count"], pull=np.log(rows["size"]))


def whole(values):
    """The values of all rows, if a stream gives them a chunk at a time."""
    return values.collect() if hasattr(values, "collect") else values


def fitted(fit, data):
    """rls keeps no rows, and so predicts them."""
    return (
        fit.predict(data).dropna() if isinstance(fit, lmkit.RecursiveModel) else whole(fit.fitted)
    )


def numbers(fit):
    """Whatever a fit has estimated, by name."""
    names = ("coef", "se", "sigma", "deviance", "loglik", "theta", "means", "priors", "nobs")
    found = {name: getattr(fit, name, None) for name in names}
    if getattr(fit, "power", None) is not None:  # a Tweedie fit has no likelihood
        del found["loglik"]
    return {name: values for name, values in found.items() if values is not None}


def assert_identical(fit, other, new):
    """Not a bit differs."""
    found = numbers(fit)
    for name, values in numbers(other).items():
        assert_close(found[name], values, 0)
    assert fit.predict(new).equals(other.predict(new))
    assert str(fit.summary()) == str(other.summary())
