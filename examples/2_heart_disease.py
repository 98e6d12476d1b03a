"""Logistic regression for heart disease, beside the linear probability model and LDA."""

import matplotlib.pyplot as plt
import pandas as pd

from lmkit import cross_validate, datasets, glm, lda, lm

heart = datasets.load("heart")
formula = "chd ~ . - adiposity - typea"

logit = glm(formula, heart, family="binomial")
print(logit.summary(), logit.confusion(threshold=0.5), logit.roc(), sep="\n\n")

fits = {"logistic": logit, "linear probability": lm(formula, heart), "LDA": lda(formula, heart)}
folds = cross_validate(logit, folds=10).folds  # every model is judged on the same folds
errors = pd.DataFrame(
    {
        name: {
            "AUC": fit.roc().auc,
            "training error": fit.confusion().error_rate,
            "cross-validated error": cross_validate(fit, folds, loss="misclassification").error,
        }
        for name, fit in fits.items()
    }
)
print("", errors.round(3), sep="\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
logit.confusion().plot(ax=left)
for name, fit in fits.items():
    fit.roc().plot(label=name, ax=right)
figure.savefig("heart_roc.png")
