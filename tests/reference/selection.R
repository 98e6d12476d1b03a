# glmnet, leaps and pls on the bundled tables and a simulated wide one.
source("common.R")
suppressMessages({library(glmnet); library(leaps); library(pls)})

set.seed(1)
wide <- matrix(round(rnorm(40 * 90) + rnorm(40), 2), 40, dimnames = list(NULL, paste0("x", 1:90)))
signal <- drop(wide[, 1:4] %*% c(2, -2, 1, 1))
wide <- data.frame(y = round(signal + rnorm(40), 2), wide)
tables <- list(auto = bundled("auto"), heart = bundled("heart"), cement = bundled("cement"), wide = wide)
cars <- "city_distance ~ engine_size + hp + width + length + curb_weight + fuel + bodystyle"
drinks <- "round(alcohol) ~ sbp + tobacco + ldl + famhist * obesity"

# The rows of a case: its model matrix without the intercept, and the rest.
rows_of <- function(table, formula, options) {
  data <- tables[[table]]
  frame <- model.frame(as.formula(formula), data)
  stopifnot(nrow(frame) == nrow(data))
  x <- model.matrix(terms(frame), frame)
  intercept <- colnames(x)[1] == "(Intercept)"
  given <- function(text) if (!is.null(text)) eval(str2lang(text), data)
  list(x = if (intercept) x[, -1] else x, y = model.response(frame), intercept = intercept,
       weights = given(options$weights), offset = given(options$offset))
}

net <- function(table, formula, ..., folds = 5) {
  options <- list(...)
  rows <- rows_of(table, formula, options)
  if (is.matrix(rows$y)) rows$y <- rows$y[, 2:1]  # glmnet counts the failures first
  own <- modifyList(list(family = "gaussian", mixing = 1, standardize = TRUE), options)
  arguments <- list(
    x = rows$x, y = rows$y, weights = rows$weights, offset = rows$offset, family = own$family,
    alpha = own$mixing, standardize = own$standardize, intercept = rows$intercept,
    penalty.factor = 1 - colnames(rows$x) %in% own$unpenalized, thresh = 1e-22, maxit = 1e8)
  grid <- do.call(glmnet, arguments)$lambda
  foldid <- (seq_along(rows$x[, 1]) - 1) %% folds + 1
  # Given the grid, each fold is fitted at its penalties and not interpolated from its own.
  cv <- suppressWarnings(do.call(cv.glmnet, c(arguments, list(lambda = grid, foldid = foldid))))
  some <- unique(round(seq(2, length(grid), length.out = 4)))
  coefs <- t(as.matrix(coef(cv$glmnet.fit))[, some])
  list(table = table, formula = formula, options = c(options, list(rule = "min")), folds = folds,
       grid = grid, some = some - 1, coef = unname(if (rows$intercept) coefs else coefs[, -1]),
       error = unname(cv$cvm), std_error = unname(cv$cvsd), min = cv$lambda.min, se = cv$lambda.1se,
       deviance = deviance(cv$glmnet.fit)[cv$index[1]], null_deviance = cv$glmnet.fit$nulldev)
}

subsets <- function(table, formula, method, ...) {
  options <- list(...)
  rows <- rows_of(table, formula, options)
  weights <- if (is.null(rows$weights)) rep(1, length(rows$y)) else rows$weights
  found <- summary(regsubsets(rows$x, rows$y, weights, nvmax = 50, method = method))
  columns <- unname(apply(found$which[, -1], 1, function(k) paste(names(k)[k], collapse = " + ")))
  best <- lm(rows$y ~ rows$x[, found$which[which.min(found$bic), -1]], weights = weights)
  list(table = table, formula = formula, method = method, weights = options$weights,
       rss = found$rss, cp = found$cp, adj_r_squared = found$adjr2, terms = columns,
       coef = unname(coef(best)), aic = AIC(best), bic = BIC(best))
}

components <- function(table, formula, fitter, most) {
  rows <- rows_of(table, formula, list())
  segments <- split(seq_along(rows$y), (seq_along(rows$y) - 1) %% 4)
  fit <- get(c(pcr = "pcr", pls = "plsr")[fitter])(
    rows$y ~ rows$x, ncomp = most, scale = TRUE, validation = "CV", segments = segments)
  slopes <- coef(fit, ncomp = 1:most)[, 1, ] / fit$scale
  list(table = table, formula = formula, fitter = fitter,
       coef = unname(t(rbind(mean(rows$y) - colMeans(rows$x) %*% slopes, slopes))),
       error = as.vector(fit$validation$PRESS) / length(rows$y),
       x_explained = unname(cumsum(explvar(fit))) / 100)
}

