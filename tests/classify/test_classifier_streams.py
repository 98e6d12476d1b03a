"""Classifiers on a stream give what they give on a table."""

import numpy as np
import pytest
from support import assert_close, table_called

from lmkit import glm, lda, multinom, qda
from lmkit.data.scan import scan

# Sorted, so that most chunks lack most classes.
D = table_called("classify_table").sort_values("y", ignore_index=True)
D["number"] = D["y"].map({"ant": 5, "Bee": 1, "cat": 2, "dog": -3})


def chunked(table, size=50):
    return scan([table[start : start + size] for start in range(0, len(table), size)])


@pytest.mark.parametrize("fitter", [multinom, lda, qda])
@pytest.mark.parametrize("formula", ["y ~ x + g + gappy", "number ~ 0 + x + z"])
def test_a_stream_agrees_with_its_table(fitter, formula):
    whole, fit = (fitter(formula, data, weights="w") for data in (D, chunked(D)))
    assert repr(fit.classes) == repr(whole.classes)
    assert str(fit.summary()) == str(whole.summary())
    assert_close(fit.fitted.collect(), whole.fitted)
    assert fit.classify().collect().tolist() == whole.classify().tolist()
    assert_close(np.asarray(fit.predict(chunked(D))), whole.predict(D))
    event = whole.classes[2]
    for new in (None, chunked(D)):
        assert fit.confusion(new).table.equals(whole.confusion().table)
        assert_close(fit.log_loss(new), whole.log_loss())
        assert_close(fit.roc(new, event=event).auc, whole.roc(event=event).auc)
    assert_close(fit.update(subset="x > -1").log_loss(), whole.update(subset="x > -1").log_loss())


def test_likelihood_ratio_tests_of_a_stream():
    whole, fit = (multinom("y ~ x * g", data) for data in (D, chunked(D, 120)))
    assert_close(fit.anova(3), whole.anova(3))
    assert_close(fit.residuals.collect(), whole.residuals)


def test_judging_a_glm_on_a_stream_with_chunks_that_do_not_count():
    data = D.assign(x=D["x"].where(D.index >= 50), w=D["w"].where(D.index < 200, 0))
    fit = glm("two ~ x", data, family="binomial", weights="w")
    assert fit.confusion(chunked(data)).table.equals(fit.confusion().table)
    assert fit.classify(chunked(data)).collect().equals(fit.classify(data))
