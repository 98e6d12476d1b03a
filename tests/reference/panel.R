# Absorbed effects and instruments: lm and glm with dummies, AER's ivreg, and fixest's clustering.
source("common.R")
suppressMessages({library(AER); library(fixest)})
set.seed(16)

n <- 400
d <- data.frame(worker = sample(60, n, TRUE), year = sample(2001:2005, n, TRUE))
home <- (d$worker - 1) %/% 5 + 1
d$firm <- sprintf("f%02d", ifelse(runif(n) < 0.3, sample(12, n, TRUE), home))
# Three sets of workers and sites that no row links.
d$site <- paste0("s", d$worker %% 3, sample(3, n, TRUE))
d$sector <- c("farm", "mine", "shop")[as.integer(factor(d$firm)) %% 3 + 1]
d$cohort <- 1970 + d$worker %% 7
d$age <- d$year - d$cohort
d$g <- sample(c("a", "b", "c"), n, TRUE)
level <- rnorm(60)[d$worker] + rnorm(12)[factor(d$firm)] / 2
u <- rnorm(n)
d$z1 <- rnorm(n); d$z2 <- rnorm(n) + level / 2; d$z3 <- rnorm(n); d$v <- rnorm(n)
d$x <- d$z1 + d$z2 / 2 + u / 2 + level / 2 + (d$g == "b")
d$x2 <- d$z3 - d$z1 / 2 + rnorm(n) + u / 3
d$w <- runif(n, 0.2, 3); d$o <- runif(n)
d$y <- d$x - d$v / 2 + level + u * (1 + abs(d$v) / 2)
d$count <- rpois(n, exp(d$x / 4 + level - 1 + d$o))
d$event <- rbinom(n, 1, plogis(d$x / 2 + level))
d$wins <- rbinom(n, 6, plogis(d$x / 2 + level / 2))
d$cost <- rgamma(n, 4) * exp(d$x / 8 + level / 4)
d$gappy <- replace(d$v, sample(n, 25), NA)
d$plant <- replace(d$firm, sample(n, 15), NA)
d$w0 <- replace(d$w, seq(7, n, 31), 0)
d[] <- lapply(d, function(column) if (is.double(column)) round(column, 4) else column)
write.csv(d, "panel_table.csv", row.names = FALSE)
d <- read.csv("panel_table.csv")

dummies <- function(absorbed) {
  terms <- attr(terms(reformulate(absorbed)), "term.labels")
  paste0("interaction(", gsub(":", ", ", terms), ", drop = TRUE)", collapse = " + ")
}
call_with <- function(f, formula, options, ...) {
  do.call(f, c(list(as.formula(formula)), lapply(options, str2lang), list(...)))
}
slopes_of <- function(fit) grep("^interaction|^\\(Intercept", names(coef(fit)), invert = TRUE, value = TRUE)

clustered <- function(f, formula, options, rows, ...) {
  options <- lapply(options, function(text) paste0("~", text))
  fit <- call_with(f, gsub(":(year|firm)", "^\\1", formula), options, data = rows, notes = FALSE,
                   fixef.rm = "none", fixef.tol = 1e-11, ...)
  ways <- list(worker = ~worker, g = ~g, "worker firm" = ~worker + firm)
  lapply(ways, function(way) as.list(se(fit, vcov = way)))
}

absorbing <- function(left, slopes, absorbed, options = list(), family = NULL, link = NULL, fixest = TRUE) {
  formula <- paste(left, "~", slopes, "|", absorbed)
  plain <- paste(left, "~", dummies(absorbed), "+", slopes)
  rows <- d
  if (is.null(family)) {
    fit <- call_with(lm, terms(as.formula(plain), keep.order = TRUE), options, data = rows)
    small <- call_with(lm, paste(left, "~", dummies(absorbed)), options, data = rows[names(fitted(fit)), ])
    more <- list(r_squared_within = 1 - deviance(fit) / deviance(small))
    if (is.null(options$offset)) more[c("r_squared", "adj_r_squared")] <- summary(fit)[c("r.squared", "adj.r.squared")]
    if (fixest) more$clustered <- clustered(feols, formula, options, rows)
  } else {
    chosen <- if (is.null(link)) get(family)() else do.call(family, list(link))
    if (left %in% c("count", "event")) {
      rows <- d[obs(feglm(as.formula(formula), d, chosen, notes = FALSE, fixef.rm = "infinite_coef")), ]
    }
    fit <- suppressWarnings(call_with(glm, plain, options, data = rows, family = chosen,
                                      control = glm.control(1e-14, 100)))
    # From its own maximum, glm reports the weights of the maximum.
    for (again in 1:20) {
      fit <- call_with(glm, plain, options, data = rows, family = chosen, etastart = fit$linear.predictors)
    }
    more <- if (fixest) list(clustered = clustered(feglm, formula, options, rows, family = chosen,
                                                   glm.tol = 1e-12, glm.iter = 200))
  }
  names <- slopes_of(fit)
  kept <- names[!is.na(coef(fit)[names])]
  robust <- if (!identical(options$weights, "w0")) list(HC1 = sqrt(diag(suppressWarnings(vcovHC(fit, "HC1"))))[kept])
  c(list(formula = formula, options = c(options, family = family, link = link), names = names,
         coef = coef(fit)[names], se = sqrt(diag(vcov(fit)))[names], nobs = nobs(fit),
         df_residual = df.residual(fit), deviance = deviance(fit), aic = AIC(fit),
         fitted = head(fitted(fit), 25)), robust, more)
}

