# Marginal means from emmeans, and average effects by differencing predict(). Writes margins.json.
source("common.R")
for (name in c("emmeans", "sandwich", "splines", "MASS", "nnet", "mvtnorm")) library(name, character.only = TRUE)
auto <- bundled("auto")
auto$doors <- 2 + seq_len(nrow(auto)) %% 3
auto$body_style <- c("coupe", "estate", "hatch", "saloon", "van")[1 + seq_len(nrow(auto))^2 %% 23 %% 5]
auto$w <- 1 + seq_len(nrow(auto)) %% 4
numbers <- function(table) unname(as.matrix(as.data.frame(table)))
# The estimate, its error, the limits, and for contrasts the p-value.
shown <- function(found, contrasts = FALSE) {
  table <- data.frame(as.list(summary(found, infer = c(TRUE, contrasts))))
  at <- match("SE", names(table))
  numbers(table[, c(at - 1, at, at + 2, at + 3, if (contrasts) ncol(table))])
}
both <- function(m) list(means = shown(m), pairs = shown(pairs(m), TRUE))

linear <- lm(log(city_distance) ~ ns(hp, 2) + factor(doors) * aspiration + body_style, auto, weights = w)
counts <- glm(hp ~ body_style + fuel + offset(log(width)), quasipoisson, auto, control = tight)
auto$strong <- auto$hp > 90
probit <- glm(strong ~ engine_size + aspiration + factor(doors), binomial("probit"), auto, control = tight)
means <- list(
  five = both(emmeans(linear, "body_style")),
  by = both(emmeans(linear, "doors", by = "aspiration")),
  two = both(emmeans(linear, c("doors", "aspiration"), type = "response")),
  at = both(emmeans(linear, "hp", at = list(hp = c(70, 100, 150)))),
  clustered = both(emmeans(linear, "body_style", vcov. = vcovCL(linear, auto$brand), df = length(unique(auto$brand)) - 1)),
  offset = both(emmeans(counts, "body_style", at = list(width = 170), offset = log(170), type = "response", df = counts$df.residual)),
  probit = both(emmeans(probit, "doors", type = "response"))
)
m <- emmeans(linear, "body_style")
adjusted <- sapply(c("holm", "bonferroni", "none"), function(how) shown(pairs(m, adjust = how), TRUE), simplify = FALSE)
largest <- function(found) {
  t <- abs(summary(found)$t.ratio)
  r <- cov2cor(vcov(found))
  set.seed(1)
  sapply(t, function(x) 1 - pmvt(rep(-x, 4), rep(x, 4), df = linear$df.residual, corr = r, maxpts = 5e6, abseps = 1e-6))
}
plain <- emmeans(update(linear, . ~ body_style), "body_style")
dunnett <- list(control = largest(contrast(m, "trt.vs.ctrl")), consecutive = largest(contrast(m, "consec")))
linear_df <- linear$df.residual
linear$df.residual <- nrow(auto) - 5
dunnett$one_way <- largest(contrast(plain, "trt.vs.ctrl"))
linear$df.residual <- linear_df

# The mean change in predictions between two tables, and its error from the gradient in the coefficients.
effect <- function(fit, high, low, per = 1, weights = rep(1, nrow(high)), b = coef(fit), mean_at = NULL) {
  if (is.null(mean_at)) mean_at <- function(b, d) { fit$coefficients <- b; predict(fit, d, type = "response") }
  f <- function(b) weighted.mean(mean_at(b, high) - mean_at(b, low), weights) / per
  h <- 2e-4 * sqrt(diag(vcov(fit)))
  g <- sapply(seq_along(b), function(j) (f(b + h * (seq_along(b) == j)) - f(b - h * (seq_along(b) == j))) / (2 * h[j]))
  c(f(b), sqrt(drop(g %*% vcov(fit) %*% g)))
}
slope <- function(fit, name, d = auto, ...) {
  h <- 1e-4 * sd(auto[[name]])
  effect(fit, replace(d, name, d[[name]] + h), replace(d, name, d[[name]] - h), 2 * h, ...)
}
level <- function(fit, name, one, other, ...) effect(fit, replace(auto, name, one), replace(auto, name, other), ...)
gamma <- glm(city_distance ~ poly(hp, 2) * aspiration + log(width) + factor(doors), Gamma, auto, weights = w, control = tight)
turbo <- auto[auto$aspiration == "turbo", ]
classes <- multinom(drive_wheels ~ engine_size + factor(doors), auto, reltol = 1e-16, maxit = 5000, trace = FALSE, Hess = TRUE)
chance <- function(k) function(b, d) prop.table(exp(cbind(0, model.matrix(~ engine_size + factor(doors), d) %*% matrix(b, 4))), 1)[, k]
effects <- list(
  gamma = rbind(slope(gamma, "hp", weights = auto$w), level(gamma, "aspiration", "turbo", "std", weights = auto$w), slope(gamma, "width", weights = auto$w),
                level(gamma, "doors", 3, 2, weights = auto$w), level(gamma, "doors", 4, 2, weights = auto$w)),
  turbo = slope(gamma, "hp", turbo, weights = turbo$w),
  at = slope(gamma, "hp", replace(auto, "hp", 120), weights = auto$w),
  offset = level(counts, "fuel", "gas", "diesel"),
  classes = t(sapply(1:3, function(k) slope(classes, "engine_size", b = c(t(coef(classes))), mean_at = chance(k))))
)
delta <- car::deltaMethod(probit, "exp(b / 2) / sqrt(-a) + c^2", parameterNames = c("a", "b", "c", "d", "e"))
store(list(means = means, adjusted = adjusted, dunnett = dunnett, effects = effects, delta = c(delta$Estimate, delta$SE),
           classes = shown(emmeans(classes, "doors", by = "drive_wheels"))[, 1:2]), "margins")
