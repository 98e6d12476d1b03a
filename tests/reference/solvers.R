source("common.R")

auto <- bundled("auto")
auto$w <- (seq_len(nrow(auto)) %% 5) / 2
auto$curb_weight[c(3, 40)] <- NA

fits <- list(
  plain = list(formula = "log(city_distance) ~ log(engine_size) + curb_weight + fuel"),
  weighted = list(formula = "city_distance ~ engine_size * fuel + offset(length / 9)", weights = "w"),
  wide_factor = list(formula = "city_distance ~ brand + curb_weight", weights = "w"),
  aliased = list(formula = "city_distance ~ length + width + I(length - 2 * width) + height"),
  no_intercept = list(formula = "city_distance ~ 0 + fuel + curb_weight"),
  scales = list(formula = "I(city_distance * 1e80) ~ I(length * 1e-60) + I(width * 1e60)"),
  mean_only = list(formula = "city_distance ~ 1")
)

# Belsley's table from its definition, on the weighted model matrix.
belsley <- function(x) {
  parts <- svd(sweep(x, 2, sqrt(colSums(x^2)), "/"))
  list(indices = parts$d[1] / parts$d, proportions = prop.table(t(parts$v^2) / parts$d^2, 2))
}

values <- lapply(fits, function(case) {
  auto$used <- if (is.null(case$weights)) 1 else auto$w
  fit <- lm(as.formula(case$formula), auto, weights = used)
  x <- model.matrix(fit)[, !is.na(coef(fit)), drop = FALSE]
  w <- weights(fit)
  case <- c(case, list(
    coef = I(unname(coef(fit))), se = I(unname(sqrt(diag(vcov(fit))))), sigma = sigma(fit),
    sum_sq = I(anova(fit)[["Sum Sq"]]), raw = belsley(x * sqrt(w))
  ))
  if (colnames(x)[1] == "(Intercept)" && ncol(x) > 1) {
    case$centred <- belsley(sweep(x, 2, colSums(x * w) / sum(w))[, -1] * sqrt(w))
  }
  case
})

logit <- glm(chd ~ sbp + age + obesity, binomial, bundled("heart"), control = tight)
values$logit <- belsley(model.matrix(logit) * sqrt(fitted(logit) * (1 - fitted(logit))))
store(values, "solvers")