instrumented <- function(formula, plain, options = list(), fixest = FALSE) {
  fit <- call_with(ivreg, plain, options, data = d)
  names <- grep(if (fixest) "^factor|^\\(Intercept" else "^$", names(coef(fit)), invert = TRUE, value = TRUE)
  # With weights, the tests are those of the rows times the roots of their weights.
  root <- if (is.null(weights(fit))) 1 else sqrt(weights(fit))
  x <- model.matrix(fit, "regressors") * root; z <- model.matrix(fit, "instruments") * root
  scaled <- ivreg.fit(x, fit$y * root, z)
  # AER centres the residuals in Sargan's statistic, which takes an intercept to be right.
  tests <- if (is.null(weights(fit)) && "(Intercept)" %in% colnames(x)) summary(fit, diagnostics = TRUE)$diagnostics
  sargan <- nobs(fit) * (1 - sum(lm.fit(z, scaled$residuals)$residuals^2) / sum(scaled$residuals^2))
  c(list(formula = formula, options = options, names = names, coef = coef(fit)[names],
         se = sqrt(diag(vcov(fit)))[names], sigma = fit$sigma, df_residual = df.residual(fit),
         fitted = head(fitted(fit), 25), HC1 = sqrt(diag(vcovHC(fit, "HC1")))[names], sargan = sargan,
         r_squared = summary(fit)$r.squared),
    if (!is.null(tests)) list(statistic = tests[, 3], p_value = tests[, 4]),
    if (fixest) list(clustered = clustered(feols, formula, options, d))
    else list(by_worker = sqrt(diag(vcovCL(fit, d[names(fitted(fit)), "worker"], type = "HC1")))))
}

w <- list(weights = "w")
store(list(
  one = absorbing("y", "x + v", "worker"),
  two = absorbing("y", "x + g + poly(v, 2)", "worker + firm"),
  three = absorbing("y", "x + v", "year + worker + firm", w),
  offset = absorbing("y", "x", "worker + firm", list(weights = "w", offset = "o")),
  gaps = absorbing("y", "x + gappy", "worker + plant"),
  zero_weights = absorbing("y", "x + v", "worker + firm", list(weights = "w0")),
  crossed = absorbing("y", "x + v", "worker + sector:year"),
  disconnected = absorbing("y", "x + v", "worker + site", fixest = FALSE),
  nested = absorbing("y", "x * v", "sector + firm + year + sector:year", fixest = FALSE),
  age_period_cohort = absorbing("y", "x", "worker + year + age", fixest = FALSE),
  aliased = absorbing("y", "x + age + v", "worker + year", fixest = FALSE),
  poisson = absorbing("count", "x + v", "worker + firm", list(weights = "w", offset = "o"), "poisson"),
  quasipoisson = absorbing("count", "x + g", "worker + year", list(), "quasipoisson", fixest = FALSE),
  logit = absorbing("event", "x + v", "worker + year", list(), "binomial"),
  probit = absorbing("event", "x + gappy", "firm + year", list(), "binomial", "probit", FALSE),
  trials = absorbing("cbind(wins, 6 - wins)", "x", "firm + year", list(), "binomial", fixest = FALSE),
  gamma = absorbing("cost", "x + v", "firm + year", w, "Gamma", fixest = FALSE),
  gamma_log = absorbing("cost", "x + v", "worker + firm + year", list(), "Gamma", "log", FALSE),
  iv = instrumented("y ~ v + g | x ~ z1 + z2", "y ~ x + v + g | z1 + z2 + v + g"),
  iv_exact = instrumented("y ~ 1 | x ~ z1", "y ~ x | z1"),
  iv_two = instrumented("y ~ x + x2 + gappy | . - x - x2 + z1 + z2 + z3 + g", "y ~ x + x2 + gappy | gappy + z1 + z2 + z3 + g"),
  iv_weights = instrumented("y ~ v | x ~ z1 + z2", "y ~ x + v | z1 + z2 + v", w),
  iv_origin = instrumented("y ~ 0 + x + v | z1 + v", "y ~ 0 + x + v | z1 + v"),
  iv_absorbed = instrumented("y ~ v | worker + firm | x + x2 ~ z1 + z2 + z3",
    "y ~ x + x2 + v + factor(worker) + factor(firm) | z1 + z2 + z3 + v + factor(worker) + factor(firm)", fixest = TRUE),
  iv_absorbed_weights = instrumented("y ~ v | worker | x ~ z1 + z2",
    "y ~ x + v + factor(worker) | z1 + z2 + v + factor(worker)", w, TRUE)
), "panel")
