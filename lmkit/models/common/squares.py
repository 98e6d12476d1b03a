"""The least-squares fit behind lm and ridge: on a table, or in one pass over a stream."""

from __future__ import annotations

import functools
from dataclasses import replace

from lmkit.data.fold import between_folds
from lmkit.data.sources import Absent
from lmkit.design.binding import BoundFormula, Evaluated, Inputs, check_rows, terms_of
from lmkit.errors import DataError
from lmkit.fitting.least_squares.backends import AUTO_ERROR, Backend
from lmkit.fitting.least_squares.one_pass import roots_of, solved
from lmkit.fitting.least_squares.solve import LeastSquares, least_squares
from lmkit.formula.terms import Terms
from lmkit.models.common.inputs import model_of
from lmkit.models.common.outcomes import require_numbers, require_numeric_response
from lmkit.streaming.survey import Survey, survey


class Summed(Absent):
    """A source that has no rows, but the outcome of the one pass over them."""

    def __init__(self, found: Survey) -> None:
        absent = found.passes.source
        assert isinstance(absent, Absent)
        super().__init__(absent._reason, absent._names)
        self._survey = found

    def _surveyed(self, inputs: Inputs) -> Survey:
        """The survey, if it is of this model. Only the contrasts are still free."""
        own, terms = self._survey.inputs, self._survey.terms
        same = all(
            getattr(inputs, role) is None
            or (isinstance(given := getattr(inputs, role), str) and given == getattr(own, role))
            for role in ("weights", "offset", "subset")
        )
        if not same or terms_of(inputs).formula.text != terms.formula.text:
            raise DataError(
                f"These are the sums of {terms.formula.text}, with their own weights, offset and "
                "subset. Fit that model, or take the sums of this one."
            )
        check_rows(self._survey.census.screening, inputs.missing)
        return replace(self._survey, inputs=replace(own, contrasts=inputs.contrasts))


def fit_squares(inputs: Inputs, backend: Backend) -> tuple[BoundFormula, LeastSquares]:
    """Bind the formula and fit it."""
    if isinstance(inputs.source, Summed) and backend.method in ("auto", "qr"):
        return from_survey(inputs.source._surveyed(inputs), backend.tol)
    if inputs.source is None or backend.method not in ("auto", "qr"):
        model = model_of(inputs)
        require_numbers(model)
        with between_folds(model.frame.count, model.frame.design.width):
            return model, least_squares(model.frame, backend)
    model, estimate = from_survey(surveyed(inputs, backend.method), backend.tol)
    if estimate.factor.error > AUTO_ERROR and model.frame.readable:
        # So ill-conditioned a fit is worth the further passes that refinement takes.
        estimate = least_squares(model.frame, replace(backend, method="qr"))
    return model, estimate


def surveyed(inputs: Inputs, method: str = "auto") -> Survey:
    """Make the one pass."""
    return survey(inputs, functools.partial(_roots, method=method))


def _roots(terms: Terms, found: Evaluated, method: str) -> object:
    response = found.roles.response
    assert response is not None
    require_numeric_response(found.variables.add(response), response.text)
    return roots_of(terms, found, method)


def from_survey(found: Survey, tol: float) -> tuple[BoundFormula, LeastSquares]:
    """Settle the design, and solve."""
    model, census = found.model(), found.census
    estimate = solved(census.sums, model.frame.layout, census.weighting.counted, tol)
    return replace(model, frame=replace(model.frame, shift=estimate.factor.shift)), estimate
