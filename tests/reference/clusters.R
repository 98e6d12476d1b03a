# Tests with few clusters, and other inference at the edges. Writes clusters_table.csv and clusters.json.
source("common.R")
library(sandwich)
library(lmtest)
library(clubSandwich)
library(car)
library(MASS)
set.seed(7)

g <- rep(letters[1:9], c(1, 2, 3, 5, 5, 8, 12, 14, 30))
n <- length(g)
table <- data.frame(g = g, h = sample(LETTERS[1:6], n, TRUE), x = round(rnorm(n) + match(g, letters) / 3, 2),
                    z = round(rnorm(n), 2), w = sample(1:5, n, TRUE), a = sample(c("p", "q", "r"), n, TRUE),
                    b = sample(c("u", "v"), n, TRUE))
table$y <- round(table$x + rnorm(9)[match(g, letters)] + rnorm(n), 2)
table$k <- rnbinom(n, mu = exp(0.4 * table$x), size = 2)
write.csv(table, "clusters_table.csv", row.names = FALSE)

fits <- list(
  lm = lm(y ~ x + z, table), weighted = lm(y ~ x + z, table, weights = w),
  effects = lm(y ~ x + z + g, table), weighted_effects = lm(y ~ x + z + g, table, weights = w),
  poisson = glm(k ~ x + z, poisson, table, control = tight),
  probit = glm(I(y > 2) ~ x + z, binomial("probit"), table, control = tight),
  gamma = glm(I(k + 1) ~ x + z, Gamma("log"), table, weights = w, control = tight)
)
cr2 <- lapply(fits, function(fit) {
  v <- vcovCR(fit, cluster = table$g, type = "CR2")
  tests <- coef_test(fit, v)[2:3, ]
  joint <- Wald_test(fit, constrain_zero(2:3), v, test = "HTZ")
  list(se = tests$SE, df = tests$df_Satt, p = tests$p_Satt, upper = conf_int(fit, v)$CI_U[2:3],
       joint = c(joint$Fstat, joint$df_denom, joint$p_val))
})
few <- lapply(list(one = ~g, two = ~g + h), function(by) {
  v <- vcovCL(fits$lm, cluster = by, type = "HC1")
  df <- min(sapply(all.vars(by), function(name) length(unique(table[[name]])))) - 1
  list(p = coeftest(fits$lm, v, df = df)[, 4], upper = coefci(fits$lm, vcov. = v, df = df)[, 2],
       joint = linearHypothesis(fits$lm, c("x = 1", "z = 0"), vcov. = v, error.df = df)$`Pr(>F)`[2])
})

sums <- list(a = "contr.sum", b = "contr.sum")
type3 <- sapply(c("0 + a + b", "0 + a * b", "0 + x + a + b", "a * b", "0 + a * x + b"), function(right) {
  linear <- Anova(lm(paste("y ~", right), table, contrasts = sums), type = 3)
  counts <- Anova(glm(as.formula(paste("k ~", right)), poisson, table, contrasts = sums, control = tight), type = 3)
  list(lm = linear[rownames(linear) != "(Intercept)", 1], glm = counts[, 1])
}, simplify = FALSE)

small <- glm.nb(k ~ z, table, control = tight)
large <- glm.nb(k ~ z + x, table, control = tight)
store(c(setNames(cr2, paste("cr2", names(cr2))), setNames(few, paste("few", names(few))),
        setNames(type3, paste("type3", names(type3))),
        list(sequential = as.list(anova(fits$poisson)[-1, 3:4]), thetas = c(small$theta, large$theta),
             influence = as.list(as.data.frame(influence.measures(fits$gamma)$infmat[, c("dffit", "cov.r")])))),
      "clusters")
