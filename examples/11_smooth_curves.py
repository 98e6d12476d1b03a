"""Let the data choose the curve: a helmet's acceleration in a crash, and heart disease."""

import matplotlib.pyplot as plt

from lmkit import anova, datasets, gam, glm, lm

motorcycle = datasets.load("motorcycle")
polynomial = lm("acceleration ~ poly(time, 6)", motorcycle)
crash = gam("acceleration ~ s(time, k = 20)", motorcycle, method="REML")
print(crash.summary(), crash.check_basis(), sep="\n\n")

figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
crash.plot_fit("time", label="thin-plate spline", ax=ax)
polynomial.plot_fit("time", interval=None, label="polynomial of degree 6", ax=ax)
figure.savefig("motorcycle.png")

heart = datasets.load("heart")
lines = glm("chd ~ age + tobacco + obesity + famhist", heart, "binomial")
curves = gam("chd ~ s(age) + s(tobacco) + s(obesity) + famhist", heart, "binomial", method="REML")
print("", curves.summary(), curves.concurvity(), anova(lines, curves), sep="\n\n")
curves.plot_smooths(residuals=False).savefig("heart_smooths.png")
