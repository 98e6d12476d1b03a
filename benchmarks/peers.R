# Time R's lm() or glm() for peers.py: Rscript peers.R TABLE.csv FORMULA FAMILY REPEATS
arguments <- commandArgs(TRUE)
table <- read.csv(arguments[1], stringsAsFactors = TRUE)
formula <- as.formula(arguments[2])
repeats <- as.integer(arguments[4])
fit <- function() if (arguments[3] == "gaussian") lm(formula, table) else glm(formula, arguments[3], table)
cat(system.time(for (run in seq_len(repeats)) coef(summary(fit())))[["elapsed"]] / repeats)
