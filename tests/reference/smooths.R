# mgcv's additive models, on the bundled tables and on one that this script writes.
source("common.R")
suppressMessages(library(mgcv))

set.seed(26)
n <- 160
d <- data.frame(x = round(runif(n), 3), z = round(rnorm(n, 10, 3), 2), u = round(runif(n, 0, 2), 3),
                g = sample(c("a", "b", "c"), n, TRUE), h = sample(LETTERS[1:9], n, TRUE),
                w = sample(3, n, TRUE), o = round(rnorm(n, 0, 0.1), 3))
eta <- with(d, sin(6 * x) + tanh((z - 10) / 2) * (0.5 + x) + cos(pi * u) / 2 + (g == "b") * x +
  rnorm(9, 0, 0.4)[factor(h)])
mu <- exp(1 + eta / 2)
d$y <- round(eta + rnorm(n, 0, 0.3), 3)
d$event <- rbinom(n, 1, plogis(1.5 * eta))
d$wins <- rbinom(n, 6, plogis(eta))
d$count <- rpois(n, mu)
d$burst <- rnbinom(n, mu = 2 * mu, size = 3)
d$size <- round((2 + mu) * rgamma(n, 8, 8), 3)
d$claim <- round(rgamma(n, rpois(n, sqrt(mu)), 1 / sqrt(mu)), 3)
d$gappy <- replace(d$x, order(d$x)[c(1:4, 80, 160)], NA)
write.csv(d, "smooths_table.csv", row.names = FALSE, na = "")
d <- read.csv("smooths_table.csv", stringsAsFactors = TRUE)

# Rows within the data and beyond it.
new <- transform(d[1:4, ], x = c(-0.3, 0.2, 0.5, 1.4), gappy = c(-0.3, 0.2, 0.5, 1.4), u = c(2.7, 1, -0.4, 0.3))
close <- gam.control(epsilon = 1e-11, mgcv.tol = 1e-9, newton = list(conv.tol = 1e-9))

fitted_by <- function(formula, family = gaussian(), method = "REML", ..., rows = d) {
  given <- list(...)
  rows$prior <- if (is.null(given$weights)) 1 else rows[[given$weights]]
  gam(as.formula(formula), family, rows, weights = prior, method = sub("GCV", "GCV.Cp", method),
      select = isTRUE(given$select), control = close)
}

# `as` holds the same family as lmkit's options.
case <- function(formula, family = gaussian(), method = "REML", as = NULL, ...) {
  fit <- fitted_by(formula, family, method, ...)
  shown <- summary(fit)
  predicted <- predict(fit, new, se.fit = TRUE)
  list(formula = formula, options = c(list(method = method, ...), as),
       names = I(rownames(shown$s.table)), smooths = unname(shown$s.table),
       parametric = unname(shown$p.table), eta = head(fit$linear.predictors, 12),
       fit = c(predicted$fit), se = c(predicted$se.fit), deviance = fit$deviance,
       explained = shown$dev.expl, r_squared = shown$r.sq, dispersion = fit$sig2, score = fit$gcv.ubre,
       loglik = c(logLik(fit)), aic = AIC(fit),
       theta = if (inherits(family, "extended.family")) fit$family$getTheta(TRUE))
}

