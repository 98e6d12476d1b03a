# quantreg's fits and "nid" standard errors. It also writes the table that ridge.R shares.
source("common.R")
suppressMessages(library(quantreg))

set.seed(5)
n <- 150
d <- data.frame(x = runif(n, 1, 9), z = rnorm(n), g = sample(c("a", "b", "c"), n, TRUE),
                w = runif(n, 0.2, 3), o = rnorm(n))
d$y <- 20 * (2 + d$x - d$z + (d$g == "b") + d$x * rt(n, 3) / 3)
d$gappy <- replace(d$z, c(3, 40, 77), NA)
d$some <- d$w * (seq_len(n) %% 6 > 0)
write.csv(d, "quantile_table.csv", row.names = FALSE)
d <- table_called("quantile_table")

case <- function(formula, tau, weights = NULL, as = formula) {
  # lmkit does not count rows of weight zero, so quantreg is not shown them.
  d$weight <- if (is.null(weights)) 1 else d[[weights]]
  rows <- d[d$weight > 0, ]
  fit <- if (is.null(weights)) rq(as.formula(as), tau, rows) else
    rq(as.formula(as), tau, rows, weights = weight)
  s <- suppressWarnings(summary(fit, se = "nid", covariance = TRUE))
  # quantreg leaves the weights out of its loss, and so out of its likelihood.
  if (!is.null(weights)) fit$rho <- sum(rows$weight * resid(fit) * (tau - (resid(fit) < 0)))
  x <- model.matrix(as.formula(as), rows)[1:2, , drop = FALSE]
  list(formula = formula, tau = tau, weights = weights, names = names(coef(fit)),
       coef = unname(coef(fit)), vcov = s$cov, t = unname(s$coefficients[, 3]), loss = fit$rho,
       aic = c(AIC(fit)) - 2 * sum(log(rows$weight)),
       fit_se = unname(sqrt(rowSums(x %*% s$cov * x))))
}

store(list(
  median = case("y ~ x + z", 0.5),
  low = case("y ~ x + z", 0.02),
  high = case("y ~ x + g", 0.87),
  interaction = case("y ~ x * g + poly(z, 2)", 0.31),
  no_intercept = case("y ~ x + z - 1", 0.7),
  missing = case("y ~ x + gappy", 0.4),
  offset = case("y ~ x + offset(o)", 0.6, as = "I(y - o) ~ x"),
  weights = case("y ~ x + g", 0.25, "w"),
  zero_weights = case("y ~ x + z", 0.5, "some")
), "quantile")
