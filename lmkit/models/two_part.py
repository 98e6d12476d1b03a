"""zeroinfl() and hurdle(): counts whose zeros have a model of their own."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from lmkit.arrays import Array
from lmkit.core.parts import Criteria
from lmkit.core.responses import Tally
from lmkit.design.bars import CONSTANT_DESIGN
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import MEAN, Block
from lmkit.design.study import Study
from lmkit.errors import ConvergenceWarning, DataError, LmkitWarning, check_choice
from lmkit.families.counts import Hurdle, Inflated, TwoPart
from lmkit.fitting.newton import Control
from lmkit.models.fitters import fitter, gather
from lmkit.models.row_wise import RowWiseFit
from lmkit.output import numbers
from lmkit.streaming.survey import model_of


@fitter
def zeroinfl(
    formula: str,
    data: Any,
    family: str = "poisson",
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    vcov: str = "model",
    cluster: Any = None,
    lags: int | None = None,
    panel: Sequence[str] | None = None,
    max_iter: int = Control.max_iter,
    tol: float = Control.tol,
) -> TwoPartFit:
    """Fit counts that are each a structural zero, or else an ordinary count, which may be zero too.

    In `"y ~ x | z"` the terms after the bar give the log odds of a structural zero. With no bar,
    both parts have the same terms. `data`, `subset`, `contrasts`, `env`, `vcov`, `cluster`, `lags`,
    `panel` and `missing` are as for `lm`.

    Args:
        family: "poisson" or "negative_binomial".
        weights: How many times each row counts.
        offset: That of the count part. Either part may also have an `offset()` term.
        max_iter: The most steps to take.
        tol: Stop once a step changes the linear predictors of a typical row by less than this.

    Examples:
        >>> zeroinfl("articles ~ mentor | 1", datasets.load("articles")).coef.round(2).to_dict()
        {'count_(Intercept)': 0.48, 'count_mentor': 0.02, 'zero_(Intercept)': -1.6}
    """
    shared = weights, offset, subset, contrasts, env, missing
    model = _model("zeroinfl", formula, data, shared, family, Study(vcov, cluster, lags, panel))
    options = {"family": family, "max_iter": max_iter, "tol": tol}
    return TwoPartFit._fitted("zeroinfl", model, options)._announced()


@fitter
def hurdle(
    formula: str,
    data: Any,
    family: str = "poisson",
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    vcov: str = "model",
    cluster: Any = None,
    lags: int | None = None,
    panel: Sequence[str] | None = None,
    max_iter: int = Control.max_iter,
    tol: float = Control.tol,
) -> TwoPartFit:
    """Fit whether a count is above zero, and then how large it is if so.

    In `"y ~ x | z"` the terms after the bar give the log odds of a count above zero. With no bar,
    both parts have the same terms. `data`, `subset`, `contrasts`, `env`, `vcov`, `cluster`, `lags`,
    `panel` and `missing` are as for `lm`.

    Args:
        family: "poisson" or "negative_binomial", which is truncated at zero.
        weights: How many times each row counts.
        offset: That of the count part. Either part may also have an `offset()` term.
        max_iter: The most steps to take.
        tol: Stop once a step changes the linear predictors of a typical row by less than this.

    Examples:
        >>> hurdle("y ~ 1", {"y": [0, 1, 2, 3]}).predict({"x": [0]}).round(6).tolist()
        [1.5]
    """
    shared = weights, offset, subset, contrasts, env, missing
    model = _model("hurdle", formula, data, shared, family, Study(vcov, cluster, lags, panel))
    options = {"family": family, "max_iter": max_iter, "tol": tol}
    return TwoPartFit._fitted("hurdle", model, options)._announced()


def _model(
    name: str, formula: str, data: Any, shared: Any, family: str, study: Study
) -> BoundFormula:
    check_choice("family", family, ("poisson", "negative_binomial"))
    own: Any = {"bars": "zero ~ .", "constant": family != "poisson", "study": study}
    return model_of(gather(name, formula, data, *shared, **own))


class TwoPartFit(RowWiseFit):
    """The result of `zeroinfl` and `hurdle`.

    A positive coefficient of the zero part makes more zeros in the first, and fewer in the second.
    """

    _STATISTICS = ("family", "theta", *RowWiseFit._STATISTICS)
    _PREFIXES: ClassVar[dict[str, str]] = {MEAN: "count_", "zero": "zero_"}
    _CONSTANT_NAME = "Log(theta)"

    @staticmethod
    def _law_of(name: str, options: Mapping[str, Any]) -> TwoPart:
        return (Hurdle if name == "hurdle" else Inflated)(options["family"] != "poisson")

    @staticmethod
    def _surveyed(model: BoundFormula, options: Mapping[str, Any]) -> dict[str, Any]:
        bad, zeros = Tally.of(model, lambda y: (y < 0) | (y % 1 != 0), lambda y: y == 0)
        if bad.count:
            raise DataError(
                f"{bad.said('is not a whole count of zero or more')} For amounts that stop at "
                'zero, use tobit or ⟦glm(family="tweedie")⟧.'
            )
        if not zeros.count:
            raise DataError(
                f"'{zeros.name}' is zero in none of the {zeros.rows:,} rows, so there are no zeros "
                f'to model. Use ⟦glm(family="{options["family"]}")⟧.'
            )
        if zeros.count == zeros.rows:
            raise DataError(
                f"'{zeros.name}' is zero in all {zeros.rows:,} rows, so there are no counts to "
                "model. Check the column, and any subset."
            )
        return {"largest": zeros.largest}

    @property
    def family(self) -> str:
        """The name of the count's distribution."""
        return self._state.options["family"]

    @property
    def theta(self) -> float | None:
        """The negative binomial's θ, in the variance μ + μ²/θ. The Poisson has None."""
        return None if self.family == "poisson" else float(np.exp(self._state.coef[-1]))

    @property
    def _hurdle(self) -> bool:
        return self._state.name == "hurdle"

    def _boundaries(self, lost: Mapping[str, Array]) -> Iterator[LmkitWarning]:
        designs = [MEAN]
        if self.theta is not None and lost[CONSTANT_DESIGN].any():
            large = self.theta > 1
            designs = designs if large else []
            yield ConvergenceWarning(
                "theta has no finite estimate, because the counts vary no more than Poisson "
                'counts would. Use ⟦family="poisson"⟧.'
                if large
                else "theta runs to zero, and the count part's own mean with it, because the "
                "counts above zero have too long a tail. The fitted means still hold, but theta "
                "and the count part's level mean nothing. Add terms, or use "
                '⟦glm(family="negative_binomial")⟧.'
            )
        finding = "in the count part, some rows have only the least count that it allows"
        yield from self._separation(lost, designs, finding)
        yield from self._of_zeros(lost)

    def _of_zeros(self, lost: Mapping[str, Array]) -> Iterator[LmkitWarning]:
        own, frame = self._predictor(), self._state.model.frame

        def inflated(block: Block) -> int:
            return int(((own.etas(block)[1] > -12) & (block.prior > 0)).any())

        if self._hurdle or not lost["zero"].any() or frame.fold(inflated):
            finding = "the zero part gives some rows a chance of 0 or 1"
            yield from self._separation(lost, ["zero"], finding)
            return
        family = "poisson" if any(lost.get(CONSTANT_DESIGN, ())) else self.family
        yield ConvergenceWarning(
            "There is no inflation: the count part explains all the zeros, so the chance of a "
            "structural zero runs to 0 and the zero part's values mean nothing. Use "
            f'⟦glm(family="{family}")⟧, or hurdle, which also allows too few zeros.'
        )

    def _cautions(self) -> list[str]:
        note = "The count part is fitted to the counts above zero, and aliased among those."
        return super()._cautions() + [note] * bool(self._hurdle and len(self._state.factor.dropped))

    def _criteria(self) -> Criteria:
        name = self._state.name
        own = replace(super()._criteria(), likelihood=f"{name}({self.family})")
        return replace(own, theta=self.theta, limit=f"{name}(poisson)" if self.theta else "")

    def _shown(self) -> Mapping[str, Any]:
        return {"family": self.family}

    def _heading(self, design: str) -> str:
        if design == MEAN:
            family = f"truncated {self.family}" if self._hurdle else self.family
            return f"Count model coefficients ({family} with log link):"
        if self._hurdle:
            return "Zero hurdle model coefficients (log odds of a count above zero):"
        return "Zero-inflation model coefficients (log odds of a structural zero):"

    def _foot(self) -> list[str]:
        return [] if self.theta is None else [f"Theta = {numbers.number(self.theta, 5)}"]
