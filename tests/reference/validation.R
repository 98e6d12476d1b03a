# Cross-validation by plain loops over the folds: row i is in fold (i - 1) %% 4.
source("common.R")
library(splines)

held_out <- function(d, predictor, folds = (seq_len(nrow(d)) - 1) %% 4) {
  parts <- lapply(unique(folds), function(k) as.matrix(predictor(d[folds != k, ], d[folds == k, ])))
  do.call(rbind, parts)[order(unlist(lapply(unique(folds), function(k) which(folds == k)))), ]
}
regression <- function(d, y, w, predictor, ...) {
  p <- held_out(d, predictor, ...)
  used <- !is.na(p + y)
  list(predictions = unname(p[used]), error = weighted.mean(((y - p)^2)[used], w[used]))
}
generalized <- function(d, y, w, family, predictor) {
  p <- held_out(d, predictor)
  list(predictions = unname(p), error = sum(family$dev.resids(y, p, w)) / sum(w))
}
classes <- function(d, w, predictor) {
  p <- held_out(d, predictor)
  list(predictions = unname(p), error = weighted.mean(colnames(p)[max.col(p, "first")] != d$y, w))
}

g <- table_called("glm_table"); k <- table_called("classify_table"); heart <- bundled("heart")
ones <- function(d) rep(1, nrow(d))
response <- function(fit, new) predict(fit, new, type = "response")
weighted <- function(a, b) predict(lm(size ~ x * g + offset(o), a, weights = part), b)

store(list(
  weighted = regression(g, g$size, g$part, weighted),
  weighted_loo = regression(g, g$size, g$part, weighted, folds = seq_len(nrow(g))),
  wide = regression(k, k$z, ones(k), function(a, b) predict(lm(z ~ 0 + gappy + many, a), b)),
  spline = regression(k, k$z, ones(k), function(a, b) predict(lm(z ~ ns(x, 3) + gappy, a), b)),
  rq = regression(heart, heart$sbp, ones(heart),
    function(a, b) predict(quantreg::rq(sbp ~ ldl + obesity, 0.3, a), b)),
  rlm = regression(heart, heart$sbp, ones(heart),
    function(a, b) predict(MASS::rlm(sbp ~ ldl + obesity, a, acc = 1e-13, maxit = 500), b)),
  trials = generalized(g, g$wins / g$trials, g$trials, binomial(), function(a, b)
    response(glm(cbind(wins, trials - wins) ~ x + g, binomial, a, control = tight), b)),
  poisson = generalized(g, g$count, g$w, poisson(), function(a, b)
    response(glm(count ~ poly(x, 2), poisson, a, weights = w, offset = o, control = tight), b)),
  gamma = generalized(g, g$size, ones(g), Gamma("log"), function(a, b)
    response(glm(size ~ x + g, Gamma("log"), a, control = tight), b)),
  lda = classes(k, ones(k), function(a, b) predict(MASS::lda(y ~ x + z, a), b)$posterior),
  qda = classes(k, ones(k), function(a, b) predict(MASS::qda(y ~ x + z, a), b)$posterior),
  multinom = classes(k, k$w, function(a, b) predict(nnet::multinom(y ~ x + z, a, weights = w,
    reltol = 1e-16, maxit = 2000, trace = FALSE), b, type = "probs"))
), "validation")
