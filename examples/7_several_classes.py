"""Which wheels drive a car? Four classifiers for three classes."""

import matplotlib.pyplot as plt
import pandas as pd

from lmkit import cross_validate, datasets, lda, multinom, one_vs_one, one_vs_rest

auto = datasets.load("auto")
formula = "drive_wheels ~ curb_weight + engine_size + city_distance"
fits = {
    "multinomial logit": multinom(formula, auto),
    "LDA": lda(formula, auto),
    "one-vs-rest": one_vs_rest(formula, auto),
    "one-vs-one": one_vs_one(formula, auto),
}
print(fits["multinomial logit"].summary())

figure, grid = plt.subplots(2, 2, figsize=(9, 8), layout="constrained")
for axes, (name, fit) in zip(grid.flat, fits.items()):
    confusion = fit.confusion()
    print("", name, confusion.table, sep="\n")
    confusion.plot(ax=axes)
    axes.set_title(f"{name}: accuracy {confusion.accuracy:.3f}")
figure.savefig("classes_confusion.png")
fits["LDA"].plot("scores").savefig("classes_scores.png")

folds = cross_validate(fits["LDA"], folds=10).folds  # every model is judged on the same folds
errors = pd.DataFrame(
    {
        "training": {name: fit.confusion().error_rate for name, fit in fits.items()},
        "cross-validated": {name: cross_validate(fit, folds).error for name, fit in fits.items()},
    }
)
print("\nMisclassification rates:", errors.round(3), sep="\n")
