"""The covariance of coefficients, kept as a root so that no digit is lost to squaring."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.linalg.factor import SmallFactor

_SAVED = ("scale", "middle", "floor", "df", "undefined", "unseen", "notes", "warnings")
_RARE = ("variations", "clusters", "instruments")


@dataclass(frozen=True, eq=False)
class Covariance:
    """scale² · root @ middle @ root'. A model's own has no middle, and a sandwich has one.

    Attributes:
        shifted_root: The root for the coefficients of the shifted columns.
        aliased: The coefficients that were not estimated.
        infinite: Those that have no finite estimate, and so no standard error.
        undefined: Those that hang on a single row or cluster, whose variance is unknown.
        unseen: If there are any, Σzz' over the directions in the middle where no residual can vary.
        floor: A variance in the middle that is no larger is zero, but for rounding.
        df: The degrees of freedom of tests, if they are not the model's; for CR2, of each
            coefficient.
        satterthwaite: Gives CR2's degrees of freedom for contrasts, as columns of root'R'.
        variations: In a mixed model, how the middle changes with each of some independent
            standard normal errors in the variances. Degrees of freedom follow from them.
        clusters: How many there are in each way of clustering, by its name.
        instruments: The F of each first stage under it, and then Wu and Hausman's.
        notes: What a table must say of it.
        warnings: Those of the notes that are also warned of.
    """

    root: Array
    shifted_root: Array
    scale: float
    aliased: Array
    middle: Array | None = None
    infinite: tuple[int, ...] = ()
    undefined: tuple[int, ...] = ()
    unseen: Array | None = None
    floor: float = 0.0
    df: float | Array | None = None
    satterthwaite: Callable[[Array], float] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    variations: Array | None = None
    clusters: Mapping[str, int] | None = None
    instruments: list[float] | None = None

    @classmethod
    def of(cls, factor: SmallFactor, scale: float) -> Covariance:
        """scale² (R'R)⁻¹."""
        return cls(factor.root, factor.inverse, scale, factor.dropped)

    def sandwich(self) -> dict[str, Any]:
        """What a saved file holds of a sandwich. Its root is the model's own."""
        rare = (name for name in _RARE if getattr(self, name) is not None)
        return {name: getattr(self, name) for name in (*_SAVED, *rare)}

    def with_sandwich(self, saved: Mapping[str, Any]) -> Covariance:
        """This root, around a middle that was saved."""
        return replace(self, **{name: saved[name] for name in (*_SAVED, *_RARE) if name in saved})

    @cached_property
    def units(self) -> Array:
        """The standard errors for a scale of one and no middle."""
        return lengths(self.root, axis=1)

    @cached_property
    def ratios(self) -> Array:
        """Each coefficient's variance, over what it would be with no middle."""
        directions = self.root / self.units[:, None]
        return np.ones(len(self.root)) if self.middle is None else self.spread(directions)

    @property
    def vanishing(self) -> Array:
        """The coefficients whose variance is zero by construction, which is no estimate."""
        return np.flatnonzero(abs(self.ratios) <= self.floor if self.floor else [])

    def errors(self) -> Array:
        """The standard errors, with NaN where there is none."""
        errors = self.scale * self.units * (1 if self.middle is None else np.sqrt(self.ratios))
        errors[self._gaps] = np.nan
        return errors

    def matrix(self) -> Array:
        """The whole matrix."""
        root = self.scale * self.root
        root[self._gaps] = np.nan
        product = root @ root.T if self.middle is None else root @ self.middle @ root.T
        return (product + product.T) / 2

    def spread(self, whitened: Array) -> Array:
        """The variance over scale² of functions of the coefficients, given as gradient @ root."""
        weighted = whitened if self.middle is None else np.dot(whitened, self.middle)
        return np.einsum("ij,ij->i", weighted, whitened)

    def known_spread(self, whitened: Array) -> Array:
        """The `spread`, or NaN if a sandwich's is unknown, negative or zero by construction."""
        spread = self.spread(whitened)
        if self.middle is None:
            return spread
        vanishing = spread < self.floor * np.square(whitened).sum(axis=1)
        return np.where(vanishing | self.hanging(whitened), np.nan, spread)

    def varying(self, variations: Array) -> Covariance:
        """With those, and with each coefficient's degrees of freedom."""
        varied = replace(self, variations=variations)
        return replace(varied, df=varied.satterthwaite_df(self.root / self.units[:, None]))

    def satterthwaite_df(self, whitened: Array) -> Array:
        """2·variance²/Var(variance) under the `variations`, for each gradient @ root."""
        assert self.variations is not None
        directions = whitened / lengths(whitened, axis=1)[:, None]
        changes = (np.einsum("ij,ij->i", directions @ each, directions) for each in self.variations)
        df = 2 / sum(np.square(change) for change in changes)
        return np.where(whitened.any(axis=1), df, np.nan)

    def hanging(self, whitened: Array) -> Array:
        """Whether each function hangs on a row or a cluster that is fitted exactly."""
        if not self.undefined and self.unseen is None:
            return np.zeros(len(whitened), bool)
        unseen = self.unseen
        if unseen is None:  # Older files name only the coefficients.
            directions = (self.root / self.units[:, None])[list(self.undefined)]
            unseen = directions.T @ directions
        shares = np.einsum("ij,ij->i", whitened @ unseen, whitened)
        return shares > 1e-12 * np.square(whitened).sum(axis=1)

    @property
    def _gaps(self) -> Array:
        return np.array([*self.aliased, *self.infinite, *self.undefined, *self.vanishing], np.intp)
