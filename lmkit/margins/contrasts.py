"""Contrasts of means or of effects: differences, or ratios where the link makes them so."""

from __future__ import annotations

import math
import numbers
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from lmkit.arrays import Array, lengths
from lmkit.core.covariance import Covariance
from lmkit.errors import LmkitError, check_between, check_choice, listing
from lmkit.inference import multiplicity
from lmkit.inference.estimates import Estimates, errors_of, labelled, wald_columns
from lmkit.limits import check_memory
from lmkit.margins.averages import Averages, Means
from lmkit.margins.weights import Scheme

# The sign of the statistics that count against the null hypothesis, or zero for both.
_SIDES = {"two-sided": 0, "two.sided": 0, "less": -1, "greater": 1}
_IN_EMMEANS = {"mvt": "dunnett", "BH": "fdr"}
# A sum that is so much smaller than its terms is zero.
_ROUNDING = 1e-13


class Families(NamedTuple):
    """Contrasts on the scale of the averaging, by class and then by level of `by`.

    Attributes:
        gradients: Times the root of the covariance.
        rows: The places of each family's contrasts, and `weights` those on its own means.
    """

    names: list[str]
    keys: pd.DataFrame
    values: Array
    gradients: Array
    rows: list[Array]
    weights: list[Any]


def families_of(means: Means, scheme: Scheme, sign: str = "-") -> Families:
    """Families differ in size if a factor is nested in one of `by`."""
    groups, members = means.keys.drop(columns=means.terms), [np.arange(len(means.keys))]
    if len(groups.columns):
        codes = groups.groupby(list(groups.columns), sort=False, observed=True).ngroup()
        members = [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]
    names, blocks = zip(*(scheme.weights(means.keys[means.terms].iloc[at], sign) for at in members))
    if not (count := sum(sizes := list(map(len, names)))):
        raise LmkitError(
            "There is one effect, and nothing to contrast it with. Ask for it in several groups "
            "with by=, or at several values with at=."
            if means.effect
            else "There is one mean, and nothing to contrast it with. Name a factor, or give a "
            "number several values with at=."
        )
    remedy = 'Use contrasts("control"), or fewer levels'
    check_memory(6 * count * means.found.gradients[0].size, f"{count:,} contrasts", remedy)
    weights = sparse.block_diag(blocks, "csr")[:, np.argsort(np.concatenate(members))]
    groups = groups.iloc[np.repeat([at[0] for at in members], sizes)].reset_index(drop=True)
    values, gradients, keys = means.flat(_combined(means, weights), groups)
    known, classes = np.isfinite(values + gradients.sum(axis=1)), means.scale.outputs
    return Families(
        [name for each in names for name in each] * classes,
        keys,
        np.where(known, values, np.nan),
        np.where(known[:, None], gradients, 0.0),
        np.split(np.arange(len(values)), np.cumsum(sizes * classes)[:-1]),
        list(blocks) * classes,
    )


def contrasts(
    means: Means, scheme: Scheme, adjust: str | None, level: float, alternative: str, null: Any
) -> Estimates:
    """Compare the means within each family, with p-values and intervals adjusted."""
    check_choice("alternative", alternative, _SIDES)
    if not (isinstance(null, numbers.Real) and math.isfinite(null)):
        raise LmkitError(f"null must be a finite number, not {null!r:.60}.")
    parts, covariance, side = means.scale.parts, means.covariance, _SIDES[alternative]
    check_between("level", level, 0.5 if side else 0, 1)
    method, factor = _method(scheme, adjust, side), _log_factor(means)
    names, keys, values, gradients, families, blocks = families_of(
        means, scheme, "-" if factor is None else "/"
    )
    ratios = factor is not None and all(np.allclose(each.sum(axis=1), 0) for each in blocks)
    unit = factor if ratios and factor else 1.0  # which makes a natural log of a ratio
    errors, df = errors_of(parts, covariance, gradients)
    values, null = unit * values, unit * float(null)
    errors = np.where(np.isnan(values), np.nan, abs(unit) * errors)
    columns = wald_columns(values, errors, df, level)
    columns["statistic"] = statistics = (values - null) / np.where(errors == 0, np.nan, errors)
    for family, block in zip(families, blocks):
        if len(tested := np.flatnonzero(np.isfinite(statistics[family]))):
            rows = family[tested]
            columns["p_value"][rows], reach = multiplicity.adjusted(
                method,
                statistics[rows] * (side or 1),
                df[rows],
                level,
                partial(_correlation, covariance, gradients[rows]),
                int(np.count_nonzero(abs(block[tested]).sum(axis=0))),
                one_sided=bool(side),
            )
            columns["lower"][rows] = -np.inf if side < 0 else values[rows] - reach * errors[rows]
            columns["upper"][rows] = np.inf if side > 0 else values[rows] + reach * errors[rows]
    if ratios:
        columns |= {name: np.exp(columns[name]) for name in ("estimate", "lower", "upper")}
        columns["std_error"] = errors * columns["estimate"]
    notes = _adjustment_notes(method, list(map(len, families)), covariance)
    if side or null:
        claim = {-1: "is less than", 0: "differs from", 1: "is greater than"}[side]
        what, value = ("ratio", np.exp(null)) if ratios else ("contrast", null)
        notes.append(f"The alternative is that a {what} {claim} {value + 0.0:.6g}.")
    if trends := [name for name, kind in zip(means.terms, scheme.kinds) if kind == "poly"]:
        notes.append(f"Trends take the levels of {listing(trends)} as equally spaced, in order.")
    notes += means.notes
    if np.isnan(values).any():
        notes.append("The contrasts that the data cannot determine are NaN.")
    if (errors == 0).any():
        notes.append("A contrast that is the same for any coefficients has no test.")
    table = Estimates(labelled(keys, columns), names)
    table._ratios = ratios
    intervals = f"{'one-sided ' if side else ''}{100 * level:g}% intervals"
    return table.headed([f"{_title(means, ratios)}, with {intervals}"], notes)


