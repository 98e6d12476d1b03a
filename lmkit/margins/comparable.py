"""A table of means or of effects, whose rows can be compared."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

from lmkit.calls import public
from lmkit.errors import LmkitError
from lmkit.inference.estimates import Estimates
from lmkit.margins.averages import Means
from lmkit.margins.columns import named
from lmkit.margins.contrasts import contrasts
from lmkit.margins.joint import joint_tests
from lmkit.margins.weights import Scheme
from lmkit.output.tables import ReportTable


class Comparable(Estimates):
    """Estimates that keep their gradients, and so have contrasts and joint tests."""

    _metadata: ClassVar[list[str]] = [*Estimates._metadata, "_means"]
    _means: Means

    @public
    def contrasts(
        self,
        which: Any = None,
        *,
        adjust: str | None = None,
        level: float | None = None,
        reverse: bool = False,
        interaction: Any = False,
        alternative: str = "two-sided",
        null: float = 0.0,
        by: Any = None,
    ) -> Estimates:
        """Compare the means within each level of `by`, or each effect across its groups.

        Under a log or a logit, contrasts of means are ratios or odds ratios. Under any other link
        they are differences on the link's scale. Those of effects, and of means with
        `average="observed"`, are always differences. Each class is a family of its own.

        Args:
            which: "pairwise", the default; "control", each against the first; "consecutive";
                "poly", the trends along equally spaced levels; "effect", each against the average;
                or a dict of names and weights, with a weight for each mean.
            adjust: "tukey", the default for all pairs; "dunnett", by the largest of the family's t
                statistics, the default for "control" and "consecutive"; "fdr", the default for
                "effect"; "holm"; "bonferroni"; "sidak"; or "none".
            level: The confidence of the intervals. By default, that of the means.
            reverse: Swap the two sides of each pair.
            interaction: Take contrasts of contrasts: True, for `which` in every column, or a list
                with a kind for each column. They are not adjusted by default.
            alternative: "two-sided", "less" or "greater". Intervals have the same sides.
            null: The value that is tested. For a ratio it is on the scale of the log or the link.
            by: The columns within whose levels to compare, in place of those chosen before.

        Examples:
            >>> fit = lm("y ~ g", {"y": [1, 3, 4, 6], "g": list("aabb")})
            >>> fit.marginal_means("g").contrasts()["estimate"].round(2).to_dict()
            {'a - b': -3.0}
        """
        means = self._within(by)
        scheme = Scheme.of(which, interaction, reverse, means.terms)
        level = means.level if level is None else level
        return contrasts(means, scheme, adjust, level, alternative, null)

    @public
    def test(self, *, interaction: bool = False, by: Any = None) -> ReportTable:
        """Test that all the means in each level of `by` are equal, or each effect in its groups.

        Args:
            interaction: Test instead that the columns which are compared do not interact.
            by: As for `contrasts`.

        Examples:
            >>> fit = lm("y ~ g", {"y": [1, 3, 4, 6], "g": list("aabb")})
            >>> fit.marginal_means("g").test()["statistic"].round(2).tolist()
            [4.5]
        """
        if interaction not in (True, False):
            raise LmkitError("interaction must be True or False: every kind has the same test.")
        return joint_tests(self._within(by), bool(interaction))

    def _within(self, by: Any) -> Means:
        means = self._means
        if by is None:
            return means
        keys = [name for name in means.keys if name != means.effect]
        groups = named("by", by, keys, "of this table") if keys else []
        return replace(means, terms=[name for name in keys if name not in groups])
