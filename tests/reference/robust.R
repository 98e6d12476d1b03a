# MASS's rlm, and heavy-tailed likelihoods maximised directly, with no EM.
source("common.R")
library(MASS)

set.seed(5)
n <- 80
d <- data.frame(x = round(rnorm(n), 3), z = round(runif(n, 1, 9), 3),
                g = sample(c("a", "b", "c"), n, TRUE), many = rep(letters[1:10], 8),
                w = round(runif(n, 0.5, 3), 2))
d$y <- round(1 + 2 * d$x - 0.5 * d$z + (d$g == "b") + rt(n, 2.5), 3)
d$gappy <- replace(d$z, c(3, 40), NA)
d$some <- replace(d$w, c(1, 7, 80), 0)
write.csv(d, "robust_table.csv", row.names = FALSE)

# MASS counts a row of weight zero as a residual of zero, so such rows are taken out for it.
cases <- list(
  list("robust_table", "y ~ x + z + g"), list("robust_table", "y ~ x * g + gappy"),
  list("robust_table", "y ~ 0 + x + z"), list("robust_table", "y ~ 1"),
  list("robust_table", "y ~ x + z + many"), list("robust_table", "y ~ x + poly(z, 2)", "w"),
  list("robust_table", "y ~ x + g", "some"), list("auto", "log(city_distance) ~ engine_size + fuel"),
  list("cement", "y ~ x1 + x2"))
results <- list()
prepared <- function(case) {
  table <- table_called(case[[1]])
  table$prior <- if (length(case) > 2) table[[case[[3]]]] else 1
  table[table$prior > 0, ]
}
record <- function(case, fitter, options, values) {
  if (length(case) > 2) options$weights <- case[[3]]
  key <- paste(fitter, case[[2]], paste(options, collapse = " "))
  results[[key]] <<- c(list(fitter = fitter, table = case[[1]], formula = case[[2]],
                            options = options), values)
}
of_rlm <- function(fit) list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))),
                             sigma = fit$s, robust_weights = fit$w)

for (case in cases) for (psi in c("huber", "bisquare", "hampel")) {
  fit <- rlm(as.formula(case[[2]]), prepared(case), weights = prior, psi = get(paste0("psi.", psi)),
             acc = 1e-13, maxit = 2000)
  record(case, "rlm", list(psi = psi), of_rlm(fit))
}
for (case in list(cases[[1]], cases[[3]], cases[[6]], list("phones", "calls ~ year"))) {
  fit <- rlm(as.formula(case[[2]]), prepared(case), weights = prior, method = "MM",
             acc = 1e-13, maxit = 2000)
  record(case, "rlm", list(method = "MM"), of_rlm(fit))
}

densities <- list(
  t = function(u, df) dt(u, df), cauchy = function(u, df) dcauchy(u),
  slash = function(u, df) -expm1(-u^2 / 2) / u^2 * dnorm(0),
  contaminated = function(u, df) 0.9 * dnorm(u) + 0.1 * dnorm(u, sd = 5))
laws <- list(list(errors = "t", df = 4), list(errors = "t"), list(errors = "cauchy"),
             list(errors = "slash"), list(errors = "contaminated", epsilon = 0.1, gamma = 0.04))
for (case in cases[c(1, 3, 7)]) for (law in laws) {
  table <- prepared(case)
  start <- lm(as.formula(case[[2]]), table, weights = prior)
  x <- model.matrix(start); p <- ncol(x); roots <- sqrt(table$prior)
  free <- law$errors == "t" && is.null(law$df)
  df_of <- function(theta) if (free) exp(theta[p + 2]) else law$df
  density <- densities[[law$errors]]
  loss <- function(theta) {
    scale <- exp(theta[p + 1]) / roots
    -sum(log(density((table$y - x %*% theta[1:p]) / scale, df_of(theta)) / scale))
  }
  theta <- c(coef(start), 0, if (free) 1)
  theta <- optim(theta, loss, method = "BFGS",
                 control = list(reltol = 1e-16, maxit = 5000, ndeps = rep(1e-5, length(theta))))$par
  f <- function(u) density(u, df_of(theta))
  information <- 2 * integrate(function(u) ((f(u + 1e-5) - f(u - 1e-5)) / 2e-5)^2 / pmax(f(u), 1e-300),
                               0, Inf, rel.tol = 1e-8)$value
  sigma <- unname(exp(theta[p + 1]))
  values <- list(coef = unname(theta[1:p]), sigma = sigma, loglik = -loss(theta),
                 se = unname(sigma * sqrt(diag(summary(start)$cov.unscaled) / information)))
  if (free) values$df <- unname(df_of(theta))
  record(case, "heavy_lm", law, values)
}
store(results, "robust")
