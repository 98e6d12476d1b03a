"""Read the user's choice of covariance, and say in words what it was."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from lmkit.errors import (
    LmkitError,
    LmkitWarning,
    check_choice,
    check_count,
    counted,
    listing,
    warn,
)
from lmkit.formula.frame import Frame
from lmkit.inference.covariance import KINDS, Covariance, Sandwich
from lmkit.models.common.clusters import clusters_of

# With fewer clusters than this, tests reject too often.
_FEW_CLUSTERS = 30


def chosen_kind(kind: str, cluster: Any, lags: int | None, for_clusters: str) -> str:
    """The kind of covariance. Clusters or lags on their own imply one."""
    check_choice("The covariance", kind, KINDS)
    if kind == "model" and (cluster is not None or lags is not None):
        kind = for_clusters if lags is None else "HAC"
    if (cluster is not None and kind == "HAC") or (lags is not None and kind != "HAC"):
        raise LmkitError("cluster goes with 'HC0' to 'HC3', and lags with 'HAC'. Choose one.")
    if lags is not None:
        check_count("lags", lags, 0)
    return kind


def robust_covariance(
    frame: Frame, sandwich: Sandwich, kind: str, cluster: Any, lags: int | None
) -> tuple[Covariance, list[str]]:
    """A sandwich covariance, and the notes that go with it."""
    frame.verify()
    if kind == "HAC":
        lags = sandwich.automatic_lags() if lags is None else lags
        covariance = sandwich.autocorrelated(lags)
        how = f"robust to autocorrelation (HAC, Newey-West with {counted(lags, 'lag')})."
    elif cluster is None:
        covariance, how = sandwich.heteroskedastic(kind), f"robust to heteroskedasticity ({kind})."
    else:
        if kind in ("HC2", "HC3"):
            frame.require_few_rows()
        rows, ways = clusters_of(frame, cluster, sandwich.scores)
        covariance = replace(sandwich, rows=rows).clustered(kind, [way for way, _, _ in ways])
        by = " and ".join(f"{name} ({count:,} clusters)" for _, name, count in ways)
        how = f"clustered by {by}, with the {kind} correction."
        if min(count for _, _, count in ways) < _FEW_CLUSTERS:
            how += " With so few clusters they tend to be too small."
    notes = [f"Standard errors are {how}"]
    lost = np.isnan(covariance.errors()[covariance.factor.kept])
    if lost.any() and sandwich.count > covariance.factor.rank:
        names = listing(frame.design.names[at] for at in covariance.factor.kept[lost])
        unit = "row" if cluster is None else "cluster"
        notes.append(
            f"The {kind} standard error is NaN for {names}: the estimate hangs on a single {unit}, "
            "which is fitted exactly. Drop the term, or use 'HC1'."
            if covariance.undefined
            else f"Clustering several ways gave a negative variance for {names}. Cluster one way."
        )
        warn(LmkitWarning(notes[-1]))
    return covariance, notes
