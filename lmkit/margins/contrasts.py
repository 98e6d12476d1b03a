"""Contrasts of marginal means: differences, or ratios where the link makes them so."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from lmkit.arrays import Array
from lmkit.core.covariance import Covariance
from lmkit.data.labels import label_text
from lmkit.errors import (
    LmkitError,
    check_choice,
    listing,
)
from lmkit.inference import multiplicity
from lmkit.inference.estimates import Estimates, errors_of, labelled, spelt, wald_columns
from lmkit.margins.averages import (
    MOST_ROWS,
    Means,
    subject,
)

_USUAL = {"pairwise": "tukey", "control": "dunnett", "consecutive": "dunnett"}


def contrasts(means: Means, which: Any, adjust: str | None, level: float) -> Estimates:
    """Compare the means within each family, with p-values and intervals adjusted."""
    parts, covariance, factor = means.scale.parts, means.scale.covariance, _log_factor(means)
    size = len(means.keys[means.terms].drop_duplicates()) if means.terms else 1
    ratios = factor is not None
    names, weights = _weights(which, _labels(means, size), "/" if ratios else "-")
    ratios &= bool(np.allclose(weights @ np.ones(size), 0))
    method = adjust or ("none" if isinstance(which, Mapping) else _USUAL[which or "pairwise"])
    check_choice("adjust", method, multiplicity.METHODS)
    if method == "tukey" and (which or "pairwise") != "pairwise":
        raise LmkitError(
            'Tukey\'s adjustment is for all pairs. Use adjust="dunnett", which suits any family.'
        )
    families = len(means.keys) // size
    found = means.found.combined(sparse.block_diag([weights] * families, "csr"))
    groups = means.keys.iloc[::size].drop(columns=means.terms)
    values, gradients, keys = means.flat(
        found, groups.iloc[np.arange(families).repeat(len(names))].reset_index(drop=True)
    )
    errors, df = errors_of(parts, covariance, gradients)
    columns = wald_columns(values, np.where(np.isnan(values), np.nan, errors), df, level)
    for family in np.split(np.arange(len(values)), len(values) // len(names)):
        if len(own := family[np.isfinite(columns["statistic"][family])]):
            involved = np.count_nonzero(abs(weights[own - family[0]]).sum(axis=0))
            p_values, reach = multiplicity.adjusted(
                method,
                columns["statistic"][own],
                df[own],
                level,
                partial(_correlation, covariance, gradients[own]),
                int(involved),
            )
            columns["p_value"][own] = p_values
            columns["lower"][own], columns["upper"][own] = values[own] + reach * errors[
                own
            ] * np.array([[-1], [1]])
    what = f"Differences in {subject(means.basis)}"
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
        odds = parts.predictor.family and parts.predictor.family.link.name == "logit"
        what = (
            f"Odds ratios of {parts.model.response.text}"
            if odds
            else f"Ratios of {subject(means.scale)}"
        )
    notes = [
        f"P-values and intervals have {method.capitalize()}'s adjustment for {len(names):,} "
        f"contrasts."
    ]
    notes = notes * (method != "none" and len(names) > 1) + means.notes
    if np.isnan(values).any():
        notes.append("The contrasts that the data cannot determine are NaN.")
    table = Estimates(labelled(keys, columns), names * (len(values) // len(names)))
    table._ratios = ratios
    return table.headed([f"{what}, with {100 * level:g}% intervals"], notes)


def _log_factor(means: Means) -> float | None:
    """If the means are exp(c·η) up to a factor, or odds that are, then c."""
    parts, scale = means.scale.parts, means.scale
    if means.basis.type == scale.type:
        return None
    if parts.predictor.family and parts.predictor.family.link.name == "logit":
        return 1.0
    rises = np.diff(np.log(scale.carried(np.array([0.25, 0.5, 0.75, 1.0]))[0])) * 4
    return (
        float(rises[0].round(14)) if np.allclose(rises, rises[0], 1e-11, 0) and rises[0] else None
    )


def _labels(means: Means, size: int) -> list[str]:
    """As in emmeans, a number follows its column's name, and a sign brings brackets."""

    def label(name: str, value: Any) -> str:
        return (
            value
            if isinstance(value, str)
            else name + (spelt(value) if isinstance(value, float) else label_text(value))
        )

    rows = means.keys[means.terms].iloc[:size].to_numpy(object)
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
    check_choice("which", which := which or "pairwise", _USUAL)
    if size < 2:
        raise LmkitError(
            "There is one mean, and nothing to contrast it with. Name a factor, or give a number "
            "several values with at=."
        )
    if which == "pairwise" and math.comb(size, 2) > MOST_ROWS:
        raise LmkitError(
            f'{size:,} means make over {MOST_ROWS:,} pairs. Use contrasts("control"), or fewer '
            f"levels."
        )
    pairs = (
        list(itertools.combinations(range(size), 2))
        if which == "pairwise"
        else [(at, 0 if which == "control" else at - 1) for at in range(1, size)]
    )
    entries = np.tile([1.0, -1.0], len(pairs)), (np.arange(len(pairs)).repeat(2), np.ravel(pairs))
    return [f"{labels[a]} {sign} {labels[b]}" for a, b in pairs], sparse.csr_array(
        entries, (len(pairs), size)
    )
