# R's named tests, Wald tests of terms under sandwiches, and smaller arguments.
# Run tuned_arguments.R too: it reads the table that this writes.
source("common.R")
suppressMessages({library(car); library(sandwich); library(lmtest); library(nnet); library(MASS)
                  library(lme4); library(mgcv); library(pscl)})
set.seed(27)
n <- 240
d <- data.frame(a = sample(c("p", "q", "r"), n, TRUE, c(.5, .3, .2)), b = sample(c("u", "v"), n, TRUE),
                x = round(rnorm(n, 3), 2), z = round(runif(n, 0, 10), 2), g = rep(1:40, each = 6),
                w = round(runif(n, .5, 2), 1))
eta <- with(d, .3 * (a == "q") + .2 * (b == "v") + .2 * x + .2 * (a == "r") * (b == "v") + rnorm(40, 0, .3)[g])
d$y <- round(exp(eta) * rgamma(n, 5, 5), 3)
d$k <- rnbinom(n, mu = exp(eta), size = 3)
d$s <- round(plogis(eta - 1 + rnorm(n, 0, .5)), 3)
d$cls <- as.character(cut(eta + rlogis(n, 0, .5), c(-Inf, .5, 1.3, Inf), c("c1", "c2", "c3")))
d[c("n1", "n2", "n3")] <- t(sapply(eta, function(e) rmultinom(1, sample(1:6, 1), c(1, exp(e - 1), exp(-e)))))
write.csv(d, "arguments_table.csv", row.names = FALSE)
d <- table_called("arguments_table")
out <- list()
p_of <- function(table) as.numeric(na.omit(table[[grep("^Pr", names(table))]]))
quiet <- suppressWarnings

for (family in c("lm", "gaussian", "poisson", "quasipoisson", "Gamma", "binomial")) {
  left <- switch(family, poisson = , quasipoisson = "k", binomial = "cbind(n1, n2 + n3)", "y")
  fit <- function(right) {
    f <- as.formula(paste(left, "~", right), env = globalenv())
    if (family == "lm") do.call(lm, list(f, quote(d))) else do.call(glm, list(f, family, quote(d), control = tight))
  }
  m <- fit("a + b + x")
  for (test in if (family == "lm") c("Chisq", "F") else c("Chisq", "LRT", "F", "Rao"))
    out$named[[family]][[test]] <- quiet(list(
      anova = p_of(anova(m, test = test)), drop1 = p_of(drop1(m, test = test)),
      add1 = p_of(add1(m, ~ . + z + a:b, test = test)),
      several = p_of(anova(fit("x"), fit("a + x"), m, test = test))))
  if (family != "quasipoisson") out$pseudo[[family]] <- 1 - c(logLik(m) / logLik(fit("1")))
  out$dfbeta[[family]] <- head(dfbeta(m), 5)
}

mixed <- lmer(y ~ a + x + (1 | g), d)
out$lmer <- list(anova = p_of(Anova(mixed, type = 2)), drop1 = p_of(drop1(mixed, test = "Chisq")),
                 add1 = p_of(anova(mixed, update(mixed, ~ . + z))))
smooth <- function(f, family) gam(f, family, d)
for (family in c("poisson", "quasipoisson")) for (test in c("Chisq", "F"))
  out$gam[[family]][[test]] <- quiet(p_of(anova(smooth(k ~ s(x, k = 5, fx = TRUE), family),
                                                smooth(k ~ a + s(x, k = 5, fx = TRUE), family), test = test)))

