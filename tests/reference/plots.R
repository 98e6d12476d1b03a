# What the figures should show: smoothers, residuals, added variables and predictions.
source("common.R")
auto <- bundled("auto")
heart <- bundled("heart")
auto$w <- seq_len(nrow(auto)) %% 4

fit <- lm(log(city_distance) ~ log(engine_size) + curb_weight + fuel, auto, weights = w)
used <- auto$w > 0
root <- sqrt(auto$w[used])
left <- function(y) (resid(lm(y ~ log(engine_size) + fuel, auto, weights = w)))[used] * root
smooth <- lowess(fitted(fit)[used], weighted.residuals(fit), delta = 0)
ends <- function(fuel) data.frame(
  engine_size = range(auto$engine_size[used & auto$fuel == fuel]),
  curb_weight = unname(quantile(auto$curb_weight[used], 0.5, type = 1)), fuel = fuel
)
logit <- glm(chd ~ age + ldl + famhist, binomial, heart, control = tight)
ridge <- MASS::lm.ridge(y ~ ., bundled("cement"), lambda = 1:10)

store(list(
  fitted = unname(fitted(fit)[used]),
  residual = unname(weighted.residuals(fit)),
  standardized = unname(rstandard(fit)),
  normal = sort(qqnorm(rstandard(fit), plot.it = FALSE)$x),
  leverage = unname(hatvalues(fit)),
  cooks = unname(cooks.distance(fit)),
  smooth_x = smooth$x, smooth_y = smooth$y,
  added_x = unname(left(auto$curb_weight)), added_y = unname(left(log(auto$city_distance))),
  diesel = unname(exp(predict(fit, ends("diesel"), interval = "confidence"))),
  gas = unname(exp(predict(fit, ends("gas"), interval = "confidence"))),
  partial = unname(resid(logit, "partial")[, "ldl"]),
  deviance = unname(resid(logit)),
  pearson = unname(rstandard(logit, type = "pearson")),
  ridge = unname(ridge$coef)
), "plots")