def _method(scheme: Scheme, adjust: str | None, side: int) -> str:
    if not adjust:  # as in emmeans, Šidák's stands in for Tukey's on one side
        return "sidak" if side and scheme.usual == "tukey" else scheme.usual
    method = _IN_EMMEANS.get(adjust, adjust) if isinstance(adjust, str) else adjust
    check_choice("adjust", method, multiplicity.METHODS)
    if method == "tukey" and (side or scheme.usual != "tukey"):
        raise LmkitError(
            f"Tukey's adjustment is for all pairs{', on both sides' if side else ''}. "
            'Use adjust="dunnett", which suits any family.'
        )
    return method


def _title(means: Means, ratios: bool) -> str:
    parts = means.scale.parts
    if not ratios:
        return f"Differences in {means.subject}"
    if parts.predictor.link.name == "logit":
        return f"Odds ratios of {parts.model.response.text}"
    return f"Ratios of {means.scale.subject}"


def _combined(means: Means, weights: Any) -> Averages:
    """The contrasts, of which those that no coefficient can move are made exact.

    What rounding leaves of such a one, over what it leaves of its error, could be any t. The
    rows of X show the cancelling however ill-conditioned X is.
    """
    terms, sums = means.found, means.found.combined(weights)
    whitening = np.vstack(means.scale.parts.predictor.whitening(means.covariance.shifted_root))
    before, after = (each.gradients.reshape(len(each.values), -1) for each in (terms, sums))
    norms = [lengths(lengths(each.gradients @ whitening, axis=2), axis=1) for each in (terms, sums)]
    constant = norms[1] <= _ROUNDING * (abs(weights) @ norms[0])
    constant |= (abs(after) <= _ROUNDING * (abs(weights) @ abs(before))).all(axis=1)
    # Only an offset can make a constant that is not zero.
    zero = constant[:, None] & (abs(sums.values) <= 1e-7 * (abs(weights) @ abs(terms.values)))
    gradients = np.where(constant[:, None, None], 0.0, sums.gradients)
    return replace(sums, values=np.where(zero, 0.0, sums.values), gradients=gradients)


def _adjustment_notes(method: str, sizes: list[int], covariance: Covariance) -> list[str]:
    if method == "none" or max(sizes) < 2:
        return []
    count = f"{sizes[0]:,} contrasts" if len(set(sizes)) == 1 else "each family's contrasts"
    if method == "fdr":
        return [
            f"P-values control the false discovery rate among {count}. Intervals have "
            "Bonferroni's adjustment."
        ]
    notes = [f"P-values and intervals have {method.capitalize()}'s adjustment for {count}."]
    middle = covariance.middle if method == "dunnett" else None
    if middle is not None and np.linalg.eigvalsh(np.nan_to_num(middle))[0] < -covariance.floor:
        notes.append("It takes any negative eigenvalue of the contrasts' correlations as zero.")
    return notes


def _log_factor(means: Means) -> float | None:
    """If the means are exp(c·η) up to a factor, or odds that are, then c."""
    parts, scale = means.scale.parts, means.scale
    if means.basis.type == scale.type:
        return None
    if parts.predictor.link.name == "logit":
        return 1.0
    rises = np.diff(np.log(scale.carried(np.array([0.25, 0.5, 0.75, 1.0]))[0])) * 4
    return (
        float(rises[0].round(14)) if np.allclose(rises, rises[0], 1e-11, 0) and rises[0] else None
    )


def _correlation(covariance: Covariance, gradients: Array) -> Array:
    matrix = (
        gradients if covariance.middle is None else gradients @ covariance.middle
    ) @ gradients.T
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
