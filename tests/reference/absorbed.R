# What fits with absorbed effects must give: R's fits with dummies. Also iv's tests of terms, and a
# normal model whose log standard deviation is linear, from nlme.
source("common.R")
suppressMessages({library(AER); library(MASS); library(emmeans); library(nlme)})
d <- table_called("panel_table")
slopes <- c("x", "v", "gb", "gc")

verbs <- function(fit) {
  means <- summary(emmeans(fit, "g", type = "response", nesting = NULL))
  predicted <- predict(fit, d[1:5, ], se.fit = TRUE, type = "response")
  list(leverage = hatvalues(fit)[1:20], cooks = cooks.distance(fit)[1:20],
       hc3 = sqrt(diag(vcovHC(fit, "HC3")))[slopes],
       drop1 = drop1(fit)[c("x", "v", "g"), "AIC"], vif = vif(fit)[c("x", "v", "g"), "GVIF"],
       means = means[[2]], mean_errors = means$SE, errors = predicted$se.fit,
       null_deviance = fit$null.deviance, theta = fit$theta, theta_error = fit$SE.theta)
}
right <- "~ x + v + g + firm + factor(year)"
d$burst <- d$count * (1 + 2 * (d$z1 > 0))
two <- ivreg(y ~ x + v + g | z1 + z2 + v + g, data = d)
spread <- gls(y ~ x + g, d, weights = varExp(form = ~ v), method = "ML",
              control = glsControl(tolerance = 1e-12, msTol = 1e-12))

store(list(
  lm = verbs(lm(paste("y", right), d, weights = w)),
  poisson = verbs(glm(paste("count", right), poisson, d, control = tight)),
  negative_binomial = verbs(glm.nb(paste("burst", right), d, control = glm.control(1e-12, 200))),
  iv = Anova(two, test.statistic = "F")[c("x", "v", "g"), "F"],
  spread = list(coef = c(coef(spread), log(spread$sigma), coef(spread$modelStruct)),
                loglik = as.numeric(logLik(spread)),
                without_g = as.numeric(logLik(update(spread, . ~ x))))
), "absorbed")
