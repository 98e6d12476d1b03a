# The confusion matrices of examples/7_several_classes.py, for which no figures are published.
source("common.R")

d <- bundled("auto")
d$drive_wheels <- factor(d$drive_wheels)
classes <- levels(d$drive_wheels)
model <- drive_wheels ~ curb_weight + engine_size + city_distance

counts <- function(predicted) unclass(unname(table(factor(predicted, classes), d$drive_wheels)))
chance <- function(event, among = classes) {
  d$y <- d$drive_wheels == event
  fit <- glm(update(model, y ~ .), binomial, d[d$drive_wheels %in% among, ], control = tight)
  predict(fit, d, type = "response")
}
# Votes, with ties going to the greatest sum of pairwise probabilities.
votes <- sapply(classes, function(a) {
  p <- sapply(setdiff(classes, a), function(b) chance(a, c(a, b)))
  rowSums(p > 0.5) + rowSums(p) / 10
})

store(list(
  `multinomial logit` = counts(predict(
    nnet::multinom(model, d, maxit = 5000, reltol = 1e-15, trace = FALSE))),
  LDA = counts(predict(MASS::lda(model, d))$class),
  `one-vs-rest` = counts(classes[max.col(sapply(classes, chance), "first")]),
  `one-vs-one` = counts(classes[max.col(votes, "first")])
), "examples")
