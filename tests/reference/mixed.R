# lmer and glmer, from lme4, lmerTest, pbkrtest, glmmTMB, emmeans and performance.
source("common.R")
suppressMessages({library(lmerTest); library(glmmTMB); library(emmeans); library(performance)})

set.seed(25)
n <- 260
d <- data.frame(
  g = sample(sprintf("g%02d", 1:16), n, TRUE, prob = rgamma(16, 3)),
  h = sample(sprintf("h%d", 1:7), n, TRUE), c = sample(c("c1", "c2", "c3"), n, TRUE),
  f = sample(c("a", "b", "c"), n, TRUE, prob = c(3, 2, 1)), t = sample(c("no", "yes"), n, TRUE),
  x = round(rnorm(n), 2), z = round(runif(n, 0, 2), 2), w = sample(1:4, n, TRUE), row = 1:n)
d$arm <- ifelse(as.integer(factor(d$g)) %% 3 == 0, "drug", "none")
effect <- function(...) rnorm(300)[as.integer(interaction(...))]
eta <- with(d, 0.4 * x + 0.3 * (f == "b") + 0.9 * effect(g) + 0.6 * x * effect(g) + 0.6 * effect(h) +
                0.6 * effect(g, c) + 0.6 * effect(g, f) + 0.5 * z * effect(h))
d$y <- round(eta + rnorm(n, sd = 0.8), 3)
d$event <- rbinom(n, 1, plogis(eta))
d$hits <- rbinom(n, d$w + 2, plogis(eta / 1.5))
d$count <- rnbinom(n, 4, mu = exp(1 + eta / 2))
d$amount <- round(exp(1 + eta / 5) * rgamma(n, 8, 8), 3)
d$gappy <- ifelse(d$row %% 13 == 0, NA, d$z)
new <- transform(d[c(3, 50, 120), ], h = d$h[c(9, 10, 11)], x = c(-2, 0.5, 3))

close <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-11, maxfun = 1e5))
quiet <- function(code) suppressMessages(suppressWarnings(code))
components <- function(fit) {
  rows <- as.data.frame(VarCorr(fit))
  rows <- rows[rows$grp != "Residual", ]
  grouping <- gsub(".", ":", sub("\\.[0-9]$", "", rows$grp), fixed = TRUE)
  names <- ifelse(is.na(rows$var2), paste0("sd_", rows$var1), paste0("cor_", rows$var2, ".", rows$var1))
  as.list(setNames(rows$sdcor, paste0(names, "|", grouping)))
}
tests <- function(table) unname(as.matrix(table[, c("NumDF", "DenDF", "F value")]))

linear <- function(formula, reml = TRUE, weights = NULL, contrasts = NULL, kr = reml, profile = FALSE) {
  call <- bquote(lmer(.(as.formula(formula)), d, REML = .(reml), control = close,
                      weights = .(if (!is.null(weights)) as.name(weights)),
                      contrasts = .(if (!is.null(contrasts)) list(f = paste0("contr.", contrasts)))))
  fit <- quiet(eval(call))
  effects <- ranef(fit, condVar = TRUE)
  first <- as.data.frame(effects)
  first <- first[first$grpvar == names(effects)[1], ]
  dropped <- quiet(ranova(fit))[-1, ]
  found <- list(
    formula = formula,
    options = c(list(reml = reml, weights = weights), if (!is.null(contrasts)) list(contrasts = list(f = contrasts))),
    names = I(names(fixef(fit))), table = unname(coef(summary(fit))[, 1:3]), sigma = sigma(fit),
    criteria = c(logLik(fit), AIC(fit), BIC(fit)), components = components(fit),
    singular = isSingular(fit), fitted = unname(fitted(fit))[1:12], leverage = unname(hatvalues(fit))[1:12],
    groupings = I(names(effects)), levels = rownames(effects[[1]]), modes = first$condval, spreads = first$condsd,
    predictions = unname(c(predict(fit, new), predict(fit, new, re.form = NA))),
    anova = lapply(1:3, function(type) tests(quiet(anova(fit, type = type)))),
    drop1 = tests(quiet(drop1(fit))), dropped = I(rownames(dropped)), ratios = I(dropped$LRT))
  if (kr) {
    found$kr <- unname(coef(summary(fit, ddf = "Kenward-Roger"))[, 2:3])
    found$kr_anova <- tests(quiet(anova(fit, ddf = "Kenward-Roger")))
  }
  if (profile) found$profile <- unname(quiet(confint(fit, signames = FALSE)))
  if ("f" %in% all.vars(reformulas::nobars(as.formula(formula)))) {
    means <- quiet(emmeans(fit, "f", lmer.df = "satterthwaite"))
    found$means <- unname(as.matrix(summary(means)[, c("emmean", "SE", "lower.CL", "upper.CL")]))
    found$pairs <- summary(pairs(means))$p.value
  }
  found
}

