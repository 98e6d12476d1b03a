# Time fixest for panels.py: Rscript panels.R FILE RESPONSE. It prints seconds, estimates and errors.
suppressMessages(library(fixest))
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1])
formula <- as.formula(paste(arguments[2], "~ x1 + x2 | worker + firm + year"))
fitter <- if (arguments[2] == "count") fepois else feols
setFixest_nthreads(parallel::detectCores())
best <- Inf
for (round in 1:3) {
  took <- system.time(table <- coeftable(fitter(formula, d, cluster = ~worker, notes = FALSE)))
  best <- min(best, took[["elapsed"]])
  if (best > 3) break
}
cat(best, format(table[, 1], digits = 12), "\n")
