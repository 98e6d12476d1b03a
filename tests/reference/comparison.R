# The cells of compare(), written to four decimal places by R.
source("common.R")
library(sandwich)
library(lmtest)

cells <- function(fit, covariance) {
  table <- coeftest(fit, covariance)
  stars <- cut(table[, 4], c(-1, 0.001, 0.01, 0.05, 1), c("***", "**", "*", ""))
  list(names = rownames(table), estimates = paste0(sprintf("%.4f", table[, 1]), stars),
       errors = sprintf("(%.4f)", table[, 2]),
       statistics = sprintf("%.4f", c(logLik(fit), AIC(fit), BIC(fit))))
}

auto <- bundled("auto")
linear <- lm(log(city_distance) ~ log(engine_size) + fuel + drive_wheels + aspiration, auto)
logit <- glm(chd ~ age + famhist + ldl + obesity, binomial, bundled("heart"), control = tight)
store(list(
  model = cells(linear, vcov(linear)),
  HC3 = cells(linear, vcovHC(linear, "HC3")),
  cluster = cells(linear, vcovCL(linear, auto$brand)),
  lags = cells(linear, NeweyWest(linear, 3, prewhite = FALSE)),
  logit = cells(logit, vcov(logit))
), "comparison")
