"""Read the user's choice of covariance, and say in words what it was."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from lmkit.design.frame import Frame
from lmkit.errors import (
    LmkitError,
    LmkitWarning,
    check_choice,
    check_count,
    counted,
    listing,
    warn,
)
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
        raise LmkitError(
            "cluster goes with 'HC0' to 'HC3' and 'CR2', and lags with 'HAC'. Choose one."
        )
    if kind == "CR2" and cluster is None:
        raise LmkitError('CR2 is for clusters. Name their column with cluster=, or use vcov="HC2".')
    if lags is not None:
        check_count("lags", lags, 0)
    return kind


def robust_covariance(
    frame: Frame, sandwich: Sandwich, kind: str, cluster: Any, lags: int | None
) -> tuple[Covariance, list[str]]:
    """A sandwich covariance, and the notes that go with it."""
    frame.verify()
    names, remarks = np.array(frame.design.names, dtype=object), []
    if kind == "HAC":
        lags = sandwich.automatic_lags() if lags is None else lags
        covariance = sandwich.autocorrelated(lags)
        how = f"robust to autocorrelation (HAC, Newey-West with {counted(lags, 'lag')})."
    elif cluster is None:
        covariance, how = sandwich.heteroskedastic(kind), f"robust to heteroskedasticity ({kind})."
    else:
        if kind in ("HC2", "HC3", "CR2"):
            frame.require_few_rows()
        rows, ways = clusters_of(frame, cluster, sandwich.scores)
        sandwich, fewest = replace(sandwich, rows=rows), min(count for _, _, count in ways)
        by = " and ".join(f"{name} ({count:,} clusters)" for _, name, count in ways)
        how = f"clustered by {by}, with the {kind} correction."
        if kind != "CR2":
            covariance = sandwich.clustered(kind, [way for way, _, _ in ways])
            how += "" if sandwich.slopes else f" Tests have {fewest - 1:,} degrees of freedom."
            if fewest < _FEW_CLUSTERS:
                how += " With so few clusters the errors tend to be too small: CR2 allows for that."
        elif len(ways) > 1:
            raise LmkitError('CR2 clusters one way. Name one column, or use vcov="HC1".')
        else:
            covariance, partial = sandwich.bias_reduced(ways[0][0])
            how += " Tests have Satterthwaite's degrees of freedom."
            if partial := tuple(at for at in partial if at not in covariance.vanishing):
                remarks.append(
                    f"The estimate of {listing(names[list(partial)])} rests in part on a single "
                    "cluster, whose own variation the standard error cannot show."
                )
        covariance = replace(covariance, clusters=fewest)
    lost, unit = np.isnan(covariance.errors()), "row" if cluster is None else "cluster"
    lost[covariance.factor.dropped] = False
    causes: list[tuple[Any, str]] = [
        (
            covariance.vanishing,
            f"it is zero by construction, since the residuals of each {unit} that bears on the "
            "estimate sum to zero. Drop the term, or use the model's own covariance.",
        ),
        (
            list(covariance.undefined),
            f"the estimate hangs on a single {unit}, which is fitted exactly. Drop the term, or "
            'use vcov="HC1".',
        ),
        (
            np.flatnonzero(lost),
            "clustering several ways gave a negative variance. Cluster one way.",
        ),
    ]
    for columns, cause in causes if sandwich.count > covariance.factor.rank else ():
        if columns := [at for at in columns if lost[at]]:
            lost[columns] = False
            remarks.append(
                f"The {kind} standard error is NaN for {listing(names[columns])}: {cause}"
            )
            warn(LmkitWarning(remarks[-1]))
    return covariance, [f"Standard errors are {how}", *remarks]
