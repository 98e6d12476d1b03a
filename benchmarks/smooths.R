# Time mgcv on a table. For each way, prints its name, its best seconds, and then the first rows'
# linear predictors and their standard errors. The arguments: file, formula, family, repeats, ways.
suppressMessages(library(mgcv))
given <- commandArgs(TRUE)
table <- read.csv(given[1])
model <- as.formula(given[2])
ways <- list(
  "gam" = function() gam(model, given[3], table, method = "REML"),
  "bam" = function() bam(model, given[3], table),
  "bam(discrete=TRUE)" = function() bam(model, given[3], table, discrete = TRUE)
)
for (name in given[-(1:4)]) {
  best <- Inf
  for (turn in 1:3) if (best == Inf || best < 3) {
    seconds <- system.time(for (each in seq_len(given[4])) fit <- ways[[name]]())[["elapsed"]]
    best <- min(best, seconds / as.numeric(given[4]))
  }
  cat(name, best, unlist(predict(fit, head(table, 200), se.fit = TRUE)), "\n")
}
