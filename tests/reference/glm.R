# Every family and link, on a simulated table that is stored as glm_table.csv.
source("common.R")
library(MASS)
library(brglm2)

set.seed(20)
n <- 36
d <- data.frame(x = round(runif(n), 3), g = rep(c("a", "b", "c"), length.out = n))
level <- 0.6 * d$x + 0.15 * (d$g == "b")
d$twice <- 2 * d$x
d$o <- round(runif(n, 0, 0.05), 3)
d$w <- rep(c(1, 2, 0, 3, 1, 1, 2), length.out = n)
d$part <- round(runif(n, 0.2, 2), 2) * (d$w > 0)
d$trials <- sample(8:20, n, TRUE)
d$wins <- rbinom(n, d$trials, 0.25 + 0.5 * level)
d$share <- d$wins / d$trials
d$event <- rbinom(n, 1, 0.25 + 0.5 * level)
d$label <- c("no", "yes")[d$event + 1]
d$count <- rnbinom(n, mu = 9 + 8 * level, size = 7)
d$even <- rbinom(n, 10, 0.4 + 0.3 * level)
d$size <- round(rgamma(n, 12, 12 / (1 + level)), 3)
d$split <- as.integer(d$x > 0.5)
d$sparse <- d$count * (d$g != "c")
d$empty <- ifelse(seq_len(n) == 4, 0, 1)
write.csv(d, "glm_table.csv", row.names = FALSE)
d <- read.csv("glm_table.csv")
new <- data.frame(x = c(0.1, 0.9), twice = c(0.2, 1.8), g = c("c", "b"), o = c(0.01, 0.04))
rows <- c(1, 2, 4, 5, 20, 36)

family_called <- function(name, link, theta) {
  if (name == "negative_binomial") return(do.call(negative.binomial, list(theta, link)))
  name <- switch(name, gamma = "Gamma", inverse_gaussian = "inverse.gaussian", name)
  do.call(name, list(link = link))
}

case <- function(formula, family, link, weights = NULL, theta = NULL, firth = FALSE) {
  key <- paste(c(family, link, formula, weights, theta, if (firth) "firth"), collapse = ", ")
  d$prior <- if (is.null(weights)) rep(1, n) else d[[weights]]
  d$label <- factor(d$label)
  model <- as.formula(formula)
  if (firth) {
    # brglm2 diverges from its own start on the weighted cloglog fit.
    start <- if (identical(weights, "trials")) rep(0, 4)
    fit <- glm(model, family_called(family, link), d, prior, start = start, method = "brglmFit",
               type = "AS_mean", epsilon = 1e-12, maxit = 2000, slowit = 0.5)
    stopifnot(fit$converged)
    values <- list(coef = coef(fit), se = sqrt(diag(vcov(fit))), deviance = deviance(fit))
  } else if (family == "negative_binomial" && is.null(theta)) {
    fit <- do.call(glm.nb, list(model, d, quote(prior), link = link, control = tight))
    # glm.nb takes theta's standard error from the step before its last, so converge that too.
    exact <- theta.ml(fit$y, fitted(fit), sum(d$prior), d$prior, limit = 100, eps = 1e-11)
    values <- c(results(fit), theta = fit$theta, theta_se = attr(exact, "SE"))
  } else {
    refit <- function(start) {
      glm(model, family_called(family, link, theta), d, prior, start = start, control = tight)
    }
    # R's rank tolerance follows its convergence tolerance, so aliasing needs the default.
    if (grepl("twice", formula)) tight$epsilon <- 1e-10
    fit <- refit(NULL)
    # The deviance settles long before the coefficients do; each restart is one more step.
    onward <- function(fit) refit(ifelse(is.na(coef(fit)), 0, coef(fit)))
    for (again in 1:30) fit <- onward(fit)
    stopifnot(isTRUE(all.equal(coef(fit), coef(onward(fit)), tolerance = 1e-10)), !fit$boundary)
    values <- results(fit)
    if (family == "gaussian" && any(d$prior == 0)) {
      # R's likelihood takes log(0) for rows of weight zero, so leave them out, as its lm does.
      kept <- glm(model, fit$family, d[d$prior > 0, ], prior, control = tight)
      values$aic <- AIC(kept)
      values$bic <- BIC(kept)
    }
  }
  options <- list(family = family, link = link, weights = weights, theta = theta, firth = firth)
  cases[[key]] <<- list(formula = formula, options = options, values = values)
}

