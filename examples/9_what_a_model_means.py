"""What the heart model says in probabilities: effects, means by group, and a bootstrap."""

import matplotlib.pyplot as plt

from lmkit import bootstrap, datasets, glm

heart = datasets.load("heart")
fit = glm("chd ~ ns(age, 3) + ldl * famhist + tobacco", heart, family="binomial")

# The spline and the interaction make the coefficients hard to read. The effects are not.
effects = fit.marginal_effects()
means = fit.marginal_means("ldl", by="famhist", at={"ldl": [3, 5, 7, 9]})
history = fit.marginal_means("famhist", by="ldl", at={"ldl": [3, 9]}).contrasts()
print(effects, means, history, bootstrap(fit, resamples=199), sep="\n\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
effects.plot(ax=left)
means.plot(ax=right)
figure.savefig("heart_effects.png")
