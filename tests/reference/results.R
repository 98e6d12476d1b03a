# What R's stats, MASS, car, sandwich and lmtest give for fitted models.
source("common.R")
suppressMessages({library(MASS); library(car); library(sandwich); library(lmtest); library(pROC)})

set.seed(11)
n <- 48
d <- data.frame(
  x = round(rnorm(n, 5, 2), 2), z = round(runif(n, 1, 9), 2), u = round(rnorm(n), 2),
  a = sample(c("p", "q", "r"), n, TRUE), b = sample(c("lo", "hi"), n, TRUE),
  site = sample(paste0("s", 1:8), n, TRUE), year = rep(1:6, 8), w = sample(1:4, n, TRUE)
)
d$y <- round(exp(1 + 0.15 * d$x - 0.05 * d$z + 0.3 * (d$a == "q") + rnorm(n, 0, 0.3)), 2)
d$k <- rnbinom(n, mu = d$w * exp(0.2 * d$x + 0.5 * (d$b == "hi")), size = 3)
d$s <- rbinom(n, 1, plogis(0.5 * (d$x - 5) + (d$a == "r") - 0.3))
d$u[c(3, 17, 40)] <- NA
d$some <- replace(d$w, c(2, 9), 0)
d$lone <- as.numeric(seq_len(n) == 7)
write.csv(d, "results.csv", row.names = FALSE, na = "")

models <- list(
  plain = lm(y ~ x + z + a, d),
  logged = lm(log(y) ~ log(z) + x * a + b, d),
  weighted = lm(y ~ x + a * b, d, weights = w),
  gaps = lm(y ~ x + u + b, d),
  origin = lm(y ~ 0 + x + z, d),
  logistic = glm(s ~ x + a + z, binomial, d, control = tight),
  rates = glm(k ~ x * b + a + offset(log(w)), poisson, d, control = tight),
  quasi = glm(k ~ x + a * b, quasipoisson, d, control = tight),
  gamma = glm(y ~ x + u + a, Gamma("log"), d, weights = w, control = tight)
)
flat <- function(x) as.vector(t(unname(as.matrix(x))))
rows <- function(table, columns) {
  table <- table[!rownames(table) %in% c("NULL", "<none>", "(Intercept)", "Residuals"), , drop = FALSE]
  list(terms = I(rownames(table)), values = flat(table[, columns]))
}
printed <- function(m) I(capture.output(print(summary(m))))
new <- d[c(5, 1, 30), ]

describe <- function(m) {
  linear <- !inherits(m, "glm")
  known <- !linear && family(m)$family %in% c("binomial", "poisson")
  by_car <- function(m, type) {
    table <- Anova(m, type = type, test.statistic = if (known) "LR" else "F")
    rows(table, c("Df", grep("^(F|LR)", names(table), value = TRUE), tail(names(table), 1)))
  }
  factors <- names(m$xlevels)
  summed <- if (length(factors)) update(m, contrasts = sapply(factors, function(f) "contr.sum", simplify = FALSE)) else m
  first <- anova(m, test = if (known) "Chisq" else "F")
  dropped <- drop1(m, test = if (known) "LRT" else "F")
  restriction <- rbind(c(1, -2, rep(0, length(coef(m)) - 2)), c(0, 1, rep(0, length(coef(m)) - 2)))
  used <- as.integer(rownames(model.frame(m)))
  out <- list(
    summary = printed(m), table = flat(coef(summary(m))), vcov = flat(vcov(m)),
    criteria = c(logLik(m), AIC(m), BIC(m)),
    diagnostics = flat(cbind(fitted(m), residuals(m), hatvalues(m), rstandard(m), rstudent(m), cooks.distance(m))),
    dfbetas = flat(dfbetas(m)),
    anova1 = rows(first, c("Df", if (linear) "F value" else if (known) "Deviance" else "F", tail(names(first), 1))),
    anova2 = by_car(m, 2), anova3 = by_car(summed, 3),
    drop1 = rows(dropped, c("Df", tail(names(dropped), 2))),
    drop1_aic = I(if (is.null(dropped$AIC)) rep(NA, nrow(dropped) - 1) else dropped$AIC[-1]),
    vif = unname(as.matrix(suppressMessages(suppressWarnings(vif(m))))[, 1]),
    test = flat(linearHypothesis(m, restriction, c(0.5, 0.1))[2, if (linear) 5:6 else 3:4]),
    robust_test = flat(linearHypothesis(m, restriction, c(0.5, 0.1), vcov. = vcovHC(m, "HC3"))[2, 3:4]),
    robust_table = flat(unclass(coeftest(m, vcovHC(m, "HC1")))[, 1:4]),
    wald = flat(if (linear) confint(m) else confint.default(m)),
    HAC = flat(NeweyWest(m, lag = 2, prewhite = FALSE)),
    HAC_automatic = flat(NeweyWest(m, prewhite = FALSE)),
    cluster = flat(vcovCL(m, cluster = d$site[used])),
    two_ways = flat(vcovCL(m, cluster = d[used, c("site", "year")], type = "HC1"))
  )
  for (kind in paste0("HC", 0:3)) out[[kind]] <- flat(vcovHC(m, kind))
  if (linear) {
    s <- summary(m)
    out$statistics <- unname(c(s$sigma, s$r.squared, s$adj.r.squared, s$fstatistic))
    out$influence <- flat(cbind(dffits(m), covratio(m)))
    out$confidence <- flat(predict(m, new, interval = "confidence"))
    out$prediction <- flat(predict(m, new, interval = "prediction", level = 0.8, weights = new$w))
  } else {
    out$profile <- flat(exact_profile(m))
  }
  out
}

