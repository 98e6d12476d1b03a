# Effect sizes, components of unscaled columns, and a lasso's predictions at another penalty.
source("common.R")
suppressMessages({library(effectsize); library(pls); library(glmnet)})
d <- table_called("arguments_table")
out <- list()
m <- lm(y ~ a * b + x + z, d)
out$sizes <- list(eta_squared = eta_squared(m, partial = FALSE)[[2]], partial_eta_squared = eta_squared(m)[[2]],
                  omega_squared = omega_squared(m, partial = FALSE)[[2]])
for (name in c("pcr", "pls")) {
  fit <- (if (name == "pcr") pcr else plsr)(y ~ a + x + z + w, data = d, scale = FALSE, validation = "LOO")
  out[[name]] <- list(coef = c(coef(fit, 2, intercept = TRUE)), press = c(fit$validation$PRESS) / nrow(d))
}
x <- model.matrix(~ a + x + z + w, d)[, -1]
for (family in c("gaussian", "poisson")) {
  fit <- glmnet(x, d$k, family, lambda = 0.037, thresh = 1e-20)
  out$lasso[[family]] <- c(predict(fit, head(x, 5), type = "response"))
}
store(out, "tuned_arguments")
