"""Which covariance a call asks for, and whether the fit can have it."""

from __future__ import annotations

import hashlib
import math
from typing import Any, NamedTuple

from lmkit.core.parts import Parts
from lmkit.errors import (
    LmkitError,
    OptionError,
    check_choice,
    check_count,
)
from lmkit.inference.cluster_formula import MOST_WAYS, ways_in

PREWHITENED = "HAC-prewhitened"
KINDS = ("model", "HC0", "HC1", "HC2", "HC3", "HC4", "CR2", "HAC", PREWHITENED, "DK", "KR")
_IN_FIXEST = {
    "iid": '⟦vcov="model"⟧',
    "hetero": '⟦vcov="HC1"⟧',
    "cluster": '⟦cluster="firm"⟧',
    "twoway": '⟦cluster="firm + year"⟧',
    "nw": '⟦vcov="HAC"⟧',
    "newey_west": '⟦vcov="HAC"⟧',
    "driscoll_kraay": '⟦vcov="DK"⟧',
}


def check_kind(kind: Any) -> None:
    """Refuse a covariance that there is not. One of fixest's is told its name here."""
    if isinstance(kind, str) and kind.lstrip().startswith("~"):
        raise OptionError(f'⟦vcov⟧ takes no formula. Write ⟦cluster="{kind.strip("~ ")}"⟧.')
    if isinstance(kind, str) and (instead := _IN_FIXEST.get(kind.lower())):
        raise OptionError(f"The covariance '{kind}' is written {instead} here. Use that.")
    check_choice("The covariance", kind, KINDS)


class Choice(NamedTuple):
    """The arguments by which a user chooses a covariance."""

    kind: str = "model"
    cluster: Any = None
    lags: int | None = None

    @property
    def plain(self) -> bool:
        """Whether it is the model's own."""
        check_kind(self.kind)
        return self.kind == "model" and self.cluster is None and self.lags is None

    @property
    def adjusts(self) -> bool:
        """Whether it is Kenward and Roger's, which is no sandwich."""
        return self.kind == "KR" and self.cluster is None and self.lags is None

    def same_as(self, other: Choice) -> bool:
        """Labels are the same only if they are one object."""
        texts = isinstance(self.cluster, str) and isinstance(other.cluster, str)
        clusters = self.cluster == other.cluster if texts else self.cluster is other.cluster
        return clusters and (self.kind, self.lags) == (other.kind, other.lags)

    def resolved(self, parts: Parts) -> Choice:
        """The same choice, checked, with the kind that clusters or lags on their own imply."""
        kind, cluster, lags = self
        adjustable = parts.coefficients.covariance.variations is not None
        if self.adjusts and not adjustable:
            raise OptionError(
                f"Kenward and Roger's method is for lmer, not {parts.state.name}. Leave out ⟦vcov⟧."
            )
        if self.adjusts:
            return self
        if not parts.has("scores"):
            known = 'covariances "model" and "KR"' if adjustable else 'covariance "model"'
            raise OptionError(
                f"{parts.state.name} has only the {known}: {parts.reason('scores')}. "
                "Leave out ⟦vcov⟧, ⟦cluster⟧ and ⟦lags⟧."
            )
        if kind == "KR":
            raise OptionError("'KR' takes no ⟦cluster⟧ or ⟦lags⟧, and is for lmer. Choose one.")
        if kind == "model":
            # As in R's vcovCL, least squares takes the correction n/(n - p).
            # So does any fit with absorbed effects, as in fixest.
            corrected = parts.coefficients.wald_df < math.inf or bool(parts.frame.groups)
            kind = ("HC1" if corrected else "HC0") if lags is None else "HAC"
        serial, panel = kind in ("HAC", PREWHITENED, "DK"), parts.model.inputs.study.panel
        if kind == "DK" and not panel:
            raise OptionError(
                "Driscoll and Kraay's covariance needs to know the periods. Fit the model with "
                '⟦panel=("id", "year")⟧.'
            )
        if kind == PREWHITENED and panel:
            raise OptionError('A panel\'s scores are not prewhitened. Use ⟦vcov="HAC"⟧ or "DK".')
        if (cluster is not None and (serial or kind == "HC4")) or (lags is not None and not serial):
            raise LmkitError(
                "⟦cluster⟧ goes with 'HC0' to 'HC3' and 'CR2', and ⟦lags⟧ with 'HAC' and 'DK'. "
                "Choose one."
            )
        if kind == "CR2" and cluster is None:
            raise LmkitError(
                'CR2 is for clusters. Name their column with ⟦cluster=⟧, or use ⟦vcov="HC2"⟧.'
            )
        if kind in ("HC2", "HC3", "HC4", "CR2") and not parts.has("hat"):
            absorbing = " with absorbed effects" if parts.state.absorbed else ""
            reason = f": {parts.reason('hat')}" if absorbing else ""
            raise OptionError(
                f"{kind} needs a hat matrix, which {parts.state.name} lacks{absorbing}{reason}. "
                'Use ⟦vcov="HC1"⟧.'
            )
        if lags is not None:
            check_count("lags", lags, 0)
        return Choice(kind, cluster, lags)

    @property
    def key(self) -> str:
        """What a saved covariance is filed under. Labels for each row are known by a digest."""
        kind, cluster, lags = self
        if cluster is None:
            return f"vcov={kind!r}" + f", lags={lags}" * (lags is not None)
        labels = [cluster] if isinstance(cluster, str) else list(map(str, cluster))
        if len(labels) <= MOST_WAYS:
            labels = [":".join(way) for text in labels for way in ways_in(text)]
        digest = f"<labels {hashlib.sha256(repr(labels).encode()).hexdigest()[:16]}>"
        shown = digest if labels[MOST_WAYS:] else repr(labels if labels[1:] else labels[0])
        return f"vcov={kind!r}, cluster={shown}"

    @property
    def keys(self) -> list[str]:
        """Also that of version 2, where one way of clustering was filed as it was typed."""
        kind, cluster, _ = self
        same = isinstance(cluster, str) and not {*"+*^~"} & {*cluster}  # those were arithmetic
        return [self.key, f"vcov={kind!r}, cluster={cluster!r}"] if same else [self.key]


def chosen(
    parts: Parts, kind: str | None = None, cluster: Any = None, lags: int | None = None
) -> Choice:
    """What a call asks for, which by default is the fit's own covariance.

    A call that names a part of one takes the rest from the fit's: the clusters of CR2, or the kind
    that has the lags.
    """
    study = parts.model.inputs.study
    own = Choice(study.vcov, study.cluster, study.lags)
    if kind is None and cluster is None:
        return (
            own
            if lags is None
            else Choice("model" if own.cluster is not None else own.kind, None, lags)
        )
    cluster = own.cluster if kind == "CR2" and cluster is None else cluster
    return Choice(kind or "model", cluster, own.lags if kind == own.kind and lags is None else lags)
