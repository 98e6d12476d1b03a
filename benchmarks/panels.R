# Time fixest for panels.py: Rscript panels.R FILE FORMULA. It prints the seconds and the estimates.
suppressMessages(library(fixest))
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1])
formula <- as.formula(arguments[2])
fitter <- if (formula[[2]] == "count") fepois else feols
setFixest_nthreads(parallel::detectCores())
best <- Inf
for (round in 1:3) {
  took <- system.time(table <- coeftable(fitter(formula, d, cluster = ~worker, notes = FALSE)))
  best <- min(best, took[["elapsed"]])
  if (best > 3) break
}
cat(best, format(table[, 1], digits = 12), "\n")