# Wald tests. Type 1 takes its hypotheses from the rows of R, where X'WX = R'R.
covariances <- list(HC3 = function(m) vcovHC(m, "HC3"), cluster = function(m) vcovCL(m, cluster = d$g))
wald <- function(m, v, kind) {
  V <- v(m); R <- chol(solve(vcov(m))); owner <- attr(model.matrix(m), "assign")
  summed <- update(m, contrasts = list(a = "contr.sum", b = "contr.sum"))
  typed <- function(m, type) {
    # car gives a glm's Wald tests only by its default method
    table <- if (kind == "F") Anova(m, type = type, vcov. = v(m)) else
      car:::Anova.default(m, type = type, vcov. = v(m), test.statistic = "Chisq")
    table[attr(terms(m), "term.labels"), kind]
  }
  first <- sapply(1:max(owner), function(k)
    linearHypothesis(m, R[owner == k, , drop = FALSE], vcov. = V, test = kind)[2, kind])
  small <- update(m, . ~ x); middle <- update(m, . ~ a + x)
  list(types = list(first, typed(m, 2), typed(summed, 3)),
       several = waldtest(small, middle, m, vcov = v, test = kind)[-1, kind],
       F = p_of(waldtest(middle, m, vcov = v, test = "F")),
       Chisq = p_of(waldtest(middle, m, vcov = v, test = "Chisq")),
       drop1 = waldtest(update(m, . ~ . - a:b), m, vcov = v, test = kind)[2, kind],
       add1 = waldtest(m, update(m, . ~ . + z), vcov = v, test = kind)[2, kind])
}
for (name in names(covariances)) {
  out$wald$lm[[name]] <- wald(lm(y ~ a * b + a * x, d, weights = w), covariances[[name]], "F")
  out$wald$glm[[name]] <- wald(glm(k ~ a * b + a * x, poisson, d, control = tight), covariances[[name]], "Chisq")
}
gap <- lm(y ~ a * b, d, subset = !(a == "q" & b == "v"))
chi <- function(m, V, pattern) { at <- grep(pattern, colnames(V)); c(m[at] %*% solve(V[at, at], m[at])) }
# car refuses an aliased fit. Its type 2 is the test of a term and its relatives, less theirs.
joint <- sapply(c("^a", "^b|:", ":"), chi, m = na.omit(coef(gap)), V = vcovHC(gap, "HC3"))
out$empty_cell <- (joint - c(joint[3], joint[3], 0)) / c(2, 1, 1)
h <- hurdle(k ~ a + x | b + z, d, control = hurdle.control(reltol = 1e-14))
out$hurdle <- sapply(c("count_a", "count_x", "zero_b", "zero_z"), chi, m = coef(h), V = vcovCL(h, cluster = d$g))
o <- polr(factor(cls) ~ a + x, d, Hess = TRUE, control = list(reltol = 1e-14))
out$ordinal <- sapply(c("^a", "^x"), chi, m = coef(o), V = vcovCL(o, cluster = d$g))

many <- function(f) nnet::multinom(f, d, Hess = TRUE, trace = FALSE, reltol = 1e-14, maxit = 1000)
counts <- many(cbind(n1, n2, n3) ~ a + poly(x, 2))
out$counts <- list(coef = coef(counts), se = summary(counts)$standard.errors, deviance = deviance(counts),
                   aic = AIC(counts), fitted = head(fitted(counts), 5), residuals = head(residuals(counts), 5))
ratio <- function(m, null) 1 - c(logLik(m) / logLik(null))
out$pseudo <- c(out$pseudo, list(
  negative_binomial = ratio(glm.nb(k ~ a + b + x, d), glm.nb(k ~ 1, d)),
  multinom = ratio(many(cls ~ a + x), many(cls ~ 1)), ordinal = ratio(o, update(o, . ~ 1)),
  hurdle = ratio(h, hurdle(k ~ 1, d)),
  lmer = ratio(lmer(y ~ a + x + (1 | g), d, REML = FALSE), lmer(y ~ (1 | g), d, REML = FALSE)),
  glmer = ratio(glmer(k ~ a + x + (1 | g), d, poisson), glmer(k ~ (1 | g), d, poisson))))

for (variance in c("constant", "mu(1-mu)", "mu", "mu^2", "mu^3")) {
  family <- do.call(quasi, list(link = if (variance == "mu(1-mu)") "logit" else "log", variance = variance))
  m <- glm(s ~ a + x, family, d, control = tight)
  out$quasi[[variance]] <- list(coef = coef(m), se = sqrt(diag(vcov(m))), deviance = deviance(m),
                                drop1 = p_of(drop1(m, test = "Chisq")))
}
out$standardized <- coef(summary(lm(scale(y) ~ scale(x) + scale(z), d)))[-1, ]
store(out, "arguments")
