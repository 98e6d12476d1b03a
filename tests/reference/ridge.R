# MASS's lm.ridge, on the bundled tables and the one that quantile.R writes.
source("common.R")

case <- function(table, formula, penalty, rows = NULL) {
  d <- table_called(table)
  if (!is.null(rows)) d <- head(d, rows)
  fit <- MASS::lm.ridge(as.formula(formula), d, lambda = penalty)
  list(table = table, formula = formula, penalty = penalty, rows = rows, coef = unname(coef(fit)))
}

store(list(
  cement = case("cement", "y ~ .", 0.3),
  no_intercept = case("cement", "y ~ . - 1", 2),
  factors = case("quantile_table", "y ~ x * g + poly(z, 2)", 7),
  missing = case("quantile_table", "y ~ x + gappy", 20),
  offset = case("quantile_table", "y ~ x + z + offset(o)", 4),
  aliased = case("quantile_table", "y ~ x + I(2 * x) + z + I(x - z)", 1.5),
  wide = case("quantile_table", "y ~ (x + z + w + o)^3", 0.8, rows = 7),
  scales = case("quantile_table", "y ~ I(x * 1e12) + I(z / 1e12)", 3)
), "ridge")
