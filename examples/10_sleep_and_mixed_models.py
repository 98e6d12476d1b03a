"""How reaction time grows with lost sleep, when each subject has a line of their own."""

import matplotlib.pyplot as plt

from lmkit import anova, compare, cross_validate, datasets, lm, lmer

sleep = datasets.load("sleep")
pooled = lm("reaction ~ days", sleep)
levels = lmer("reaction ~ days + (1 | subject)", sleep)
slopes = lmer("reaction ~ days + (days | subject)", sleep)

# The three agree on the slope, but only the last allows for how much it varies between people.
print(compare(pooled, levels, slopes), anova(pooled, levels, slopes), sep="\n\n")
print(slopes.summary(), slopes.variance_components(level=0.95), sep="\n\n")

# A known subject is much easier to predict than a new one.
known, new = cross_validate(slopes), cross_validate(slopes, "loo", cluster="subject")
print(known, new, sep="\n\n")

figure, (left, *others) = plt.subplots(1, 3, figsize=(14, 4.5), layout="constrained")
slopes.plot_fit(ax=left)
slopes.plot_random(ax=others)
figure.savefig("sleep.png")
