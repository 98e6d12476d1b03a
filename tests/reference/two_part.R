# Two-part counts by pscl, shares by betareg, and censored responses by AER, with sandwich, emmeans
# and MASS. The table is stored in the output.
source("common.R")
suppressMessages({ library(pscl); library(betareg); library(AER); library(emmeans); library(MASS) })

set.seed(24)
n <- 400
d <- data.frame(x = round(rnorm(n), 3), z = round(runif(n, 1, 5), 3),
                g = sample(c("p", "q", "r"), n, TRUE), site = sample(40, n, TRUE),
                w = sample(1:3, n, TRUE), years = round(runif(n, 0.5, 2), 2))
d$count <- with(d, rnbinom(n, 3, mu = years * exp(1.2 + 0.4 * x + 0.3 * (g == "q"))) *
                  rbinom(n, 1, plogis(2 - 0.4 * z)))
d$share <- with(d, { mu <- plogis(x / 2 - 1); phi <- exp(1 + z / 2)
                     signif(rbeta(n, mu * phi, (1 - mu) * phi), 5) })
d$spend <- with(d, round(pmax(1 + 2 * x + (g == "r") + rnorm(n, 0, 2), 0), 2))
d$gappy <- replace(d$z, c(3, 50, 77), NA)
new <- d[4:9, ]
rows <- function(m) unname(as.matrix(m))

shared <- function(fit, ...) {
  k <- seq_along(coef(fit))
  list(..., names = names(coef(fit)), coef = unname(coef(fit)),
       se = unname(sqrt(diag(vcov(fit)))[k]), loglik = c(logLik(fit)), aic = AIC(fit))
}
robust <- function(fit) {
  k <- seq_along(coef(fit))
  list(HC0 = unname(sqrt(diag(sandwich(fit)))[k]),
       clustered = unname(sqrt(diag(vcovCL(fit, cluster = d$site, type = "HC0")))[k]))
}
means <- function(fit) rows(as.data.frame(emmeans(fit, "g"))[, 2:3])

counted <- function(model, right, dist, weights = NULL) {
  control <- get(paste0(model, ".control"))(reltol = 1e-15)
  # pscl's gradient in theta leaves out the weights, so the rows are written out in full.
  if (!is.null(weights)) d <- d[rep(seq_len(n), d[[weights]]), ]
  do.call(model, list(as.formula(paste("count ~", right)), d, dist = dist, control = control))
}
count_case <- function(model, right, dist, weights = NULL) {
  fit <- counted(model, right, dist, weights)
  chances <- predict(fit, new, type = "prob")
  c(shared(fit, model = model, formula = paste("count ~", right), weights = weights,
           options = list(family = if (dist == "negbin") "negative_binomial" else dist)),
    list(theta = unname(fit$theta), theta_se = unname(fit$SE.logtheta),
         pearson = if (is.null(weights)) unname(quantile(residuals(fit))),
         probabilities = rows(chances),
         predict = list(response = unname(predict(fit, new)),
                        count = unname(predict(fit, new, type = "count")),
                        inflation = unname(if (model == "hurdle") chances[, 1]
                                           else predict(fit, new, type = "zero")))),
    if (right == "x + g | z") list(expected = unname(colSums(predict(fit, type = "prob")))),
    # A hurdle's mean depends on theta, whose error emmeans leaves out.
    if (right == "x + g | z" && (model == "zeroinfl" || dist == "poisson")) list(means = means(fit)),
    # pscl's scores leave out theta.
    if (right == "x + g | z" && dist == "poisson") list(robust = robust(fit)))
}
beta_case <- function(right, link, weights = NULL) {
  fit <- do.call(betareg, list(as.formula(paste("share ~", right)), quote(d), link = link,
                               weights = if (!is.null(weights)) d[[weights]]))
  c(shared(fit, model = "betareg", formula = paste("share ~", right), weights = weights,
           options = list(link = link)),
    list(pearson = unname(quantile(residuals(fit, "pearson"))),
         predict = sapply(c("response", "link", "precision"), simplify = FALSE,
                          function(type) unname(predict(fit, new, type = type)))),
    if (is.null(weights)) list(robust = robust(fit), means = means(fit),
                               quantile = unname(residuals(fit, "quantile"))))
}
tobit_case <- function(right, left, upper, weights = NULL) {
  fit <- do.call(tobit, list(as.formula(paste("spend ~", right)), left = left, right = upper,
                             data = quote(d), weights = if (!is.null(weights)) d[[weights]]))
  latent <- c(model.matrix(fit)[4:9, ] %*% coef(fit)) + if (grepl("offset", right)) new$years else 0
  mean <- sapply(latent, function(m) left + integrate(
    function(y) pnorm(y, m, fit$scale, lower.tail = FALSE), left, upper, rel.tol = 1e-10)$value)
  c(shared(fit, model = "tobit", formula = paste("spend ~", right), weights = weights,
           options = Filter(is.finite, list(left = left, right = upper))),
    list(sigma = fit$scale, predict = list(link = latent, response = mean)),
    if (is.null(weights) && !grepl("offset", right)) list(robust = robust(fit)))
}

cases <- list()
for (model in c("zeroinfl", "hurdle")) for (dist in c("poisson", "negbin")) cases <- c(cases, list(
  count_case(model, "x + g | z", dist), count_case(model, "x + z + offset(log(years))", dist, "w"),
  count_case(model, "0 + g + x | gappy + offset(years)", dist)))
cases <- c(cases, list(
  beta_case("x + g", "logit"), beta_case("x + g | z", "probit"), beta_case("x + g | 1", "cauchit"),
  beta_case("x + offset(years / 9) | z + offset(years)", "cloglog", "w"),
  beta_case("g + z | z", "log"),
  tobit_case("x + g", 0, Inf), tobit_case("x * g", 1, 4, "w"),
  tobit_case("x + offset(years)", 0, 5)))

deviances <- function(model, rights)
  sapply(rights, function(right) -2 * c(logLik(counted(model, right, "negbin"))))
poisson <- glm(count ~ x, poisson, d[1:25, ])
dispersed <- glm.nb(count ~ x, d[1:25, ])
store(list(
  table = as.list(d), cases = cases,
  deviances = as.list(deviances("zeroinfl", c(
    "1 | 1", "x | 1", "x + g | 1", "x + g | z", "g | z", "x | z", "x + z", "x", "z"))),
  boundary = c(2 * (logLik(dispersed) - logLik(poisson))),
  poisson_expected = sapply(0:5, function(k) sum(dpois(k, fitted(poisson))))
), "two_part")
