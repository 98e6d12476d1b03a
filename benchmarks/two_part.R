# Time pscl on a table. Prints the seconds, then the estimates and their standard errors.
table <- read.csv(commandArgs(TRUE)[1])
seconds <- system.time(fit <- pscl::zeroinfl(y ~ ., table, dist = "negbin"))[["elapsed"]]
cat(seconds, coef(fit), sqrt(diag(vcov(fit))))
