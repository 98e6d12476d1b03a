"""Contrasts of marginal means: differences, or ratios where the link makes them so."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from lmkit.arrays import Array, lengths
from lmkit.core.covariance import Covariance
from lmkit.data.labels import label_text
from lmkit.errors import LmkitError, check_choice, listing
from lmkit.inference import multiplicity
from lmkit.inference.estimates import Estimates, errors_of, labelled, spelt, wald_columns
from lmkit.limits import check_memory
from lmkit.margins.averages import MOST_ROWS, Averages, Means

_USUAL = {"pairwise": "tukey", "control": "dunnett", "consecutive": "dunnett"}
# A sum that is so much smaller than its terms is zero.
_ROUNDING = 1e-13


def contrasts(means: Means, which: Any, adjust: str | None, level: float) -> Estimates:
    """Compare the means within each family, with p-values and intervals adjusted."""
    parts, covariance, factor = means.scale.parts, means.covariance, _log_factor(means)
    names, blocks, firsts = _families(means, which, "-" if factor is None else "/")
    weights = sparse.block_diag(blocks, "csr")
    ratios = factor is not None and bool(np.allclose(weights.sum(axis=1), 0))
    method = adjust or ("none" if isinstance(which, Mapping) else _USUAL[which or "pairwise"])
    check_choice("adjust", method, multiplicity.METHODS)
    if method == "tukey" and (which or "pairwise") != "pairwise":
        raise LmkitError(
            'Tukey\'s adjustment is for all pairs. Use adjust="dunnett", which suits any family.'
        )
    sizes = [block.shape[0] for block in blocks]
    groups = means.keys.iloc[np.repeat(firsts, sizes)].drop(columns=means.terms)
    values, gradients, keys = means.flat(_combined(means, weights), groups.reset_index(drop=True))
    errors, df = errors_of(parts, covariance, gradients)
    columns = wald_columns(values, np.where(np.isnan(values), np.nan, errors), df, level)
    classes, start = len(values) // len(names), 0
    for block in blocks * classes:
        tested = np.flatnonzero(np.isfinite(columns["statistic"][start : start + block.shape[0]]))
        rows, start = start + tested, start + block.shape[0]
        if len(rows):
            columns["p_value"][rows], reach = multiplicity.adjusted(
                method,
                columns["statistic"][rows],
                df[rows],
                level,
                partial(_correlation, covariance, gradients[rows]),
                int(np.count_nonzero(abs(block[tested]).sum(axis=0))),
            )
            columns["lower"][rows] = values[rows] - reach * errors[rows]
            columns["upper"][rows] = values[rows] + reach * errors[rows]
    what = f"Differences in {means.basis.subject}"
    if ratios and factor:
        ends = np.exp(factor * np.array([columns["lower"], columns["upper"]]))
        columns |= {
            "estimate": np.exp(factor * values),
            "lower": ends.min(axis=0),
            "upper": ends.max(axis=0),
        }
        columns |= {
            "std_error": columns["std_error"] * abs(factor) * columns["estimate"],
            "statistic": columns["statistic"] * np.sign(factor),
        }
        odds = parts.predictor.link.name == "logit"
        what = (
            f"Odds ratios of {parts.model.response.text}"
            if odds
            else f"Ratios of {means.scale.subject}"
        )
    notes = _adjustment_notes(method, sizes, covariance) + means.notes
    if np.isnan(values).any():
        notes.append("The contrasts that the data cannot determine are NaN.")
    if (columns["std_error"] == 0).any():
        notes.append("A contrast that is the same for any coefficients has no test.")
    table = Estimates(labelled(keys, columns), names * classes)
    table._ratios = ratios
    return table.headed([f"{what}, with {100 * level:g}% intervals"], notes)


def _families(means: Means, which: Any, sign: str) -> tuple[list[str], list[Any], Array]:
    """The names of all contrasts; and for each level of `by`, their weights and its first mean.

    Families differ in size if a factor is nested in one of `by`.
    """
    firsts = np.zeros(1, int)
    if len((groups := means.keys.drop(columns=means.terms)).columns):
        firsts = np.flatnonzero(~groups.duplicated())
    labels, ends = _labels(means), [*firsts[1:], len(groups)]
    counts = np.subtract(ends, firsts) - 1
    if isinstance(which, Mapping):
        counts[:] = len(which)
    else:
        check_choice("which", which := which or "pairwise", _USUAL)
        if not counts.any():
            raise LmkitError(
                "There is one mean, and nothing to contrast it with. Name a factor, or give a "
                "number several values with at=."
            )
        counts = counts * (counts + 1) // 2 if which == "pairwise" else counts
    remedy = 'Use contrasts("control"), or fewer levels'
    if counts.max() > MOST_ROWS:
        raise LmkitError(
            f"That makes {counts.max():,} contrasts in a family, and the limit is {MOST_ROWS:,}. "
            f"{remedy}."
        )
    width = means.found.gradients[0].size
    check_memory(6 * int(counts.sum()) * width, f"{counts.sum():,} contrasts", remedy)
    families = [_weights(which, labels[first:end], sign) for first, end in zip(firsts, ends)]
    names = [name for names, _ in families for name in names]
    return names, [weights for _, weights in families], firsts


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


def _labels(means: Means) -> list[str]:
    """As in emmeans, a number follows its column's name, and a sign brings brackets."""

    def label(name: str, value: Any) -> str:
        return (
            value
            if isinstance(value, str)
            else name + (spelt(value) if isinstance(value, float) else label_text(value))
        )

    rows = means.keys[means.terms].to_numpy(object)
    labels = [" ".join(map(label, means.terms, row)) for row in rows]
    return [f"({each})" if re.search(r"[-+*/]", each) else each for each in labels]


def _correlation(covariance: Covariance, gradients: Array) -> Array:
    matrix = (
        gradients if covariance.middle is None else gradients @ covariance.middle
    ) @ gradients.T
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


def _weights(which: Any, labels: list[str], sign: str) -> tuple[list[str], Any]:
    """The names of the contrasts, and a sparse row of weights for each."""
    size = len(labels)
    if isinstance(which, Mapping):
        try:
            rows = np.array(list(which.values()), float)
        except (TypeError, ValueError):
            rows = np.zeros(0)
        if rows.shape[1:] != (size,) or not np.isfinite(rows).all() or not rows.any(axis=1).all():
            raise LmkitError(
                f"Each contrast must be a list of {size} weights, not all zero, for "
                f"{listing(labels, 12)}."
            )
        return list(map(str, which)), sparse.csr_array(rows)
    pairs = (
        list(itertools.combinations(range(size), 2))
        if which == "pairwise"
        else [(at, 0 if which == "control" else at - 1) for at in range(1, size)]
    )
    entries = (
        np.tile([1.0, -1.0], len(pairs)),
        (np.arange(len(pairs)).repeat(2), np.array(pairs, int).ravel()),
    )
    return [f"{labels[a]} {sign} {labels[b]}" for a, b in pairs], sparse.csr_array(
        entries, (len(pairs), size)
    )
