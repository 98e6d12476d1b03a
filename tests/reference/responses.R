# Ordered responses by ordinal, Tweedie by statmod, and the verbs of stats, MASS, lmtest, AER and
# sandwich. The table is stored in the output.
source("common.R")
suppressMessages({ library(MASS); library(ordinal); library(statmod); library(AER) })

set.seed(17)
n <- 200
d <- data.frame(x = round(rnorm(n), 3), z = round(runif(n, 1, 5), 3),
                g = sample(c("p", "q", "r"), n, TRUE), many = sample(letters[1:11], n, TRUE),
                w = sample(1:3, n, TRUE), years = round(runif(n, 0.2, 2), 2))
d$grade <- with(d, findInterval(x - 0.3 * z + (g == "q") + rlogis(n), c(-2, -0.5, 1)) + 1)
d$claim <- with(d, round(rgamma(n, 2 * rpois(n, years * exp(0.3 * x - 0.2)), 0.01), 2))
d$count <- with(d, rnbinom(n, 2, mu = exp(0.5 + 0.4 * x + 0.2 * z)))
d$y <- with(d, round(5 + x + 0.2 * z^2 + c(arima.sim(list(ar = 0.5), n)) * sqrt(z), 3))
d$event <- with(d, rbinom(n, 1, plogis(x)))
d$gappy <- replace(round(rnorm(n), 3), c(3, 50, 77), NA)
d$x[9] <- 4.5
rows <- function(m) unname(as.matrix(m))
new <- d[4:9, ]

exact <- clm.control(gradTol = 1e-11, relTol = 1e-11)
ordinal_case <- function(right, link, weights = NULL) {
  d$case <- if (is.null(weights)) rep(1, n) else d[[weights]]
  d$grade <- ordered(d$grade)
  fitted <- function(right, ...) do.call(clm, list(as.formula(paste("grade ~", right)), data = d,
    weights = d$case, link = link, control = exact, ...))
  fit <- fitted(right)
  order <- c(seq_along(fit$beta) + 3, 1:3)
  # The derivatives of each row's log-likelihood, by central differences.
  X <- model.matrix(fit)$X[, -1]
  offset <- model.offset(model.frame(fit))
  chance <- switch(link, logit = plogis, probit = pnorm, cloglog = function(q) 1 - exp(-exp(q)))
  each <- function(v) {
    cuts <- c(-Inf, v[1:3], Inf)
    eta <- c(X %*% v[-(1:3)]) + if (is.null(offset)) 0 else offset
    k <- as.integer(d$grade)
    d$case * log(chance(cuts[k + 1] - eta) - chance(cuts[k] - eta))
  }
  scores <- numDeriv::jacobian(each, coef(fit))
  sandwiched <- function(u) rows((vcov(fit) %*% crossprod(u) %*% vcov(fit))[order, order])
  # A profile limit is where the deviance with x held rises by the chi-squared quantile.
  held <- function(b) -2 * (fitted(sub("x", sprintf("offset(%.17g * x)", b), right))$logLik -
    fit$logLik) - qchisq(0.95, 1)
  limits <- sapply(c(-1, 1), function(side)
    uniroot(held, sort(fit$beta[["x"]] + c(0, side)), tol = 1e-11)$root)
  predicted <- predict(fit, new[names(new) != "grade"], se.fit = TRUE)
  list(formula = paste("grade ~", right), link = link, weights = weights,
       names = names(coef(fit))[order], coef = unname(coef(fit)[order]),
       vcov = rows(vcov(fit)[order, order]), statistics = c(fit$logLik, AIC(fit), BIC(fit)),
       predicted = rows(predicted$fit), errors = rows(predicted$se.fit), limits = limits,
       drop1 = drop1(fit, test = "Chisq")$LRT[-1],
       hc0 = sandwiched(scores / sqrt(d$case)),  # a weight of w is w rows
       clustered = sandwiched(rowsum(scores, d$many) * sqrt(11 / 10)),
       nominal = 2 * (fitted(sub("x + ", "", right, fixed = TRUE), nominal = ~ x)$logLik -
         fit$logLik))
}
cumulative <- list(
  ordinal_case("x + z + g", "logit"), ordinal_case("x + many", "probit", "w"),
  ordinal_case("x + z + g", "cloglog", "w"), ordinal_case("x + g * z", "cloglog"))
shifted <- polr(ordered(grade) ~ x + g + offset(-z / 3), d, weights = w, Hess = TRUE,
                control = list(reltol = 1e-15))
stepped <- step(clm(ordered(grade) ~ x + z + g + years + w, data = d), trace = 0)
three <- clm(ordered(grade) ~ x + g, data = d, control = exact)
free <- clm(ordered(grade) ~ 1, nominal = ~ x + g, data = d, control = exact)
small <- clm(ordered(grade) ~ x, data = d, control = exact)
at <- clm(ordered(grade) ~ x + g, data = d, doFit = FALSE)
at$par <- c(coef(small), 0, 0)
invisible(at$clm.nll(at))
gradient <- c(at$clm.grad(at))
ordered <- list(
  offset = list(coef = unname(c(coef(shifted), shifted$zeta)), deviance = deviance(shifted)),
  step = attr(terms(stepped), "term.labels"), nominal = 2 * (free$logLik - three$logLik),
  score = c(gradient %*% solve(at$clm.hess(at), gradient)))