relaxed <- function(family, formula, penalty) {
  rows <- rows_of("heart", formula, list())
  kept <- as.vector(glmnet(rows$x, rows$y, family, lambda = penalty, thresh = 1e-20)$beta != 0)
  coefs <- numeric(length(kept) + 1)
  coefs[c(TRUE, kept)] <- coef(glm(rows$y ~ rows$x[, kept], family, control = tight))
  list(family = family, formula = formula, penalty = penalty, coef = coefs)
}

# examples/8_choosing_predictors.py: each method chooses again inside each outer fold.
example <- function() {
  rows <- rows_of("auto", paste("log(city_distance) ~ . - brand - engine_location",
                                "- highway_distance - n_cylinders + I(hp^2)"), list())
  place <- seq_along(rows$y) - 1
  squares <- sapply(0:4, function(fold) {
    held <- place %% 5 == fold
    x <- rows$x[!held, ]; y <- rows$y[!held]; new <- rows$x[held, ]; inner <- place[!held] %% 4 + 1
    plain <- function(k) cbind(1, new[, k]) %*% coef(lm(y ~ x[, k]))
    found <- summary(regsubsets(x, y, nvmax = 50))
    grid <- glmnet(x, y, thresh = 1e-22, maxit = 1e8)$lambda
    cv <- cv.glmnet(x, y, lambda = grid, foldid = inner, thresh = 1e-22, maxit = 1e8)
    fit <- pcr(y ~ x, scale = TRUE, validation = "CV", segments = split(seq_along(y), inner))
    predictions <- cbind(
      plain(TRUE), plain(found$which[which.min(found$bic), -1]), predict(cv, new, s = "lambda.min"),
      drop(predict(fit, list(x = new), ncomp = which.min(fit$validation$PRESS))))
    colSums((rows$y[held] - predictions)^2)
  })
  as.list(setNames(rowSums(squares) / length(place), c("least squares", "best subset", "lasso", "PCR")))
}

store(list(
  example = example(),
  wide = as.list(wide),
  lasso = list(
    factors = net("auto", cars),
    weighted = net("auto", cars, weights = "hp", offset = "height / 4", mixing = 0.3),
    unscaled = net("auto", cars, standardize = FALSE, mixing = 0.7),
    unpenalized = net("auto", cars, unpenalized = list("width", "length"), mixing = 0.8),
    no_intercept = net("heart", "sbp ~ 0 + tobacco + ldl + obesity + age", mixing = 0.5),
    tiny_folds = net("cement", "y ~ .", folds = 6),
    wide = net("wide", "y ~ ."),
    wide_net = net("wide", "y ~ .", mixing = 0.5, weights = "1 + abs(x9)"),
    binomial = net("heart", "chd ~ .", family = "binomial"),
    binomial_weighted = net("heart", "chd ~ sbp + ldl + famhist * tobacco", family = "binomial",
      weights = "round(age / 10)", offset = "typea / 50", mixing = 0.5, unpenalized = list("ldl")),
    binomial_no_intercept = net("heart", "chd ~ 0 + sbp + ldl + age", family = "binomial"),
    binomial_trials = net("heart", "cbind(round(ldl), round(tobacco)) ~ sbp + age + famhist",
      family = "binomial"),
    binomial_wide = net("wide", "I(y > 0) ~ .", family = "binomial", mixing = 0.9),
    poisson = net("heart", drinks, family = "poisson", offset = "log(age)", weights = "typea / 50"),
    poisson_unscaled = net("heart", drinks, family = "poisson", standardize = FALSE, mixing = 0.5)),
  relaxed = list(
    relaxed("gaussian", "sbp ~ .", 1), relaxed("binomial", "chd ~ .", 0.04),
    relaxed("poisson", drinks, 1)),
  subsets = list(
    subsets("auto", cars, "exhaustive"), subsets("auto", cars, "exhaustive", weights = "hp"),
    subsets("auto", cars, "forward"), subsets("auto", cars, "backward"),
    subsets("heart", "sbp ~ poly(age, 3) + famhist * ldl + obesity", "exhaustive"),
    subsets("wide", paste("y ~", paste0("x", 3:26, collapse = " + ")), "exhaustive")),
  components = list(
    components("auto", cars, "pcr", 10), components("auto", cars, "pls", 10),
    components("wide", "y ~ .", "pcr", 20), components("wide", "y ~ .", "pls", 8))
), "selection")
