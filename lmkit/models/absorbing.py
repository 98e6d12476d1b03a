"""What `lm`, `glm` and `iv` do for absorbed effects, before the fit and after it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lmkit.arrays import Array
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.design.groups import Groups
from lmkit.errors import ConvergenceWarning, DataError, LmkitWarning, OptionError, counted, listing
from lmkit.families.family import Family
from lmkit.fitting.absorbed.slopes import with_bases
from lmkit.fitting.absorbed.within import Within
from lmkit.streaming.grouping import within_groups


def refuse_with_effects(**given: bool) -> None:
    """Refuse the first of these options that was given."""
    for option in filter(given.__getitem__, given):
        raise OptionError(
            f"⟦{option}⟧ cannot be chosen with absorbed effects. Leave it out, or write the "
            "factors as ordinary terms."
        )


def informative(
    model: BoundFormula, family: Family | None = None
) -> tuple[BoundFormula, tuple[str, ...]]:
    """Drop the groups that have no weight, or whose effect is infinite; again until none has.

    Under `singletons="drop"` the groups of one row go too. Also gives the notes on all those.
    """
    frame, separable, weightless = model.frame, bool(family and family.can_separate), False
    if not frame.design.absorbs:
        return model, ()
    dropping, alone = model.inputs.study.singletons == "drop", 0
    frame = first = replace(frame, groups=frame.groups.sloping(model.terms.absorbed))
    singles = np.zeros(len(frame.groups.terms), int)

    def summarise(block: Block) -> tuple[Array, Array]:
        y, weights = block.response, block.weights
        if family:
            y, weights, _ = family.outcomes(y, weights)
        counts = None if weights is None else 1.0 * (weights > 0)
        side = family.escapes(y) * (1.0 if counts is None else counts) if family else None
        return block.totals(counts), block.totals(side) if separable else np.zeros(1)

    while True:
        count, side = frame.fold(summarise)
        chosen = abs(side) < count
        if by_singles := dropping and chosen.all():
            chosen = count > 1
            singles += [np.count_nonzero(~chosen[span]) for span in frame.groups.spans]
        if chosen.all():
            break
        weightless |= not count.all() and frame.weighting().counted < frame.count
        if not all(chosen[span].any() for span in frame.groups.spans):
            cause = "of one row" if by_singles else "whose responses are all zero, or all alike,"
            raise DataError(
                f"No rows are left once the groups {cause} are dropped. Absorb a coarser factor."
            )
        before, frame = frame.count, within_groups(frame, chosen)
        alone += before - frame.count if by_singles else 0
    notes = []
    if alone:
        dropped = _by_term(frame.groups, singles, "singleton")
        notes.append(f"Groups of one row were dropped: {counted(alone, 'row')}, with {dropped}.")
    lost = _by_term(frame.groups, np.subtract(first.groups.sizes, frame.groups.sizes) - singles)
    if first.count - frame.count > alone:
        alike = f"responses that are all {'alike' if family and family.binomial else 'zero'}"
        causes = {alike: separable, "no weight": weightless or not separable}
        notes.append(
            f"Groups with {' or '.join(filter(causes.get, causes))} have no finite effect. That "
            f"dropped {counted(first.count - frame.count - alone, 'row')}, with {lost}."
        )
    single = np.array([np.count_nonzero(count[span] == 1) for span in frame.groups.spans])
    if singletons := _by_term(frame.groups, single, "singleton"):
        notes.append(
            f"The fit keeps {singletons}. A singleton is a group of one row, which changes no "
            "slope but counts among the rows and clusters. So R² and robust or clustered errors "
            'can be far from those without it, which singletons="drop" gives.'
        )
    return replace(model, frame=with_bases(frame)), tuple(notes)


def _by_term(groups: Groups, counts: Array, noun: str = "group") -> str:
    pairs = zip(groups.terms, counts.tolist())
    return " and ".join(f"{counted(count, noun)} of {term.label}" for term, count in pairs if count)


def effect_warnings(within: Within | None) -> tuple[LmkitWarning, ...]:
    """Whether the effects were found to full accuracy, and counted exactly."""
    if within is None:
        return ()
    labels = listing(within.system.groups.labels)
    rough = ConvergenceWarning(
        f"The effects of {labels} could not be solved for to full accuracy, so the estimates are "
        "not final. Very few rows link some groups: drop those groups, or absorb less."
    )
    uncounted = LmkitWarning(
        f"The effects of {labels} are redundant in more ways than pairs of them show, and too many "
        "to count exactly. So df_residual is too small, and standard errors are somewhat too "
        "large. Leave out any term that the others imply."
    )
    sound = {rough: within.system.converged, uncounted: within.redundancy.exact}
    return tuple(warning for warning in sound if not sound[warning])


def effect_lines(groups: Groups) -> list[str]:
    """The line of a summary that names any absorbed terms."""
    sizes = [f"{label} ({size:,} levels)" for label, size in zip(groups.labels, groups.sizes)]
    return [f"Absorbed effects: {', '.join(sizes)}"] if sizes else []
