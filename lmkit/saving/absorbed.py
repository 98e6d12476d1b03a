"""Absorbed effects as plain values, and back; also from version 2, which kept them in `details`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from lmkit.core.absorbed import Absorbed
from lmkit.design.groups import Groups
from lmkit.fitting.absorbed.schur import Redundancy, Schur
from lmkit.fitting.absorbed.within import Within

# The links between groups serve only the errors of predictions, and are left out if so many.
_MOST_LINKS = 500_000
_KEYS = ("effects", "df", "undetermined", "relations", "spreads")


def described(absorbed: Absorbed) -> dict[str, Any]:
    """What a file holds of them."""
    found = {key: getattr(absorbed, key) for key in _KEYS}
    if within := absorbed.within:
        tables = within.system.tables.values()
        sizes = itertools.accumulate((t.size for t in tables), initial=within.explained.size)
        if all(size <= _MOST_LINKS for size in sizes):
            found["within"] = {
                "explained": within.explained,
                "means": within.means,
                "totals": within.system.totals,
                "pairs": [
                    ((t.data, t.indices, t.indptr), t.shape) if sparse.issparse(t) else t
                    for t in tables
                ],
            }
    return found


def rebuilt(saved: Mapping[str, Any], groups: Groups) -> Absorbed:
    """The effects that were described."""
    within = None
    if own := saved.get("within"):
        tables = [sparse.csr_array(*t) if isinstance(t, tuple) else t for t in own["pairs"]]
        system = Schur(groups, own["totals"], tables)
        redundancy = Redundancy(saved["df"], saved["undetermined"], True)
        within = Within(own["explained"], system, redundancy, own["means"], saved["spreads"])
    return Absorbed(**{key: saved[key] for key in _KEYS}, within=within)


def from_version_2(record: dict[str, Any]) -> None:
    """Move the effects of a decoded record to their own section, and fill in an ordinary fit's."""
    details, shifted = record["details"], record["coefficients"]["shifted"]
    if "absorbed" not in details:
        return
    if record["model"] == "glm":
        record["statistics"] |= {"dispersion": details["dispersion"], "null_deviance": math.nan}
    else:
        details["effects"] = record["covariance"]["factor"]["r"] @ shifted
    for group, label in zip(record["design"]["bars"]["groups"], details["absorbed"]):
        group["label"] = label
    if details["absorbed"]:
        effects, width = details["group_effects"], len(shifted)
        none = np.zeros((width, 0)), np.zeros((len(effects), 0)), np.ones(width)
        slopes, explained, spreads = details.get("relations", none)
        own = effects, details["df_absorbed"], details["undetermined"]
        record["absorbed"] = dict(zip(_KEYS, (*own, np.vstack([slopes, -explained]), spreads)))
