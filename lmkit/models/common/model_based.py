"""Wald inference for the models that have just one covariance."""

from __future__ import annotations

from typing import Any

from lmkit.errors import LmkitError
from lmkit.inference.covariance import Covariance
from lmkit.models.common.wald import WaldInference


class ModelBased(WaldInference):
    """A regression whose tests and intervals all rest on its own covariance."""

    @property
    def _df_wald(self) -> float:
        return self._df_tests

    def _covariance(
        self, kind: str, cluster: Any, lags: int | None
    ) -> tuple[Covariance, list[str]]:
        if kind != "model" or cluster is not None or lags is not None:
            raise LmkitError(
                f'{self._fitter.__name__} has only the covariance "model". '
                "For a sandwich, clustered or HAC covariance, use lm."
            )
        return self._model_covariance, []