# MASS interpolates its profile with a spline. This solves for the limits themselves.
exact_profile <- function(m) {
  x <- model.matrix(m)
  phi <- summary(m)$dispersion
  base <- if (is.null(m$offset)) 0 else m$offset
  t(sapply(seq_len(ncol(x)), function(j) sapply(c(-1, 1), function(side) {
    rise <- function(b) {
      fit <- suppressWarnings(glm.fit(x[, -j], m$y, m$prior.weights, offset = base + b * x[, j],
                                      family = family(m), control = tight))
      (fit$deviance - deviance(m)) / phi - qchisq(0.95, 1)
    }
    uniroot(rise, sort(coef(m)[j] + side * c(0, 4) * sqrt(vcov(m)[j, j])), tol = 1e-12)$root
  })))
}

out <- lapply(models, describe)
m <- models$plain
for (kind in c("HC2", "HC3")) out[[paste0("cluster_", kind)]] <- flat(vcovCL(m, cluster = d$site, type = kind))

zero <- lm(y ~ x + a, d, weights = some)
lone <- lm(y ~ x + lone, d)
influence <- function(m) flat(cbind(hatvalues(m), rstandard(m), rstudent(m), cooks.distance(m)))
out$zero_weights <- list(influence = influence(zero), residuals = flat(residuals(zero)), aic = AIC(zero),
                         HC3 = flat(vcovHC(lm(y ~ x + a, d[d$some > 0, ], weights = some), "HC3")))
out$leverage_one <- list(influence = influence(lone), dfbetas = flat(dfbetas(lone)),
                         HC3 = flat(vcovHC(lm(y ~ x, d[-7, ]), "HC3")))
out$aliased <- list(summary = printed(lm(y ~ x + I(2 * x) + a, d)),
                    anova = rows(anova(lm(y ~ x + I(2 * x) + a, d)), c("Df", "F value", "Pr(>F)")),
                    drop1 = rows(drop1(lm(y ~ x + I(2 * x) + a, d), test = "F"), c("Df", "F value", "Pr(>F)")))
out$few_rows <- printed(lm(y ~ x, d[1:5, ]))
out$saturated <- printed(lm(y ~ x + z, d[1:3, ]))
out$mean_only <- printed(lm(y ~ 1, d))

pair <- function(test) unname(c(test$statistic, test$p.value))
auto <- bundled("auto")
cars <- lm(city_distance ~ engine_size + fuel, auto)
out$breusch_pagan <- list(plain = pair(bptest(m)), cars = pair(bptest(cars)))
out$durbin_watson <- list(plain = pair(dwtest(m)), origin = pair(dwtest(models$origin)), cars = pair(dwtest(cars)),
                          phones = pair(dwtest(calls ~ year, data = bundled("phones"), iterations = 200)))
box <- function(m) {
  curve <- boxcox(m, lambda = seq(-2, 2, by = 1e-4), plotit = FALSE)
  c(curve$x[which.max(curve$y)], range(curve$x[curve$y > max(curve$y) - qchisq(0.95, 1) / 2]))
}
weighted_loglik <- function(power) {
  fit <- lm(I((y^power - 1) / power) ~ x + a * b, d, weights = w)
  as.numeric(logLik(fit)) + (power - 1) * sum(log(d$y))
}
out$box_cox <- list(plain = box(m), origin = box(models$origin),
                    weighted = optimize(weighted_loglik, c(-2, 2), maximum = TRUE, tol = 1e-8)$maximum)

compared <- function(table) flat(table[, c(grep("^Res.*Df", names(table)), match("Df", names(table)), ncol(table))])
out$nested <- list(
  linear = compared(anova(lm(y ~ x, d), lm(y ~ x + a, d), lm(y ~ x * a + z, d))),
  reversed = compared(anova(lm(y ~ x + a, d), lm(y ~ x, d))),
  logistic = compared(anova(update(models$logistic, . ~ x), models$logistic, test = "Chisq")),
  quasi = compared(anova(update(models$quasi, . ~ x), models$quasi, test = "F")),
  theta = flat(anova(glm.nb(k ~ x, d, control = glm.control(1e-13, 200)),
                     glm.nb(k ~ x + b, d, control = glm.control(1e-13, 200)))[2, 7:8])
)

chosen <- function(m, ...) as.list(coef(step(m, ..., trace = 0)))
complete <- d[!is.na(d$u), ]
out$step <- list(
  backward = chosen(lm(log(y) ~ (x + z + a + b)^2, d)),
  forward = chosen(lm(log(y) ~ 1, d), scope = ~ (x + z + a + b)^2, direction = "forward"),
  both_bic = chosen(lm(log(y) ~ b + year, d), scope = ~ x * a + z + b + year, k = log(n)),
  lower = chosen(lm(log(y) ~ x + b + year, d), scope = list(lower = ~ year, upper = ~ . + a)),
  origin = chosen(lm(log(y) ~ 0 + b + a + x + year, d)),
  aliased = chosen(lm(log(y) ~ x + z + I(x + z) + year, d)),
  gaps = chosen(lm(log(y) ~ x + u + a + year, complete)),
  gaps_in_scope = chosen(lm(log(y) ~ 1, complete), scope = ~ x + u + a + year),
  logistic = chosen(glm(s ~ x * b + a + z, binomial, d, control = tight)),
  rates = chosen(glm(k ~ offset(log(w)), poisson, d, control = tight), scope = ~ x * b + z),
  gamma = chosen(glm(y ~ x + z + a + b + year, Gamma("log"), d, control = tight))
)

heart <- bundled("heart")
tied <- glm(chd ~ famhist + I(age > 45), binomial, heart, control = tight)
out$classes <- list(
  confusion = flat(table(fitted(tied) > 0.4, heart$chd)),
  auc = as.numeric(suppressMessages(auc(heart$chd, round(fitted(tied), 10))))
)
store(out, "results")
