# Every running value comes from a fresh lm() on the rows so far. Run robust.R first, for the table.
source("common.R")

d <- table_called("robust_table")
cases <- list(list("y ~ x + z + g"), list("y ~ x * g + gappy"), list("y ~ 0 + x + z"),
              list("y ~ x + many"), list("y ~ x + offset(z / 2)", "some"), list("y ~ 1"),
              list("y ~ x + I(2 * x) + log(z)", "w"))
results <- list()
for (case in cases) {
  formula <- as.formula(case[[1]])
  d$prior <- if (length(case) > 1) d[[case[[2]]]] else 1
  upto <- function(last, forgetting = 1) {
    rows <- d[1:last, ]
    used <- rows$prior > 0 & complete.cases(rows[all.vars(formula)])
    rows$faded <- rows$prior * forgetting^(sum(used) - cumsum(used))
    lm(formula, rows, weights = faded)
  }
  errors <- function(fit) unname(sqrt(diag(vcov(fit))))
  forecast <- function(row) {
    p <- suppressWarnings(predict(upto(row - 1), d[row, ], se.fit = TRUE))
    unname((d$y[row] - p$fit) / sqrt(1 / d$prior[row] + (p$se.fit / p$residual.scale)^2))
  }
  fit <- upto(80); half <- upto(50); faded <- upto(80, 0.9)
  results[[case[[1]]]] <- list(
    weights = if (length(case) > 1) case[[2]],
    final = list(coef = unname(coef(fit)), se = errors(fit), sigma = sigma(fit), nobs = nobs(fit),
                 deviance = deviance(fit), df_residual = df.residual(fit), aic = AIC(fit),
                 bic = BIC(fit), loglik = c(logLik(fit))),
    shares = if (!length(fit$offset)) with(summary(fit), c(r.squared, adj.r.squared)),
    half = list(coef = unname(coef(half)), se = errors(half), deviance = deviance(half),
                sigma_squared = sigma(half)^2),
    faded = list(coef = unname(coef(faded)), deviance = deviance(faded)),
    residuals = sapply(45:79, forecast),
    predicted = unname(suppressWarnings(predict(fit, d[4:6, ], interval = "prediction", weights = 1))))
}
store(results, "recursive")
