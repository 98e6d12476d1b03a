"""What the estimators tell scikit-learn of themselves is what they do."""

import numpy as np
import pytest

import lmkit

get_tags = getattr(pytest.importorskip("sklearn.utils"), "get_tags", None)
from lmkit.sklearn import FormulaClassifier  # noqa: E402


@pytest.mark.skipif(get_tags is None, reason="tags came with scikit-learn 1.6")
@pytest.mark.parametrize("fitter", [*FormulaClassifier._FITTERS, lmkit.glm, lmkit.lda])
def test_the_tag_says_whether_three_classes_can_be_fitted(fitter):
    x, y = np.random.default_rng(0).normal(size=(60, 2)), np.arange(60) % 3
    classifier = FormulaClassifier(fitter=fitter)
    if get_tags(classifier).classifier_tags.multi_class:
        assert classifier.fit(x, y).predict_proba(x).shape == (60, 3)
    else:
        assert fitter in ("glm", "gam", "lasso", lmkit.glm)
        with pytest.raises(lmkit.DataError, match="Only binary classification"):
            classifier.fit(x, y)
