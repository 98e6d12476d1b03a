# Time anova() and step() for small.py: Rscript small.R TABLE.csv FORMULA
# It prints the seconds of each, and the deviance of the model that step() chooses.
arguments <- commandArgs(TRUE)
table <- read.csv(arguments[1], stringsAsFactors = TRUE)
fit <- glm(as.formula(arguments[2]), binomial, table)
best <- function(run) min(replicate(5, system.time(for (again in 1:5) run())[["elapsed"]])) / 5
stepped <- function() step(fit, trace = 0)
cat(best(function() anova(fit, test = "Chisq")), best(stepped), format(deviance(stepped()), digits = 12))
