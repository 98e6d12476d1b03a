# Fit each sample of a table by mgcv. Prints, for each, the p-value of s(z) and the share of the
# rows whose true linear predictor is within 1.96 standard errors. The arguments: file, family, method.
suppressMessages(library(mgcv))
given <- commandArgs(TRUE)
table <- read.csv(given[1])
for (rows in split(table, table$sample)) {
  fit <- gam(y ~ s(x) + s(z), given[2], rows, method = sub("GCV", "GCV.Cp", given[3]))
  eta <- predict(fit, se.fit = TRUE)
  cat(summary(fit)$s.pv[2], mean(abs(eta$fit - rows$eta) < 1.96 * eta$se.fit), "\n")
}
