# Classifiers by nnet and MASS, likelihood-ratio tests by car, and ROC curves by pROC.
source("common.R")
suppressMessages({ library(MASS); library(nnet); library(car); library(pROC) })

set.seed(11)
n <- 240
d <- data.frame(x = round(rnorm(n), 3), z = round(runif(n, 1, 5), 3),
                g = sample(c("p", "q", "r"), n, TRUE), many = sample(letters[1:11], n, TRUE),
                w = sample(0:3, n, TRUE))
scores <- with(d, cbind(0, x, 0.4 * z - 1 - x / 2, (g == "q") - 0.3))
d$y <- c("ant", "Bee", "cat", "dog")[max.col(scores - log(rexp(4 * n)))]
d$two <- ifelse(d$y %in% c("ant", "Bee"), "no", "yes")
d$gappy <- replace(round(rnorm(n), 3), c(3, 50, 77), NA)
write.csv(d, "classify_table.csv", row.names = FALSE, na = "")
d <- read.csv("classify_table.csv", stringsAsFactors = TRUE)
new <- d[4:13, ]
rows <- function(m) unname(as.matrix(m))

logit <- function(formula, weights = NULL) {
  d$case <- if (is.null(weights)) rep(1, n) else d[[weights]]
  do.call(multinom, list(as.formula(formula), d, weights = d$case,
                         trace = FALSE, reltol = 1e-16, abstol = 0, maxit = 5000, Hess = TRUE))
}
logit_case <- function(formula, weights = NULL) {
  fit <- logit(formula, weights)
  list(formula = formula, weights = weights, names = colnames(vcov(fit)), coef = rows(coef(fit)),
       vcov = rows(vcov(fit)), statistics = c(deviance(fit), AIC(fit), BIC(fit)),
       predicted = rows(predict(fit, new, type = "probs")))
}
multinomial <- list(
  logit_case("y ~ x + z + g"), logit_case("y ~ x * g", "w"), logit_case("y ~ 0 + x + z"),
  logit_case("y ~ poly(z, 2) + gappy"), logit_case("y ~ 1"), logit_case("two ~ x + many"))

tests <- function(table) list(df = table$Df, statistic = table[["LR Chisq"]], p = table[[3]])
path <- sapply(c("y ~ 1", "y ~ x", "y ~ x + g", "y ~ x * g"), function(f) deviance(logit(f, "w")))
anova <- list(
  null = path[[1]], sequential = unname(-diff(path)),
  type2 = tests(Anova(logit("y ~ x * g", "w"), 2)),
  type3 = local({
    # car rebuilds the model matrix, and so sees only the global choice of contrasts.
    old <- options(contrasts = c("contr.sum", "contr.poly"))
    on.exit(options(old))
    tests(Anova(logit("y ~ x * g", "w"), 3))
  }))

discriminant_case <- function(fitter, formula, priors = NULL, weights = NULL) {
  data <- if (is.null(weights)) d else d[rep(1:n, d[[weights]]), ]
  fit <- do.call(fitter, c(list(as.formula(formula), data), if (length(priors)) list(prior = priors)))
  found <- predict(fit, new)
  case <- list(fitter = fitter, formula = formula, given = priors, weights = weights,
               priors = unname(fit$prior), means = rows(fit$means), names = I(colnames(fit$means)),
               predicted = rows(found$posterior))
  if (fitter == "qda") return(case)
  c(case, list(scaling = rows(fit$scaling), share = fit$svd^2 / sum(fit$svd^2),
               projected = rows(found$x)))
}
discriminant <- c(
  lapply(c("lda", "qda"), discriminant_case, "y ~ x + log(z) + g"),
  lapply(c("lda", "qda"), discriminant_case, "y ~ x * z + gappy", c(0.1, 0.2, 0.3, 0.4)),
  lapply(c("lda", "qda"), discriminant_case, "y ~ x + z", NULL, "w"),
  lapply(c("lda", "qda"), discriminant_case, "two ~ x"),
  list(discriminant_case("lda", "y ~ x + many")))

committee <- function(family) {
  one <- function(event, among) {
    glm(y == event ~ x + z + g, family, d[d$y %in% among, ], weights = w, control = tight)
  }
  rest <- lapply(levels(d$y), one, levels(d$y))
  pairs <- combn(levels(d$y), 2)
  duels <- apply(pairs, 2, function(pair) one(pair[2], pair))
  chances <- sapply(duels, predict, d, type = "response")
  list(rest = rows(t(sapply(rest, coef))), rest_se = rows(t(sqrt(sapply(lapply(rest, vcov), diag)))),
       rest_fit = rows(sapply(rest, predict, d, type = "response")),
       pairs = rows(t(sapply(duels, coef))), pair_fit = rows(chances))
}

curve <- function(events, scores) {
  found <- roc(events, scores, direction = "<", quiet = TRUE)
  list(auc = as.numeric(found$auc), interval = as.numeric(ci.auc(found, 0.9))[-2],
       best = max(coords(found, "best")$threshold))
}
judged <- function(formula, data) {
  p <- fitted(glm(as.formula(formula), binomial, data, control = tight))
  y <- data$two == "yes"
  bin <- droplevels(cut(p, 0:5 / 5))
  c(curve(y, round(p, 13)),
    list(log_loss = -mean(log(ifelse(y, p, 1 - p))), brier = mean((p - y)^2),
         calibration = rows(cbind(table(bin), tapply(p, bin, mean), tapply(y, bin, mean)))))
}
posterior <- predict(lda(y ~ x + z, d))$posterior
truth <- class.ind(d$y)
several <- c(curve(d$y == "cat", posterior[, "cat"]),
             list(log_loss = -mean(log(rowSums(posterior * truth))),
                  brier = mean(rowSums((posterior - truth)^2)),
                  confusion = rows(unclass(table(factor(max.col(posterior, "first"), 1:4), d$y)))))

store(list(multinomial = multinomial, anova = anova, discriminant = discriminant,
           lm = committee(gaussian), glm = committee(binomial), several = several,
           smooth = judged("two ~ x + z", d), tied = judged("two ~ g + I(x > 0)", d),
           weighted = judged("two ~ x + z", d[rep(1:n, d$w), ])), "classify")