results <- function(fit) {
  counted <- ifelse(fit$prior.weights[rows] > 0, as.character(rows), NA)
  at <- function(values) unname(values[counted])
  predicted <- function(type) unname(unlist(predict(fit, new, type, se.fit = TRUE)[1:2]))
  list(
    coef = coef(fit), se = sqrt(diag(vcov(fit)))[names(coef(fit))],
    p_value = coef(summary(fit))[, 4], deviance = deviance(fit), null_deviance = fit$null.deviance,
    df_residual = fit$df.residual, df_null = fit$df.null, dispersion = summary(fit)$dispersion,
    aic = AIC(fit), bic = BIC(fit), link = predicted("link"), response = predicted("response"),
    dfbetas = as.vector(t(dfbetas(fit)[as.character(rows[1:2]), ])),
    diagnostics = list(
      fitted = at(fitted(fit)), residual = at(residuals(fit)), leverage = at(hatvalues(fit)),
      std_residual = at(rstandard(fit)), student_residual = at(rstudent(fit)),
      cooks_distance = at(cooks.distance(fit)), pearson_residual = at(residuals(fit, "pearson")),
      working_residual = at(residuals(fit, "working")),
      response_residual = at(residuals(fit, "response"))))
}

cases <- list()
each_link <- function(response, family, links, ...) {
  for (link in links) case(paste(response, "~ x + g"), family, link, ...)
  case(paste(response, "~ x + g + offset(o)"), family, links[1], "w", ...)
  case(paste(response, "~ x + twice + g"), family, links[1], "part", ...)
  case(paste(response, "~ 0 + g + x + offset(o)"), family, links[2], "w", ...)
}
powers <- c("identity", "log", "inverse", "sqrt")
shares <- c("logit", "probit", "cloglog", "cauchit", "log", "identity")
counts <- c("log", "sqrt", "identity")
grouped <- "cbind(wins, trials - wins)"

each_link("size", "gaussian", powers)
each_link("size", "gamma", c("inverse", "log", "identity", "sqrt"))
each_link("size", "inverse_gaussian", c("1/mu^2", powers))
each_link(grouped, "binomial", shares)
each_link(grouped, "quasibinomial", shares[1:2])
each_link("count", "poisson", c(counts, "inverse"))
each_link("count", "quasipoisson", counts)
each_link("count", "negative_binomial", counts, theta = 3)
for (link in counts) case("count ~ x + g", "negative_binomial", link)
case("count ~ x + g + offset(o)", "negative_binomial", "log", "trials")
case("count ~ x + g", "negative_binomial", "log", "w")
for (response in c("event", "label", "I(event == 1)")) {
  case(paste(response, "~ x + g"), "binomial", "logit")
}
case("event ~ x + g", "binomial", "logit", "w")
case("event ~ x + g", "binomial", "probit", "part")
case("share ~ x + g", "binomial", "logit", "trials")
case("share ~ x + g", "quasibinomial", "logit")
case("cbind(wins * empty, (trials - wins) * empty) ~ x + g", "binomial", "logit")
case("count ~ 0 + x", "poisson", "log")
for (link in shares[1:4]) {
  case("event ~ x + g + offset(o)", "binomial", link, "trials", firth = TRUE)
  if (link != "cauchit") case("split ~ x + g", "binomial", link, firth = TRUE)
}
case(paste(grouped, "~ x + g"), "binomial", "log", firth = TRUE)
case("sparse ~ x + g + offset(o)", "poisson", "log", "w", firth = TRUE)
case("count ~ x + g", "poisson", "sqrt", firth = TRUE)
store(cases, "glm")
