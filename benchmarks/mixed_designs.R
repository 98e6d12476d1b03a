# Fit each design of a folder by lme4 and glmmTMB with their defaults, and write R.json there.
suppressMessages({library(lmerTest); library(glmmTMB); library(jsonlite)})
folder <- commandArgs(TRUE)[1]
attempt <- function(code) tryCatch(suppressMessages(suppressWarnings(code)), error = function(e) NULL)
# glmmTMB's logLik() is NA when its Hessian is not positive, though it has reached a value.
fits <- lapply(read_json(file.path(folder, "designs.json")), function(design) {
  table <- read.csv(file.path(folder, design$file), stringsAsFactors = TRUE)
  formula <- as.formula(design$formula)
  normal <- design$family == "gaussian"
  family <- switch(design$family, gamma = Gamma(design$link), negative_binomial = nbinom2(),
                   get(design$family)(design$link))
  tmb <- attempt(glmmTMB(formula, table, family, REML = design$reml))
  lme4 <- if (normal) attempt(lmer(formula, table, REML = design$reml))
          else if (design$link == "logit" || design$family == "poisson") attempt(glmer(formula, table, family))
  found <- list(glmmTMB = if (!is.null(tmb)) 2 * tmb$fit$objective,
                lme4 = if (!is.null(lme4)) -2 * as.numeric(logLik(lme4)))
  if (normal) found$table <- attempt(unname(coef(summary(lme4))[, 1:3, drop = FALSE]))
  else found$table <- attempt(unname(coef(summary(tmb))$cond[, 1:2, drop = FALSE]))
  found
})
write_json(fits, file.path(folder, "R.json"), digits = NA, auto_unbox = TRUE, null = "null", na = "null")
