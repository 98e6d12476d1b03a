"""Formula models as scikit-learn estimators. `import lmkit` does not load this module."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import lmkit
from lmkit import DataError, FormulaError, LmkitError
from lmkit.calls import unknown_option
from lmkit.core.parts import parts_of
from lmkit.data.foreign import foreign_frame
from lmkit.models.registry import MODELS, with_option

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, column_or_1d
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "lmkit.sklearn needs scikit-learn. Install it with: pip install scikit-learn",
        name=error.name,
    ) from error

__all__ = ["FormulaClassifier", "FormulaRegressor"]

_SIDES = re.compile(r"((?:`[^`]*`|[^`~])*)~(.*)", re.DOTALL)
# A name, plain or in backticks, perhaps inside a function that predict() is sure to undo.
_LEFT = re.compile(r"((?:log|log2|log10|log1p|sqrt)\(\s*)?(`[^`]+`|[\w.]+)(?(1)\s*\))")


class _FormulaEstimator(BaseEstimator):
    """An estimator whose parameters are a formula, a fitter, and any of that fitter's options."""

    _FITTERS: ClassVar[tuple[str, ...]]

    def __init__(self, formula: str, fitter: str | Callable[..., Any], **options: Any) -> None:
        self.formula = formula
        self.fitter = fitter
        self._options = options

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The formula, the fitter, and the options that were given."""
        return {"formula": self.formula, "fitter": self.fitter, **self._options}

    def set_params(self, **params: Any) -> Self:
        """Change parameters. Options are checked by `fit`, once the fitter is settled."""
        self.formula = params.pop("formula", self.formula)
        self.fitter = params.pop("fitter", self.fitter)
        self._options = self._options | params
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        return tags

    def _function(self, fitter: Any, names: tuple[str, ...], role: str) -> Callable[..., Any]:
        for name in names:
            if fitter is getattr(lmkit, name) or (isinstance(fitter, str) and fitter == name):
                return getattr(lmkit, name)
        raise LmkitError(
            f"The {role} of a {type(self).__name__} must be one of {', '.join(names)}, "
            f"not {fitter!r}."
        )

    def _arguments(self, fitter: Callable[..., Any], weights: Any) -> dict[str, Any]:
        """The options, less those that are None, which stands for the fitter's default."""
        options = {name: value for name, value in self._options.items() if value is not None}
        known = list(inspect.signature(fitter).parameters)[2:]
        if "options" not in known and (unknown := options.keys() - known):
            raise unknown_option(fitter.__name__, min(unknown), known, with_option(min(unknown)))
        if weights is not None and "weights" in options:
            raise LmkitError("Give sample_weight or the option weights, not both.")
        return {"weights": weights} | options

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        fitter = self._function(self.fitter, self._FITTERS, "fitter")
        table, weights = _table(X), None
        if sample_weight is not None:
            # As everywhere in scikit-learn, rows are matched by position and not by label.
            weights = np.asarray(sample_weight, dtype=float)
            weights = weights if weights.ndim else np.full(len(table), weights)
        arguments = self._arguments(fitter, weights)
        if len(y) != len(table):
            raise DataError(f"y has {len(y):,} values, but X has {len(table):,} rows.")
        left, name, right = _sides(self.formula, table, isinstance(self, ClassifierMixin))
        self._transformed = left.strip("`") != name
        data = table.copy(deep=False)
        data[name] = y
        self.model_ = fitter(f"{left} ~{right}", data, **arguments)
        self.n_features_in_ = table.shape[1]
        if _named(X):
            self.feature_names_in_ = np.asarray(table.columns, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def _new(self, X: Any) -> pd.DataFrame:
        """New rows. Columns without names are those of the fit, in their order."""
        check_is_fitted(self, "model_")
        table = _table(X)
        if _named(X):
            return table
        if table.shape[1] != self.n_features_in_:
            raise DataError(
                f"X has {table.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        return table.set_axis(getattr(self, "feature_names_in_", table.columns), axis=1)


class FormulaRegressor(RegressorMixin, _FormulaEstimator):
    """A regression on a formula over the columns of X. Once fitted, `model_` is lmkit's result.

    Args:
        formula: Such as "~ ns(age, 3) + sex". A left side names y, and may take its log or root,
            which `predict` undoes. The columns of an array are x0, x1, and so on.
        fitter: Any regression but `rls`, such as `lm`, `glm`, `ridge` or `rq`, or its name.
        options: The fitter's own, such as `penalty=1.0`. Each is a parameter that can be tuned.
    """

    _FITTERS = tuple(name for name, entry in MODELS.items() if not (entry.classes or entry.changes))

    def __init__(
        self, formula: str = "~ .", fitter: str | Callable[..., Any] = "lm", **options: Any
    ) -> None:
        super().__init__(formula, fitter, **options)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. `sample_weight` becomes the fitter's `weights`."""
        self._fit(X, column_or_1d(y, warn=True), sample_weight)
        return self

    def predict(self, X: Any) -> NDArray[Any]:
        """The predictions, on the scale of y. A row with a missing value gets NaN."""
        new = self._new(X)
        scale = "original" if self._transformed else "response"
        # A fold of a cross-validation may hold groups that the others lack.
        unseen = {"new_groups": True} if parts_of(self.model_, "predict()").has("random") else {}
        return np.array(self.model_.predict(new, type=scale, **unseen))


class FormulaClassifier(ClassifierMixin, _FormulaEstimator):
    """A classifier on a formula over the columns of X. Once fitted, `model_` is lmkit's result.

    Args:
        formula: Such as "~ ns(age, 3) + sex". The columns of an array are x0, x1, and so on.
        fitter: `multinom`, `glm`, `gam` or `lasso` (binomial, for two classes), `lda`, `qda`,
            `one_vs_rest` or `one_vs_one`, or its name.
        options: The fitter's own, such as `link="probit"`. Each is a parameter that can be tuned.
            The `fitter` of `one_vs_rest` and `one_vs_one` is called `base_fitter` here.
    """

    _FITTERS = ("glm", "gam", "lasso", *(name for name, entry in MODELS.items() if entry.classes))

    def __init__(
        self, formula: str = "~ .", fitter: str | Callable[..., Any] = "multinom", **options: Any
    ) -> None:
        super().__init__(formula, fitter, **options)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self._multi_class
        return tags

    @property
    def _multi_class(self) -> bool:
        entry = MODELS.get(getattr(self.fitter, "__name__", str(self.fitter)))
        return entry is None or entry.classes

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. `sample_weight` becomes the fitter's `weights`."""
        y = column_or_1d(y, warn=True)
        if pd.isna(y).any():
            raise DataError("y has missing values. Drop those rows from X and y.")
        check_classification_targets(y)
        # scikit-learn's metrics expect this order, which is not always R's.
        classes, codes = np.unique(y, return_inverse=True)
        ordered = classes.dtype.kind in "biuf"  # as ordinal needs; text has no order
        try:
            self._fit(X, pd.Categorical.from_codes(codes, classes.tolist(), ordered), sample_weight)
        except DataError as error:
            if self._multi_class or len(classes) <= 2:
                raise
            # scikit-learn's checks look for this sentence.
            raise DataError(f"Only binary classification is supported. {error}") from None
        self.classes_ = classes
        return self

    def predict(self, X: Any) -> NDArray[Any]:
        """The class of each row."""
        new = self._new(X)
        chosen = self.model_.classify(new)
        if chosen.isna().any():
            raise DataError(
                f"Row {chosen.index[chosen.isna()][0]} has a missing value, so it has no class. "
                "Drop such rows, or fill them in an earlier step of a Pipeline."
            )
        return self.classes_[pd.Index(self.classes_.tolist()).get_indexer(chosen)]

    def predict_proba(self, X: Any) -> NDArray[Any]:
        """A column for each of `classes_`. A row with a missing value gets NaN."""
        new = self._new(X)
        chances = self.model_.predict(new)
        if chances.ndim == 1:  # of two classes, though others may have lost all their rows
            other, event = parts_of(self.model_, "predict_proba()").classes.labels
            chances = pd.DataFrame({other: 1 - chances, event: chances})
        every = np.array(chances.reindex(columns=self.classes_.tolist(), fill_value=0.0))
        return np.where(np.isnan(every).any(axis=1, keepdims=True), np.nan, every)

    def _arguments(self, fitter: Callable[..., Any], weights: Any) -> dict[str, Any]:
        options = super()._arguments(fitter, weights)
        if "base_fitter" in options:
            base = options.pop("base_fitter")
            options["fitter"] = self._function(base, ("glm", "lm", "ridge"), "base_fitter")
        if fitter is lmkit.lasso and options.setdefault("family", "binomial") != "binomial":
            raise LmkitError("The lasso of a classifier is binomial. Leave family out.")
        committee = fitter in (lmkit.one_vs_rest, lmkit.one_vs_one)
        if (options.get("fitter", lmkit.glm) if committee else fitter) not in (
            lmkit.glm,
            lmkit.gam,
        ):
            return options
        # Sample weights need not be counts of trials. The quasi family has the same estimates.
        shares = weights is not None and (weights % 1).any() and not options.get("firth")
        family = options.setdefault("family", "quasibinomial" if shares else "binomial")
        if family not in ("binomial", "quasibinomial"):
            raise LmkitError("The glm of a classifier is binomial. Leave family out.")
        return options


def _named(X: Any) -> bool:
    names = list(getattr(X, "column_names", getattr(X, "columns", ())))
    return any(isinstance(name, str) for name in names)


def _table(X: Any) -> pd.DataFrame:
    """X as a pandas table, whose columns are x0, x1, ... if they have no names."""
    if hasattr(X, "toarray"):
        raise DataError("X is sparse, but a formula needs a table. Pass factors unencoded.")
    table = foreign_frame(X) if hasattr(X, "to_pandas") and hasattr(X, "columns") else X
    if not isinstance(table, pd.DataFrame):
        table = table if isinstance(table, list) else np.asarray(table)
        if np.ndim(table) != 2:
            raise DataError("X must be a table, or an array with a row for each observation.")
        table = pd.DataFrame(table).infer_objects()
    if _named(X):
        return table
    return table.set_axis([f"x{at}" for at in range(table.shape[1])], axis=1)


def _sides(formula: str, table: pd.DataFrame, classes: bool) -> tuple[str, str, str]:
    """The left side, the name that y has there, and the right side."""
    if not isinstance(formula, str) or not (sides := _SIDES.fullmatch(formula)):
        raise FormulaError(f'formula must be text such as "~ a + b", not {formula!r}.')
    left, right = sides[1].strip(), sides[2]
    if not left:
        left = "y"
        while left in table.columns:
            left += "_"
    parts = _LEFT.fullmatch(left)
    if classes and (not parts or parts[1]):
        raise FormulaError(f"y holds the classes, so leave '{left}' out: write \"~{right}\".")
    if not parts:
        raise FormulaError(
            f"The left side stands for y, so must be one name or its log or sqrt, not '{left}'. "
            "For another transformation use scikit-learn's TransformedTargetRegressor."
        )
    return left, parts[2].strip("`"), right
