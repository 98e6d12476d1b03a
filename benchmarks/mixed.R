# Time lme4 and glmmTMB on a table. Arguments: the table, the formula, the family, the repeats.
# Prints a line for each: its name, its seconds, the estimates and their standard errors.
suppressMessages({library(lmerTest); library(glmmTMB)})
given <- commandArgs(TRUE)
table <- read.csv(given[1])
formula <- as.formula(given[2])
normal <- given[3] == "gaussian"
fitters <- list(
  lme4 = function() coef(summary(if (normal) lmer(formula, table) else glmer(formula, table, given[3]))),
  glmmTMB = function() coef(summary(glmmTMB(formula, table, given[3], REML = normal)))$cond
)
for (name in names(fitters)) {
  seconds <- Inf
  for (turn in seq_len(as.integer(given[4]))) {
    seconds <- min(seconds, system.time(found <- fitters[[name]]())[["elapsed"]])
  }
  cat(name, seconds, found[, 1:2], "\n")
}
