# Fits for tests/data: one small table, which those tests hold in every dtype and library.
source("common.R")

set.seed(31)
n <- 48
# Every predictor is exact in half precision, so that one answer serves all dtypes.
d <- data.frame(
  x = sample(1:100, n), z = sample(-40:40, n) / 4, g = sample(c("b", "a", "C"), n, TRUE),
  b = runif(n) > 0.5, day = as.Date("2020-01-01") + sample(0:400, n), w = sample(1:8, n, TRUE) / 2
)
d$y <- round(0.1 * d$x + d$z + 2 * (d$g == "a") + d$b + rnorm(n), 2)
d$count <- rpois(n, d$w * exp(0.01 * d$x))
write.csv(d, "data_table.csv", row.names = FALSE)

told <- function(fit) list(
  names = I(names(coef(fit))), coef = I(unname(coef(fit))),
  se = I(unname(sqrt(diag(vcov(fit))))), fitted = I(unname(fitted(fit))),
  rows = I(as.integer(names(fitted(fit))) - 1), dropped = length(fit$na.action)
)
gapped <- function(...) {
  rows <- list(...)
  for (name in names(rows)) d[rows[[name]] + 1, name] <- NA
  d
}

out <- list()
for (name in c("x", "z", "g", "b", "day")) {
  formula <- reformulate(name, "y")
  out[[name]] <- told(lm(formula, d))
  out[[paste(name, "with gaps")]] <- told(lm(formula, do.call(gapped, setNames(list(c(0, 7)), name))))
}
out$square <- told(lm(y ~ I(x^2) + x:w, d))
own <- c("C", "b", "a")
out$own_order <- told(lm(y ~ g, transform(d, g = factor(g, own))))
out$own_order_with_gaps <- told(lm(y ~ g, transform(gapped(g = c(0, 7)), g = factor(g, own))))
out$ordered <- told(lm(y ~ g, transform(d, g = ordered(g, own))))
out$weights <- told(lm(y ~ x, d, weights = w))
out$offset <- told(lm(y ~ x, d, offset = z))
out$subset <- told(lm(y ~ x, d, subset = b))
out$subtracted <- told(lm(y ~ x + z - z, gapped(z = c(0, 7))))
out$weights_with_gaps <- told(lm(y ~ x, gapped(w = c(0, 7)), weights = w))
out$offset_with_gaps <- told(lm(y ~ x, gapped(z = c(0, 7)), offset = z))
out$subset_with_gaps <- told(lm(y ~ x, gapped(b = c(0, 7), x = 7:12), subset = b))
out$level_lost <- told(lm(y ~ g, gapped(y = which(d$g == "a") - 1)))

holes <- gapped(x = 3, g = 9, b = 20, y = 30)
out$mixed <- told(lm(y ~ log(x) * g + b + I(z > 0) + poly(z, 2) + day, holes, weights = w))
fit <- glm(count ~ x + g + b, poisson, holes, offset = log(w), subset = z > -8, control = tight)
out$counts <- told(fit)

fit <- lm(y ~ log(x) * g + b + poly(z, 2) + day, d)
out$predicted <- unname(predict(fit, holes, interval = "prediction"))
fit <- glm(count ~ x + g, poisson, d, offset = log(w), control = tight)
out$predicted_counts <- unname(predict(fit, transform(d, w = 2 * w), type = "response"))

out$auto <- unname(coef(lm(log(city_distance) ~ log(engine_size) + fuel, bundled("auto"))))
out$heart <- unname(coef(glm(chd ~ . - adiposity - typea, binomial, bundled("heart"), control = tight)))
out$probit <- unname(coef(glm(b ~ x, binomial("probit"), d, control = tight)))
store(out, "data")