as <- function(family, ...) list(family = family, ...)
cases <- list(
  thin_plate = case("y ~ s(x) + s(z) + g", method = "GCV"),
  cubic = case("y ~ s(x, bs = 'cr') + s(z, bs = 'cr', k = 6) + u"),
  cyclic = case("y ~ s(x, bs = 'ps') + s(u, bs = 'cc') + z", method = "ML"),
  orders = case("y ~ s(x, m = 3) + s(z, bs = 'ps', m = c(2, 1))"),
  surface = case("y ~ s(x, z) + g"),
  volume = case("y ~ s(x, z, u, k = 30)"),
  tensor = case("y ~ te(x, z)", method = "ML"),
  mixed_margins = case("y ~ te(x, u, bs = c('tp', 'cc'), k = c(4, 5)) + z"),
  plane_margin = case("y ~ te(x, u, z, d = c(2, 1), k = c(8, 4))"),
  interaction = case("y ~ ti(x) + ti(z) + ti(x, z)"),
  nested = case("y ~ s(x) + s(x, z, k = 15)"),
  by_factor = case("y ~ g + s(x, by = g) + z"),
  by_number = case("y ~ s(z) + s(x, by = u)"),
  tensor_by_factor = case("y ~ g + te(x, z, by = g, k = 4)"),
  tensor_by_number = case("y ~ te(x, z, by = u, k = 4)"),
  random = case("y ~ s(x) + s(z) + s(h, bs = 're') + s(h, u, bs = 're')"),
  fixed = case("y ~ s(x, k = 6, fx = TRUE) + s(z)", method = "GCV"),
  selected = case("y ~ s(x) + s(z) + s(u)", select = TRUE),
  untidy = case("y ~ s(gappy) + s(log(z), bs = 'cr') + offset(o)", weights = "w"),
  no_intercept = case("y ~ g + s(x) - 1", method = "GCV"),
  logistic = case("event ~ s(x) + s(z)", binomial(), as = as("binomial")),
  probit = case("cbind(wins, 6 - wins) ~ s(x) + s(z)", binomial("probit"), "GCV", as("binomial", link = "probit")),
  poisson = case("count ~ s(x) + s(z) + offset(o)", poisson(), "ML", as("poisson")),
  quasi = case("burst ~ s(x) + s(z)", quasipoisson(), as = as("quasipoisson")),
  gamma = case("size ~ s(x) + s(z)", Gamma("log"), as = as("gamma", link = "log"), weights = "w"),
  gamma_gcv = case("size ~ s(x) + s(z)", Gamma(), "GCV", as("gamma")),
  inverse_gaussian = case("size ~ s(x) + z", inverse.gaussian("log"), as = as("inverse_gaussian", link = "log")),
  log_normal = case("size ~ s(x) + s(z)", gaussian("log"), "GCV", list(link = "log")),
  theta = case("burst ~ s(x) + s(z)", nb(), as = as("negative_binomial")),
  theta_given = case("burst ~ s(x) + s(z)", negbin(3), "GCV", as("negative_binomial", theta = 3)),
  theta_fixed = case("burst ~ s(x) + s(z)", nb(theta = 3), as = as("negative_binomial", theta = 3)),
  tweedie = case("claim ~ s(x) + s(z)", Tweedie(1.5, "log"), as = as("tweedie", power = 1.5), weights = "w")
)

small <- fitted_by("y ~ s(x)")
large <- fitted_by("y ~ s(x) + s(z)")
counts <- lapply(c("count ~ s(x)", "count ~ s(x) + s(u)"), fitted_by, poisson())
alike <- fitted_by("y ~ s(x) + s(I(x + u / 4))")
ordered_by <- fitted_by("y ~ g + s(x) + s(x, by = g)", rows = transform(d, g = ordered(g)))
untied <- d[!duplicated(d$x), ]
crashes <- gam(acceleration ~ s(time, k = 20), data = bundled("motorcycle"), method = "REML")
disease <- gam(chd ~ s(age) + s(tobacco) + s(obesity) + famhist, binomial(), bundled("heart"), method = "REML")

store(c(cases, list(others = list(
  f_test = unlist(anova(small, large, test = "F")[2, ]),
  chi_squared = unlist(anova(counts[[1]], counts[[2]], test = "Chisq")[2, ]),
  concurvity = unname(concurvity(alike)[1:2, -1]),
  leverage = head(influence.gam(counts[[2]]), 8), cooks = unname(head(cooks.distance(counts[[2]]), 8)),
  ordered = as.list(summary(ordered_by)$s.table[, "edf"]),
  k_index = k.check(fitted_by("y ~ s(x, k = 4)", rows = untied))[, "k-index"],
  crashes = sum(crashes$edf), disease = summary(disease)$edf
))), "smooths")