general <- function(formula, family, link, weights = NULL, shares = FALSE) {
  law <- switch(family, gamma = Gamma(link), negative_binomial = nbinom2(link), get(family)(link))
  call <- bquote(glmmTMB(.(as.formula(formula)), d, law, weights = .(if (!is.null(weights)) as.name(weights))))
  fit <- quiet(eval(call))
  spreads <- unlist(lapply(names(VarCorr(fit)$cond), function(g) {
    own <- attr(VarCorr(fit)$cond[[g]], "stddev")
    setNames(own, paste0("sd_", names(own), "|", g))
  }))
  list(formula = formula, options = list(family = family, link = link, weights = weights),
       table = unname(coef(summary(fit))$cond[, 1:2]), criteria = c(logLik(fit), AIC(fit), BIC(fit)),
       components = as.list(spreads), dispersion = sigma(fit), fitted = unname(fitted(fit))[1:12],
       ratios = I(quiet(drop1(fit, test = "Chisq"))$LRT[-1]),
       shares = if (shares) rev(unname(unlist(quiet(r2_nakagawa(fit))))))
}

exact <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-13, optCtrl = list(rhoend = 1e-10))
nodes <- glmer(event ~ x + (1 | g), d, binomial, nAGQ = 15, control = exact)
laplace <- glmer(count ~ x + (1 | g), d, poisson, control = exact)
slopes <- lmer(y ~ x + f + (x | g), d, control = close)
store(list(
  table = d, new = new,
  linear = list(
    linear("y ~ x + (x | g)", profile = TRUE),
    linear("y ~ x * f + t + arm + (x || g)"),
    linear("y ~ f * t + f * x + (1 | g/c)", contrasts = "sum"),
    linear("y ~ f * arm + (0 + f | g)", reml = FALSE),
    linear("y ~ x + gappy + (1 | h) + (1 | g)", profile = TRUE),
    linear("y ~ x + f + z + offset(2 * z) + (x | g) + (z | h)", weights = "w", kr = FALSE),
    linear("y ~ 0 + f + x + (x | g/c)"),
    linear("y ~ f * arm + (1 | g/c/t) + (1 | h)"),
    linear("y ~ poly(x, 2) * t + (1 | g)"),
    linear("y ~ x + (1 | g) + (1 | t)")),
  general = list(
    general("event ~ x + f + (1 | g)", "binomial", "logit", shares = TRUE),
    general("cbind(hits, w + 2 - hits) ~ x + (x | g) + (1 | h)", "binomial", "cloglog"),
    general("count ~ x + t + offset(log(w)) + (1 | g/c)", "poisson", "log"),
    general("count ~ x + t + (1 | g)", "poisson", "sqrt"),
    general("count ~ x + (1 | g) + (1 | row)", "poisson", "log", weights = "w"),
    general("count ~ x + (x | g)", "negative_binomial", "log"),
    general("amount ~ x + t + (1 | g) + (1 | h)", "gamma", "log", shares = TRUE),
    general("amount ~ t + (1 | g)", "gamma", "inverse")),
  quadrature = c(fixef(nodes), sqrt(diag(vcov(nodes))), sqrt(VarCorr(nodes)$g[1]), logLik(nodes)),
  laplace = list(profile = unname(quiet(confint(laplace))), deviance = deviance(laplace),
                 shares = rev(unname(unlist(r2_nakagawa(laplace))))),
  slopes = list(
    shares = c(icc(slopes)$ICC_adjusted, rev(unname(unlist(r2_nakagawa(slopes))))),
    cooks = unname(cooks.distance(slopes))[1:12],
    joint = unlist(contestMD(slopes, rbind(c(0, 1, -1, 0), c(0, 0, 0, 2)))[, c("DenDF", "F value")]),
    nested = unname(as.matrix(quiet(anova(slopes, lm(y ~ x, d), update(slopes, . ~ . - f)))[, c("logLik", "Chisq")])))
), "mixed")