tweedie_case <- function(formula, power, link = "log", weights = NULL) {
  d$case <- if (is.null(weights)) rep(1, n) else d[[weights]]
  family <- tweedie(power, c(log = 0, sqrt = 0.5)[[link]])
  fit <- suppressWarnings(glm(as.formula(formula), family, d, weights = case, control = tight))
  list(formula = formula, power = power, link = link, weights = weights, coef = unname(coef(fit)),
       vcov = rows(vcov(fit)), hc3 = rows(vcovHC(fit)), residuals = unname(resid(fit)[1:12]),
       statistics = c(deviance(fit), fit$null.deviance, summary(fit)$dispersion))
}
compound <- list(
  tweedie_case("claim ~ x + g + offset(log(years))", 1.5),
  tweedie_case("I(claim / years) ~ x + many", 1.9, weights = "years"),
  tweedie_case("claim ~ x + z", 1), tweedie_case("I(claim + 1) ~ x + z", 2),
  tweedie_case("claim ~ z + g", 1.3, "sqrt"))

model <- function(formula, family, weights) {
  d$case <- if (is.null(weights)) rep(1, n) else d[[weights]]
  arguments <- list(as.formula(formula), data = d, weights = if (!is.null(weights)) d$case)
  if (is.null(family)) return(do.call(lm, arguments))
  do.call(glm, c(arguments, list(family = eval(str2lang(family)), control = tight)))
}
# R's add1(test = "Rao") goes wrong under an offset, so each larger model is fitted.
rao_of <- function(term, fit) {
  score <- anova(fit, update(fit, paste(". ~ . +", term)), test = "Rao")[2, ]
  pchisq(score$Rao / summary(fit)$dispersion, score$Df, lower.tail = FALSE)
}
verbs_case <- function(formula, family = NULL, weights = NULL) {
  fit <- model(formula, family, weights)
  known <- !is.null(family) && grepl("^(poisson|binomial)", family)
  added <- add1(fit, ~ . + z + many + x:g, test = if (known) "Chisq" else "F")[-1, ]
  terms <- predict(fit, new, type = "terms", se.fit = TRUE)
  flags <- influence.measures(fit)$is.inf
  k <- fit$rank
  found <- list(
    formula = formula, family = family, weights = weights, added = rownames(added),
    add1 = rows(added[c("AIC", if (known) "LRT" else "F value", tail(names(added), 1))]),
    terms = rows(terms$fit), errors = rows(terms$se.fit), constant = attr(terms$fit, "constant"),
    flags = lapply(list(apply(flags[, 1:k], 1, any), flags[, k + 1], flags[, k + 2],
                        flags[, k + 3], flags[, k + 4]), function(f) I(unname(which(f)) - 1)),
    hc4 = rows(vcovHC(fit, "HC4")), prewhitened = rows(NeweyWest(fit, 4)),
    automatic = rows(NeweyWest(fit)))
  if (is.null(family)) return(found)
  larger <- update(fit, . ~ . + z)
  c(found, list(rao = anova(fit, test = "Rao")[["Pr(>Chi)"]][-1],
                rao_drop = drop1(fit, test = "Rao")[["Pr(>Chi)"]][-1],
                rao_add = sapply(c("z", "x:g"), rao_of, fit, USE.NAMES = FALSE),
                rao_pair = anova(fit, larger, test = "Rao")[["Pr(>Chi)"]][2]))
}
verbs <- list(
  verbs_case("y ~ x + g"), verbs_case("y ~ x + g", weights = "w"),
  verbs_case("count ~ x + g + offset(log(years))", "poisson()"),
  verbs_case("event ~ x + g", "binomial(link = \"probit\")", "w"),
  verbs_case("I(y + 5) ~ x + g", "Gamma(log)"))

both <- function(test) unname(c(test$statistic, test$p.value))
specification_case <- function(formula) {
  fit <- lm(as.formula(formula), d)
  list(formula = formula, reset = both(resettest(fit)), fourth = both(resettest(fit, c(2, 4))),
       godfrey = both(bgtest(fit, 3)), pagan = both(bptest(fit, ~ z + many, data = d)))
}
specification <- lapply(c("y ~ x + z + g", "y ~ 0 + x + z"), specification_case)
counts <- glm(count ~ x + z, poisson, d, control = tight)
repeated <- glm(count ~ x + z, poisson, d[rep(1:n, d$w), ], control = tight)
spread <- function(test) c(both(test), unname(test$estimate))
eta <- predict(counts)
binomial2 <- glm.nb(count ~ x + g + z, d, control = glm.control(1e-12, 100))
path <- step(lm(y ~ x + z + g + years + w + many, d), trace = 0)$anova
others <- list(
  linear = spread(dispersiontest(counts)), quadratic = spread(dispersiontest(counts, trafo = 2)),
  repeated = spread(dispersiontest(repeated)),
  reset = anova(counts, update(counts, . ~ . + I(eta^2) + I(eta^3)), test = "Rao")$Rao[2],
  dropterm = dropterm(binomial2, test = "Chisq")$LRT[-1],
  gappy = add1(lm(y ~ x, na.omit(d)), ~ . + z + gappy, test = "F")[["F value"]][-1],
  moves = sub("- ", "drop ", as.character(path$Step[-1])), path = path$AIC,
  standardized = unname(coef(lm(scale(y) ~ scale(x) + scale(z), d))[-1]))

store(list(table = as.list(d), cumulative = cumulative, ordered = ordered, tweedie = compound,
           verbs = verbs, specification = specification, others = others), "responses")
