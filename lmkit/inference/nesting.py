"""Whether two fits can be compared, and whether one lies within the other."""

from __future__ import annotations

import operator

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.core.parts import Parts
from lmkit.design.blocks import MEAN, Block
from lmkit.design.recoding import translation
from lmkit.errors import DataError, LmkitError
from lmkit.fitting.least_squares.backends import Backend, Weighted
from lmkit.inference import random_terms
from lmkit.inference.named_tests import likelihood_of


def is_limit(small: Parts, large: Parts) -> bool:
    """Whether the first fit's likelihood is the second's with an infinite θ."""
    return bool(likelihood_of(small) and likelihood_of(large)) and (
        large.criteria.limit == small.criteria.likelihood
    )


def _kind(parts: Parts) -> str:
    """The call, without its formula and its covariance."""
    call = parts.call.replace(f"formula = {parts.model.terms.formula.text}", "...")
    shown = parts.model.inputs.study.shown()
    for name in shown.keys() & {"vcov", "cluster", "lags"}:
        call = call.replace(f", {name} = {shown[name]}", "")
    return call


def check_comparable(first: Parts, second: Parts, pair: str) -> None:
    """Refuse fits of different kinds, rows, responses or weights."""
    frames = first.frame, second.frame
    kinds = [likelihood_of(each) or _kind(each) for each in (first, second)]
    if first.has("smooths") or second.has("smooths"):  # a normal gam holds the lm of its lines
        kinds = ["gaussian(identity)" if kind == "lm" else kind for kind in kinds]
    if kinds[0] != kinds[1] and not (is_limit(first, second) or is_limit(second, first)):
        raise LmkitError(
            f"{pair} are of different kinds, {kinds[0]} and {kinds[1]}, so their deviances cannot "
            "be compared. Fit them alike, or set their aic side by side with compare()."
        )
    same_rows = "Drop the rows with missing values first, or give both the same subset."
    if any(each.state.absorbed and each.predictor.family for each in (first, second)):
        same_rows += " With absorbed effects, groups that have no finite effect are dropped too."
    counts = first.state.count, second.state.count
    if counts[0] != counts[1] or frames[0].count != frames[1].count:
        raise DataError(
            f"{pair} were fitted on different rows: {counts[0]} and {counts[1]}. {same_rows}"
        )

    def sums(block: Block) -> Array:
        """The rows of streams cannot be set side by side, but their sums can."""
        size = abs(block.response).reshape(block.count, -1).sum(axis=1)
        return np.array([block.prior.sum(), block.prior @ size, block.prior @ np.sqrt(size)])

    if first.model.inputs.source or second.model.inputs.source:
        readable = all(frame.readable for frame in frames)
        if readable and not np.allclose(frames[0].fold(sums), frames[1].fold(sums), 1e-11, 0):
            raise DataError(
                f"{pair} have different responses or weights. Fit them to the same rows."
            )
        return
    if not frames[0].index.equals(frames[1].index):
        raise DataError(f"{pair} were fitted on different rows, or in another order. {same_rows}")
    for part, attribute in (("responses", "response"), ("weights", "prior")):
        one, other = (frame.collect(operator.attrgetter(attribute)) for frame in frames)
        if one.shape != other.shape or not np.allclose(one, other, rtol=1e-12, atol=0):
            raise DataError(f"{pair} have different {part}. Fit them to the same.")


def is_nested(small: Parts, large: Parts) -> bool:
    """Whether, on a sample of rows, the large model can make all that the small one can."""
    if not random_terms.nested(small, large):
        return False
    for name in (small.frame.predicting.keys() & large.frame.predicting.keys()) - {MEAN}:
        one, other = (each.frame.under(name) for each in (small, large))
        if (
            one.roles.offsets != other.roles.offsets
            or translation(other.design, one.design) is None
        ):
            return False
    if small.model.inputs.source or large.model.inputs.source:
        # Samples of streams need not be of the same rows, so only the terms can tell.
        same_offsets = small.frame.roles.offsets == large.frame.roles.offsets
        absorbed = [set(map(frozenset, each.model.terms.absorbed)) for each in (small, large)]
        spans = translation(large.frame.design, small.frame.design) is not None
        return same_offsets and spans and all(any(a <= b for b in absorbed[1]) for a in absorbed[0])
    absorbs, random = small.state.absorbed or large.state.absorbed, np.random.default_rng(0)
    count = large.frame.count if absorbs else 1000 + 2 * large.state.rank
    inner, outer = small.frame.sample(count), large.frame.sample(count)
    offsets = [np.zeros(b.count) if b.offset is None else b.offset for b in (inner, outer)]
    columns = [inner.matrix(shifted=False), offsets[0] - offsets[1]]
    if small.state.absorbed:
        columns.append(inner.effects(random.normal(size=sum(inner.groups.sizes))))
    # If it can make a random combination of those, each of length one, it can make them all.
    counts = 1.0 * (large.prior(outer) > 0)
    wanted = np.where(counts[:, None], np.column_stack(columns), 0.0)
    wanted = wanted @ np.nan_to_num(
        random.uniform(1, 2, len(sizes := lengths(wanted))) / sizes, posinf=0.0
    )
    return Backend("qr").reduce(outer, lambda block: Weighted(counts, wanted)).residual <= 1e-6
